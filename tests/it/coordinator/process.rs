use std::fs;

use super::link::Link;
use super::*;

#[tokio::test]
async fn every_answer_and_lock_survives_a_kill_and_phase_two_goes_on() {
    let coordinator = Coordinator::start().await;
    let mut link = Link::open(&coordinator).await;
    let begin = async || coordinator.begin(Value::Null).await;
    let open = begin().await;
    let committed = begin().await;
    let undoing = begin().await;
    let empty = begin().await;
    for (xid, branch) in [(&open, 1), (&committed, 2), (&undoing, 4), (&undoing, 3)] {
        assert!(link.register(xid, branch, branch.into()..(branch + 1).into()).await);
    }
    drop(link);
    assert_eq!(coordinator.act(&undoing, "rollback").await, "200 rolling_back");
    assert_eq!(coordinator.act(&committed, "commit").await, "200 committed");
    assert_eq!(coordinator.act(&empty, "rollback").await, "200 rolled_back");
    let fresh = begin().await;

    coordinator.process.restart().await;
    for (xid, status) in [
        (&open, "active"),
        (&committed, "committed"),
        (&undoing, "rolling_back"),
        (&empty, "rolled_back"),
        (&fresh, "active"),
    ] {
        assert_eq!(coordinator.api.status(xid).await, status);
    }
    let mut link = Link::open(&coordinator).await;
    assert_eq!(coordinator.api.locks().await.len(), 3);
    link.commit_one().await;
    assert!(!link.register(&fresh, 5, 1..2).await);
    assert!(link.register(&fresh, 5, 2..3).await);
    drop(link);
    let mut link = Link::open(&coordinator).await;
    assert_eq!([link.undo(None).await, link.undo(None).await], [3, 4]);
    assert_eq!(coordinator.act(&undoing, "rollback").await, "200 rolled_back");
}

#[tokio::test]
async fn sigterm_stops_it_cleanly() {
    let coordinator = Coordinator::start().await;
    let xid = coordinator.begin(Value::Null).await;
    let _link = Link::open(&coordinator).await;
    coordinator.process.signal("TERM");
    eventually("it exits", async || coordinator.process.exit_status().is_some()).await;
    assert!(coordinator.process.exit_status().unwrap().success());
    coordinator.process.restart().await;
    assert_eq!(coordinator.act(&xid, "commit").await, "200 committed");
}

async fn refused(listen: &str, data_dir: &std::path::Path) -> String {
    let finished = rowback(&["coordinator", "--listen", listen, "--data-dir", data_dir.to_str().unwrap()]).await;
    assert_eq!(finished.status.code(), Some(1), "{finished:?}");
    finished.stderr
}

#[tokio::test]
async fn a_busy_port_and_an_unusable_store_are_named_with_the_remedy() {
    let coordinator = Coordinator::start().await;
    let xid = coordinator.begin(Value::Null).await;
    coordinator.act(&xid, "commit").await;
    let store = coordinator.process.dir.join("store");
    let busy = coordinator.process.port.address();
    assert_mentions(&refused(&busy, &store).await, &[&busy, "in use", "--listen"]);
    assert_mentions(&refused("127.0.0.1:0", &store).await, &["another rowback process", "--data-dir"]);

    coordinator.process.kill();
    let file = store.join("coordinator.redb");
    assert_mentions(&refused("127.0.0.1:0", &file).await, &["coordinator.redb", "permissions"]);
    let whole = fs::read(&file).unwrap();
    for damaged in [&whole[..5000], &whole[..100], b"not a store", b""] {
        fs::write(&file, damaged).unwrap();
        let said = refused("127.0.0.1:0", &store).await;
        assert_mentions(&said, &["damaged", "backup"]);
        assert!(!said.contains("panicked"), "{said}");
    }
    fs::remove_file(&file).unwrap();
    assert_mentions(&refused("127.0.0.1:0", &store).await, &["coordinator.redb is missing", "put the file back"]);
    fs::write(&file, whole).unwrap();
    coordinator.process.restart().await;
    assert_eq!(coordinator.api.status(&xid).await, "committed");
}

#[tokio::test]
async fn a_store_from_a_newer_release_is_left_alone() {
    let store = Scratch::new();
    let database = redb::Database::create(store.join("coordinator.redb")).unwrap();
    let value = [&[2][..], &blake3::hash(b"identity\x02").as_bytes()[..8]].concat();
    let transaction = database.begin_write().unwrap();
    let records = redb::TableDefinition::<&[u8], &[u8]>::new("records");
    transaction.open_table(records).unwrap().insert(&b"identity"[..], &value[..]).unwrap();
    transaction.commit().unwrap();
    drop(database);
    assert_mentions(&refused("127.0.0.1:0", &store).await, &["format 2", "newer rowback"]);
}

#[tokio::test]
async fn a_misspelt_variable_gets_a_warning_and_that_of_another_command_none() {
    let mut command = rowback_command();
    command.args(["completions", "bash"]).env("ROWBACK_REQUIRE_XIDS", "hunter2").env("ROWBACK_DATA_DIR", "store");
    let finished = finish(&mut command).await;
    assert!(finished.status.success(), "{}", finished.stderr);
    assert_mentions(&finished.stderr, &["WARN", "ROWBACK_REQUIRE_XIDS", "known one is ROWBACK_REQUIRE_XID"]);
    assert!(!finished.stderr.contains("hunter2") && !finished.stderr.contains("DATA_DIR"), "{}", finished.stderr);
}
