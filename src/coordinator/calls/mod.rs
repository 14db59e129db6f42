//! The coordinator's HTTP calls to participants, and what their answers mean.
//!
//! A call goes to the very address that was checked, and a redirect is an answer like any other.

mod allowed;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use url::{Host, Position, Url};

use crate::files::Live;
use crate::net::participant_url;
use crate::types::lock;

/// So that one which hangs leaves room for the others.
const CALLS_PER_PARTICIPANT: usize = 32;
pub const MAX_CALLS: usize = 1024;
/// No more of an answer is read.
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// Shorter than common servers keep an idle connection.
const KEEP_IDLE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[group(id = "calls")]
#[command(next_help_heading = "Calls to participants")]
pub struct Settings {
    /// The hosts that TCC, sagas and messages may call: addresses, networks, names and *.DOMAIN
    #[arg(long, value_name = "HOST,...", value_delimiter = ',', default_value = "127.0.0.0/8,::1")]
    call_hosts: Vec<allowed::Rule>,
    /// The PEM authorities that sign participants' certificates; without it, the system's
    #[arg(long, value_name = "FILE")]
    call_ca: Option<PathBuf>,
}

pub struct Call {
    pub url: String,
    pub query: [(&'static str, String); 4],
    pub headers: Arc<[(String, String)]>,
    pub body: Bytes,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Success,
    Failure,
    Ongoing,
    /// With a reason that holds nothing of the URL's path or of the answer.
    Unclear(String),
}

impl Verdict {
    /// Older DTM participants say it in the body, whatever the status.
    fn of(status: StatusCode, body: &[u8]) -> Self {
        let says = |word: &[u8]| memchr::memmem::find(body, word).is_some();
        match status {
            _ if status == StatusCode::TOO_EARLY || says(b"ONGOING") => Self::Ongoing,
            _ if status == StatusCode::CONFLICT || says(b"FAILURE") => Self::Failure,
            StatusCode::OK => Self::Success,
            _ => Self::Unclear(format!("it answered {}", status.as_u16())),
        }
    }
}

pub struct Caller {
    rules: Vec<allowed::Rule>,
    tls: Option<Live<TlsConnector>>,
    room: Semaphore,
    /// By scheme, host and port.
    participants: Mutex<HashMap<String, Arc<Participant>>>,
}

type Sender = SendRequest<Full<Bytes>>;

struct Participant {
    room: Semaphore,
    idle: Mutex<Vec<(Instant, Sender)>>,
}

const NOT_ALLOWED: &str = "is not among the coordinator's --call-hosts";

impl Caller {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let tls =
            settings.call_ca.as_deref().map(|path| crate::net::tls::connector(Some(path), "--call-ca")).transpose()?;
        Ok(Self { rules: settings.call_hosts.clone(), tls, ..Self::default() })
    }

    /// Finds what can be known to be wrong beforehand. A name is checked at each call.
    pub fn check(&self, url: &str) -> Result<(), &'static str> {
        let address = match participant_url(url)?.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => return Ok(()),
        };
        allowed::allows(&self.rules, "", address).then_some(()).ok_or(NOT_ALLOWED)
    }

    /// The timeout starts once the call has its turn. Calls to a participant take their turns in order.
    ///
    /// If `withdrawn` ends before its turn, the call is not made.
    pub async fn call(&self, call: Call, withdrawn: impl Future<Output = ()>) -> Verdict {
        let url = match participant_url(&call.url) {
            Ok(url) => url,
            Err(fault) => return Verdict::Unclear(format!("its URL {fault}")),
        };
        let participant = self.participant(&url);
        let _turn = tokio::select! {
            biased;
            () = withdrawn => return Verdict::Unclear("it had no turn, as too many calls wait for answers".into()),
            turn = async { (participant.room.acquire().await, self.room.acquire().await) } => turn,
        };
        match timeout(call.timeout, self.exchange(&participant, url, &call)).await {
            Ok(verdict) => verdict.unwrap_or_else(|error| Verdict::Unclear(format!("{error:#}"))),
            Err(_) => Verdict::Unclear(format!("no answer within {:?}", call.timeout)),
        }
    }

    /// Closes the connections that have lain idle, and forgets the participants that nobody is calling.
    pub fn tidy(&self) {
        lock(&self.participants).retain(|_, participant| {
            let mut idle = lock(&participant.idle);
            idle.retain(|(since, _)| since.elapsed() < KEEP_IDLE);
            !idle.is_empty() || Arc::strong_count(participant) > 1
        });
    }

    fn participant(&self, url: &Url) -> Arc<Participant> {
        let new = || Arc::new(Participant { room: Semaphore::new(CALLS_PER_PARTICIPANT), idle: Mutex::default() });
        lock(&self.participants).entry(url[..Position::BeforePath].into()).or_insert_with(new).clone()
    }

    async fn exchange(&self, participant: &Participant, mut url: Url, call: &Call) -> anyhow::Result<Verdict> {
        url.query_pairs_mut().extend_pairs(&call.query);
        let request = Request::builder()
            .method(if call.body.is_empty() { Method::GET } else { Method::POST })
            .uri(&url[Position::BeforePath..Position::AfterQuery])
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort]);
        let mut request = call
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name, value))
            .body(Full::new(call.body.clone()))?;
        request
            .headers_mut()
            .entry(header::CONTENT_TYPE)
            .or_insert(header::HeaderValue::from_static("application/json"));

        let idle =
            lock(&participant.idle).pop().filter(|(since, sender)| since.elapsed() < KEEP_IDLE && !sender.is_closed());
        let mut sender = match idle {
            Some((_, sender)) => sender,
            None => self.connect(&url).await?,
        };
        sender.ready().await?;
        let (head, mut body) = sender.send_request(request).await?.into_parts();
        let mut answer = Vec::new();
        while answer.len() < MAX_ANSWER_BYTES {
            let Some(frame) = body.frame().await else {
                lock(&participant.idle).push((Instant::now(), sender));
                break;
            };
            answer.extend_from_slice(frame?.data_ref().map_or(&[][..], |data| data));
        }
        Ok(Verdict::of(head.status, &answer[..answer.len().min(MAX_ANSWER_BYTES)]))
    }

    async fn connect(&self, url: &Url) -> anyhow::Result<Sender> {
        let (host, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
        let resolved = lookup_host(format!("{host}:{port}")).await?;
        let addresses: Vec<SocketAddr> =
            resolved.filter(|found| allowed::allows(&self.rules, host, found.ip())).collect();
        anyhow::ensure!(!addresses.is_empty(), "{host} {NOT_ALLOWED}");
        let stream = TcpStream::connect(&addresses[..]).await?;
        stream.set_nodelay(true)?;
        if url.scheme() == "http" {
            return start(stream).await;
        }
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        start(self.connector().await?.connect(name, stream).await?).await
    }

    /// The system's authorities take time and memory, which most coordinators never need to spend.
    async fn connector(&self) -> anyhow::Result<TlsConnector> {
        static SYSTEM: tokio::sync::OnceCell<Live<TlsConnector>> = tokio::sync::OnceCell::const_new();
        let tls = match &self.tls {
            Some(tls) => tls,
            None => SYSTEM.get_or_try_init(async || crate::net::tls::connector(None, "--call-ca")).await?,
        };
        Ok(tls.borrow().clone())
    }
}

/// It may call nobody.
impl Default for Caller {
    fn default() -> Self {
        Self { rules: Vec::new(), tls: None, room: Semaphore::new(MAX_CALLS), participants: Mutex::default() }
    }
}

async fn start(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> anyhow::Result<Sender> {
    let (sender, connection) =
        http1::Builder::new().max_buf_size(MAX_ANSWER_BYTES).handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_judged_by_its_status_and_by_the_older_words() {
        let of = |status, body: &str| Verdict::of(StatusCode::from_u16(status).unwrap(), body.as_bytes());
        assert_eq!([of(200, ""), of(200, r#"{"dtm_result":"SUCCESS"}"#)], [Verdict::Success, Verdict::Success]);
        assert_eq!([of(409, ""), of(200, r#"{"dtm_result":"FAILURE"}"#)], [Verdict::Failure, Verdict::Failure]);
        assert_eq!([of(425, "FAILURE"), of(200, r#"{"dtm_result":"ONGOING"}"#)], [Verdict::Ongoing, Verdict::Ongoing]);
        assert!([201, 204, 302, 404, 500].iter().all(|&status| matches!(of(status, "SUCCESS"), Verdict::Unclear(_))));
    }
}
