//! Opening a coordinator's ports, whether it runs alone or inside a proxy.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tokio::net::TcpListener;
use tracing::warn;

use crate::coordinator::api::tokens::{self, Kind, Tokens};
use crate::coordinator::api::{self, Rules};
use crate::coordinator::{Options, Place, Server, admin_sql};
use crate::files::{self, Live, text};
use crate::net::http::Access;

/// How many connections each kind of caller gets, at least and at most.
const MAX_CONNECTIONS: [u64; 2] = [32, 4096];
/// The descriptors left for the store, the listeners and the admin SQL port.
const SPARE_OPEN_FILES: u64 = 256;

#[derive(clap::Args)]
#[group(id = "security")]
#[command(next_help_heading = "Who may use the coordinator")]
pub(super) struct Security {
    #[command(flatten)]
    tokens: tokens::Settings,
    /// Take operators' SQL from a mysql shell on this address, such as 127.0.0.1:7401
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// The password of --admin-listen, for any user name
    #[arg(long, value_name = "PASSWORD", hide_env_values = true, allow_hyphen_values = true)]
    admin_password: Option<String>,
    /// Read --admin-password from a file, in which each line is a valid one, and again when it changes
    #[arg(long, value_name = "FILE")]
    admin_password_file: Option<PathBuf>,
    /// Listen beyond loopback without credentials; whoever reaches the port is then an operator
    #[arg(long)]
    insecure: bool,
    /// Without tokens, the names that callers may use for the coordinator, beside its IP addresses and localhost
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = parse_host)]
    allowed_hosts: Vec<String>,
}

impl Security {
    fn admin_passwords(&self) -> anyhow::Result<Option<Live<Vec<String>>>> {
        const FLAG: &str = "--admin-password-file";
        let Some(file) = &self.admin_password_file else {
            ensure!(self.admin_password.as_deref() != Some(""), "--admin-password is empty");
            return Ok(self.admin_password.clone().map(|password| files::fixed(vec![password])));
        };
        let path = file.clone();
        let read = move || {
            let text = text::read(&path).context(FLAG)?;
            let passwords: Vec<String> = text.lines().filter(|line| !line.trim().is_empty()).map(Into::into).collect();
            ensure!(!passwords.is_empty(), "{FLAG}: {} is empty", path.display());
            Ok(passwords)
        };
        files::watch(FLAG, &[file], read).map(Some)
    }

    async fn open_admin(&self, http: &Rules) -> anyhow::Result<Option<(TcpListener, admin_sql::Rules)>> {
        let Some(listen) = self.admin_listen else { return Ok(None) };
        let rules = admin_sql::Rules { passwords: self.admin_passwords()?, tls: http.tls.clone() };
        if rules.passwords.is_none() && (http.tokens.are_required() || !is_loopback(listen)) {
            let danger = if is_loopback(listen) { "would be a way round the tokens" } else { "is open to the network" };
            ensure!(
                self.insecure,
                "--admin-listen {listen} {danger}; set --admin-password-file, or insist with --insecure"
            );
            warn!(%listen, "the admin SQL port has no password, so whoever reaches it is an operator");
        } else if rules.tls.is_none() && !is_loopback(listen) {
            warn!(%listen, "without a certificate, the admin SQL port sends xids and keys in the clear");
        }
        Ok(Some((bind(listen, "--admin-listen").await?, rules)))
    }
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_end_matches('.');
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_name.then(|| name.into()).ok_or("write a host name without a scheme, a port or wildcards")
}

/// The HTTP port, and the flags that describe it.
pub(super) struct Http<'a> {
    pub listen: SocketAddr,
    pub listen_flag: &'static str,
    pub certificate: Option<(&'a Path, &'a Path)>,
    pub certificate_flags: crate::net::tls::Flags,
}

/// A coordinator's ports, bound and not yet served. They are opened before the store, so that a mistake in their
/// settings leaves no new store behind.
pub(super) struct Ports {
    pub address: SocketAddr,
    pub rules: Rules,
    listener: TcpListener,
    admin: Option<(TcpListener, admin_sql::Rules)>,
}

impl Ports {
    /// Checks the security settings and binds the ports. The rest of the process needs `other_open_files`.
    pub async fn open(http: Http<'_>, security: &Security, other_open_files: u64) -> anyhow::Result<Self> {
        let tokens = Tokens::new(&security.tokens)?;
        let tls = http.certificate.map(|(cert, key)| crate::net::tls::acceptor(cert, key, http.certificate_flags));
        let tls = tls.transpose()?;
        if !is_loopback(http.listen) {
            let Http { listen, listen_flag, certificate_flags: [cert_flag, _], .. } = http;
            ensure!(
                tokens.are_required() || security.insecure,
                "{listen_flag} {listen} is open to the network, and anyone there could read and decide every \
                 transaction; set --operator-tokens-file, --proxy-tokens-file and --app-tokens-file, or insist with \
                 --insecure"
            );
            if !tokens.are_required() {
                warn!(%listen, "there are no tokens, so whoever reaches this port is an operator");
            } else if tls.is_none() {
                warn!(%listen, "tokens and row values cross the network in the clear; set {cert_flag}");
            }
        }
        let host_names = security.allowed_hosts.clone();
        let max_connections = max_connections(other_open_files);
        let rules = Rules { tokens, tls, host_names, leader: Access::default(), max_connections };
        let admin = security.open_admin(&rules).await?;
        // Last, so that whoever finds the HTTP port open finds the admin port open too.
        let listener = bind(http.listen, http.listen_flag).await?;
        Ok(Self { address: listener.local_addr()?, rules, listener, admin })
    }

    /// Whether the tokens let any proxy link.
    pub fn admit_proxies(&self) -> bool {
        self.rules.tokens.admit(Kind::Proxy)
    }

    /// Starts the coordinator and serves its ports in background tasks. Also returns this process's own way in.
    pub async fn serve(self, options: Options) -> anyhow::Result<(Server, Access)> {
        let store = match &options.place {
            Place::Directory(path) => path.display().to_string(),
            Place::Etcd { settings, .. } => format!("etcd {}", settings.prefix),
        };
        let server = Server::start(options).await?;
        let tokens = self.rules.tokens.are_required();
        let tls = self.rules.tls.is_some();
        tracing::info!(address = %self.address, store, tokens, tls, "the coordinator is listening");
        let inside = api::start(self.listener, server.clone(), self.rules)?;
        if let Some((listener, rules)) = self.admin {
            tracing::info!(address = %listener.local_addr()?, "the admin SQL port is listening");
            tokio::spawn(admin_sql::serve(listener, server.clone(), rules));
        }
        Ok((server, inside))
    }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Raises the limit on open files, which often starts at 1,024, and returns how many connections each kind of caller
/// gets within it.
fn max_connections(other_open_files: u64) -> usize {
    let [least, most] = MAX_CONNECTIONS;
    let others = other_open_files + SPARE_OPEN_FILES;
    let allowed = rlimit::increase_nofile_limit(others + Rules::OPEN_FILES_PER_SLOT * most).unwrap_or(0);
    let max_connections = (allowed.saturating_sub(others) / Rules::OPEN_FILES_PER_SLOT).clamp(least, most);
    if max_connections < most {
        tracing::info!(
            connections = max_connections,
            "the limit on open files bounds each kind of the coordinator's callers"
        );
    }
    max_connections as usize
}

async fn bind(listen: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(listen).await.map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow::anyhow!("{listen} is in use; stop what listens there, or choose another {flag}")
        }
        _ => anyhow::anyhow!("cannot listen on {listen}: {error}; choose another {flag}"),
    })
}
