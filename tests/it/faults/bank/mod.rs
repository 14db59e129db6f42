//! The bank: transfers between two database servers while everything around them fails, and then an audit.
//!
//! A seed fixes which faults strike each part and what each teller tries, but not how they interleave.

mod audit;
mod deployment;
mod nemesis;
mod soak;
mod teller;
mod xa;

use std::time::{Duration, Instant};

use deployment::{ALL_AT, Bank, Modes, Store};
use teller::Tellers;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

async fn transfers_stay_whole(store: Store, modes: Modes, faults: u64) {
    let seed = setting("ROWBACK_TEST_SEED").unwrap_or(1);
    let faults = setting("ROWBACK_TEST_FAULTS").unwrap_or(faults);
    println!("{store:?}, {modes:?}: ROWBACK_TEST_SEED={seed} ROWBACK_TEST_FAULTS={faults}");
    let bank = Bank::open(store, modes, &[]).await;
    let tellers = Tellers::start(&bank, seed, 8, Duration::from_millis(150));
    let start = Instant::now();
    let struck = nemesis::wreak(&bank, seed, faults).await;
    println!("{} faults in {:.0?}: {struck:#?}", struck.values().sum::<u64>(), start.elapsed());
    tellers.commit_again().await;
    let transfers = tellers.stop().await;
    audit::books(&bank, &transfers).await;
    audit::answers(&bank, &transfers).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_stay_whole_on_the_embedded_store() {
    transfers_stay_whole(Store::Embedded, ALL_AT, 20).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_stay_whole_on_etcd() {
    transfers_stay_whole(Store::Etcd, ALL_AT, 20).await;
}
