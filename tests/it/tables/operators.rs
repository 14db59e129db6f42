//! The command line, the API, the admin SQL port, the audit and the doctor.

use mysql_async::OptsBuilder;
use serde_json::{Value, json};

use super::*;

async fn audit(api: &Api) -> Vec<String> {
    let entries = api.get("/v1/audit").await.json["entries"].take();
    let line = |entry: &Value| format!("{} {} {}", entry["xid"], entry["action"], entry["detail"]).replace('"', "");
    let mut lines: Vec<_> = entries.as_array().unwrap().iter().map(line).collect();
    // Entries of one millisecond come in any order.
    lines.sort();
    lines
}

#[tokio::test]
async fn settings_and_their_audit_outlive_a_kill_on_both_stores() {
    let embedded = Process::start(&["coordinator", "--data-dir", "data"]).await;
    let cluster = Cluster::start(Etcd::shared(), 1, &[]).await;
    for process in [&embedded, &cluster.coordinators[0]] {
        let api = Api { url: format!("http://{}", process.port.address()) };
        let serves = async || api.send("GET", "/v1/tables", "").await.is_ok_and(|response| response.status == 200);
        eventually("it serves", serves).await;
        api.put("/v1/tables/Shop.Ids", json!({"undo": "off"})).await;
        for _ in 0..2 {
            api.put("/v1/tables/%60shop%60.ids", json!({"require_xid": true})).await;
            api.put("/v1/lock-mode", json!({"mode": "strict", "table": "shop.stock"})).await;
        }
        process.restart().await;
        eventually("it serves again", serves).await;
        let expected = json!({"shop.ids": {"undo": "off", "allow_triggers": false, "require_xid": true}});
        assert_eq!(api.get("/v1/tables").await.json["tables"], expected);
        let entries = [
            "null set_lock_mode shop.stock: lock mode from default to strict",
            "null set_table shop.ids: require_xid from false to true",
            "null set_table shop.ids: undo from default to off",
        ];
        assert_eq!(audit(&api).await, entries);
        assert_mentions(
            &rowback(&["tx", "audit", "--coordinator", &api.url]).await.stdout,
            &["undo from default to off"],
        );
    }
}

#[tokio::test]
async fn bad_input_is_refused_and_a_misspelt_name_gets_a_warning() {
    let stack = deploy(&[]).await;
    for (name, body, hint) in [
        ("orders", json!({"undo": "off"}), "name the schema"),
        ("shop.%60orders", json!({"undo": "off"}), "not closed"),
        ("shop.*", json!({"undo": "off"}), "one table at a time"),
        ("shop.orders", json!({}), "at least one"),
        ("shop.orders", json!({"undo": "maybe"}), "default"),
        ("shop.orders", json!({"require-xid": true}), "require_xid"),
    ] {
        let response = stack.api.put(&format!("/v1/tables/{name}"), body).await;
        assert_eq!(response.status, 400, "{response:?}");
        assert_mentions(&response.text, &[hint]);
    }
    assert_eq!(audit(&stack.api).await, [""; 0]);
    assert_eq!(rowback(&["tables", "set", "shop.orders"]).await.status.code(), Some(2));

    set(&stack, "T", "--require-xid", "true").await;
    set(&stack, "odrers", "--require-xid", "true").await;
    let list = async || rowback(&["tables", "list", "--coordinator", &stack.api.url]).await.stdout;
    eventually("the operator is warned", async || list().await.contains(".odrers matches no table")).await;
    assert_eq!(list().await.matches("Warning").count(), 1);
    assert_mentions(&stack.proxies[0].log(), &["matches no table", ".odrers"]);
}

#[tokio::test]
async fn the_admin_sql_port_sets_and_shows_them() {
    let port = Port::free();
    let coordinator = Process::start(&["coordinator", "--data-dir", "data", "--admin-listen", &port.address()]).await;
    // Both ports are open once the first one answers.
    Api { url: format!("http://{}", coordinator.port.address()) }.get("/healthz").await;
    let opts = OptsBuilder::default().ip_or_hostname("127.0.0.1").tcp_port(port.number()).prefer_socket(false);
    let mut admin = connect(opts.user(Some("operator"))).await;
    admin.run("SET TABLE `a.b` . \"Ids\" UNDO=off, require_xid = TRUE;").await;
    assert_eq!(admin.rows("SHOW TABLE SETTINGS").await[0][..4], ["`a.b`.ids", "off", "false", "true"]);
    for (sql, code) in [("SET TABLE ids undo = off", 1210), ("SET TABLE a.b", 1064), ("SET TABLE a.b undo = no", 1064)]
    {
        assert_eq!(admin.error(sql).await.code, code, "{sql}");
    }
    assert_eq!(admin.rows("set table `a.b`.ids undo = 'default', require_xid = false").await.len(), 0);
}

#[tokio::test]
async fn the_doctor_names_tables_that_are_not_undone_and_does_not_call_them_refused() {
    let stack = deploy(&[]).await;
    stack
        .setup("CREATE TABLE log (note TEXT); CREATE TRIGGER noted BEFORE DELETE ON log FOR EACH ROW SET @a = 1")
        .await;
    set(&stack, "log", "--undo", "off").await;
    set(&stack, "log", "--allow-triggers", "true").await;
    let backend = stack.server.url(&stack.main);
    let by_default = rowback(&["doctor", "--backend", &backend]).await;
    assert_eq!(by_default.status.code(), Some(4));
    assert_mentions(&by_default.stdout, &[".seq has undo off", ".seqs has undo off", "rules out inserts"]);
    let informed = rowback(&["doctor", "--backend", &backend, "--coordinator", &stack.api.url]).await;
    assert_eq!(informed.status.code(), Some(0), "{informed:?}");
    assert_mentions(&informed.stdout, &[".log has undo off"]);
}
