//! A primary and its replica.

use std::sync::Arc;

use mysql_async::Conn;

use super::{Server, Sql};

/// Returns the file and the offset at the end of the binary log.
async fn position(primary: &Server) -> Vec<String> {
    primary.connect("").await.rows("SHOW BINARY LOGS").await.pop().unwrap()
}

/// Starts a private primary and a read-only replica that follows it, and returns them in that order.
pub async fn replicating_pair() -> (Arc<Server>, Arc<Server>) {
    let primary = Server::private(&["--log-bin=binlog", "--binlog-format=ROW", "--server-id=1"]);
    let replica = Server::private(&["--server-id=2", "--read-only"]);
    let position = position(&primary).await;
    let follow = format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root',
           MASTER_LOG_FILE = '{}', MASTER_LOG_POS = {}; START REPLICA",
        primary.port(),
        position[0],
        position[1]
    );
    let in_mysql = follow.replace("CHANGE MASTER", "CHANGE REPLICATION SOURCE").replace("MASTER", "SOURCE");
    replica.connect("").await.run(if replica.is_mariadb() { &follow } else { &in_mysql }).await;
    (primary, replica)
}

/// Waits until `replica` has applied all that `primary` has logged.
pub async fn catch_up(primary: &Server, replica: &mut Conn) {
    let position = position(primary).await;
    let waited = replica.value(&format!("SELECT MASTER_POS_WAIT('{}', {})", position[0], position[1])).await;
    assert_ne!(waited, "NULL", "replication has stopped");
}
