//! What a proxy, a command or a standby needs to be let in by a coordinator.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use hyper::header::HeaderValue;
use url::Url;

use crate::coordinator::api::tokens;
use crate::files::{self, text};
use crate::net::http::Access;

#[derive(clap::Args)]
pub(super) struct Credentials {
    /// The token to show to the coordinator
    #[arg(long, global = true, value_name = "TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// Read --token from a file, and again when it changes
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    pub trust: Trust,
}

#[derive(clap::Args)]
pub(super) struct Trust {
    /// The PEM authorities that sign coordinators' certificates; without it, the system's
    #[arg(long, global = true, value_name = "FILE")]
    coordinator_ca: Option<PathBuf>,
}

/// Parses the URL of a coordinator.
pub(super) fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = text.trim().parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("a coordinator's URL looks like http://127.0.0.1:7400 or https://coordinator:7400")
}

impl Trust {
    /// Returns how to reach a coordinator with these authorities and no token.
    pub fn access(&self) -> anyhow::Result<Access> {
        Ok(Access::default().with_tls(crate::net::tls::connector(self.coordinator_ca.as_deref(), "--coordinator-ca")?))
    }
}

impl Credentials {
    /// Returns how to reach the coordinators at `urls`. Fails if they mix TLS and plain HTTP, or hold credentials.
    pub fn access(&self, urls: &[Url]) -> anyhow::Result<Access> {
        let bare = |url: &Url| url.username().is_empty() && url.password().is_none();
        ensure!(urls.iter().all(bare), "--coordinator takes no credentials; use --token-file");
        let secure = urls.iter().filter(|url| url.scheme() == "https").count();
        let access = match (secure, &self.trust.coordinator_ca) {
            (0, None) => Access::default(),
            _ if secure == urls.len() => self.trust.access()?,
            _ => bail!("to use TLS, every URL in --coordinator must start with https://"),
        };
        Ok(match (self.token_file.clone(), &self.token) {
            (Some(path), _) => access.with_authorization(files::watch("--token-file", &[&path.clone()], move || {
                bearer(&text::read(&path).context("--token-file")?)
                    .with_context(|| format!("--token-file {}", path.display()))
            })?),
            (None, Some(token)) => access.with_authorization(files::fixed(bearer(token).context("--token")?)),
            (None, None) => access,
        })
    }
}

/// Takes the first token of a list, so that a coordinator and its proxies can share one file.
fn bearer(list: &str) -> anyhow::Result<HeaderValue> {
    let (_, entry) = tokens::entries(list).next().context("it holds no token")?;
    let mut value = HeaderValue::try_from(format!("Bearer {}", tokens::split(entry)?.1))?;
    value.set_sensitive(true);
    Ok(value)
}
