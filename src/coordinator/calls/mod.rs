//! The coordinator's HTTP calls to participants, and what their answers mean.
//!
//! A call goes to the very address that was checked, and a redirect is an answer like any other.

mod allowed;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{Method, Request, StatusCode, header};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use url::{Host, Position, Url};

use crate::net::http::{self, Client, ConnectError, Connector, Options, Trust};
use crate::net::{participant_url, tls};
use crate::types::lock;

/// The most calls at once to one participant, so that one which hangs leaves room for the others.
const CALLS_PER_PARTICIPANT: usize = 32;
/// The most calls at once to all participants.
pub const MAX_CALLS: usize = 1024;
/// How much of an answer is read.
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// How long an idle connection is used again. Common servers keep one longer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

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

/// One request to a participant: a `POST`, or a `GET` if it has no body.
pub struct Call {
    pub url: String,
    pub query: [(&'static str, String); 4],
    pub headers: Arc<[(String, String)]>,
    pub body: Bytes,
    pub timeout: Duration,
}

/// What a participant's answer means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CallOutcome {
    Success,
    Failure,
    Ongoing,
    /// There was no answer, or none of the others. The reason holds nothing of the URL's path or of the answer.
    Unclear(String),
}

impl CallOutcome {
    /// Judges an answer by its status. Older DTM participants say it in the body, whatever the status.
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

/// Makes the calls, within the allow-list and the bounds.
pub struct Caller {
    rules: Arc<[allowed::Rule]>,
    client: Client,
    /// Bounds the calls to all participants together.
    turns: Semaphore,
    /// Bounds the calls to each scheme, host and port.
    turns_by_participant: Mutex<HashMap<String, Arc<Semaphore>>>,
}

const NOT_ALLOWED: &str = "is not among the coordinator's --call-hosts";

impl Caller {
    /// Makes a caller as the settings say. Fails if `--call-ca` cannot be read.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let trust = match &settings.call_ca {
            Some(path) => Trust::Configured(tls::connector(Some(path), "--call-ca")?),
            None => Trust::System,
        };
        Ok(Self::with_rules(settings.call_hosts.as_slice().into(), trust))
    }

    fn with_rules(rules: Arc<[allowed::Rule]>, trust: Trust) -> Self {
        let allow_list = {
            let rules = rules.clone();
            move |host: &str, address| allowed::allows(&rules, host, address)
        };
        let connector = Connector { trust, allow_list: Some(Arc::new(allow_list)), ..Connector::default() };
        let options = Options {
            max_idle: CALLS_PER_PARTICIPANT,
            idle_timeout: Some(IDLE_TIMEOUT),
            max_head_bytes: Some(MAX_ANSWER_BYTES),
            preserve_header_case: false,
        };
        Self {
            rules,
            client: Client::new(connector, options),
            turns: Semaphore::new(MAX_CALLS),
            turns_by_participant: Mutex::default(),
        }
    }

    /// Fails if `url` is malformed or names an address that is not allowed. A host name is checked at each call.
    pub fn check(&self, url: &str) -> Result<(), &'static str> {
        let address = match participant_url(url)?.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => return Ok(()),
        };
        allowed::allows(&self.rules, "", address).then_some(()).ok_or(NOT_ALLOWED)
    }

    /// Waits for a turn, makes the call, and judges its answer. Calls to a participant take their turns in order, and
    /// the timeout starts with the turn. If `withdrawn` ends before that, the call is not made.
    pub async fn call(&self, call: Call, withdrawn: impl Future<Output = ()>) -> CallOutcome {
        let url = match participant_url(&call.url) {
            Ok(url) => url,
            Err(fault) => return CallOutcome::Unclear(format!("its URL {fault}")),
        };
        let participant_turns = self.turns_of(&url);
        let _turn = tokio::select! {
            biased;
            () = withdrawn => return CallOutcome::Unclear("it had no turn, as too many calls wait for answers".into()),
            turn = async { (participant_turns.acquire().await, self.turns.acquire().await) } => turn,
        };
        match timeout(call.timeout, self.exchange(url, &call)).await {
            Ok(outcome) => outcome.unwrap_or_else(|error| CallOutcome::Unclear(format!("{error:#}"))),
            Err(_) => CallOutcome::Unclear(format!("no answer within {:?}", call.timeout)),
        }
    }

    /// Forgets the participants that nobody is calling.
    pub fn tidy(&self) {
        lock(&self.turns_by_participant).retain(|_, turns| Arc::strong_count(turns) > 1);
    }

    fn turns_of(&self, url: &Url) -> Arc<Semaphore> {
        let mut participants = lock(&self.turns_by_participant);
        let turns = participants.entry(url[..Position::BeforePath].into());
        turns.or_insert_with(|| Arc::new(Semaphore::new(CALLS_PER_PARTICIPANT))).clone()
    }

    async fn exchange(&self, mut url: Url, call: &Call) -> anyhow::Result<CallOutcome> {
        url.query_pairs_mut().extend_pairs(&call.query);
        let request = Request::builder()
            .method(if call.body.is_empty() { Method::GET } else { Method::POST })
            .uri(&url[..Position::AfterQuery])
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort]);
        let mut request = call
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name, value))
            .body(call.body.clone().into())?;
        request
            .headers_mut()
            .entry(header::CONTENT_TYPE)
            .or_insert(header::HeaderValue::from_static("application/json"));

        let (head, mut body) = match self.client.send(request).await {
            Err(http::Error::NotSent(ConnectError::NotAllowed { host })) => anyhow::bail!("{host} {NOT_ALLOWED}"),
            response => response?.into_parts(),
        };
        let mut answer = Vec::new();
        while answer.len() < MAX_ANSWER_BYTES
            && let Some(frame) = body.frame().await
        {
            answer.extend_from_slice(frame?.data_ref().map_or(&[][..], |data| data));
        }
        answer.truncate(MAX_ANSWER_BYTES);
        Ok(CallOutcome::of(head.status, &answer))
    }
}

impl Default for Caller {
    /// Makes a caller that may call nobody.
    fn default() -> Self {
        Self::with_rules(Arc::default(), Trust::Nobody)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_judged_by_its_status_and_by_the_older_words() {
        let of = |status, body: &str| CallOutcome::of(StatusCode::from_u16(status).unwrap(), body.as_bytes());
        assert_eq!([of(200, ""), of(200, r#"{"dtm_result":"SUCCESS"}"#)], [CallOutcome::Success, CallOutcome::Success]);
        assert_eq!([of(409, ""), of(200, r#"{"dtm_result":"FAILURE"}"#)], [CallOutcome::Failure, CallOutcome::Failure]);
        assert_eq!(
            [of(425, "FAILURE"), of(200, r#"{"dtm_result":"ONGOING"}"#)],
            [CallOutcome::Ongoing, CallOutcome::Ongoing]
        );
        assert!(
            [201, 204, 302, 404, 500].iter().all(|&status| matches!(of(status, "SUCCESS"), CallOutcome::Unclear(_)))
        );
    }
}
