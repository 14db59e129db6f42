//! Holds a script to what the bare database does with it.

use super::*;
use crate::differential::reply::{self, Reply};

/// A proxy in each of [`MODES`], and schemas that have none.
pub struct Twins {
    pub stack: Stack,
    bare: Schemas,
    tables: String,
}

impl Twins {
    /// `tables` adds to [`TABLES`], and runs again before each script.
    pub async fn start(tables: &str, flags: &[&str]) -> Self {
        Self::on(Server::shared(), tables, flags).await
    }

    pub async fn on(server: Arc<Server>, tables: &str, flags: &[&str]) -> Self {
        let stack = deploy_on(server, &MODES, flags).await;
        Self { bare: Schemas::create(stack.server.clone()).await, stack, tables: format!("{TABLES}; {tables}") }
    }

    /// In both modes, the replies and the committed data are the twin's, and a rollback restores every byte. In mode
    /// auto the branches go these `ways`. A statement with a `«parameter»` is prepared.
    pub async fn check(&self, script: &[&str], ways: &[&str]) {
        let Self { stack, bare, tables } = self;
        bare.setup(tables).await;
        let mut direct = bare.direct().await;
        let before = bare.dump().await;
        let wanted = play(&mut direct, script, &bare.user).await;
        let after = bare.dump().await;
        for (proxy, mode) in MODES.into_iter().enumerate() {
            for commit in [false, true] {
                stack.setup(tables).await;
                let mut app = stack.connect(proxy).await;
                let xid = app.begin_and_join().await;
                for (got, wanted) in play(&mut app, script, &stack.user).await.iter().zip(&wanted) {
                    assert_eq!(got, wanted, "mode {mode}: {script:?}");
                }
                let ways = ways.iter().map(|way| if mode == "xa" { "xa mode" } else { way }).collect::<Vec<_>>();
                assert_eq!(branches(stack, &xid).await, ways, "mode {mode}: {script:?}");
                if commit {
                    app.commit(&xid).await
                } else {
                    app.roll_back(&xid).await
                }
                let wanted = if commit { &after } else { &before };
                assert_eq!(&stack.dump().await, wanted, "mode {mode}, commit {commit}: {script:?}");
            }
        }
    }
}

async fn play<'a>(app: &mut Conn, script: &[&'a str], own_name: &str) -> Vec<(&'a str, Vec<Reply>)> {
    let mut replies = Vec::new();
    for &sql in script {
        let reply = finishes(sql, reply::send(app, sql, sql.contains('«'), own_name)).await;
        replies.push((sql, reply.unwrap_or_else(|error| panic!("{error}\n  in: {sql}\n  of: {script:?}"))));
    }
    replies
}
