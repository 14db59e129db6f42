//! An application that may write to `undo_log`, and tries to have the proxy write elsewhere.

use super::*;

/// The application may read and write `t` and `undo_log`, and nothing else. Each schema has a `vault`.
async fn start_confined() -> Stack {
    let stack = start(TABLE).await;
    let Schemas { main, other, user, .. } = &*stack;
    let vault = |schema| {
        format!("CREATE TABLE {schema}.vault AS SELECT * FROM t; ALTER TABLE {schema}.vault ADD PRIMARY KEY (id)")
    };
    let revoke = format!("REVOKE ALL ON {main}.* FROM {user}; REVOKE ALL ON {other}.* FROM {user}");
    let grant = format!("GRANT ALL ON t TO {user}; GRANT SELECT, INSERT, UPDATE ON undo_log TO {user}");
    stack.setup(&format!("{}; {}; {revoke}; {grant}", vault(main), vault(other))).await;
    stack
}

/// A record with a valid checksum, which claims that `column` of the row with id 1 went from 999 to `now`.
fn forge(xid: &str, branch: u64, table: (&str, &str), column: &str, now: &str) -> String {
    let columns = ["id", column].map(|name| (name, (0u8, 32u8, false), false)).to_vec();
    let row = (2u8, vec![Some("1"), Some("999")], vec![(1usize, Some(now))]);
    let body = postcard::to_stdvec(&(0u8, true, vec![(table, columns, vec![0usize], true, vec![row])])).unwrap();
    sealed(xid, branch, &body)
}

fn sealed(xid: &str, branch: u64, rest: &[u8]) -> String {
    let digest = blake3::hash(&[xid.as_bytes(), &[0], &branch.to_le_bytes(), &[1], rest].concat());
    format!("X'01{}{}'", hex::encode(&digest.as_bytes()[..16]), hex::encode(rest))
}

async fn plant(stack: &Stack, xid: &str, record: &str) {
    let insert = format!("INSERT INTO undo_log VALUES (0, '{xid}', 'rowback/1', {record}, 0, NOW(), NOW())");
    stack.direct().await.run(&insert).await;
}

/// A proxy looks for orphans when it links.
async fn relink(stack: &Stack) {
    stack.proxies[0].restart().await;
    stack.ready().await;
}

async fn settle_as_rollback(stack: &Stack, xid: &str) {
    in_doubt(stack, xid).await;
    assert_eq!(post(stack, xid, "settle", json!({"action": "rollback"})).await, "409 blocked");
}

#[tokio::test]
async fn a_registered_record_that_was_replaced_is_neither_applied_nor_shown() {
    let stack = start_confined().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 0").await;
    let branch = stack.value("SELECT branch_id FROM undo_log").await.parse().unwrap();
    let record = forge(&xid, branch, (&stack.main, "vault"), "n", "100");
    stack.direct().await.run(&format!("UPDATE undo_log SET rollback_info = {record}")).await;

    assert_eq!(post(&stack, &xid, "rollback", Value::Null).await, "409 blocked");
    assert_mentions(
        &conflict(&stack, &xid).await.to_string(),
        &["not the one that the branch registered", r#""rows":[]"#],
    );
    assert_eq!(resolve(&stack, &xid, "force").await, "409 cannot_force");
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(table(&stack, "vault").await, "1,100;2,200");
    stack.settle().await;
}

#[tokio::test]
async fn a_forged_record_disturbs_no_open_transaction_and_is_shown_rather_than_applied() {
    let stack = start_confined().await;
    let mut app = stack.connect(0).await;
    let own = app.begin().await;
    let bystander = app.begin().await;
    let record = |table| forge(&own, 0, (&stack.main, table), "n", "100");
    plant(&stack, &own, &record("t")).await;
    // This one sorts last, so once it is listed the other has been reported too.
    let marker = "f".repeat(50);
    plant(&stack, &marker, "''").await;
    relink(&stack).await;
    in_doubt(&stack, &marker).await;
    assert_eq!([stack.api.status(&own).await, stack.api.status(&bystander).await], ["active"; 2]);
    assert_eq!(post(&stack, &marker, "settle", json!({"action": "commit"})).await, "200 committed");

    assert_eq!(post(&stack, &own, "rollback", Value::Null).await, "200 rolled_back");
    relink(&stack).await;
    settle_as_rollback(&stack, &own).await;
    assert_eq!(post(&stack, &own, "retry", Value::Null).await, "409 blocked");
    let shown = conflict(&stack, &own).await;
    assert_mentions(&shown.to_string(), &["may have forged", &format!("1 row(s) of {}.t", stack.main), "999"]);

    stack.direct().await.run(&format!("UPDATE undo_log SET rollback_info = {}", record("vault"))).await;
    assert_eq!(post(&stack, &own, "resolve", resolution("force", &shown)).await, "409 stale");
    assert_eq!(resolve(&stack, &own, "keep").await, "200 rolled_back");
    assert_eq!([table(&stack, "t").await, table(&stack, "vault").await], ["1,100;2,200"; 2]);
    stack.settle().await;
}

#[tokio::test]
async fn looking_at_a_forgery_writes_nothing_and_one_that_does_not_fit_leaves_no_entry() {
    let stack = start_confined().await;
    stack.setup("ALTER TABLE vault MODIFY id INT AUTO_INCREMENT").await;
    // Claims that a row was deleted. Its `n` is out of range, so it does not read back as it was written.
    let columns = ["id", "n"].map(|name| (name, (0u8, 32u8, false), false)).to_vec();
    let rows = vec![(1u8, vec![Some("2147483647"), Some("99999999999")])];
    let body = (0u8, false, vec![((&stack.main, "vault"), columns, vec![0usize], false, rows)]);
    let xid = "1".repeat(50);
    plant(&stack, &xid, &sealed(&xid, 0, &postcard::to_stdvec(&body).unwrap())).await;
    relink(&stack).await;
    settle_as_rollback(&stack, &xid).await;
    assert_eq!(each(&conflict(&stack, &xid).await["rows"], "key"), json!(["id=2147483647"]));
    stack.setup("INSERT INTO vault (n) VALUES (300)").await;

    assert_eq!(resolve(&stack, &xid, "force").await, "409 stale");
    assert_eq!(table(&stack, "vault").await, "1,100;2,200;3,300");
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(each(&json!(entries(&stack, &xid).await), "action"), json!(["settle", "keep"]));
    stack.settle().await;
}

#[tokio::test]
async fn not_even_an_operator_can_force_a_forgery_outside_the_schema_or_through_a_name() {
    let stack = start_confined().await;
    let main = &*stack.main;
    let before = stack.dump().await;
    let injection = "t` LIMIT 0; UPDATE vault SET n = 0; SELECT 1 FROM `t";
    let targets = [
        ((&*stack.other, "vault"), "n", "may not write to"),
        (("mysql", "user"), "n", "may not write to"),
        ((main, "rowback_identity"), "schema_version", "may not write to"),
        ((main, injection), "n", "forged"),
        ((main, "t\0\u{1b}[2J🙂"), "n", "forged"),
        ((main, "t"), "n` = 0; UPDATE vault SET n = 0; -- ", "has no column"),
    ];
    let xid = |number: usize| format!("{number:050x}");
    let forge = |(number, (table, column, why))| (forge(&xid(number), 0, table, column, "100"), why);
    let mut records: Vec<_> = targets.into_iter().enumerate().map(forge).collect();
    // Claims to unpack to 512 MiB.
    records.push((sealed(&xid(records.len()), 0, &[1, 0, 0, 0, 32, 0]), "too large"));
    for (number, (record, _)) in records.iter().enumerate() {
        plant(&stack, &xid(number), record).await;
    }
    relink(&stack).await;
    for (number, (_, why)) in records.iter().enumerate() {
        settle_as_rollback(&stack, &xid(number)).await;
        assert_mentions(&conflict(&stack, &xid(number)).await.to_string(), &[why, r#""rows":[]"#]);
        let printed = rowback(&["tx", "show", &xid(number), "--coordinator", &stack.api.url]).await.stdout;
        assert!(!printed.contains(['\0', '\u{1b}']) && !printed.contains(" force "), "{printed}");
        assert_eq!(resolve(&stack, &xid(number), "force").await, "409 cannot_force");
        assert_eq!(resolve(&stack, &xid(number), "keep").await, "200 rolled_back");
    }
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}
