//! The other tests are only as good as these helpers.

use super::*;

#[tokio::test]
async fn a_dump_tells_apart_values_that_print_alike() {
    let schemas = Schemas::create(Server::shared()).await;
    schemas.setup("CREATE TABLE t (f FLOAT, e ENUM('', 'a'), s VARCHAR(9), b BLOB)").await;
    schemas.setup("INSERT INTO t VALUES (16777216, '', 'a', REPEAT('x', 999))").await;
    for change in ["f = 16777218", "e = 'wrong'", "s = 'a '", "s = 'NULL'", "s = NULL", "b = REPEAT('y', 999)"] {
        let before = schemas.dump().await;
        assert_eq!(schemas.dump().await, before);
        schemas.setup(&format!("UPDATE IGNORE t SET {change}")).await;
        assert_ne!(schemas.dump().await, before, "{change}");
    }
}

#[tokio::test]
async fn an_error_in_a_later_statement_is_seen() {
    let schemas = Schemas::create(Server::shared()).await;
    let mut db = schemas.direct().await;
    assert_eq!(db.column("SELECT 1; DO 0; SELECT 2").await, ["1", "2"]);
    for sql in ["DO 0; SELECT * FROM missing", "SELECT 1; SELECT * FROM missing", "DO 0; DO 0; DELETE FROM missing"] {
        assert_eq!(db.error(sql).await.code, 1146);
    }
}

#[tokio::test]
async fn a_private_server_keeps_its_data_across_a_kill() {
    let schemas = Schemas::create(Server::private(&[])).await;
    schemas.setup("CREATE TABLE t (n INT); INSERT INTO t VALUES (7)").await;
    schemas.server.kill();
    assert!(mysql_async::Conn::new(schemas.direct_opts()).await.is_err());
    schemas.server.restart();
    assert_eq!(schemas.value("SELECT n FROM t").await, "7");
}

#[tokio::test]
async fn a_private_server_is_of_the_kind_that_was_chosen() {
    let chosen = std::env::var("ROWBACK_TEST_SERVER").unwrap_or_default();
    let server = Server::private(&[]);
    let version = server.connect("").await.value("SELECT VERSION()").await;
    assert_eq!(version.contains("MariaDB"), chosen != "mysql", "{version}");
}

#[tokio::test]
async fn the_server_offers_tls_with_a_certificate_that_verifies() {
    let server = Server::local();
    let tls = mysql_async::SslOpts::default().with_root_certs(vec![server.certificates().authority.into()]);
    let mut db = connect(server.opts("").ssl_opts(tls)).await;
    assert_ne!(db.rows("SHOW STATUS LIKE 'Ssl_cipher'").await[0][1], "");
}
