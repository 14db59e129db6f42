//! A client cannot tell the proxy from its database.

mod bad_input;
mod default_tls;
mod lifecycle;
mod login;
mod prepared;
mod queries;

use test_support::raw::*;

use crate::support::*;

const TABLE: &str =
    "DROP TABLE IF EXISTS t; CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT DEFAULT 5, b LONGBLOB);
                     INSERT INTO t (n, b) VALUES (10, 'a'), (20, NULL), (30, '')";

/// A way through the proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Route {
    Plain,
    /// The connection has joined a global transaction, which is rolled back afterwards.
    Joined,
}

const EVERY_ROUTE: &[Route] = &[Route::Plain, Route::Joined];

/// A deployment whose application has no password, as [`Raw`] needs, and the table `t`.
async fn start(plan: Plan) -> Stack {
    let stack = plan.start().await;
    stack.setup(&format!("ALTER USER {} IDENTIFIED BY ''; {TABLE}", stack.user)).await;
    stack
}

async fn greeted(stack: &Stack) -> Raw {
    Raw::greeted("127.0.0.1", stack.proxies[0].port.number()).await
}

async fn client(stack: &Stack, capabilities: u64) -> Raw {
    greeted(stack).await.log_in(&stack.user, &stack.main, capabilities).await
}

async fn join(client: &mut Raw) -> String {
    let xid = client.value("SELECT global_begin(600000)").await;
    assert_ok(&client.query(format!("SELECT global_join('{xid}')")).await.end);
    client.transcript.clear();
    xid
}

/// Runs `script` on the bare database and by each route, in each style, and asserts that the same packets come back.
async fn compare(stack: &Stack, routes: &[Route], styles: &[u64], script: impl AsyncFn(&mut Raw)) {
    for &style in styles {
        stack.setup(TABLE).await;
        let bare = Raw::greeted(stack.server.host(), stack.server.port()).await;
        let mut bare = bare.log_in(&stack.user, &stack.main, style).await;
        script(&mut bare).await;
        let expected = std::mem::take(&mut bare.transcript);
        drop(bare);
        for &route in routes {
            stack.setup(TABLE).await;
            let mut proxied = client(stack, style).await;
            let xid = if route == Route::Joined { Some(join(&mut proxied).await) } else { None };
            script(&mut proxied).await;
            let seen = &proxied.transcript;
            if let Some(at) = (0..expected.len().max(seen.len())).find(|&at| expected.get(at) != seen.get(at)) {
                let before = &expected[at.saturating_sub(3)..at];
                let bare = expected.get(at);
                let proxied = seen.get(at);
                panic!("{route:?}, style {style:#x}, after {before:#?}\n   bare: {bare:?}\nproxied: {proxied:?}");
            }
            drop(proxied);
            if let Some(xid) = xid {
                connect(stack.opts(0).pass(None::<String>)).await.roll_back(&xid).await;
                stack.settle().await;
            }
        }
    }
}

/// [`compare`] for the usual case: every route, and every style with the `extra` capabilities.
async fn same(extra: u64, script: impl AsyncFn(&mut Raw)) {
    compare(&start(Stack::plan()).await, EVERY_ROUTE, &STYLES.map(|style| style | extra), script).await;
}
