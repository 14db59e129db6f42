//! The connections of the coordinator's HTTP port.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::standby::Standby;
use super::tokens::{Kind, Tokens};
use super::{json, router};
use crate::coordinator::Server;
use crate::coordinator::admission::{AdmissionControl, Ticket};
use crate::files::Live;
use crate::net::Socket;
use crate::net::accept::{self, Limit};
use crate::net::http::Access;
use crate::types::lock;

/// How long a request's head may take, which also ends idle connections.
const HEAD_WITHIN: Duration = Duration::from_secs(120);
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;
const PIPE_BYTES: usize = 256 << 10;
/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;

/// Who may use the HTTP port, and how.
pub struct Rules {
    pub tokens: Tokens,
    pub tls: Option<Live<TlsAcceptor>>,
    /// What a coordinator without tokens may be called, beside its addresses and `localhost`.
    pub host_names: Vec<String>,
    /// How a standby reaches its leader.
    pub leader: Access,
    /// How many connections each kind of caller gets, and strangers too.
    pub max_connections: usize,
}

impl Rules {
    /// The descriptors that each of `max_connections` may need: for a stranger, three kinds of caller, and what a
    /// standby forwards for two of them.
    pub const OPEN_FILES_PER_SLOT: u64 = 6;
}

/// What the connections of the HTTP port share.
pub(super) struct Port {
    pub tokens: Tokens,
    pub host_names: Vec<String>,
    pub max_connections: usize,
    pub admission: Arc<AdmissionControl>,
    /// The free slots of each `Kind` of caller.
    slots: [Arc<Semaphore>; 3],
}

/// The connection that a request came on.
#[derive(Clone)]
pub(super) struct Connection {
    pub address: SocketAddr,
    /// Its standing with admission control, or `None` for the proxy that this coordinator runs in.
    place: Option<Arc<Place>>,
}

/// A connection's ticket, and the slot that it takes once its caller is known.
struct Place {
    ticket: Ticket,
    slot: Mutex<Option<(Kind, OwnedSemaphorePermit)>>,
}

impl Connection {
    /// Whether this is the connection of the proxy that this coordinator runs in.
    pub fn is_in_process(&self) -> bool {
        self.place.is_none()
    }

    /// Admits the connection as one of `kind`. Returns false if that kind has no free slot.
    pub fn take_slot(&self, port: &Port, kind: Kind) -> bool {
        let Some(place) = &self.place else { return true };
        let mut slot = lock(&place.slot);
        if slot.as_ref().is_none_or(|(taken, _)| *taken != kind) {
            let Ok(permit) = port.slots[kind as usize].clone().try_acquire_owned() else { return false };
            *slot = Some((kind, permit));
            place.ticket.admit();
        }
        true
    }
}

/// Serves in background tasks. Returns a way in for this process, which needs no socket, token or certificate.
pub fn start(listener: TcpListener, server: Server, rules: Rules) -> std::io::Result<Access> {
    let Rules { tokens, tls, host_names, leader, max_connections } = rules;
    let slots = std::array::from_fn(|_| Arc::new(Semaphore::new(max_connections)));
    let port = Arc::new(Port {
        tokens,
        host_names,
        max_connections,
        admission: AdmissionControl::new(max_connections),
        slots,
    });
    let standby = Standby { server, access: leader, has_tls: tls.is_some() };
    let address = listener.local_addr()?;
    let router = router::router(standby, &port);
    tokio::spawn(serve(listener, port, tls, router.clone()));
    Ok(Access::in_process(move || {
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        tokio::spawn(serve_connection(far, router.clone(), Connection { address, place: None }));
        near
    }))
}

async fn serve(listener: TcpListener, port: Arc<Port>, tls: Option<Live<TlsAcceptor>>, router: Router) {
    accept::serve(port.admission.control(listener), Limit::None, |(stream, ticket), _| {
        let router = router.clone();
        let tls = tls.as_ref().map(|tls| tls.borrow().clone());
        async move {
            let place = Arc::new(Place { ticket, slot: Mutex::default() });
            let ticket = &place.ticket;
            let connection = Connection { address: ticket.address, place: Some(place.clone()) };
            let serving = async {
                if let Err(reason) = serve_socket(stream, ticket, tls, router, connection).await {
                    ticket.log_refusal(&reason);
                }
            };
            ticket.run_until_evicted(serving).await;
        }
    })
    .await;
}

/// Waits for the first byte, starts TLS if the port uses it, and serves the requests. Fails with a reason for the log.
async fn serve_socket(
    mut stream: TcpStream,
    ticket: &Ticket,
    tls: Option<TlsAcceptor>,
    router: Router,
    connection: Connection,
) -> Result<(), String> {
    let mut first = [0];
    match ticket.evicted.run_until_cancelled(timeout(HEAD_WITHIN, stream.peek(&mut first))).await {
        Some(Ok(Ok(1))) => {}
        None if tls.is_none() => {
            let message = "too many connections have sent no request, and this was the oldest; connect again";
            stream.write_all(&closing_response("503 Service Unavailable", "unavailable", message)).await.ok();
            return Ok(());
        }
        _ => return Ok(()),
    }
    let mut socket = Socket::new(stream);
    match tls {
        None => serve_connection(socket, router, connection).await,
        Some(tls) if first == [TLS_HANDSHAKE] => {
            let secured = timeout(HANDSHAKE_WITHIN, tls.accept(socket)).await.unwrap_or_else(|late| Err(late.into()));
            serve_connection(secured.map_err(|error| format!("TLS failed: {error}"))?, router, connection).await;
        }
        Some(_) => {
            let message = "this coordinator speaks only TLS; use https:// in its URL";
            socket.write_all(&closing_response("400 Bad Request", "tls_required", message)).await.ok();
            socket.shutdown().await.ok();
            return Err(message.into());
        }
    }
    Ok(())
}

/// Encodes a whole error response, for a connection that gets no further.
fn closing_response(status: &str, code: &str, message: &str) -> Vec<u8> {
    let body = serde_json::json!(json::Failure { error: json::Cause { code: code.into(), message: message.into() } });
    let head = "content-type: application/json\r\nconnection: close";
    let body = body.to_string();
    format!("HTTP/1.1 {status}\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    connection: Connection,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(connection.clone());
        router.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_WITHIN).max_buf_size(MAX_HEAD_BYTES);
    http.serve_connection(TokioIo::new(stream), service).with_upgrades().await.ok();
}
