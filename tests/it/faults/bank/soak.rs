//! Steady transfers with no faults, while memory and disk are sampled. `scripts/long-test` judges the samples.

use std::fs;
use std::time::Duration;

use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::*;
use crate::support::Process;

const KEEP_OUTCOMES_SECS: &str = "60";

async fn soak(store: Store) {
    let seconds = setting("ROWBACK_TEST_SECONDS").unwrap_or(2);
    let bank = Bank::open(store, super::ALL_AT, &["--keep-outcomes-secs", KEEP_OUTCOMES_SECS]).await;
    let tellers = Tellers::start(&bank, 1, 4, Duration::from_millis(600));
    let start = Instant::now();
    println!("\nsample seconds coordinator_kib proxy_kib store_kib undo_log_kib undo_rows");
    for second in (10..seconds).step_by(10).chain([seconds]) {
        sleep_until(start + Duration::from_secs(second)).await;
        let coordinator = bank.coordinators.iter().map(|coordinator| resident_kib(&coordinator.process)).max().unwrap();
        let pods = bank.offices.iter().flat_map(|office| &office.pods);
        let proxy = pods.map(|pod| resident_kib(&pod.process.lock().unwrap())).max().unwrap();
        let store = store_kib(&bank);
        let undo_log = undo_log_kib(&bank).await;
        let undo_rows = bank.undo_rows().await;
        println!("sample {second} {coordinator} {proxy} {store} {undo_log} {undo_rows}");
    }
    tellers.commit_again().await;
    audit::books(&bank, &tellers.stop().await).await;
}

fn resident_kib(process: &Process) -> u64 {
    let listed = std::process::Command::new("ps").args(["-Aww", "-o", "rss=,args="]).output().expect("ps runs");
    let listed = String::from_utf8_lossy(&listed.stdout);
    let flag = format!("--listen {}", process.port.address());
    let line = listed.lines().find(|line| line.ends_with(&flag)).expect("the process runs");
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// The embedded store's files, or the database file of one etcd member.
fn store_kib(bank: &Bank) -> u64 {
    let bytes = match &bank.etcd {
        Some(etcd) => {
            let members: Value = serde_json::from_str(&etcd.ctl(&["endpoint", "status", "-w=json"]).unwrap()).unwrap();
            members[0]["Status"]["dbSize"].as_u64().unwrap()
        }
        None => {
            let files = fs::read_dir(bank.coordinators[0].process.dir.join("data")).unwrap();
            files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
        }
    };
    bytes >> 10
}

/// The files of both `undo_log` tables.
async fn undo_log_kib(bank: &Bank) -> u64 {
    let mut bytes = 0;
    for office in &bank.offices {
        let file = office.schemas.value("SELECT CONCAT(@@datadir, DATABASE(), '/undo_log.ibd')").await;
        bytes += fs::metadata(file).unwrap().len();
    }
    bytes >> 10
}

#[tokio::test(flavor = "multi_thread")]
async fn steady_load_leaves_nothing_on_the_embedded_store() {
    soak(Store::Embedded).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn steady_load_leaves_nothing_on_etcd() {
    soak(Store::Etcd).await;
}
