//! How to reach etcd.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;
use url::Url;

#[derive(Clone, clap::Args)]
#[group(id = "etcd-settings")]
#[command(next_help_heading = "High availability")]
pub struct Settings {
    /// Share a store with other coordinators in this etcd cluster, in place of --data-dir: http://host:2379,...
    #[arg(id = "etcd", long = "etcd", value_name = "URL,...", value_delimiter = ',', value_parser = member_url)]
    pub urls: Vec<Url>,
    /// Coordinators with the same prefix to their keys form one cluster
    #[arg(long = "etcd-prefix", value_name = "PREFIX", default_value = "/rowback")]
    pub prefix: String,
    /// The user, where etcd has authentication enabled
    #[arg(long = "etcd-user", value_name = "NAME", requires_all = ["etcd", "password"])]
    pub user: Option<String>,
    /// The password of --etcd-user
    #[arg(long = "etcd-password", value_name = "PASSWORD", hide_env_values = true, requires = "user")]
    pub password: Option<String>,
    /// The PEM authority that signed etcd's certificates; without it, the system's
    #[arg(long = "etcd-ca", value_name = "FILE", requires = "etcd")]
    pub ca: Option<PathBuf>,
    /// A PEM certificate chain to show to etcd
    #[arg(long = "etcd-cert", value_name = "FILE", requires_all = ["etcd", "key"])]
    pub cert: Option<PathBuf>,
    /// The PEM private key of --etcd-cert
    #[arg(long = "etcd-key", value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// The leader compacts all of etcd's history that is older than this; 0 leaves compaction to etcd
    #[arg(long = "etcd-keep-history-secs", value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u64).range(..=86_400))]
    pub keep_history_secs: u64,
}

fn member_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.path() == "/");
    url.ok_or("write each member as in http://127.0.0.1:2379 or https://etcd-1:2379")
}

fn read_certificates(path: &Path, flag: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = found.and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) });
    found.with_context(|| format!("cannot read PEM certificates from {flag} {}", path.display()))
}

impl Settings {
    /// Checks the settings, and returns their TLS connector. That is `None` where etcd is reached without TLS.
    pub(super) fn connector(&self) -> anyhow::Result<Option<TlsConnector>> {
        let bare = |url: &Url| url.username().is_empty() && url.password().is_none();
        ensure!(self.urls.iter().all(bare), "--etcd takes no credentials; use --etcd-user and --etcd-password");
        let secure = self.urls.iter().filter(|url| url.scheme() == "https").count();
        if secure == 0 && self.ca.is_none() && self.cert.is_none() {
            return Ok(None);
        }
        ensure!(secure == self.urls.len(), "to use TLS, every URL in --etcd must start with https://");
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca {
            Some(path) => read_certificates(path, "--etcd-ca")?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        ensure!(!roots.is_empty(), "no certificate authority is usable; name etcd's with --etcd-ca");
        #[expect(deprecated, reason = "ring builds with a C compiler alone")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let builder = builder.with_root_certificates(roots);
        let (Some(cert), Some(key)) = (&self.cert, &self.key) else {
            return Ok(Some(Arc::new(builder.with_no_client_auth()).into()));
        };
        let key = PrivateKeyDer::from_pem_file(key)
            .with_context(|| format!("cannot read an unencrypted PEM key from --etcd-key {}", key.display()))?;
        let config = builder.with_client_auth_cert(read_certificates(cert, "--etcd-cert")?, key);
        Ok(Some(Arc::new(config.context("--etcd-key must be the key of the first certificate in --etcd-cert")?).into()))
    }
}
