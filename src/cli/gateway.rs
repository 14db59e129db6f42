//! `rowback gateway`.

use std::process::ExitCode;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::access::{Credentials, parse_url};
use super::process::{Signals, allow_open_files};
use crate::gateway::{Coordinator, Gateway, Settings};

const EXAMPLES: &str = "\
Examples:
  Each new order is one global transaction, and all other requests pass:
    rowback gateway --listen 127.0.0.1:8000 --upstream http://127.0.0.1:8080 --route 'POST /orders'
  Several routes, and a shared coordinator:
    rowback gateway --listen 0.0.0.0:8000 --upstream http://127.0.0.1:8080 \\
      --route 'POST /orders' --route 'DELETE /orders/*' --route '* /refunds/**' \\
      --coordinator http://coordinator:7400 --token-file /run/secrets/app-token";

/// Front an HTTP service, and make each request on some of its routes a global transaction
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where callers connect: HOST:PORT
    #[arg(long, value_name = "ADDR")]
    listen: String,
    #[command(flatten)]
    settings: Settings,
    /// Serve /healthz, /readyz and /metrics on this HOST:PORT
    #[arg(long, value_name = "ADDR")]
    status_listen: Option<String>,
    /// The coordinator; of several, the first that answers
    #[arg(long, value_name = "URL,...", value_delimiter = ',', value_parser = parse_url)]
    #[arg(default_value = "http://127.0.0.1:7400")]
    coordinator: Vec<Url>,
    #[command(flatten)]
    credentials: Credentials,
}

/// Runs `rowback gateway`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let access = args.credentials.access(&args.coordinator)?;
    // Each caller may need a connection to the service and one to the coordinator.
    allow_open_files(args.settings.max_connections.saturating_mul(3).div_ceil(2));
    let stopping = CancellationToken::new();
    let mut signals = Signals::new()?;
    let gateway = Gateway::new(args.settings, Coordinator::new(args.coordinator, &access), stopping.clone());
    let listener = TcpListener::bind(&args.listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {} (give --listen a free HOST:PORT)", args.listen))?;
    if let Some(address) = &args.status_listen {
        crate::net::probes::start(address, gateway.status_routes()).await?;
    }
    tracing::info!(listen = %listener.local_addr()?, "the gateway is ready");
    let stop = async {
        signals.next().await;
        tracing::info!("stopping once open requests are answered; a second signal stops at once");
        stopping.cancel();
        signals.next().await;
    };
    tokio::select! {
        () = gateway.serve(listener) => Ok(ExitCode::SUCCESS),
        () = stop => Ok(ExitCode::FAILURE),
    }
}
