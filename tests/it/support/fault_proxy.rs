//! A loopback TCP relay that a test can cut, stall, or spring a trap on.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::{Port, finishes};

/// What happens to all connections, open or new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Pass,
    /// They are closed.
    Cut,
    /// Their bytes are held, and arrive late.
    Stall,
    /// Requests arrive. A connection is closed in place of its next reply.
    LoseReplies,
}

/// What happens to the one connection that springs a trap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mishap {
    /// The request is held until [`Trap::release`], even if its sender dies. Dropping the trap loses it.
    Hold,
    /// The request arrives, and the connection is closed in place of the reply.
    LoseReply,
}

pub struct Trap {
    sprung: oneshot::Receiver<()>,
    release: oneshot::Sender<()>,
}

struct Armed {
    text: String,
    mishap: Mishap,
    sprung: oneshot::Sender<()>,
    release: oneshot::Receiver<()>,
}

struct Shared {
    flow: watch::Sender<Flow>,
    target: Mutex<String>,
    /// How often the open connections have been closed for a new target.
    moves: AtomicUsize,
    armed: Mutex<Option<Armed>>,
}

pub struct FaultProxy {
    pub port: Port,
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

impl FaultProxy {
    /// Listens on a free port, and relays to `target`.
    pub async fn to(target: &str) -> Self {
        let port = Port::free();
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let flow = watch::Sender::new(Flow::Pass);
        let target = Mutex::new(target.to_owned());
        let shared = Arc::new(Shared { flow, target, moves: AtomicUsize::new(0), armed: Mutex::new(None) });
        Self { port, task: tokio::spawn(accept(listener, shared.clone())), shared }
    }

    pub fn http_url(&self) -> String {
        format!("http://{}", self.port.address())
    }

    /// `url`, with this fault proxy in place of its host and port.
    pub fn reroute(&self, url: &str) -> String {
        let mut url = url::Url::parse(url).unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(self.port.number())).unwrap();
        url.into()
    }

    pub fn set(&self, flow: Flow) {
        self.shared.flow.send_replace(flow);
    }

    /// New connections go to `target`, and the others are closed.
    pub fn move_to(&self, target: &str) {
        self.redirect(target);
        self.shared.moves.fetch_add(1, Ordering::SeqCst);
        self.shared.flow.send_modify(|_| {});
    }

    /// New connections go to `target`, and the others stay where they are.
    pub fn redirect(&self, target: &str) {
        target.clone_into(&mut self.shared.target.lock().unwrap());
    }

    /// Sets a trap for the next request that holds `text`.
    pub fn trap(&self, text: &str, mishap: Mishap) -> Trap {
        let (spring, sprung) = oneshot::channel();
        let (release, released) = oneshot::channel();
        *self.shared.armed.lock().unwrap() =
            Some(Armed { text: text.into(), mishap, sprung: spring, release: released });
        Trap { sprung, release }
    }
}

impl Drop for FaultProxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Trap {
    pub async fn sprung(&mut self) {
        finishes("the trap springs", &mut self.sprung).await.expect("the trap stays set");
    }

    pub fn release(self) {
        self.release.send(()).expect("the request is still held");
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        connections.spawn(relay(client, shared.clone()));
        while connections.try_join_next().is_some() {}
    }
}

async fn relay(mut client: TcpStream, shared: Arc<Shared>) -> Option<()> {
    let moves = shared.moves.load(Ordering::SeqCst);
    let target = shared.target.lock().unwrap().clone();
    let mut server = TcpStream::connect(&target).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let mut request = vec![0; 16 << 10];
    let mut reply = vec![0; 16 << 10];
    let mut flow = shared.flow.subscribe();
    let mut lose_reply = false;
    loop {
        let now = *flow.wait_for(|&flow| flow != Flow::Stall).await.ok()?;
        if now == Flow::Cut || moves != shared.moves.load(Ordering::SeqCst) {
            return None;
        }
        tokio::select! {
            biased;
            _ = flow.changed() => {}
            read = client.read(&mut request) => {
                let bytes = &request[..read.ok().filter(|&length| length > 0)?];
                let springs = |armed: &mut Armed| memchr::memmem::find(bytes, armed.text.as_bytes()).is_some();
                let armed = shared.armed.lock().unwrap().take_if(springs);
                if let Some(armed) = armed {
                    let _unwatched = armed.sprung.send(());
                    match armed.mishap {
                        Mishap::Hold => armed.release.await.ok()?,
                        Mishap::LoseReply => lose_reply = true,
                    }
                }
                server.write_all(bytes).await.ok()?;
            }
            read = server.read(&mut reply) => {
                let length = read.ok().filter(|&length| length > 0 && !lose_reply && now != Flow::LoseReplies)?;
                client.write_all(&reply[..length]).await.ok()?;
            }
        }
    }
}
