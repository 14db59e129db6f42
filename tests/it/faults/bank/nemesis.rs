//! Strikes each part of the bank on a schedule of its own, so that faults overlap.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::deployment::{Bank, Pod};
use crate::faults::*;

/// How often each kind of fault struck.
pub type Struck = BTreeMap<String, u64>;

#[derive(Clone, Copy)]
enum Part<'a> {
    Proxy(&'a Pod),
    Coordinators,
    Members(&'a Etcd),
    Databases,
    FaultProxy(&'static str, &'a FaultProxy),
}

/// Returns once `faults` have struck, every part among them, and all are mended.
pub async fn wreak(bank: &Bank, seed: u64, faults: u64) -> Struck {
    // With the mean number of seconds for which each is left in peace.
    let mut parts = vec![(Part::Coordinators, 6.0), (Part::Databases, 10.0)];
    for pod in bank.offices.iter().flat_map(|office| &office.pods) {
        parts.extend([(Part::Proxy(pod), 4.0), (Part::FaultProxy("database", &pod.fault_proxy), 4.0)]);
    }
    parts.extend(
        bank.coordinators.iter().map(|coordinator| (Part::FaultProxy("coordinator", &coordinator.fault_proxy), 6.0)),
    );
    parts.extend(bank.etcd.iter().map(|etcd| (Part::Members(etcd), 8.0)));
    parts.extend(bank.etcd_fault_proxies.iter().map(|fault_proxy| (Part::FaultProxy("etcd", fault_proxy), 12.0)));

    let struck = RefCell::new(Struck::new());
    let enough = || struck.borrow().values().sum::<u64>() >= faults;
    let torment = async |(number, (part, peace_secs)): (usize, (Part, f64))| {
        let mut random = StdRng::seed_from_u64(seed << 16 | 1 << 8 | number as u64);
        let mut peace = Duration::from_secs_f64(random.random_range(1.0..8.0));
        for turn in 0.. {
            while !peace.is_zero() {
                if turn > 0 && enough() {
                    return;
                }
                sleep(peace.min(STEP)).await;
                peace = peace.saturating_sub(STEP);
            }
            let fault = strike(bank, part, &mut random).await;
            *struck.borrow_mut().entry(fault).or_default() += 1;
            peace = STEP + Duration::from_secs_f64(random.random_range(0.0..2.0 * peace_secs));
        }
    };
    join_all(parts.into_iter().enumerate().map(torment)).await;
    struck.into_inner()
}

const STEP: Duration = Duration::from_millis(200);

/// Breaks `part`, mends it, and names the fault.
async fn strike(bank: &Bank, part: Part<'_>, random: &mut StdRng) -> String {
    // The long ones outlast a lease, a silent link and a transaction's timeout.
    let outage = Duration::from_millis(if random.random_ratio(1, 20) { 5000 } else { random.random_range(20..400) });
    let kill = random.random_ratio(3, 5);
    let pause = async |signal: &dyn Fn(&str)| {
        signal("STOP");
        sleep(outage).await;
        signal("CONT");
    };
    let victim = match part {
        Part::Proxy(pod) => {
            if kill {
                assert_eq!(pod.process.lock().unwrap().exit_status(), None, "a proxy ended by itself");
                pod.process.lock().unwrap().kill();
                sleep(outage).await;
                pod.replace().await;
            } else {
                pause(&|name| pod.process.lock().unwrap().signal(name)).await;
            }
            "proxy"
        }
        Part::Coordinators => {
            // Half of the time it is the leader for sure.
            let mut process = &bank.coordinators[random.random_range(0..bank.coordinators.len())].process;
            if random.random() {
                let leader = bank.api().await.url;
                let mut all = bank.coordinators.iter().map(|coordinator| &coordinator.process);
                process = all.find(|process| leader.ends_with(&process.port.address())).unwrap();
            }
            assert_eq!(process.exit_status(), None, "a coordinator ended by itself");
            if kill {
                process.kill();
                sleep(outage).await;
                process.restart().await;
            } else {
                pause(&|name| process.signal(name)).await;
            }
            "coordinator"
        }
        Part::Members(etcd) => {
            let member = &etcd.members[random.random_range(0..etcd.members.len())];
            if kill {
                member.kill();
                sleep(outage).await;
                member.restart();
            } else {
                pause(&|name| member.signal(name)).await;
            }
            "etcd member"
        }
        Part::Databases => {
            let server = bank.offices[random.random_range(0..2)].schemas.server.clone();
            tokio::task::spawn_blocking(move || server.restart()).await.unwrap();
            return "kill -9 database".into();
        }
        Part::FaultProxy(to, fault_proxy) => {
            let flow = [Flow::Cut, Flow::Stall, Flow::LoseReplies][random.random_range(0..3)];
            fault_proxy.set(flow);
            sleep(outage).await;
            fault_proxy.set(Flow::Pass);
            return format!("link to {to}: {flow:?}");
        }
    };
    format!("{} {victim}", if kill { "kill -9" } else { "pause" })
}
