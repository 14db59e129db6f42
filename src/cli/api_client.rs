//! What the commands that ask a coordinator share: its address, paging, output and exit codes.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use std::sync::OnceLock;

use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::access::{Credentials, parse_url};
use crate::cli::print;
use crate::coordinator::api::json;
use crate::net::http::Access;
use crate::rpc::remote::{self, RemoteError};

#[derive(clap::Args)]
pub(super) struct ApiClient {
    /// The coordinator; of several, the first that says it is ready
    #[arg(long, global = true, value_name = "URL", value_delimiter = ',', value_parser = parse_url)]
    #[arg(default_value = "http://127.0.0.1:7400")]
    coordinator: Vec<Url>,
    /// Print JSON, as the HTTP API gives it
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    credentials: Credentials,
    #[arg(skip)]
    access: OnceLock<Access>,
}

#[derive(clap::Args)]
pub(super) struct Paging {
    /// Stop after this many
    #[arg(long, value_name = "COUNT", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

/// The exit codes of the commands that ask a coordinator.
pub(super) enum Exit {
    Done = 0,
    Refused = 1,
    NoAnswer = 3,
    Unknown = 4,
    Blocked = 5,
    Unfinished = 6,
}

impl ApiClient {
    /// Sends a request to a coordinator, and decodes its answer.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Vec<u8>>,
    ) -> anyhow::Result<T> {
        // Once, since a token may come through a pipe.
        let access = self.access.get().cloned().map_or_else(|| self.credentials.access(&self.coordinator), Ok)?;
        Ok(remote::ask(&self.coordinator, self.access.get_or_init(|| access), method, path, body.unwrap_or_default())
            .await?)
    }

    /// Follows `next` up to the limit. `path` ends ready for more parameters.
    pub async fn list<Page: DeserializeOwned, T>(
        &self,
        path: &str,
        Paging { limit }: Paging,
        split: impl Fn(Page) -> (Vec<T>, Option<String>),
    ) -> anyhow::Result<(Vec<T>, Option<String>)> {
        let mut items = Vec::new();
        let mut after = String::new();
        loop {
            let wanted = json::MAX_LIMIT.min(limit as usize - items.len());
            let (page, next) = split(self.ask(Method::GET, &format!("{path}limit={wanted}{after}"), None).await?);
            items.extend(page);
            let Some(next) = next else { return Ok((items, None)) };
            if items.len() >= limit as usize {
                eprintln!("rowback: stopped after {limit}; raise --limit to see any more");
                return Ok((items, Some(next)));
            }
            after = format!("&after={}", utf8_percent_encode(&next, NON_ALPHANUMERIC));
        }
    }

    /// Prints an answer as text, or with `--json` as it came.
    pub fn print<T: Serialize>(&self, answer: &T, as_text: impl Fn(&T) -> String) -> anyhow::Result<()> {
        let text = if self.json { serde_json::to_string_pretty(answer)? } else { as_text(answer) };
        match writeln!(std::io::stdout(), "{text}") {
            // As with `| head`.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    /// Reports a failure, with `--json` on standard output too, and picks the exit code.
    pub fn conclude(&self, result: anyhow::Result<Exit>) -> anyhow::Result<ExitCode> {
        let exit = result.or_else(|error| {
            let error: RemoteError = error.downcast()?;
            let message = error.to_string();
            eprintln!("rowback: {}", print::plain(&message));
            let code = match error {
                RemoteError::Refused { code, .. } => code,
                RemoteError::Unreachable(_) => "unavailable".into(),
                RemoteError::NoAnswer(_) => "no_answer".into(),
            };
            let exit = match code.as_str() {
                "unavailable" | "no_answer" => Exit::NoAnswer,
                "unknown" => Exit::Unknown,
                "blocked" => Exit::Blocked,
                _ => Exit::Refused,
            };
            if self.json {
                self.print(&json::Failure { error: json::Cause { code, message } }, |_| String::new())?;
            }
            anyhow::Ok(exit)
        })?;
        Ok(ExitCode::from(exit as u8))
    }
}
