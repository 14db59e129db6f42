//! This build finishes the TCC transactions, sagas and messages that the release left in its store.

use serde_json::{Value, json};

use super::*;
use crate::flows::participant::{Answer, Participant};
use crate::flows::{Dtm, tcc, with};

/// Gives a flow timeouts that a slow test does not reach.
fn patient(body: Value) -> Value {
    with(body, json!({"request_timeout": 300, "timeout_to_fail": 600}))
}

async fn every_pattern_is_finished(store: Store) {
    let flags = store.flags();
    let args = Vec::from_iter(["coordinator"].into_iter().chain(flags.iter().map(String::as_str)));
    let coordinator = Process::new(&args);
    coordinator.restart_as(Build::Released).await;
    leads(&coordinator).await;
    let dtm = Dtm(Api { url: format!("http://{}", coordinator.port.address()) });
    let shop = Participant::start().await;

    dtm.ok("submit", shop.saga("finished", 1)).await;
    dtm.ends(&shop, "finished", "succeed", "action 01").await;
    shop.hold("forward", "action 02");
    dtm.ok("submit", patient(shop.saga("forward", 3))).await;
    shop.receives("forward", "action 02").await;
    shop.script("backward", "action 02", [Answer::Status(409)]);
    shop.hold("backward", "compensate 01");
    dtm.ok("submit", patient(shop.saga("backward", 3))).await;
    shop.receives("backward", "compensate 01").await;
    dtm.ok("prepare", patient(shop.message("message", 2))).await;
    dtm.open_tcc(&shop, patient(tcc("tcc")), 2).await;
    let xid = dtm.begin_xid().await;
    dtm.open_tcc(&shop, patient(tcc(&xid)), 2).await;

    store.upgrade(&coordinator).await;

    // The call that the upgrade cut off is made again, and no other is.
    dtm.ends(&shop, "finished", "succeed", "action 01").await;
    dtm.ends(&shop, "forward", "succeed", "action 01, action 02, action 02, action 03").await;
    dtm.ends(&shop, "backward", "failed", "action 01, action 02, compensate 02, compensate 01, compensate 01").await;
    dtm.ok("submit", shop.message("message", 2)).await;
    dtm.ends(&shop, "message", "succeed", "action 01, action 02").await;
    dtm.ok("submit", tcc("tcc")).await;
    dtm.ends(&shop, "tcc", "succeed", "confirm 02, confirm 01").await;
    dtm.ok("abort", tcc(&xid)).await;
    dtm.ends(&shop, &xid, "failed", "cancel 02, cancel 01").await;
    let last = shop.of("forward").pop().unwrap();
    assert_eq!(last.line, "POST /action/3?gid=forward&trans_type=saga&branch_id=03&op=action");
    assert_eq!(last.body, r#"{"step":3}"#);
}

#[tokio::test]
async fn from_the_embedded_store() {
    every_pattern_is_finished(Store::EmbeddedAfterKill).await;
}

#[tokio::test]
async fn from_etcd() {
    every_pattern_is_finished(Store::Etcd).await;
}
