//! A whole deployment for one test.

use std::ops::Deref;
use std::sync::Arc;

use mysql_async::{Conn, OptsBuilder};

use super::{Api, Build, Port, Process, Schemas, Server, Sql, connect, eventually, finish};

/// Initialised [`Schemas`], to which it dereferences, with a coordinator and proxies of the main schema.
pub struct Stack {
    pub proxies: Vec<Process>,
    /// Never started if the coordinator is embedded or down.
    pub coordinator: Process,
    pub api: Api,
    schemas: Schemas,
}

/// What to start: `Stack::plan().proxies(2).proxy_flags(&["--max-connections", "5"]).start().await`.
#[derive(Default)]
pub struct Plan {
    server: Option<Arc<Server>>,
    build: Build,
    store_flags: Vec<String>,
    proxies: usize,
    proxy_flags: Vec<String>,
    coordinator_flags: Vec<String>,
    coordinator: Coordinator,
    skip_init: bool,
}

#[derive(Default, PartialEq)]
enum Coordinator {
    #[default]
    Separate,
    Embedded,
    Down,
}

impl Plan {
    pub fn server(self, server: Arc<Server>) -> Self {
        Self { server: Some(server), ..self }
    }

    /// Chooses the binary of `rowback init`, the coordinator and the proxies.
    pub fn build(self, build: Build) -> Self {
        Self { build, ..self }
    }

    /// Gives a separate coordinator these flags in place of `--data-dir`.
    pub fn store_flags(self, store_flags: Vec<String>) -> Self {
        Self { store_flags, ..self }
    }

    pub fn proxies(self, proxies: usize) -> Self {
        Self { proxies, ..self }
    }

    pub fn proxy_flags(self, flags: &[&str]) -> Self {
        Self { proxy_flags: flags.iter().map(|flag| flag.to_string()).collect(), ..self }
    }

    pub fn coordinator_flags(self, flags: &[&str]) -> Self {
        Self { coordinator_flags: flags.iter().map(|flag| flag.to_string()).collect(), ..self }
    }

    /// The first proxy runs the coordinator, and the others dial it.
    pub fn embedded_coordinator(self) -> Self {
        Self { coordinator: Coordinator::Embedded, ..self }
    }

    /// Nothing listens at the coordinator's address until the test calls `stack.coordinator.restart()`.
    pub fn coordinator_down(self) -> Self {
        Self { coordinator: Coordinator::Down, ..self }
    }

    /// Does not run `rowback init`.
    pub fn without_init(self) -> Self {
        Self { skip_init: true, ..self }
    }

    pub async fn start(self) -> Stack {
        let schemas = Schemas::create(self.server.unwrap_or_else(Server::shared)).await;
        if !self.skip_init {
            for schema in [&schemas.main, &schemas.other] {
                let init = finish(self.build.command().args(["init", "--backend", &schemas.server.url(schema)])).await;
                assert!(init.status.success(), "rowback init failed: {}", init.stderr);
            }
        }
        let coordinator = Process::new(&with(&with(&["coordinator"], &self.store_flags), &self.coordinator_flags));
        if self.coordinator == Coordinator::Separate {
            coordinator.restart_as(self.build).await;
        }
        let backend = schemas.server.url(&schemas.main);
        let address = coordinator.port.address();
        let api = Api { url: format!("http://{address}") };
        let mut stack = Stack { proxies: Vec::new(), coordinator, api, schemas };
        for number in 0..self.proxies {
            let args: &[&str] = if self.coordinator == Coordinator::Embedded && number == 0 {
                &["proxy", "--backend", &backend, "--data-dir", "data", "--api-listen", &address]
            } else {
                &["proxy", "--backend", &backend, "--coordinator", &stack.api.url]
            };
            let proxy = Process::new(&with(args, &self.proxy_flags));
            proxy.restart_as(self.build).await;
            stack.proxies.push(proxy);
        }
        if self.coordinator != Coordinator::Down {
            stack.ready().await;
        }
        stack
    }
}

fn with<'a>(args: &[&'a str], flags: &'a [String]) -> Vec<&'a str> {
    args.iter().copied().chain(flags.iter().map(String::as_str)).collect()
}

impl Stack {
    /// A coordinator and one proxy, on the shared server.
    pub async fn start() -> Self {
        Self::plan().start().await
    }

    pub fn plan() -> Plan {
        Plan { proxies: 1, store_flags: vec!["--data-dir".into(), "data".into()], ..Plan::default() }
    }

    /// Starts another proxy, of any schema on any server, and returns its number.
    pub async fn add_proxy(&mut self, backend: &str, flags: &[&str]) -> usize {
        let args = [&["proxy", "--backend", backend, "--coordinator", &self.api.url], flags].concat();
        let proxy = Process::start(&args).await;
        self.proxies.push(proxy);
        self.proxies.len() - 1
    }

    /// Waits until the coordinator is ready and every proxy reaches it. Call it after a restart.
    pub async fn ready(&self) {
        let ready = async || self.api.send("GET", "/readyz", "").await.is_ok_and(|response| response.status == 200);
        eventually("the coordinator is ready", ready).await;
        for proxy in &self.proxies {
            self.reaches_coordinator(&proxy.port).await;
        }
    }

    async fn reaches_coordinator(&self, port: &Port) {
        eventually("a proxy reaches the coordinator", async || {
            let Ok(mut app) = Conn::new(self.opts_at(port.number())).await else { return false };
            let answered = app.try_rows("SELECT global_status('none')").await.is_ok();
            app.disconnect().await.is_ok() && answered
        })
        .await;
    }

    /// The application's options for a proxy.
    pub fn opts(&self, proxy: usize) -> OptsBuilder {
        self.opts_at(self.proxies[proxy].port.number())
    }

    /// Connects the application through a proxy.
    pub async fn connect(&self, proxy: usize) -> Conn {
        connect(self.opts(proxy)).await
    }

    /// How many committed rows the two schemas' `undo_log` tables hold.
    pub async fn undo_rows(&self) -> u64 {
        let Schemas { main, other, .. } = &self.schemas;
        let count = format!("SELECT (SELECT COUNT(*) FROM {main}.undo_log) + (SELECT COUNT(*) FROM {other}.undo_log)");
        self.value(&count).await.parse().unwrap()
    }

    /// Asserts that, before long, no undo row and no global lock is left. End a test with it.
    pub async fn settle(&self) {
        eventually("undo_log is empty", async || self.undo_rows().await == 0).await;
        eventually("every global lock is free", async || self.api.locks().await.is_empty()).await;
    }
}

impl Deref for Stack {
    type Target = Schemas;

    fn deref(&self) -> &Schemas {
        &self.schemas
    }
}
