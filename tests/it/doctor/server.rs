//! Connections, settings and rowback's own tables.

use super::doctor;
use crate::support::{Port, Schemas, Server, Sql, assert_mentions, rowback};

#[tokio::test]
async fn it_changes_nothing_and_follows_the_undo_table_through_its_states() {
    let schemas = Schemas::create(Server::shared()).await;
    let url = schemas.server.url(&schemas.main);
    let undo_table = async || {
        let diagnosis = doctor(&url, &[]).await;
        (diagnosis.exit, diagnosis.problems("check", "undo_table"))
    };
    schemas.setup("CREATE TABLE t (id INT PRIMARY KEY)").await;
    let (exit, problems) = undo_table().await;
    assert_eq!(exit, 0);
    assert_mentions(&problems, &["warning", "not installed", "rowback init"]);
    assert_eq!(schemas.admin().await.column("SHOW TABLES").await, ["t"]);

    assert!(rowback(&["init", "--backend", &url]).await.status.success());
    assert_eq!(undo_table().await, (0, String::new()));
    schemas.setup("INSERT INTO undo_log VALUES (1, 'x', 'serializer=jackson', '', 0, NOW(), NOW())").await;
    assert_mentions(&undo_table().await.1, &["warning", "Seata", "by age"]);

    for (damage, named) in [
        ("UPDATE rowback_identity SET schema_name = 'original'", "rowback init --release"),
        ("ALTER TABLE undo_log MODIFY rollback_info BLOB", "LONGBLOB"),
        ("ALTER TABLE undo_log DROP context", "no column context"),
    ] {
        schemas.setup(damage).await;
        let (exit, problems) = undo_table().await;
        assert_eq!(exit, 1);
        assert_mentions(&problems, &["failure", named]);
    }
}

#[tokio::test]
async fn a_database_that_cannot_be_used_gets_its_cause_and_exit_code() {
    let server = Server::shared();
    let nobody = Port::free();
    for (url, exit, named) in [
        (format!("mysql://u:secret@{}/db", nobody.address()), 3, "cannot reach"),
        (format!("mysql://nobody:secret@{}:{}/db", server.host(), server.port()), 3, "refused the login"),
        (server.url("rb_absent"), 1, "does not exist"),
    ] {
        let run = rowback(&["doctor", "--backend", &url]).await;
        assert_eq!(run.status.code(), Some(exit), "{run:?}");
        assert_mentions(&run.stdout, &["FAILURE  connection", named, "-> "]);
        assert!(!run.stdout.contains("secret"));
    }
    assert_eq!(rowback(&["doctor"]).await.status.code(), Some(2));
    assert_mentions(&rowback(&["doctor", "--help"]).await.stdout, &["Examples:", "Exit codes:"]);
}

#[tokio::test]
async fn each_unsafe_setting_is_named() {
    let schemas = Schemas::create(Server::private(&["--log-bin=binlog", "--server-id=1"])).await;
    let url = schemas.server.url(&schemas.main);
    let safe = "innodb_flush_log_at_trx_commit = 1, GLOBAL sync_binlog = 1, GLOBAL max_allowed_packet = 16777216";
    schemas.setup(&format!("SET GLOBAL {safe}")).await;
    let before = doctor(&url, &[]).await;
    for (setting, check, exit, named) in [
        ("innodb_flush_log_at_trx_commit = 2", "durability", 0, "innodb_flush_log_at_trx_commit is 2"),
        ("sync_binlog = 0", "durability", 0, "sync_binlog is 0"),
        ("max_allowed_packet = 1048576", "packet_size", 0, "1048576"),
        ("binlog_format = 'STATEMENT'", "server", 1, "ROW or MIXED"),
        ("read_only = 1", "server", 1, "read-only"),
    ] {
        assert!(!before.problems("check", check).contains(named), "{before:?}");
        schemas.setup(&format!("SET GLOBAL {setting}")).await;
        let after = doctor(&url, &[]).await;
        assert_eq!(after.exit, exit, "{after:?}");
        assert_mentions(&after.problems("check", check), &[named]);
    }
}
