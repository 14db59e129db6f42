//! `rowback proxy`.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};
use url::Url;

use super::access::{Credentials, parse_url};
use super::coordinator::Embedded;
use super::process::{Signals, allow_open_files};
use crate::backend::{self, Backend, Database};
use crate::proxy::draining::Draining;
use crate::proxy::listener::{Limits, Listener, Proxy};
use crate::proxy::phase_two::Worker;
use crate::proxy::tables::{self, LiveRules};
use crate::proxy::upstream::Upstream;
use crate::proxy::{outbox, password, session, status, tls};
use crate::rpc;

const DATABASE_WAIT: Duration = Duration::from_secs(30);
const DATABASE_RETRY: Duration = Duration::from_millis(500);
const PHASE_TWO_WAIT: Duration = Duration::from_secs(5);
const MODES_WAIT: Duration = Duration::from_secs(2);
const EMBEDDED_WAIT: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  Alone, with a coordinator inside:
    rowback proxy --backend mysql://rowback:password@127.0.0.1:3306/orders
  With a shared coordinator, and secrets in files:
    rowback proxy --backend-file /run/secrets/orders-url --status-listen 0.0.0.0:9307 \\
      --coordinator https://coordinator:7400 --coordinator-ca ca.pem --token-file /run/secrets/proxy-token";

/// Run the sidecar that applications connect to in place of their database
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where applications connect: HOST:PORT, or the path of a Unix socket
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3307")]
    listen: String,
    /// The database, and the proxy's own account there: mysql://user:password@host:3306/schema
    #[arg(long, value_name = "URL")]
    backend: Backend,
    /// Serve /healthz, /readyz and /metrics on this HOST:PORT
    #[arg(long, value_name = "ADDR")]
    status_listen: Option<String>,
    #[command(flatten)]
    session: session::Settings,
    #[command(flatten)]
    tls: tls::Settings,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    coordination: Coordination,
}

#[derive(clap::Args)]
struct Coordination {
    /// The coordinator, as in http://host:7400; without it, the proxy runs one inside itself
    #[arg(long, value_name = "URL,...", value_delimiter = ',', value_parser = parse_url)]
    coordinator: Vec<Url>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    embedded: Embedded,
}

impl Coordination {
    /// Links to the coordinator, or starts one in this process. It waits for one elsewhere only a moment, to learn the
    /// lock modes: plain SQL must flow while that is down.
    async fn connect(
        self,
        database: &Database,
        agent: Arc<dyn rpc::Agent>,
        tables: &LiveRules,
        listen: &str,
        open_files: u64,
    ) -> anyhow::Result<rpc::Client> {
        let name = format!("{} {listen}", gethostname::gethostname().display());
        let dial = |urls, access| rpc::Client::dial(urls, access, database.id(), name, agent, tables.received.clone());
        if !self.coordinator.is_empty() {
            let access = self.credentials.access(&self.coordinator)?;
            let link = dial(self.coordinator, access);
            link.connected(MODES_WAIT).await.ok();
            return Ok(link);
        }
        info!("no --coordinator was given, so this proxy runs one inside itself");
        let (url, access) = self.embedded.start(open_files).await?;
        let link = dial(vec![url], access);
        link.connected(EMBEDDED_WAIT).await.context("cannot use the embedded coordinator")?;
        Ok(link)
    }
}

/// Runs `rowback proxy`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let uses_xa = args.session.mode != session::Mode::At;
    anyhow::ensure!(
        !uses_xa || args.session.allow_triggers.is_empty(),
        "--allow-triggers is for --mode at; the other modes undo what triggers write"
    );
    let proxy = Proxy {
        upstream: Upstream::new(args.backend.clone())?,
        tls: tls::Acceptor::new(&args.tls)?,
        keys: password::Keys::default(),
        limits: args.limits,
    };
    let open_files = allow_open_files(proxy.limits.max_connections);
    let readiness = status::Readiness::default();
    if let Some(address) = &args.status_listen {
        status::start(address, readiness.clone()).await?;
    }
    let mut signals = Signals::new()?;
    let database = tokio::select! {
        database = open_database(&args.backend) => database?,
        () = signals.next() => return Ok(ExitCode::SUCCESS),
    };
    if uses_xa {
        database.check_xa().await?;
    }
    let listener = Listener::bind(&args.listen).await?;
    let listen = listener.address()?;
    let rules = LiveRules::new(args.session.table_rules());
    let worker = Arc::new(Draining::new(Worker::new(Arc::clone(&database), rules.clone())));
    let link = args.coordination.connect(&database, worker.clone(), &rules, &listen, open_files).await?;
    let shared = Arc::new(session::Context::new(database, link, args.session, rules));
    tokio::spawn(tables::check_names(shared.clone()));
    tokio::spawn(outbox::relay(shared.clone()));
    readiness.start(shared.clone());
    info!(listen, backend = %args.backend, "the proxy is ready");

    let stopping = CancellationToken::new();
    let stop = async {
        signals.next().await;
        info!("stopping once open local transactions have finished; a second signal stops at once");
        readiness.stop();
        stopping.cancel();
        signals.next().await;
    };
    let serve = async {
        listener.serve(proxy, shared, stopping.clone()).await;
        if tokio::time::timeout(PHASE_TWO_WAIT, worker.drain()).await.is_err() {
            warn!("phase two is unfinished; the coordinator will give it to the next proxy of this database");
        }
    };
    tokio::select! {
        () = serve => Ok(ExitCode::SUCCESS),
        () = stop => Ok(ExitCode::FAILURE),
    }
}

/// Connects to the database, and tries again for a while: a sidecar often starts a little before its database.
async fn open_database(backend: &Backend) -> Result<Arc<Database>, backend::Error> {
    let started = Instant::now();
    let mut warned = false;
    loop {
        match Database::open(backend.clone()).await {
            Err(error @ backend::Error::Unreachable { .. }) if started.elapsed() < DATABASE_WAIT => {
                if !std::mem::replace(&mut warned, true) {
                    warn!("{error}; trying again for {DATABASE_WAIT:?}");
                }
                tokio::time::sleep(DATABASE_RETRY).await;
            }
            outcome => return outcome,
        }
    }
}
