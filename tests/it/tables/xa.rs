//! A table whose undo is off never ends up in a prepared XA branch.

use super::*;

const LOCK_BLOCK: &str = "SELECT next_val FROM seq FOR UPDATE";

#[tokio::test]
async fn whichever_statement_would_put_an_id_block_into_a_prepared_branch_is_refused() {
    for (mode, prepared_write) in [("xa", TAKE), ("xa", "CALL take()"), ("auto", "CALL take()")] {
        let stack = deploy(&["--mode", mode]).await;
        stack.setup(&format!("CREATE PROCEDURE take() {TAKE}; CREATE PROCEDURE next_block() {NEXT_BLOCK}")).await;
        let mut app = stack.connect(0).await;
        let xid = app.begin_and_join().await;
        refuses(&mut app, "CALL next_block()", &["undo is off", "XA"]).await;
        for first in [NEXT_BLOCK, LOCK_BLOCK] {
            app.run(&format!("BEGIN; {first}")).await;
            refuses(&mut app, prepared_write, &["undo is off", "local transaction of its own"]).await;
            app.run("COMMIT").await;
        }
        app.run(&format!("BEGIN; {prepared_write}")).await;
        for second in [NEXT_BLOCK, LOCK_BLOCK] {
            refuses(&mut app, second, &["undo is off", "local transaction of its own"]).await;
        }
        app.run("COMMIT").await;
        assert_eq!(stack.value(&format!("{LOCK_BLOCK} NOWAIT")).await, "51");
        app.roll_back(&xid).await;
        assert_eq!(stack.value(VALUES).await, "100 51 1", "{mode}");
        stack.settle().await;
    }
}

#[tokio::test]
async fn auto_mixes_an_id_block_with_captured_writes_and_still_undoes_what_allowed_triggers_write() {
    let stack = deploy(&["--mode", "auto"]).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&format!("BEGIN; {NEXT_BLOCK}; {TAKE}; COMMIT")).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 51 1");

    let hook = format!("CREATE TRIGGER hook AFTER INSERT ON hooked FOR EACH ROW {TAKE}");
    stack.setup(&format!("CREATE TABLE hooked (id INT PRIMARY KEY); {hook}")).await;
    set(&stack, "hooked", "--allow-triggers", "true").await;
    let xid = app.begin_and_join().await;
    app.run("INSERT INTO hooked VALUES (1)").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 51 1");
    stack.settle().await;
}
