//! One test's share of a database server.

use std::sync::Arc;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder};

use super::{Dump, Server, Sql, dump_schema, finishes};

/// Two empty schemas, and an application account that may do anything in them. All are dropped with this value.
pub struct Schemas {
    pub server: Arc<Server>,
    /// Where connections start.
    pub main: String,
    pub other: String,
    pub user: String,
    pub password: String,
}

impl Schemas {
    pub async fn create(server: Arc<Server>) -> Self {
        let user = format!("rb{:010x}", rand::random::<u64>() >> 24);
        let main = format!("{user}_main");
        let other = format!("{user}_other");
        let password = format!("Pw-{:x}", rand::random::<u64>());
        let mut admin = server.connect("").await;
        admin.run(&format!("CREATE USER {user} IDENTIFIED BY '{password}'")).await;
        for schema in [&main, &other] {
            admin.run(&format!("CREATE DATABASE {schema}; GRANT ALL ON {schema}.* TO {user}")).await;
        }
        Self { server, main, other, user, password }
    }

    /// The application's options for the bare database.
    pub fn direct_opts(&self) -> OptsBuilder {
        self.server.opts(&self.main).user(Some(&self.user)).pass(Some(&self.password))
    }

    /// The application's options for whatever listens on a loopback port.
    pub fn opts_at(&self, port: u16) -> OptsBuilder {
        self.direct_opts().ip_or_hostname("127.0.0.1").tcp_port(port)
    }

    /// Connects the application to the bare database.
    pub async fn direct(&self) -> Conn {
        connect(self.direct_opts()).await
    }

    /// Connects the administrator to the bare database.
    pub async fn admin(&self) -> Conn {
        self.server.connect(&self.main).await
    }

    /// Runs statements, separated by `;`, on the bare database as the administrator.
    pub async fn setup(&self, sql: &str) {
        self.admin().await.run(sql).await;
    }

    /// Reads one value from the bare database.
    pub async fn value(&self, sql: &str) -> String {
        self.admin().await.value(sql).await
    }

    /// Dumps both schemas. The tables of the other one are named `other.TABLE`, so dumps of two tests compare.
    pub async fn dump(&self) -> Dump {
        let mut admin = self.admin().await;
        let mut dump = dump_schema(&mut admin, &self.main).await;
        let other = dump_schema(&mut admin, &self.other).await;
        dump.extend(other.into_iter().map(|(table, rows)| (format!("other.{table}"), rows)));
        dump
    }

    async fn remove(&self) -> mysql_async::Result<()> {
        let Self { main, other, user, .. } = self;
        let mut admin = Conn::new(self.server.opts("")).await?;
        // An open local transaction would hold up the DROP.
        let sessions = format!(
            "SELECT id FROM information_schema.processlist WHERE user = '{user}' OR db IN ('{main}', '{other}')"
        );
        for id in admin.query::<u64, _>(sessions).await? {
            let _already_gone = admin.query_drop(format!("KILL {id}")).await;
        }
        let drop = format!(
            "SET lock_wait_timeout = 10, foreign_key_checks = 0;
             DROP USER {user}; DROP DATABASE {main}; DROP DATABASE {other}"
        );
        admin.query_drop(drop).await?;
        admin.disconnect().await
    }
}

impl Drop for Schemas {
    fn drop(&mut self) {
        // The test's own runtime cannot be blocked on. A failure only means that the test killed its server.
        let remove =
            || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(self.remove());
        let _ = std::thread::scope(|scope| scope.spawn(remove).join());
    }
}

pub async fn connect(opts: OptsBuilder) -> Conn {
    finishes("connecting", Conn::new(opts)).await.expect("the connection opens")
}
