//! `rowback coordinator`, and the coordinator that a proxy runs inside itself.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use url::Url;

use super::access::{Trust, parse_url};
use super::ports::{Http, Ports, Security};
use super::process::Signals;
use crate::coordinator::calls::{self, Caller};
use crate::coordinator::{EtcdSettings, Options, Place};
use crate::net::http::Access;

const EXAMPLES: &str = "\
Examples:
  On loopback, with no credentials:
    rowback coordinator --data-dir /var/lib/rowback
  For other machines:
    rowback coordinator --listen 0.0.0.0:7400 --tls-cert cert.pem --tls-key key.pem \\
      --app-tokens-file apps --proxy-tokens-file proxies --operator-tokens-file operators
  With a port for operators' mysql shells:
    rowback coordinator --admin-listen 127.0.0.1:7401 --admin-password-file /run/secrets/admin
  One of several, with the rest of its settings in a file:
    rowback coordinator --config rowback.toml --etcd https://etcd-1:2379,https://etcd-2:2379";

/// Run the coordinator, which decides global transactions and keeps the global locks
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to serve the HTTP API and the proxies' links
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400")]
    listen: SocketAddr,

    /// The directory of the store; it must outlive the process, and is created if missing
    #[arg(long, value_name = "DIR", default_value = "rowback-data", conflicts_with = "etcd")]
    data_dir: PathBuf,

    /// How long the outcome of a finished transaction can be asked for
    #[arg(long, value_name = "SECONDS", default_value_t = Options::DEFAULT_KEEP_OUTCOMES_SECS)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=366 * 86_400))]
    keep_outcomes_secs: u64,

    /// The store was just restored from a backup: decide no transaction that it shows as active. Use it for one start
    #[arg(long)]
    restored: bool,

    /// Serve only TLS, with this PEM certificate chain; it is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    #[command(flatten)]
    security: Security,

    #[command(flatten)]
    calls: calls::Settings,

    #[command(flatten)]
    etcd: EtcdSettings,

    /// Where other coordinators and proxies reach this one; by default --listen, with the host's name for 0.0.0.0
    #[arg(long, value_name = "URL", requires = "etcd", value_parser = parse_url)]
    advertise: Option<Url>,

    #[command(flatten)]
    trust: Trust,
}

/// The settings of a coordinator inside a proxy.
#[derive(clap::Args)]
#[command(next_help_heading = "The embedded coordinator")]
pub(super) struct Embedded {
    /// The directory of its store; it must outlive the process
    #[arg(long, value_name = "DIR", default_value = "rowback-data")]
    data_dir: PathBuf,
    /// Where it serves its HTTP API and other proxies
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400")]
    api_listen: SocketAddr,
    /// Serve only TLS there, with this PEM certificate chain; it is read again when it changes
    #[arg(long, value_name = "FILE", requires = "api_tls_key")]
    api_tls_cert: Option<PathBuf>,
    /// The PEM private key of --api-tls-cert
    #[arg(long, value_name = "FILE", requires = "api_tls_cert")]
    api_tls_key: Option<PathBuf>,
    #[command(flatten)]
    security: Security,
    #[command(flatten)]
    calls: calls::Settings,
}

/// Runs `rowback coordinator`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut signals = Signals::new()?;
    let http = Http {
        listen: args.listen,
        listen_flag: "--listen",
        certificate: args.tls_cert.as_deref().zip(args.tls_key.as_deref()),
        certificate_flags: ["--tls-cert", "--tls-key"],
    };
    let caller = Caller::new(&args.calls)?;
    let mut ports = Ports::open(http, &args.security, calls::MAX_CALLS as u64).await?;
    if !ports.admit_proxies() {
        tracing::warn!("no proxy can link, as there are tokens but none for proxies; set --proxy-tokens-file");
    }
    let place = if args.etcd.urls.is_empty() {
        Place::Directory(args.data_dir)
    } else {
        let url = args.advertise.map_or_else(|| own_url(&ports), Ok)?;
        let fits = url.scheme() == "https" || ports.rules.tls.is_none();
        ensure!(fits, "with --tls-cert, --advertise must start with https://");
        ports.rules.host_names.extend(url.domain().map(String::from));
        ports.rules.leader = args.trust.access()?;
        Place::Etcd { settings: Box::new(args.etcd), url }
    };
    let keep_outcomes = Duration::from_secs(args.keep_outcomes_secs);
    let (server, _) = ports.serve(Options { place, keep_outcomes, restored: args.restored, caller }).await?;
    signals.next().await;
    tracing::info!("stopping; unfinished transactions go on under the next leader, or at the next start");
    server.stop().await;
    Ok(ExitCode::SUCCESS)
}

impl Embedded {
    /// Starts a coordinator that serves in background tasks. The rest of the process needs `other_open_files`.
    pub async fn start(self, other_open_files: u64) -> anyhow::Result<(Url, Access)> {
        let http = Http {
            listen: self.api_listen,
            listen_flag: "--api-listen",
            certificate: self.api_tls_cert.as_deref().zip(self.api_tls_key.as_deref()),
            certificate_flags: ["--api-tls-cert", "--api-tls-key"],
        };
        let caller = Caller::new(&self.calls)?;
        let ports = Ports::open(http, &self.security, other_open_files + calls::MAX_CALLS as u64).await?;
        let url = format!("{}://{}", scheme(&ports), ports.address).parse()?;
        let keep_outcomes = Duration::from_secs(Options::DEFAULT_KEEP_OUTCOMES_SECS);
        let options = Options { place: Place::Directory(self.data_dir), keep_outcomes, restored: false, caller };
        Ok((url, ports.serve(options).await?.1))
    }
}

fn scheme(ports: &Ports) -> &'static str {
    if ports.rules.tls.is_some() { "https" } else { "http" }
}

fn own_url(ports: &Ports) -> anyhow::Result<Url> {
    let scheme = scheme(ports);
    let address = ports.address;
    let url = if address.ip().is_unspecified() {
        format!("{scheme}://{}:{}", gethostname::gethostname().display(), address.port())
    } else {
        format!("{scheme}://{address}")
    };
    url.parse().with_context(|| format!("{url} is no URL; name this coordinator with --advertise"))
}
