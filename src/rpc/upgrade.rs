//! Turning an HTTP connection into a link. A standby redirects to its leader.

use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::upgrade::Upgraded;
use hyper::{Response, StatusCode, header};
use tokio::time::timeout;
use url::Url;

use super::{PATH, PROTOCOL, Revision};
use crate::net::http;

const ANSWER_WITHIN: Duration = Duration::from_secs(3);
/// How long a leader that a standby named may take. It is short, since the standby may be about to replace a silent
/// one.
const LEADER_WITHIN: Duration = Duration::from_secs(1);

/// A connection that a coordinator has taken as a link.
pub struct Linked {
    pub url: Url,
    pub stream: Upgraded,
    /// The newest revision that both ends know.
    pub revision: Revision,
}

enum Reached {
    Link(Linked),
    Standby { leader: Url },
}

/// Opens a link to the coordinator at `url`, or to the leader that it names.
pub async fn reach_leader(url: &Url, access: &http::Access) -> Result<Linked, String> {
    let leader = match ask(url, access, ANSWER_WITHIN).await? {
        Reached::Link(linked) => return Ok(linked),
        Reached::Standby { leader } => leader,
    };
    if url.scheme() == "https" && leader.scheme() != "https" {
        return Err(format!("its leader, {}, has no TLS; give every coordinator --tls-cert", http::address(&leader)));
    }
    let reason = match ask(&leader, access, LEADER_WITHIN).await {
        Ok(Reached::Link(linked)) => return Ok(linked),
        Ok(Reached::Standby { .. }) => "it no longer leads".to_owned(),
        Err(reason) => reason,
    };
    Err(format!("its leader, {}: {reason}", http::address(&leader)))
}

async fn ask(url: &Url, access: &http::Access, within: Duration) -> Result<Reached, String> {
    let request = hyper::Request::builder()
        .header(header::CONNECTION, "upgrade")
        .header(header::UPGRADE, PROTOCOL)
        .header(Revision::HEADER, Revision::CURRENT);
    let client = http::CoordinatorClient::unpooled(access);
    let exchange = async {
        let response = client.send(url, PATH, request, Bytes::new()).await.map_err(|error| error.to_string())?;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let revision = Revision::agreed_with(response.headers());
            let stream = hyper::upgrade::on(response).await.map_err(|error| error.to_string())?;
            return Ok(Reached::Link(Linked { url: url.clone(), stream, revision }));
        }
        if let Some(leader) = leader_in(&response) {
            return Ok(Reached::Standby { leader });
        }
        let message = http::body(response).await.ok().and_then(|body| http::error_message(&body));
        Err(message.unwrap_or_else(|| format!("it answered {status}; check that this is a rowback coordinator")))
    };
    timeout(within, exchange).await.map_err(|_| format!("no answer in {within:?}"))?
}

fn leader_in(response: &Response<Incoming>) -> Option<Url> {
    let location = response.headers().get(header::LOCATION).filter(|_| response.status().is_redirection())?;
    location.to_str().ok()?.strip_suffix(PATH)?.parse().ok()
}
