//! Dialling a coordinator, and one connection to it from the upgrade to its end.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use futures_util::future::{BoxFuture, select_all};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncRead;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};
use url::Url;

use super::frame::{Inbox, Outbox};
use super::message::*;
use super::upgrade::{Linked, reach_leader};
use super::{Agent, ReceivedTables, Revision, recovery};
use crate::net::http;
use crate::types::*;

const ACCEPT_WITHIN: Duration = Duration::from_secs(15);
/// The pause between tries of an address while a call waits for the link.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(500);

/// Whether the link is up.
pub enum State {
    Up(Arc<Session>),
    /// With the reason.
    Down(String),
}

/// What the dialling task and the clients share.
pub struct Shared {
    pub state: watch::Sender<State>,
    /// Cuts the back-off short.
    pub wanted: Notify,
    pub modes: RwLock<Arc<LockModes>>,
    /// The last that a coordinator sent.
    position: Mutex<LogPosition>,
    pub on_interrupt: RwLock<Box<dyn Fn(u32) + Send + Sync>>,
}

impl Shared {
    /// Starts with the link down and the default lock modes.
    pub fn new() -> Self {
        let state = watch::Sender::new(State::Down("still connecting".into()));
        Self {
            state,
            wanted: Notify::new(),
            modes: RwLock::default(),
            position: Mutex::default(),
            on_interrupt: RwLock::new(Box::new(drop)),
        }
    }
}

type Calls = HashMap<u64, oneshot::Sender<Answer>>;

/// One connection to the coordinator, with the calls that await their answers.
pub struct Session {
    pub outbox: Outbox<ToCoordinator>,
    /// The newest that both ends know. A message of a later one would end the link.
    pub revision: Revision,
    /// `None` once the connection has ended.
    calls: Mutex<Option<Calls>>,
    next_id: AtomicU64,
}

impl Session {
    fn calls(&self) -> MutexGuard<'_, Option<Calls>> {
        lock(&self.calls)
    }

    fn take_call(&self, id: u64) -> Option<oneshot::Sender<Answer>> {
        self.calls().as_mut()?.remove(&id)
    }

    /// Sends a request and waits for its answer. Returns `None` if the connection ended first.
    pub async fn call(&self, request: Arc<Request>) -> Option<Answer> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, answer) = oneshot::channel();
        self.calls().as_mut()?.insert(id, sender);
        let _cancel = CancelOnDrop { session: self, id };
        if let Err(error) = self.outbox.try_send(&ToCoordinator::Call { id, request }) {
            return Some(Err(Refusal::Invalid { reason: error.to_string() }));
        }
        answer.await.ok()
    }
}

struct CancelOnDrop<'a> {
    session: &'a Session,
    id: u64,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if self.session.take_call(self.id).is_some() {
            self.session.outbox.send(&ToCoordinator::Cancel { id: self.id });
        }
    }
}

/// The task that holds a link up.
pub struct Dialer {
    pub urls: Vec<Url>,
    pub access: http::Access,
    pub database: DatabaseId,
    pub name: String,
    pub agent: Arc<dyn Agent>,
    pub tables: ReceivedTables,
    pub shared: Arc<Shared>,
}

#[derive(Clone, Default)]
struct Address {
    pause: Duration,
    /// The last one. One that repeats is not logged again.
    failure: Option<String>,
}

impl Dialer {
    /// Links, serves the link until it breaks, and starts again. It dials every address at once, so that one which
    /// hangs delays no other.
    pub async fn run(self) {
        let addresses = Mutex::new(vec![Address::default(); self.urls.len()]);
        loop {
            let knocks = (0..self.urls.len()).map(|index| Box::pin(self.knock(&addresses, index)));
            let (Linked { url, stream, revision }, index, _) = select_all(knocks).await;
            let session = Arc::new(Session {
                outbox: Outbox::new(),
                revision,
                calls: Mutex::new(Some(Calls::new())),
                next_id: AtomicU64::new(0),
            });
            let Err(reason) = self.converse(&url, stream, &session).await;
            if matches!(*self.shared.state.borrow(), State::Up(_)) {
                lock(&addresses).fill(Address::default());
            }
            // Down first, so that the calls which end next do not find this session again.
            self.note_failure(&addresses, index, &reason);
            session.calls().take();
        }
    }

    /// Dials one address until it leads to a link.
    async fn knock(&self, addresses: &Mutex<Vec<Address>>, index: usize) -> Linked {
        let mut wanted = self.shared.wanted.notified();
        loop {
            let pause = lock(addresses)[index].pause;
            if !pause.is_zero() {
                sleep(MIN_PAUSE).await;
                timeout((pause - MIN_PAUSE).mul_f64(rand::random_range(0.5..1.0)), wanted).await.ok();
            }
            let reason = match reach_leader(&self.urls[index], &self.access).await {
                Ok(reached) => return reached,
                Err(reason) => reason,
            };
            wanted = self.shared.wanted.notified();
            self.note_failure(addresses, index, &reason);
        }
    }

    fn note_failure(&self, addresses: &Mutex<Vec<Address>>, index: usize, reason: &str) {
        let mut addresses = lock(addresses);
        let reason = format!("{}: {reason}", http::address(&self.urls[index]));
        let address = &mut addresses[index];
        address.pause = (address.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE);
        if address.failure.as_ref() != Some(&reason) {
            tracing::warn!(reason, "no link to the coordinator; dialling again until there is");
            address.failure = Some(reason);
        }
        let reasons: Vec<&str> = addresses.iter().filter_map(|address| address.failure.as_deref()).collect();
        self.shared.state.send_replace(State::Down(reasons.join("; ")));
    }

    async fn converse(&self, url: &Url, upgraded: Upgraded, session: &Arc<Session>) -> Result<Infallible, String> {
        let (reader, writer) = tokio::io::split(TokioIo::new(upgraded));
        tokio::select! {
            ended = self.listen(url, Inbox::new(reader), session) => ended,
            error = session.outbox.write_to(writer) => Err(error.to_string()),
        }
    }

    async fn listen(
        &self,
        url: &Url,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
        session: &Arc<Session>,
    ) -> Result<Infallible, String> {
        let ToProxy::Welcome { coordinator } = inbox.next().await.map_err(|error| error.to_string())? else {
            return Err("the coordinator did not introduce itself".into());
        };
        let probe = self.agent.recovery_probe();
        let accepting = async {
            self.agent.accept(coordinator).await?;
            probe.standing().await
        };
        let standing = timeout(ACCEPT_WITHIN, accepting)
            .await
            .map_err(|_| format!("the database did not name its coordinator within {ACCEPT_WITHIN:?}"))??;
        let server = standing.server.clone();
        let heard = *lock(&self.shared.position);
        session.outbox.send(&ToCoordinator::Hello {
            database: self.database,
            name: self.name.clone(),
            standing,
            heard,
        });
        tokio::select! {
            ended = self.receive(url, coordinator, inbox, session) => ended,
            never = recovery::follow_server(probe, session, server) => Ok(never),
            never = recovery::report_orphans(probe, session) => Ok(never),
            never = recovery::reconcile_prepared(&*self.agent, session) => Ok(never),
        }
    }

    async fn receive(
        &self,
        url: &Url,
        coordinator: CoordinatorId,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
        session: &Arc<Session>,
    ) -> Result<Infallible, String> {
        let mut up = false;
        if session.revision < Revision::SECOND {
            // This coordinator has no table settings to send.
            self.tables.send_replace(Some(Arc::default()));
        }
        loop {
            match inbox.next().await.map_err(|error| error.to_string())? {
                ToProxy::Welcome { .. } => return Err("the coordinator introduced itself twice".into()),
                ToProxy::Modes { version, modes } => {
                    *self.shared.modes.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(modes);
                    session.outbox.send(&ToCoordinator::ModesApplied { version });
                    if !std::mem::replace(&mut up, true) {
                        tracing::info!(address = http::address(url), %coordinator, "linked to the coordinator");
                        self.shared.state.send_replace(State::Up(session.clone()));
                    }
                }
                ToProxy::Tables { version, tables } => {
                    self.tables.send_replace(Some(Arc::new(tables)));
                    session.outbox.send(&ToCoordinator::TablesApplied { version });
                }
                ToProxy::Answer { id, answer } => {
                    if let Some(caller) = session.take_call(id) {
                        caller.send(answer).ok();
                    }
                }
                ToProxy::Interrupt { connection_id } => {
                    self.shared.on_interrupt.read().unwrap_or_else(PoisonError::into_inner)(connection_id);
                }
                ToProxy::LogPosition(position) => *lock(&self.shared.position) = position,
                ToProxy::RollBackBranch { work, branch } => {
                    self.undo(session, work, |agent, position| agent.roll_back_branch(branch, position))
                }
                ToProxy::Repair { work, request } => self.undo(session, work, |agent, position| {
                    Box::pin(async move {
                        match agent.recovery_probe().store_position(position).await {
                            Ok(()) => agent.repair(request).await,
                            Err(reason) => RollbackOutcome::Unchanged { reason },
                        }
                    })
                }),
                ToProxy::Inspect { id, request, audit } => {
                    let agent = self.agent.clone();
                    let session = session.clone();
                    tokio::spawn(async move {
                        let inspected = agent.inspect(request, audit).await;
                        session.outbox.send(&ToCoordinator::Inspected { id, inspected });
                    });
                }
                ToProxy::CommitBranches { work, branches } => {
                    let agent = self.agent.clone();
                    let session = session.clone();
                    let position = *lock(&self.shared.position);
                    tokio::spawn(async move {
                        let done = match agent.recovery_probe().store_position(position).await {
                            Ok(()) => agent.commit_branches(branches).await,
                            Err(reason) => {
                                tracing::warn!(reason, "could not delete undo records; the coordinator will ask again");
                                Vec::new()
                            }
                        };
                        session.outbox.send(&ToCoordinator::BranchesCommitted { work, done });
                    });
                }
            }
        }
    }

    fn undo(
        &self,
        session: &Arc<Session>,
        work: u64,
        undo: impl FnOnce(&dyn Agent, LogPosition) -> BoxFuture<'_, RollbackOutcome> + Send + 'static,
    ) {
        let agent = self.agent.clone();
        let session = session.clone();
        let position = *lock(&self.shared.position);
        tokio::spawn(async move {
            let undone = undo(&*agent, position).await.for_revision(session.revision);
            session.outbox.send(&ToCoordinator::BranchRolledBack { work, undone });
        });
    }
}
