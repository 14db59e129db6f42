//! etcd's limits, TLS and credentials.

use std::sync::Arc;

use super::link::Link;
use super::*;

impl Coordinator {
    async fn on(etcd: Arc<Etcd>, flags: &[&str]) -> Self {
        let mut cluster = Cluster::start(etcd, 1, flags).await;
        Self { api: cluster.api(0), process: cluster.coordinators.remove(0) }
    }

    async fn restart_and_lead(&self) {
        self.process.restart().await;
        eventually("it leads", async || self.api.get("/readyz").await.status == 200).await;
    }
}

#[tokio::test]
async fn a_branch_of_100_000_rows_keeps_its_locks_across_a_kill() {
    let coordinator = Coordinator::on(Etcd::shared(), &[]).await;
    let begin = async || coordinator.begin(json!({"timeout_ms": 600_000})).await;
    let large = begin().await;
    let other = begin().await;
    assert!(Link::open(&coordinator).await.register(&large, 1, 0..100_000).await);

    coordinator.restart_and_lead().await;
    let mut link = Link::open(&coordinator).await;
    for row in [0, 54_321, 99_999] {
        assert!(!link.register(&other, 2, row..row + 1).await, "{row}");
    }
    assert_eq!(coordinator.act(&large, "commit").await, "200 committed");
    link.commit_one().await;
    assert!(link.register(&other, 2, 99_999..100_000).await);
}

#[tokio::test]
async fn the_leader_compacts_history_and_loses_nothing_by_it() {
    let etcd = Arc::new(Etcd::start(1, &[]));
    let coordinator = Coordinator::on(etcd.clone(), &["--etcd-keep-history-secs", "1"]).await;
    let xid = coordinator.begin(Value::Null).await;
    assert_eq!(coordinator.act(&xid, "commit").await, "200 committed");
    let compacted = || etcd.ctl(&["get", "--rev=2", "any"]).is_err_and(|said| said.contains("compacted"));
    eventually("history is compacted", async || compacted()).await;
    coordinator.restart_and_lead().await;
    assert_eq!(coordinator.api.status(&xid).await, "committed");
}

#[tokio::test]
async fn tls_a_client_certificate_and_a_password_are_used_and_their_lack_is_explained() {
    let etcd = Arc::new(Etcd::with_tls(1, &["--client-cert-auth", "--bcrypt-cost=4"]));
    let files = etcd.certificates.as_ref().unwrap();
    let [ca, cert, key] = [&files.authority, &files.certificate, &files.key].map(|path| path.to_str().unwrap());
    let coordinator = Coordinator::on(etcd.clone(), &["--etcd-ca", ca, "--etcd-cert", cert, "--etcd-key", key]).await;
    assert_eq!(coordinator.act(&coordinator.begin(Value::Null).await, "commit").await, "200 committed");
    for (flags, cause) in [(&["--etcd-ca", ca][..], "ertificate"), (&["--etcd-ca", cert], "UnknownIssuer")] {
        let process = Process::start(&[&["coordinator", "--etcd", &etcd.urls()], flags].concat()).await;
        eventually(cause, async || process.log().contains(cause)).await;
    }

    let etcd = Arc::new(Etcd::with_tls(1, &["--bcrypt-cost=4"]));
    let urls = etcd.urls();
    let ca = etcd.certificates.as_ref().unwrap().authority.to_str().unwrap();
    for line in [
        "user add root:root-secret",
        "user grant-role root root",
        "user add app:app-secret",
        "role add app",
        "role grant-permission app --prefix readwrite /test-",
        "user grant-role app app",
        "auth enable",
    ] {
        etcd.ctl(&line.split(' ').collect::<Vec<_>>()).unwrap();
    }
    let flags = ["--etcd-ca", ca, "--etcd-user", "app", "--etcd-password", "app-secret"];
    let coordinator = Coordinator::on(etcd.clone(), &flags).await;
    let xid = coordinator.begin(Value::Null).await;
    // A restart makes etcd forget its tokens.
    etcd.members[0].restart();
    eventually("it commits", async || coordinator.act(&xid, "commit").await == "200 committed").await;
    assert!(!coordinator.process.log().contains("app-secret"));

    for (flags, remedy) in [
        (&flags[..2], "set --etcd-user"),
        (&[&flags[..5], &["wrong"]].concat(), "check --etcd-user"),
        (&flags, "--etcd-prefix"),
    ] {
        let refused = rowback(&[&["coordinator", "--listen", "127.0.0.1:0", "--etcd", &urls], flags].concat()).await;
        assert_eq!(refused.status.code(), Some(1), "{refused:?}");
        assert_mentions(&refused.stderr, &[remedy]);
    }
}

#[tokio::test]
async fn a_full_etcd_is_named_with_the_remedy() {
    let etcd = Etcd::start(1, &["--quota-backend-bytes=1"]);
    let refused = rowback(&["coordinator", "--listen", "127.0.0.1:0", "--etcd", &etcd.urls()]).await;
    assert_mentions(&refused.stderr, &["space exceeded", "alarm disarm"]);
}

#[tokio::test]
async fn settings_that_contradict_each_other_are_refused() {
    let port = Port::free();
    for (line, cause) in [
        ("--etcd HOST", "http://127.0.0.1:2379"),
        ("--etcd http://HOST --data-dir store", "--data-dir"),
        ("--etcd http://HOST --etcd-user app", "--etcd-password"),
        ("--etcd http://app:secret@HOST", "--etcd-user"),
        ("--etcd http://HOST,https://HOST", "https://"),
        ("--etcd https://HOST --etcd-ca missing.pem", "missing.pem"),
    ] {
        let line = format!("coordinator --listen 127.0.0.1:0 {}", line.replace("HOST", &port.address()));
        let refused = rowback(&line.split(' ').collect::<Vec<_>>()).await;
        assert!(!refused.status.success() && !refused.stderr.contains("secret"), "{refused:?}");
        assert_mentions(&refused.stderr, &[cause]);
    }
}
