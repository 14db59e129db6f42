//! An HTTP server that records its calls, and answers 200 unless its script says otherwise.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::support::{Certificates, eventually};

pub enum Answer {
    Status(u16),
    Body(u16, &'static str),
    Redirect(u16, String),
    /// 200, with a body that never ends.
    Endless,
    /// This status, once the gid is released.
    Held(u16),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub gid: String,
    /// Such as `action 01`.
    pub name: String,
    /// The method, path and query.
    pub line: String,
    pub headers: HeaderMap,
    pub body: String,
}

#[derive(Default)]
struct State {
    connections: usize,
    calls: Vec<Call>,
    script: BTreeMap<(String, String), VecDeque<Answer>>,
}

#[derive(Clone)]
pub struct Participant {
    pub url: String,
    state: Arc<Mutex<State>>,
    released: watch::Sender<HashSet<String>>,
}

impl Participant {
    pub async fn start() -> Self {
        Self::start_on("127.0.0.1", None).await
    }

    /// It lasts as long as the test's runtime.
    pub async fn start_on(address: &str, certificates: Option<&Certificates>) -> Self {
        let listener = TcpListener::bind((address, 0)).await.unwrap();
        let tls = certificates.map(acceptor);
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let participant = Self { url, state: Arc::default(), released: watch::Sender::default() };
        let server = participant.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                server.state.lock().unwrap().connections += 1;
                let server = server.clone();
                let tls = tls.clone();
                tokio::spawn(async move {
                    let Some(tls) = tls else { return server.serve(stream).await };
                    if let Ok(stream) = tls.accept(stream).await {
                        server.serve(stream).await;
                    }
                });
            }
        });
        participant
    }

    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let service = service_fn(|request| self.answer(request));
        let _hung_up = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(&self, request: Request<Incoming>) -> hyper::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let query: BTreeMap<_, _> =
            url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        let field = |name: &str| query.get(name).cloned().unwrap_or_default();
        let gid = field("gid");
        let name = format!("{} {}", field("op"), field("branch_id"));
        let body = String::from_utf8(body.collect().await?.to_bytes().into()).unwrap();
        let line = format!("{} {}", head.method, head.uri);
        let scripted = {
            let mut state = self.state.lock().unwrap();
            state.calls.push(Call { gid: gid.clone(), name: name.clone(), line, headers: head.headers, body });
            state.script.get_mut(&(gid.clone(), name)).and_then(VecDeque::pop_front)
        };
        let response = Response::builder();
        let response = match scripted.unwrap_or(Answer::Status(200)) {
            Answer::Status(status) => response.status(status).body(Body::empty()),
            Answer::Body(status, text) => response.status(status).body(text.into()),
            Answer::Redirect(status, url) => response.status(status).header("Location", url).body(Body::empty()),
            Answer::Endless => {
                response.body(Body::from_stream(futures_util::stream::repeat(Ok::<_, Infallible>(vec![b'x'; 4096]))))
            }
            Answer::Held(status) => {
                self.released.subscribe().wait_for(|released| released.contains(&gid)).await.unwrap();
                response.status(status).body(Body::empty())
            }
        };
        Ok(response.unwrap())
    }

    /// Adds to the answers that one call of a flow gets in turn.
    pub fn script(&self, gid: &str, call: &str, answers: impl IntoIterator<Item = Answer>) {
        self.state.lock().unwrap().script.entry((gid.into(), call.into())).or_default().extend(answers);
    }

    pub fn statuses(&self, gid: &str, call: &str, statuses: &[u16]) {
        self.script(gid, call, statuses.iter().map(|&status| Answer::Status(status)));
    }

    pub fn hold(&self, gid: &str, call: &str) {
        self.script(gid, call, [Answer::Held(200)]);
    }

    pub fn release(&self, gid: &str) {
        self.released.send_modify(|released| _ = released.insert(gid.into()));
    }

    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    pub fn all(&self) -> Vec<Call> {
        self.state.lock().unwrap().calls.clone()
    }

    pub fn of(&self, gid: &str) -> Vec<Call> {
        self.all().into_iter().filter(|call| call.gid == gid).collect()
    }

    /// Such as `action 01, compensate 01`.
    pub fn calls(&self, gid: &str) -> String {
        self.of(gid).into_iter().map(|call| call.name).collect::<Vec<_>>().join(", ")
    }

    pub async fn receives(&self, gid: &str, call: &str) {
        eventually(&format!("{call} of {gid} arrives"), async || self.calls(gid).contains(call)).await;
    }

    fn flow(&self, kind: &str, gid: &str, steps: usize, ops: &[&str]) -> Value {
        let step = |number| Value::from_iter(ops.iter().map(|op| (*op, format!("{}/{op}/{number}", self.url))));
        let payloads: Vec<_> = (1..=steps).map(|number| json!({"step": number}).to_string()).collect();
        json!({"gid": gid, "trans_type": kind, "steps": Value::from_iter((1..=steps).map(step)), "payloads": payloads})
    }

    pub fn saga(&self, gid: &str, steps: usize) -> Value {
        self.flow("saga", gid, steps, &["action", "compensate"])
    }

    pub fn message(&self, gid: &str, steps: usize) -> Value {
        super::with(self.flow("msg", gid, steps, &["action"]), json!({"query_prepared": format!("{}/check", self.url)}))
    }

    /// The body of `registerBranch`.
    pub fn branch(&self, gid: &str, number: usize) -> Value {
        json!({
            "gid": gid,
            "trans_type": "tcc",
            "branch_id": format!("{number:02}"),
            "confirm": format!("{}/confirm/{number}", self.url),
            "cancel": format!("{}/cancel/{number}", self.url),
            "data": json!({"step": number}).to_string(),
        })
    }
}

fn acceptor(certificates: &Certificates) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(&certificates.certificate).unwrap()];
    let key = PrivateKeyDer::from_pem_file(&certificates.key).unwrap();
    #[expect(deprecated, reason = "the product's provider")]
    let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    Arc::new(
        builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .unwrap(),
    )
    .into()
}
