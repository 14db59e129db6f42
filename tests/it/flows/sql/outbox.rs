//! `outbox_send()`.

use mysql_async::prelude::Queryable;

use crate::flows::*;

fn send(shop: &Participant, payload: &str) -> String {
    format!("SELECT outbox_send('{}/events', {payload})", shop.url)
}

/// The payloads that have arrived, sorted, once nothing is left to deliver.
async fn delivered(stack: &Stack, shop: &Participant) -> Vec<String> {
    eventually("the outbox is empty", async || stack.value("SELECT COUNT(*) FROM rowback_outbox").await == "0").await;
    eventually("every flow ends", async || stack.api.get("/v1/flows").await.json["flows"] == json!([])).await;
    let mut payloads: Vec<_> = shop.all().into_iter().map(|call| call.body).collect();
    payloads.sort();
    payloads
}

#[tokio::test]
async fn a_message_is_delivered_exactly_if_its_local_transaction_commits() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    let mut slow = stack.connect(0).await;
    let send = |payload: &str| send(&shop, &format!("'{payload}'"));
    slow.run(&format!("BEGIN; {}", send("slow"))).await;
    let gid = app.value(&send("autocommit")).await;
    app.run(&format!("BEGIN; {}; ROLLBACK", send("rolled back"))).await;
    app.run(&format!("BEGIN; {}; SAVEPOINT s; {}; ROLLBACK TO s; COMMIT", send("before"), send("after"))).await;
    app.run(&format!("SET autocommit = 0; {}; COMMIT; {}", send("manual"), send("disconnected"))).await;
    app.disconnect().await.unwrap();
    assert_eq!(delivered(&stack, &shop).await, ["autocommit", "before", "manual"]);
    slow.run("COMMIT").await;
    assert_eq!(delivered(&stack, &shop).await, ["autocommit", "before", "manual", "slow"]);
    assert_eq!(shop.of(&gid)[0].line, format!("POST /events?gid={gid}&trans_type=msg&branch_id=01&op=action"));
    assert_eq!(Dtm(stack.api.clone()).status(&gid).await, "succeed");
}

#[tokio::test]
async fn a_payload_arrives_as_the_database_would_have_read_it() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    let mut sent = Vec::new();
    app.run("SET NAMES utf8mb4; SET @v = 'vär'").await;
    for expression in [
        r#"'it''s \'a\' "b" \\ \n\r\t\0\b\Z \% \_ \q'"#,
        r#""double "" quoted""#,
        "'😀 é'",
        "'/*xid=''x''*/ ; -- ?'",
        "''",
        "'a' 'b'",
        "_binary'bytes'",
        "N'national'",
        "_latin1'é'",
        "X'c3a9'",
        "0x41",
        "b'1000001'",
        "12.50",
        "007",
        "-1",
        "1e3",
        "TRUE",
        "@v",
        "CONCAT(@v, ', ', 1 + 1) /* , */",
        "JSON_OBJECT('id', 7, 'name', @v)",
        "REPEAT('x', 262144)",
    ] {
        let expected = app.value(&format!("SELECT CONVERT({expression} USING utf8mb4)")).await;
        sent.push((app.value(&send(&shop, expression)).await, expected));
    }
    let large = "é".repeat(128 << 10);
    let prepared = "SELECT outbox_send(?, ?, ?)";
    for (value, expected) in [
        (mysql_async::Value::from("'\\\0😀"), "'\\\0😀"),
        (large.as_str().into(), &large),
        (u64::MAX.into(), "18446744073709551615"),
        ((i64::MIN + 1).into(), "-9223372036854775807"),
        (1.5.into(), "1.5"),
    ] {
        sent.push((app.exec_first(prepared, (&shop.url, value, 3.0)).await.unwrap().unwrap(), expected.into()));
    }
    app.run("SET sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES'").await;
    sent.push((app.value(&send(&shop, r"'a\n'")).await, r"a\n".into()));
    app.run("SET NAMES latin1").await;
    sent.push((app.value(&send(&shop, "'é'")).await, "Ã©".into()));

    assert_eq!(delivered(&stack, &shop).await.len(), sent.len());
    let arrived = sent.iter().map(|(gid, expected)| (shop.of(gid).remove(0).body, expected));
    let wrong: Vec<_> = arrived.filter(|(body, expected)| body != *expected).collect();
    assert!(wrong.is_empty(), "{:.1000}", format!("{wrong:?}"));
}

#[tokio::test]
async fn a_message_that_cannot_be_sent_as_it_is_given_is_refused() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    app.run("CREATE FUNCTION own() RETURNS INT DETERMINISTIC RETURN 1").await;
    let bad = [
        "REPEAT('x', 262145)",
        "'a', -1",
        "'a', 'many'",
        "'a', 1, 2",
        "(SELECT 1)",
        "own()",
        "X'ff'",
        "NULL",
        "CONCAT('a', @unset)",
        "@n := 1",
    ];
    let calls = ["SELECT outbox_send('events', 'a')", "SELECT outbox_send(NULL, 'a')"].map(String::from);
    for sql in bad.map(|payload| send(&shop, payload)).into_iter().chain(calls) {
        let code = app.try_rows(&sql).await.map_err(|error| error_code::<()>(Err(error)));
        assert_eq!(code, Err(1210), "{sql}");
    }
    assert_eq!(error_code(app.exec_drop(send(&shop, "?"), (vec![0xffu8],)).await), 1210);
    assert_eq!(error_code(app.exec_drop(send(&shop, "CONCAT(?, 'a')"), ("a",)).await), 1210);
    let date = mysql_async::Value::Date(2020, 1, 2, 0, 0, 0, 0);
    assert_eq!(error_code(app.exec_drop(send(&shop, "?"), (date,)).await), 1210);
    assert_eq!(app.error(&send(&shop, "no_column")).await.code, 1054);
    assert_eq!(app.error(&format!("START TRANSACTION READ ONLY; {}", send(&shop, "'a'"))).await.code, 1792);
    assert_eq!(delivered(&stack, &shop).await, [""; 0]);
}

pub async fn follows_its_xid(stack: &Stack) {
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    let send = |payload: &str| send(&shop, &format!("'{payload}'"));
    let mut xids = Vec::new();
    // Or MySQL's ROLLBACK TO leaves a gap lock, which a prepared branch keeps.
    app.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
    for name in ["kept", "undone"] {
        let xid = app.begin().await;
        app.run(&format!("/*xid='{xid}'*/ {}", send(&format!("{name} tagged")))).await;
        let tagged = format!("SELECT outbox_send(?, ?) /*xid='{xid}'*/");
        app.exec_drop(tagged, (&shop.url, format!("{name} prepared"))).await.unwrap();
        app.join(&xid).await;
        let joined = send(&format!("{name} joined"));
        app.run(&format!("BEGIN; {joined}; SAVEPOINT s; {}; ROLLBACK TO s; COMMIT", send("after"))).await;
        app.run(&format!("BEGIN; {}; ROLLBACK; SELECT global_leave()", send("rolled back"))).await;
        xids.push(xid);
    }
    let plain = app.value(&send("plain")).await;
    shop.receives(&plain, "action 01").await;
    assert_eq!(shop.all().len(), 1);
    app.run(&format!("BEGIN; {}", send("before the xid"))).await;
    assert_eq!(app.error(&format!("/*xid='{}'*/ {}", xids[0], send("too late"))).await.code, 1400);
    app.run("ROLLBACK").await;

    app.roll_back(&xids[1]).await;
    app.commit(&xids[0]).await;
    for (xid, code) in xids.iter().zip([1399, 1402]) {
        assert_eq!(app.error(&format!("/*xid='{xid}'*/ {}", send("decided"))).await.code, code);
    }
    assert_eq!(delivered(stack, &shop).await, ["kept joined", "kept prepared", "kept tagged", "plain"]);
    stack.settle().await;
}

#[tokio::test]
async fn under_an_xid_it_waits_for_the_global_commit() {
    follows_its_xid(&Stack::start().await).await;
}

#[tokio::test]
async fn a_message_outlasts_the_outcome_of_its_xid() {
    let stack = Stack::plan().coordinator_flags(&["--keep-outcomes-secs", "1"]).start().await;
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&send(&shop, "'late'")).await;
    // Out of the relay's sight until the coordinator has forgotten the transaction.
    stack.setup("RENAME TABLE rowback_outbox TO aside").await;
    app.commit(&xid).await;
    eventually("it is forgotten", async || stack.api.get(&format!("/v1/transactions/{xid}")).await.status == 404).await;
    stack.setup("RENAME TABLE aside TO rowback_outbox").await;
    let mut payloads = delivered(&stack, &shop).await;
    // A relay that read the row just before the rename passes it on, fails to delete it, and so sends it twice.
    payloads.dedup();
    assert_eq!(payloads, ["late"]);
}

#[tokio::test]
async fn a_message_whose_row_an_operator_kept_in_a_rollback_is_dropped() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&send(&shop, "'never'")).await;
    stack.setup("UPDATE rowback_outbox SET retry_limit = 9").await;
    let route = format!("/v1/transactions/{xid}");
    assert_eq!(stack.api.post(&format!("{route}/rollback"), Value::Null).await.status, 409);
    let conflict = &stack.api.get(&route).await.json["conflict"]["fingerprint"];
    let keep = json!({"action": "keep", "conflict": conflict, "reason": "in haste"});
    assert_eq!(stack.api.post(&format!("{route}/resolve"), keep).await.json["status"], "rolled_back");
    assert_eq!(delivered(&stack, &shop).await, [""; 0]);
}

#[tokio::test]
async fn messages_outlast_the_coordinator_and_their_proxy_and_two_proxies_send_each_once() {
    let stack = Stack::plan().proxies(3).start().await;
    let shop = Participant::start().await;
    stack.coordinator.kill();
    let payloads: Vec<_> = (100..250).map(|number| number.to_string()).collect();
    let sends: Vec<_> = payloads.iter().map(|payload| send(&shop, payload)).collect();
    stack.connect(0).await.run(&format!("BEGIN; {}; COMMIT", sends.join("; "))).await;
    stack.proxies[0].kill();
    stack.coordinator.restart().await;
    assert_eq!(delivered(&stack, &shop).await, payloads);
}

#[tokio::test]
async fn a_message_to_a_host_that_is_not_allowed_ends_at_its_limit() {
    let stack = Stack::plan().coordinator_flags(&["--call-hosts", "127.0.0.2"]).start().await;
    let dtm = Dtm(stack.api.clone());
    let shop = Participant::start().await;
    let gid = stack.connect(0).await.value(&send(&shop, "'a', 0")).await;
    dtm.ends(&shop, &gid, "failed", "").await;
    assert_mentions(&dtm.reason(&gid).await, &["given up after 1 attempt", "--call-hosts"]);
    assert_eq!(shop.connections(), 0);
}
