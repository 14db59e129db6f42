use futures_util::StreamExt;

use super::link::Link;
use super::*;

#[tokio::test]
async fn an_operator_follows_a_blocked_rollback_to_its_end() {
    let coordinator = Coordinator::start().await;
    let mut link = Link::open(&coordinator).await;
    let xid = coordinator.begin(json!({"name": "pay\u{1b}[2J"})).await;
    assert!(link.register(&xid, 41, 7..8).await);
    assert_mentions(&coordinator.command("tx list").await.1, &["XID", &xid, "active", "pay\\u{1b}[2J"]);
    assert_mentions(&coordinator.command("locks list").await.1, &["WAITERS", "shop.stock  id=7  exclusive", &xid]);

    let rollback = format!("tx rollback {xid}");
    let retry = format!("tx retry {xid}");
    let (said, _) = tokio::join!(coordinator.command(&rollback), link.undo(Some("a row has changed")));
    assert_eq!(said, (5, "rowback: the rollback is blocked: a row has changed\n".into()));
    assert_eq!(coordinator.act(&xid, "rollback").await, "409 blocked");
    let show = format!("tx show {xid}");
    let ((_, shown), ()) = tokio::join!(coordinator.command(&show), link.fail_inspection("the disk is slow"));
    assert_mentions(
        &shown,
        &[
            "blocked",
            "No conflict to show: the disk is slow",
            "a row has changed",
            "\n41 ",
            "has undo record",
            "shop.stock",
        ],
    );
    let listed: Value = serde_json::from_str(&coordinator.command("tx list --status blocked --json").await.1).unwrap();
    assert_eq!(listed["transactions"][0]["xid"], xid);

    let (said, _) = tokio::join!(coordinator.command(&retry), link.undo(None));
    assert_eq!(said, (0, "rolled_back\n".into()));
    assert_mentions(&coordinator.command(&format!("tx show {xid}")).await.1, &["rolled_back", "undone", "shop.stock"]);
    assert_eq!(coordinator.command("locks list").await, (0, "No global locks.\n".into()));
    assert_eq!(coordinator.command("tx list").await, (0, "No global transactions.\n".into()));
}

#[tokio::test]
async fn exit_codes_tell_failures_apart() {
    let coordinator = Coordinator::start().await;
    let committed = coordinator.begin(Value::Null).await;
    let orphan = coordinator.begin(Value::Null).await;
    coordinator.act(&committed, "commit").await;
    assert!(Link::open(&coordinator).await.register(&orphan, 1, 0..1).await);
    for (words, code, cause) in [
        (format!("tx rollback {committed}"), 1, "already committed"),
        ("tx show a/b".into(), 2, "1 to 64"),
        ("tx list --coordinator localhost:1".into(), 2, "http://"),
        ("tx show nope --json".into(), 4, "\"code\": \"unknown\""),
        (format!("tx rollback {orphan}"), 6, "rolling_back"),
        (format!("tx show {orphan}"), 0, "no proxy of database 0707"),
    ] {
        let said = coordinator.command(&words).await;
        assert_eq!(said.0, code, "{said:?}");
        assert_mentions(&said.1, &[cause]);
    }
    let unused = Port::free();
    let second_choice = format!("tx list --coordinator http://{}", unused.address());
    assert_mentions(&coordinator.command(&second_choice).await.1, &[&orphan]);
    coordinator.process.kill();
    let (code, said) = coordinator.command("locks list").await;
    assert_eq!(code, 3);
    assert_mentions(&said, &[&coordinator.api.url, "--coordinator"]);
}

#[tokio::test]
async fn a_lock_mode_is_durable_logged_and_names_proxies_that_lag() {
    let coordinator = Coordinator::start().await;
    assert_eq!(coordinator.command("locks mode").await, (0, "TABLE  MODE\n*      on\n".into()));
    assert_eq!(coordinator.command("locks mode off --table shop.log").await.0, 0);
    let _link = Link::open(&coordinator).await;
    let (code, said) = coordinator.command("locks mode strict").await;
    assert_eq!(code, 6);
    assert_mentions(&said, &["not applied yet by the proxy slow (127.0.0.1:"]);
    assert_mentions(&coordinator.process.log(), &["lock mode changed", "shop.log", "@", " from 127.0.0.1:"]);

    coordinator.process.restart().await;
    let modes = coordinator.api.get("/v1/lock-mode").await.json;
    assert_eq!(modes, json!({"mode": "strict", "tables": {"shop.log": "off"}, "lagging": []}));
    let dropped = coordinator.command("locks mode default --table shop.log").await;
    assert_eq!(dropped, (0, "TABLE  MODE\n*      strict\n".into()));
}

#[tokio::test]
async fn a_long_list_is_fetched_in_pages_up_to_the_limit() {
    let coordinator = Coordinator::start().await;
    assert!(Link::open(&coordinator).await.register(&coordinator.begin(Value::Null).await, 1, 0..2500).await);
    let (_, all) = coordinator.command("locks list --limit 9999").await;
    assert_eq!(all.lines().count(), 2501);
    let (_, some) = coordinator.command("locks list --limit 1200").await;
    assert_eq!(some.matches("shop.stock").count(), 1200);
    assert_mentions(&some, &["raise --limit"]);
}

#[tokio::test]
async fn an_operator_retries_one_stuck_flow_and_abandons_another() {
    let coordinator = Coordinator::start().await;
    // The participant is a second coordinator: `/healthz` succeeds while it runs, and `/absent` never does.
    let participant = Coordinator::start().await;
    participant.process.kill();
    for (gid, path) in [("a+1", "healthz"), ("b", "absent?\u{1b}[2J")] {
        let steps = json!([{"action": format!("{}/{path}", participant.api.url)}]);
        let saga =
            json!({"gid": gid, "trans_type": "saga", "steps": steps, "retry_interval": 600, "wait_result": true});
        assert_eq!(coordinator.api.post("/api/dtmsvr/submit", saga).await.status, 425);
    }
    let listed = coordinator.command("flows list").await.1;
    assert_mentions(&listed, &["GID", "\na+1  saga  submitted", "action 01, attempt 1"]);
    let shown = coordinator.command("flows show b").await.1;
    assert_mentions(&shown, &["COMPENSATE", "\n01 ", "pending", "/absent?\\u{1b}[2J", "attempt 1: "]);

    participant.process.restart().await;
    assert_eq!(coordinator.command("flows retry a+1").await, (0, "succeed\n".into()));
    let again = "submitted\nrowback: action 01, attempt 2: it answered 404\n";
    assert_eq!(coordinator.command("flows retry b").await, (6, again.into()));
    for (words, code, said) in [
        ("flows abandon b", 2, "--reason"),
        ("flows abandon b --reason=", 1, "give a reason"),
        ("flows abandon b --reason refunded", 0, "failed"),
        ("flows retry b", 1, "cannot retry"),
        ("flows show a/b", 2, "1 to 128"),
        ("flows show nope --json", 4, "\"code\": \"unknown\""),
        ("flows list", 0, "No flows."),
        ("flows list --finished", 0, "abandoned while submitted by"),
        ("flows list --finished --limit 1 --json", 0, "\"next\": \"a+1\""),
    ] {
        let ended = coordinator.command(words).await;
        assert_eq!(ended.0, code, "{words}: {ended:?}");
        assert_mentions(&ended.1, &[said]);
    }
}

#[tokio::test]
async fn a_transaction_names_its_flow() {
    let coordinator = Coordinator::start().await;
    let xid = coordinator.begin(Value::Null).await;
    let show = format!("tx show {xid}");
    assert!(!coordinator.command(&show).await.1.contains("flow"));
    let branch = json!({"gid": xid, "branch_id": "card"});
    assert_eq!(coordinator.api.post("/api/dtmsvr/registerBranch", branch).await.status, 200);
    let command = format!("rowback flows show {xid} --coordinator {}", coordinator.api.url);
    assert_mentions(&coordinator.command(&show).await.1, &["a tcc flow of 1 step, with the status prepared", &command]);
    assert_eq!(coordinator.command(&format!("flows retry {xid}")).await, (6, "prepared\n".into()));
}

#[tokio::test]
async fn a_page_of_flows_may_end_at_a_gid_that_a_url_must_escape() {
    let coordinator = Coordinator::start().await;
    let prepare = async |number: u32| {
        let tcc = json!({"gid": format!("a+{number:04}"), "trans_type": "tcc", "timeout_to_fail": 600});
        assert_eq!(coordinator.api.post("/api/dtmsvr/prepare", tcc).await.status, 200);
    };
    futures_util::stream::iter(0..1001).for_each_concurrent(50, prepare).await;
    let (code, listed) = coordinator.command("flows list --limit 2000").await;
    assert_eq!((code, listed.lines().count()), (0, 1002), "{listed:.300}");
}
