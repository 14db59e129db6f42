//! Real processes that die, pause and lose their connections. `rollback::faults` shares these helpers.

mod bank;
mod branches;
mod decisions;
mod full_disk;
mod own_connections;
mod replicas;
mod stopping;
mod switchover;

use std::ops::Deref;
use std::sync::Arc;

use mysql_async::Conn;

use crate::support::stock::tagged;
use crate::support::*;

pub const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100), (2, 100)";
pub const TAKE: &str = "UPDATE t SET n = n - 10 WHERE id = 1";
pub const TAKE_OTHER: &str = "UPDATE t SET n = n - 10 WHERE id = 2";

pub async fn counts(schemas: &Schemas) -> String {
    schemas.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM t").await
}

/// Sends `sql` and goes on without its answer.
pub fn send(mut app: Conn, sql: String) -> tokio::task::JoinHandle<mysql_async::Result<Vec<Vec<String>>>> {
    tokio::spawn(async move { app.try_rows(&sql).await })
}

/// Decides over HTTP, and returns the status or the error's code.
pub async fn decide(api: &Api, xid: &str, action: &str) -> String {
    let json = api.post(&format!("/v1/transactions/{xid}/{action}"), serde_json::Value::Null).await.json;
    json["status"].as_str().or(json["error"]["code"].as_str()).unwrap().to_owned()
}

/// Waits until the operator is told why phase two does not get on.
pub async fn problem_mentions(api: &Api, xid: &str, text: &str) {
    let path = format!("/v1/transactions/{xid}");
    let told = async || api.get(&path).await.json["problem"].as_str().is_some_and(|problem| problem.contains(text));
    eventually(&format!("the problem mentions {text:?}"), told).await;
}

pub async fn ends_rolled_back(stack: &Stack, xid: &str) {
    eventually("the rollback ends", async || stack.api.status(xid).await == "rolled_back").await;
}

/// A stack with [`TABLE`], whose first proxy reaches its database and its coordinator over fault proxies.
pub struct Wired {
    pub database: FaultProxy,
    pub link: FaultProxy,
    pub stack: Stack,
}

impl Wired {
    pub async fn start() -> Self {
        Self::on(Server::shared()).await
    }

    pub async fn on(server: Arc<Server>) -> Self {
        let mut stack = Stack::plan().server(server).proxies(0).start().await;
        stack.setup(TABLE).await;
        let database = FaultProxy::to(&format!("{}:{}", stack.server.host(), stack.server.port())).await;
        let link = FaultProxy::to(&stack.coordinator.port.address()).await;
        let backend = database.reroute(&stack.server.url(&stack.main));
        stack.proxies.push(Process::start(&["proxy", "--backend", &backend, "--coordinator", &link.http_url()]).await);
        stack.ready().await;
        Self { database, link, stack }
    }

    /// Starts a proxy with no fault proxies, at a new address, and connects through it.
    pub async fn another_proxy(&mut self) -> Conn {
        let number = self.stack.add_proxy(&self.server.url(&self.main), &[]).await;
        let mut app = self.connect(number).await;
        eventually("it links", async || app.try_rows("SELECT global_status('none')").await.is_ok()).await;
        app
    }

    /// Begins a global transaction, and runs each statement as a branch of it.
    pub async fn written(&self, statements: &[&str]) -> String {
        let mut app = self.connect(0).await;
        let xid = app.begin().await;
        for sql in statements {
            app.run(&tagged(&xid, sql)).await;
        }
        xid
    }
}

impl Deref for Wired {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.stack
    }
}

/// Starts a rollback, and holds the `COMMIT` that would finish its first branch.
pub async fn half_rolled_back(wired: &Wired, xid: &str) -> Trap {
    let mut commit = wired.database.trap("\x03COMMIT", Mishap::Hold);
    let api = wired.api.clone();
    let path = format!("/v1/transactions/{xid}/rollback");
    tokio::spawn(async move { api.send("POST", &path, "").await });
    commit.sprung().await;
    commit
}
