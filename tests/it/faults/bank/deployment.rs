//! Two database servers with two proxies each, and the coordinators. All their connections pass a fault proxy.

use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use crate::faults::*;

pub const ACCOUNTS: u32 = 40;
pub const OPENING_BALANCE: i64 = 1_000_000;

/// Each proxy's `--mode`, by office.
pub type Modes = [[&'static str; 2]; 2];
pub const ALL_AT: Modes = [["at"; 2]; 2];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Embedded,
    /// Three coordinators on three members.
    Etcd,
}

pub struct Bank {
    pub modes: Modes,
    pub offices: [Office; 2],
    pub coordinators: Vec<Coordinator>,
    pub etcd: Option<Etcd>,
    pub etcd_fault_proxies: Vec<FaultProxy>,
}

pub struct Office {
    pub pods: [Pod; 2],
    pub schemas: Schemas,
    /// A trigger copies each entry to `journal`.
    pub keeps_a_journal: bool,
}

pub struct Coordinator {
    pub process: Process,
    pub fault_proxy: FaultProxy,
}

/// The place of a proxy. Each one that fills it has a new address.
pub struct Pod {
    pub process: Mutex<Process>,
    pub port: Arc<AtomicU16>,
    /// To the database.
    pub fault_proxy: FaultProxy,
    args: [String; 7],
}

impl Bank {
    pub async fn open(store: Store, modes: Modes, coordinator_flags: &[&str]) -> Self {
        let etcd = (store == Store::Etcd).then(|| Etcd::start(3, &[]));
        let mut etcd_fault_proxies = Vec::new();
        for member in etcd.iter().flat_map(|etcd| &etcd.members) {
            etcd_fault_proxies.push(FaultProxy::to(member.url.trim_start_matches("http://")).await);
        }
        let etcd_urls = etcd_fault_proxies.iter().map(FaultProxy::http_url).collect::<Vec<_>>().join(",");
        let mut coordinators = Vec::new();
        for _ in 0..etcd_fault_proxies.len().max(1) {
            let fault_proxy = FaultProxy::to("").await;
            let place: &[&str] = match store {
                Store::Embedded => &["coordinator", "--data-dir", "data"],
                Store::Etcd => &["coordinator", "--etcd", &etcd_urls, "--advertise", &fault_proxy.http_url()],
            };
            let process = Process::new(&[place, coordinator_flags].concat());
            fault_proxy.move_to(&process.port.address());
            process.restart().await;
            coordinators.push(Coordinator { process, fault_proxy });
        }
        let urls =
            coordinators.iter().map(|coordinator| coordinator.fault_proxy.http_url()).collect::<Vec<_>>().join(",");
        let offices = tokio::join!(Office::open(&urls, modes[0]), Office::open(&urls, modes[1])).into();
        Self { modes, offices, coordinators, etcd, etcd_fault_proxies }
    }

    /// The leader's API, with no fault proxy in between.
    pub async fn api(&self) -> Api {
        let mut leader = None;
        eventually("a coordinator leads", async || {
            for coordinator in &self.coordinators {
                let api = Api { url: format!("http://{}", coordinator.process.port.address()) };
                if api.send("GET", "/readyz", "").await.is_ok_and(|response| response.json["status"] == "ready") {
                    leader = Some(api);
                }
            }
            leader.is_some()
        })
        .await;
        leader.unwrap()
    }

    pub async fn undo_rows(&self) -> u64 {
        let mut rows = 0;
        for office in &self.offices {
            rows += office.schemas.value("SELECT COUNT(*) FROM undo_log").await.parse::<u64>().unwrap();
        }
        rows
    }
}

impl Office {
    pub async fn connect(&self) -> mysql_async::Conn {
        connect(self.schemas.opts_at(self.pods[0].port.load(Ordering::Relaxed))).await
    }

    async fn open(coordinators: &str, modes: [&str; 2]) -> Self {
        let schemas = Schemas::create(tokio::task::spawn_blocking(|| Server::private(&[])).await.unwrap()).await;
        let accounts: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, {OPENING_BALANCE})")).collect();
        let tables = format!(
            "CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL);
             CREATE TABLE entries (xid VARBINARY(64) PRIMARY KEY, account INT NOT NULL, amount BIGINT NOT NULL);
             CREATE PROCEDURE book(who INT, amount BIGINT)
               UPDATE accounts SET balance = balance + amount WHERE id = who;
             INSERT INTO accounts VALUES {}",
            accounts.join(",")
        );
        schemas.setup(&tables).await;
        let keeps_a_journal = !modes.contains(&"at");
        if keeps_a_journal {
            let journal = "CREATE TABLE journal (xid VARBINARY(64));
                           CREATE TRIGGER copy AFTER INSERT ON entries FOR EACH ROW
                             INSERT INTO journal VALUES (NEW.xid)";
            schemas.setup(journal).await;
        }
        let start = |mode| Pod::start(&schemas, coordinators, mode);
        Self { pods: [start(modes[0]).await, start(modes[1]).await], schemas, keeps_a_journal }
    }
}

impl Pod {
    async fn start(schemas: &Schemas, coordinators: &str, mode: &str) -> Self {
        let fault_proxy = FaultProxy::to(&format!("127.0.0.1:{}", schemas.server.port())).await;
        let backend = fault_proxy.reroute(&schemas.server.url(&schemas.main));
        let args = ["proxy", "--backend", &backend, "--coordinator", coordinators, "--mode", mode];
        let process = Process::start(&args).await;
        let port = Arc::new(process.port.number().into());
        Self { process: Mutex::new(process), port, fault_proxy, args: args.map(String::from) }
    }

    /// As a supervisor would, this starts the proxy again if it loses its database before it listens.
    pub async fn replace(&self) {
        let process = Process::new(&self.args.each_ref().map(String::as_str));
        process.spawn();
        eventually("the new proxy listens", async || {
            if process.exit_status().is_some() {
                assert_mentions(process.log().lines().last().unwrap_or_default(), &["database"]);
                process.spawn();
            }
            tokio::net::TcpStream::connect(process.port.address()).await.is_ok()
        })
        .await;
        self.port.store(process.port.number(), Ordering::Relaxed);
        *self.process.lock().unwrap() = process;
    }
}
