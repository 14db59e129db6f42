//! The counters are global, so each test here has a server to itself.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::backend::testing::*;
use crate::types::Visibility;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY)";

#[tokio::test]
async fn the_epoch_moves_with_ddl_and_restarts_and_with_nothing_else() {
    let fixture = Fixture::on(Server::private(&[]), TABLE).await;
    let catalog = fixture.database.latest_instance().catalog().clone();
    let mut admin = fixture.admin().await;
    let temporary = "CREATE TEMPORARY TABLE scratch (a INT); DROP TEMPORARY TABLE scratch";
    // MySQL's first census has nothing to be compared with, and cannot vouch for the second in which it is taken.
    sleep(Duration::from_millis(2100)).await;
    admin.run(temporary).await;
    let table = fixture.table("t").await;
    let epoch = catalog.epoch();

    admin.run(&format!("INSERT INTO t VALUES (1); {temporary}")).await;
    assert_eq!(catalog.refresh().await, Ok(epoch));
    let selects = "SHOW GLOBAL STATUS LIKE 'Com_select'";
    let before = admin.rows(selects).await;
    assert!(Arc::ptr_eq(&table, &fixture.table("t").await));
    assert_eq!(admin.rows(selects).await, before);

    for ddl in [
        "CREATE TRIGGER tr AFTER INSERT ON t FOR EACH ROW SET @x=1",
        "CREATE TABLE c (id INT, FOREIGN KEY (id) REFERENCES t (id))",
        "CREATE UNIQUE INDEX u ON c (id)",
        "CREATE FUNCTION f() RETURNS INT DETERMINISTIC RETURN 1",
        "CREATE VIEW v AS SELECT 1",
        "ALTER VIEW v AS SELECT 2",
        "PREPARE s FROM 'ALTER TABLE t ADD n INT'; EXECUTE s",
        "RENAME TABLE c TO d",
        "DROP TABLE d; CREATE TABLE d (other INT)",
    ] {
        let before = catalog.epoch();
        admin.run(ddl).await;
        assert!(catalog.refresh().await.unwrap() > before, "{ddl}");
    }
    let table = fixture.table("t").await;
    assert_eq!((table.triggers.insert, table.columns.len(), table.children.len()), (true, 2, 0));

    for _ in 0..2 {
        let before = catalog.epoch();
        fixture.server.restart();
        assert!(catalog.refresh().await.unwrap() > before);
        assert_eq!(fixture.database.side_read(Visibility::Committed, "SELECT 1").await.unwrap().len(), 1);
    }
}

#[tokio::test]
async fn ddl_that_ends_long_after_it_was_counted_is_seen() {
    let fixture = Fixture::on(Server::private(&[]), TABLE).await;
    let blind = fixture.open_with("SELECT, INSERT, UPDATE, DELETE, TRIGGER").await;
    let blind_sees = async || {
        blind.latest_instance().catalog().refresh().await.unwrap();
        blind.latest_instance().catalog().table(&fixture.name("t")).await.unwrap().unwrap().triggers.insert
    };
    let mut holder = fixture.admin().await;
    let mut migrator = fixture.admin().await;
    holder.run("BEGIN; INSERT INTO t VALUES (1)").await;
    let ddl = waiting(async move { migrator.run("CREATE TRIGGER tr AFTER INSERT ON t FOR EACH ROW SET @x=1").await });
    let ddl = ddl.await;

    assert!(!fixture.table("t").await.triggers.insert && !blind_sees().await);
    let epoch = fixture.database.latest_instance().catalog().epoch();
    assert_eq!(
        fixture.database.latest_instance().catalog().refresh().await,
        Ok(epoch),
        "waiting DDL does not empty the caches"
    );
    holder.run("COMMIT").await;
    ddl.finish().await;
    assert!(fixture.table("t").await.triggers.insert);
    eventually("an account without PROCESS sees it", blind_sees).await;
}

#[tokio::test]
async fn concurrent_callers_share_checks() {
    let fixture = Fixture::on(Server::private(&[]), TABLE).await;
    let mut admin = fixture.admin().await;
    let mut checks =
        async || admin.rows("SHOW GLOBAL STATUS LIKE 'Com_show_status'").await[0][1].parse::<u64>().unwrap();
    let before = checks().await;
    let instance = fixture.database.latest_instance();
    futures_util::future::try_join_all((0..50).map(|_| instance.catalog().refresh())).await.unwrap();
    assert!(checks().await - before < 10);
}
