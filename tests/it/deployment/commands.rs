//! `rowback init` and `rowback undo`.

use crate::support::*;

#[tokio::test]
async fn the_printed_sql_installs_what_init_installs() {
    let schemas = Schemas::create(Server::shared()).await;
    schemas.setup(rowback(&["init", "--print"]).await.stdout.trim_end()).await;
    let identity = schemas.value("SELECT database_id FROM rowback_identity").await;
    for _ in 0..2 {
        let init = rowback(&["init", "--backend", &schemas.server.url(&schemas.main)]).await;
        assert!(init.status.success(), "{}", init.stderr);
        assert_mentions(&init.stdout, &[&schemas.main, &identity]);
    }
}

#[tokio::test]
async fn no_message_repeats_a_password() {
    let closed = format!("mysql://app:hunter2@{}/shop", Port::free().address());
    for (url, cause) in [("mysql://app:hunter2@localhost:x/shop", "port"), (&*closed, "cannot reach")] {
        for command in ["init", "undo"] {
            let failed = rowback(&[command, "--backend", url]).await;
            assert!(!failed.status.success() && !failed.stderr.contains("hunter2"), "{}", failed.stderr);
            assert_mentions(&failed.stderr, &[cause]);
            let help = finish(rowback_command().args([command, "--help"]).env("ROWBACK_BACKEND", url)).await;
            assert!(help.status.success() && !help.stdout.contains("hunter2"), "{}", help.stdout);
        }
    }
}

#[tokio::test]
async fn a_live_record_is_printed_and_stops_a_release() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, s VARCHAR(9)); INSERT INTO t VALUES (1, 'old')").await;
    let backend = stack.server.url(&stack.main);
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET s = 'new'").await;

    let printed = rowback(&["undo", "--backend", &backend, "--xid", &xid]).await.stdout;
    assert_mentions(&printed, &[&xid, &format!("updated {}.t (id=1): s 'old' -> 'new'", stack.main)]);
    assert_eq!(rowback(&["undo", "--backend", &backend, "--xid", "other"]).await.stdout, "No undo records.\n");
    let release = rowback(&["init", "--backend", &backend, "--release"]).await;
    assert!(!release.status.success());
    assert_mentions(&release.stderr, &["1 unfinished", "--force"]);

    stack.setup("UPDATE undo_log SET rollback_info = CONCAT(rollback_info, 'x')").await;
    let damaged = rowback(&["undo", "--backend", &backend]).await;
    assert!(!damaged.status.success());
    assert_mentions(&damaged.stdout, &[&xid, "damaged"]);

    app.commit(&xid).await;
    stack.settle().await;
    assert!(rowback(&["init", "--backend", &backend, "--release"]).await.status.success());
}
