//! What each mode lets happen.

use super::*;

async fn assert_blocked(app: &mut Conn, xid: &str) {
    assert_eq!(app.error(&format!("SELECT global_rollback('{xid}')")).await.code, 1401);
}

#[tokio::test]
async fn plain_reads_see_undecided_writes_in_every_mode() {
    let stack = impatient(STOCK).await;
    for mode in ["off", "on", "strict"] {
        set_mode(&stack, mode, None).await;
        let (mut holder, held) = holding(&stack, TAKE).await;
        let (mut reader, _) = joined(&stack, 1).await;
        assert_eq!(reader.value("SELECT n FROM stock WHERE id = 1").await, "90");
        holder.roll_back(&held).await;
        assert_eq!(reader.value("SELECT n FROM stock WHERE id = 1").await, "100");
    }
}

#[tokio::test]
async fn a_range_misses_an_undecided_delete_and_admits_phantoms_in_every_mode() {
    let stack = impatient(STOCK).await;
    for mode in ["off", "on", "strict"] {
        set_mode(&stack, mode, None).await;
        let (mut holder, held) = holding(&stack, "DELETE FROM stock WHERE id = 1").await;
        let (mut reader, read) = joined(&stack, 1).await;
        assert_eq!(reader.value("SELECT COUNT(*) FROM stock FOR UPDATE").await, "2");
        holder.roll_back(&held).await;
        assert_eq!(reader.value("SELECT COUNT(*) FROM stock FOR UPDATE").await, "3");
        reader.commit(&read).await;
    }
}

#[tokio::test]
async fn a_write_can_copy_undecided_data_in_every_mode() {
    let stack = impatient(&format!("{STOCK}; CREATE TABLE copy (id INT AUTO_INCREMENT PRIMARY KEY, n INT)")).await;
    for mode in ["off", "on", "strict"] {
        set_mode(&stack, mode, None).await;
        let (mut holder, held) = holding(&stack, TAKE).await;
        let (mut copier, xid) = holding(&stack, "INSERT INTO copy (n) SELECT n FROM stock WHERE id = 1").await;
        copier.commit(&xid).await;
        holder.roll_back(&held).await;
    }
    assert_eq!(stack.value("SELECT GROUP_CONCAT(n) FROM copy").await, "90,90,90");
}

#[tokio::test]
async fn off_lets_global_transactions_read_and_overwrite_each_other() {
    let stack = impatient(STOCK).await;
    set_mode(&stack, "off", None).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = joined(&stack, 1).await;
    assert_eq!(app.value("SELECT n FROM stock WHERE id = 1 FOR UPDATE").await, "90");
    app.run(TAKE).await;
    app.commit(&xid).await;
    assert_blocked(&mut holder, &held).await;
    assert_eq!(stock(&stack).await, "80,100,100");
}

#[tokio::test]
async fn on_lets_a_plain_write_block_a_rollback() {
    let stack = impatient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    stack.connect(1).await.run(TAKE).await;
    assert_blocked(&mut holder, &held).await;
    assert_eq!(stock(&stack).await, "80,100,100");
}

#[tokio::test]
async fn strict_lets_a_write_that_passes_no_proxy_block_a_rollback() {
    let stack = impatient(STOCK).await;
    set_mode(&stack, "strict", None).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    stack.direct().await.run(TAKE).await;
    assert_blocked(&mut holder, &held).await;
    assert_eq!(stock(&stack).await, "80,100,100");
}
