//! A table of two rows, and short ways to write to it and read it.

use mysql_async::Conn;

use super::{Plan, Sql, Stack, assert_mentions};

/// Takes ten from the first row of the table that [`stocked`] creates.
pub const TAKE: &str = "UPDATE stock SET n = n - 10 WHERE id = 1";

/// A deployment whose table `stock` holds the rows (1, 100) and (2, 100).
pub async fn stocked(plan: Plan) -> Stack {
    let stack = plan.start().await;
    stack.setup("CREATE TABLE stock (id INT PRIMARY KEY, n INT); INSERT INTO stock VALUES (1, 100), (2, 100)").await;
    stack
}

/// The committed values of `stock.n`, as in `100,100`.
pub async fn stock(stack: &Stack) -> String {
    stack.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM stock").await
}

/// Returns `sql` with the comment that joins it to `xid`.
pub fn tagged(xid: &str, sql: &str) -> String {
    format!("/*xid='{xid}'*/ {sql}")
}

/// Asserts that the proxy itself answers `sql` with error `code`, in words that mention each of `parts`.
pub async fn assert_refused(app: &mut Conn, sql: &str, code: u16, parts: &[&str]) {
    let error = app.error(sql).await;
    assert_eq!(error.code, code, "{error}\n  in: {sql}");
    assert!(error.message.starts_with("rowback:"), "{error}");
    assert_mentions(&error.message, parts);
}
