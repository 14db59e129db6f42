use super::testing::*;
use super::*;
use crate::types::{CoordinatorId, Visibility};
use crate::wire::error_code;

async fn refusal(backend: Backend) -> String {
    let message = Database::open(backend).await.err().expect("opening fails").to_string();
    assert!(!message.contains('\n'), "{message}");
    message
}

#[tokio::test]
async fn opening_installs_once_and_keeps_the_identity() {
    let fixture = Fixture::new("DO 0").await;
    let other = Database::open(admin_backend(&fixture, &fixture.other)).await.unwrap();
    fixture.setup(SCHEMA_SQL[0].trim_end()).await;
    let again = fixture.open_with("SELECT, INSERT, UPDATE, DELETE").await;
    assert_eq!((again.id(), again.schema()), (fixture.database.id(), &*fixture.main));
    assert_ne!(other.id(), again.id());
    assert!(!again.undo_log_has_auto_increment());
}

#[tokio::test]
async fn each_failure_to_open_names_its_remedy() {
    let schemas = Schemas::create(Server::shared()).await;
    let Schemas { server, main, user, .. } = &schemas;
    let closed = Port::free();
    let nobody = refusal(format!("mysql://u:hunter2@127.0.0.1:{closed}/s").parse().unwrap()).await;
    assert_mentions(&nobody, &["cannot reach", &closed.address(), "--backend"]);
    let wrong = refusal(format!("mysql://{user}:hunter2@{}:{}/{main}", server.host(), server.port()).parse().unwrap());
    let wrong = wrong.await;
    assert_mentions(&wrong, &["refused the login", user]);
    assert!(!format!("{nobody}{wrong}").contains("hunter2"));
    if !server.is_mariadb() {
        schemas.setup(&format!("CREATE USER {user}_old IDENTIFIED WITH sha256_password BY 'x'")).await;
        let old =
            refusal(format!("mysql://{user}_old:x@{}:{}/{main}", server.host(), server.port()).parse().unwrap()).await;
        schemas.setup(&format!("DROP USER {user}_old")).await;
        assert_mentions(&old, &["refused the login", "sha256_password"]);
    }
    assert_mentions(&refusal(admin_backend(&schemas, "no_such")).await, &["'no_such' does not exist"]);

    schemas.setup(&format!("REVOKE CREATE, DELETE ON {main}.* FROM {user}")).await;
    assert_mentions(&refusal(user_backend(&schemas)).await, &["missing", "rowback init"]);
    schemas.setup(SCHEMA_SQL[0].trim_end()).await;
    assert_mentions(&refusal(user_backend(&schemas)).await, &["DELETE on undo_log"]);

    for (damage, message) in [
        ("ALTER TABLE undo_log DROP PRIMARY KEY", "no unique key"),
        ("ALTER TABLE undo_log MODIFY rollback_info BLOB", "not a LONGBLOB"),
        ("ALTER TABLE undo_log DROP context", "no column context"),
        ("ALTER TABLE undo_log ENGINE=MyISAM", "does not use InnoDB"),
        ("UPDATE rowback_identity SET database_id='x'", "damaged"),
        ("UPDATE rowback_identity SET schema_version=2", "upgrade rowback"),
    ] {
        schemas.setup(damage).await;
        assert_mentions(&refusal(admin_backend(&schemas, main)).await, &[message]);
    }
}

#[tokio::test]
async fn a_copy_under_another_name_needs_its_own_identity() {
    let fixture = Fixture::new("CREATE TABLE $other.t (id INT PRIMARY KEY)").await;
    fixture.setup(&format!("CREATE TABLE {}.rowback_identity SELECT * FROM rowback_identity", fixture.other)).await;
    let copy = admin_backend(&fixture, &fixture.other);
    assert_mentions(&refusal(copy.clone()).await, &["copy", "--release"]);
    assert_eq!(fixture.table("other.t").await.database, None);

    Database::release(copy.clone(), false).await.unwrap();
    let id = Database::open(copy).await.unwrap().id();
    assert_ne!(id, fixture.database.id());
    assert_eq!(fixture.table("other.t").await.database, Some(id));
}

#[tokio::test]
async fn a_database_belongs_to_one_coordinator_until_it_is_released() {
    let fixture = Fixture::new("DO 0").await;
    let first = CoordinatorId::random();
    let second = CoordinatorId::random();
    assert_eq!((fixture.database.claim(first).await, fixture.database.claim(first).await), (Ok(()), Ok(())));
    let refused = fixture.database.claim(second).await.unwrap_err().to_string();
    assert_mentions(&refused, &[&first.to_string(), "--release"]);

    let backend = admin_backend(&fixture, &fixture.main);
    fixture.setup("INSERT INTO undo_log VALUES (0,'x','rowback/1','',0,NOW(),NOW())").await;
    assert_mentions(&Database::release(backend.clone(), false).await.unwrap_err().to_string(), &["1 unfinished"]);
    assert_eq!(fixture.database.claim(first).await, Ok(()));

    Database::release(backend.clone(), true).await.unwrap();
    assert_eq!(fixture.value("SELECT COUNT(*) FROM undo_log").await, "1");
    assert_mentions(&fixture.database.claim(first).await.unwrap_err().to_string(), &["restart the proxy"]);
    assert_eq!(Database::open(backend).await.unwrap().claim(second).await, Ok(()));
}

#[tokio::test]
async fn a_side_read_waits_for_nobody_and_cannot_write() {
    let fixture = Fixture::new("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, NULL)").await;
    let mut writer = fixture.admin().await;
    writer.run("BEGIN; UPDATE t SET n = 2").await;
    let database = &fixture.database;
    let _busy = futures_util::future::try_join_all((0..WRITERS).map(|_| database.writer())).await.unwrap();
    assert_eq!(database.side_read(Visibility::Committed, "SELECT n FROM t").await, Ok(vec![vec![None]]));
    assert_eq!(database.side_read(Visibility::Uncommitted, "SELECT n FROM t").await, Ok(vec![vec![Some("2".into())]]));
    assert!(database.side_read(Visibility::Committed, "DELETE FROM t").await.unwrap_err().is_read_only());
}

#[tokio::test]
async fn a_later_statement_s_error_is_not_lost_and_an_open_transaction_is_not_reused() {
    let fixture = Fixture::new("CREATE TABLE t (id INT PRIMARY KEY)").await;
    let mut lease = fixture.database.writer().await.unwrap();
    let failed = lease.begin::<3>("INSERT INTO t VALUES (1); SELECT 1; INSERT INTO t VALUES (1)").await;
    assert_eq!(failed.unwrap_err().code(), Some(error_code::DUP_ENTRY));
    drop(lease);
    let rows = fixture.database.writer().await.unwrap().rows("SELECT id FROM t FOR UPDATE").await;
    assert_eq!(rows, Ok(Rows::new()));
}

#[tokio::test]
async fn tls_is_checked_as_far_as_the_url_asks() {
    let schemas = Schemas::create(Server::local()).await;
    let scratch = Scratch::new();
    let trusted = schemas.server.certificates().authority;
    let url = |options: &str| format!("{}?{options}", schemas.server.url(&schemas.main)).parse::<Backend>().unwrap();
    let signed_by = |mode: &str, ca: &std::path::Path| url(&format!("ssl-mode={mode}&ssl-ca={}", ca.display()));
    for backend in [url("ssl-mode=required"), signed_by("verify-ca", &trusted), signed_by("verify-identity", &trusted)]
    {
        let database = Database::open(backend).await.unwrap();
        let status = database.side_read(Visibility::Committed, "SHOW SESSION STATUS LIKE 'Ssl_version'").await.unwrap();
        assert!(status[0].text(1).starts_with("TLS"));
    }
    for mode in ["verify-ca", "verify-identity"] {
        let stranger = signed_by(mode, &Certificates::generate(&scratch).authority);
        assert_mentions(&refusal(stranger).await, &["TLS", "ssl-ca"]);
    }
    assert_mentions(&refusal(signed_by("verify-ca", &scratch.join("absent"))).await, &["cannot read"]);
    Database::open(url(&format!("socket={}", schemas.server.socket().display()))).await.unwrap();
}

#[tokio::test]
async fn verify_ca_accepts_a_certificate_for_another_name() {
    let scratch = Scratch::new();
    let certificate = scratch.join("cert.pem");
    let key = scratch.join("key.pem");
    let own = rcgen::generate_simple_self_signed(["elsewhere.invalid".to_owned()]).unwrap();
    std::fs::write(&certificate, own.cert.pem()).unwrap();
    std::fs::write(&key, own.signing_key.serialize_pem()).unwrap();
    let flags = [format!("--ssl-cert={}", certificate.display()), format!("--ssl-key={}", key.display())];
    let server = Server::private(&[&flags[0], &flags[1]]);
    let schemas = Schemas::create(server).await;
    let url = |mode| format!("{}?ssl-mode={mode}&ssl-ca={}", schemas.server.url(&schemas.main), certificate.display());
    assert_mentions(&refusal(url("verify-identity").parse().unwrap()).await, &["TLS"]);
    Database::open(url("verify-ca").parse().unwrap()).await.unwrap();
}
