//! The proxy's view of its coordinator.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

use super::RecoveryProbe;
use super::message::*;
use super::session::{Dialer, Session, Shared, State};
use crate::net::http::Access;
use crate::types::*;

/// How long a call waits for a link before it is `Unreachable`.
const LINK_WAIT: Duration = Duration::from_secs(2);
/// How long a call that lost its link waits for another before it is `NoAnswer`.
const RELINK_WAIT: Duration = Duration::from_secs(5);
const MAX_SENDS: usize = 3;
/// How long an answer may take, beyond the wait that the request itself allows.
const ANSWER_WAIT: Duration = Duration::from_secs(15);

/// Where a proxy keeps the last settings that a coordinator sent. They are `None` until its first link.
pub type ReceivedTables = watch::Sender<Option<Arc<TableSettings>>>;

/// What a coordinator asks of a proxy. Calls run concurrently, may be repeated, and outlive the link that brought them.
pub trait Agent: Send + Sync + 'static {
    /// Checks at each connect that this is the database's coordinator. An error says why it is not.
    fn accept(&self, coordinator: CoordinatorId) -> BoxFuture<'_, Result<(), String>>;

    /// Restores the rows of a branch and deletes its undo record, but commits only once `position` is stored.
    fn roll_back_branch(&self, branch: BranchRef, position: LogPosition) -> BoxFuture<'_, RollbackOutcome>;

    /// Deletes the undo records of committed branches, or commits those that are prepared. Says for each whether it did.
    fn commit_branches(&self, branches: Vec<BranchRef>) -> BoxFuture<'_, Vec<bool>>;

    /// Goes on with a rollback that has orphans or an operator's decisions to mind.
    fn repair(&self, request: RepairRequest) -> BoxFuture<'_, RollbackOutcome>;

    /// Finds what blocks `request`, and changes nothing. With a choice, the rows are those for its audit entry.
    fn inspect(&self, request: RepairRequest, audit: Option<Choice>) -> BoxFuture<'_, Inspected>;

    /// Returns the proxy's view of what its database holds.
    fn recovery_probe(&self) -> &dyn RecoveryProbe;
}

/// A proxy's link to its coordinator. It is dialled again whenever it breaks, until the last clone is dropped.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    _dialing: Arc<DropGuard>,
}

impl Client {
    /// Starts dialling in the background. `name` is how operators see this proxy, and `tables` gets the coordinator's
    /// table settings.
    pub fn dial(
        urls: Vec<Url>,
        access: Access,
        database: DatabaseId,
        name: String,
        agent: Arc<dyn Agent>,
        tables: ReceivedTables,
    ) -> Client {
        let shared = Arc::new(Shared::new());
        let dialer = Dialer { urls, access, database, name, agent, tables, shared: shared.clone() };
        let stop = CancellationToken::new();
        tokio::spawn(stop.clone().run_until_cancelled_owned(dialer.run()));
        Client { shared, _dialing: Arc::new(stop.drop_guard()) }
    }

    /// Waits until the link is up and the lock modes and table settings are known.
    pub async fn connected(&self, within: Duration) -> Result<(), Refusal> {
        self.session(within).await.map(drop).map_err(|reason| Refusal::Unreachable { reason })
    }

    /// Returns whether the link is up now.
    pub fn is_up(&self) -> bool {
        matches!(*self.shared.state.borrow(), State::Up(_))
    }

    /// Begins a global transaction, and returns its xid.
    pub async fn begin(&self, timeout_ms: Option<u64>, name: Option<String>) -> Result<Xid, Refusal> {
        match self.call(Request::Begin { timeout_ms, name }).await? {
            Reply::Begun(xid) => Ok(xid),
            _ => Err(mismatch()),
        }
    }

    /// Commits a global transaction, and returns once that decision is durable.
    pub async fn commit(&self, xid: &Xid) -> Result<(), Refusal> {
        match self.call_for_status(Request::Commit(xid.clone())).await? {
            Status::Committed => Ok(()),
            _ => Err(mismatch()),
        }
    }

    /// Rolls a global transaction back. Returns `RolledBack` once the rows are restored, or `RollingBack` after a
    /// bounded wait.
    pub async fn rollback(&self, xid: &Xid) -> Result<Status, Refusal> {
        self.call_for_status(Request::Rollback(xid.clone())).await
    }

    /// Returns a global transaction's status. An xid that the coordinator does not know is `Ok(Status::Unknown)`.
    pub async fn status(&self, xid: &Xid) -> Result<Status, Refusal> {
        self.call_for_status(Request::Status(xid.clone())).await
    }

    /// Takes global locks, and waits for those that are held. Dropping the future ends the wait at the coordinator.
    /// Locks already granted stay granted.
    pub async fn acquire(&self, acquire: Acquire) -> Result<(), Refusal> {
        self.call_for_done(Request::Acquire(acquire)).await
    }

    /// Registers a branch and its locks durably. After any error, `NoAnswer` too, the branch must not commit.
    pub async fn register(&self, register: Register) -> Result<(), Refusal> {
        self.call_for_done(Request::Register(register)).await
    }

    /// Makes locks that the transaction has acquired durable.
    pub async fn keep(&self, xid: Xid, locks: Vec<Lock>) -> Result<(), Refusal> {
        self.call_for_done(Request::StoreLocks(xid, locks)).await
    }

    /// Waits for the other transactions that have undo records of some tables. Dropping the future ends the wait at the
    /// coordinator.
    pub async fn outwait(&self, outwait: Outwait) -> Result<(), Refusal> {
        self.call_for_done(Request::Outwait(outwait)).await
    }

    /// Returns whether the transaction has an XA branch on this proxy's server. It is false too if the coordinator
    /// cannot say.
    pub async fn has_prepared(&self, xid: &Xid) -> bool {
        self.call(Request::HasPrepared(xid.clone())).await == Ok(Reply::Yes(true))
    }

    /// Hands a message from the outbox to the coordinator, and returns once it is durable there.
    pub async fn post(&self, post: Post) -> Result<(), Refusal> {
        self.call_for_done(Request::Post(post)).await
    }

    /// Returns the keys of those `locks` that could not be granted now. It grants nothing.
    pub async fn busy(&self, owner: Owner, locks: Vec<Lock>) -> Result<Vec<LockKey>, Refusal> {
        match self.call(Request::Busy { owner, locks }).await? {
            Reply::Busy(keys) => Ok(keys),
            _ => Err(mismatch()),
        }
    }

    /// Frees the locks of `Owner::Guard(guard)`. Without a link they are free already.
    pub fn release(&self, guard: u64) {
        self.tell(&ToCoordinator::Release { guard });
    }

    /// Reports that a branch's local `COMMIT` has succeeded on `server`. Nobody waits for this, and it may be lost.
    pub fn committed_locally(&self, xid: Xid, branch: BranchId, server: String) {
        self.tell(&ToCoordinator::CommittedLocally { xid, branch, server });
    }

    /// Reports that a statement of `owner` has been in the database for about a second more.
    pub fn stalled(&self, owner: &Owner) {
        self.tell(&ToCoordinator::Stalled(owner.clone()));
    }

    /// Tells the database's other proxies that it has accepted a `KILL` of this connection. Lost without a link.
    pub fn interrupt(&self, connection_id: u32) {
        self.tell(&ToCoordinator::Interrupt { connection_id });
    }

    /// Makes `listener` the one that hears the other proxies' `interrupt`s. It must not block.
    pub fn on_interrupt(&self, listener: impl Fn(u32) + Send + Sync + 'static) {
        *self.shared.on_interrupt.write().unwrap_or_else(PoisonError::into_inner) = Box::new(listener);
    }

    /// Tells the coordinator which names of its table settings match tables here. Lost without a link.
    pub fn report_matches(&self, matches: TableMatches) {
        self.tell(&ToCoordinator::TablesMatched(matches));
    }

    /// Returns the last modes that the coordinator sent, else `on`.
    pub fn lock_modes(&self) -> Arc<LockModes> {
        self.shared.modes.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Sends a message that has no answer. It is lost without a link, or if the coordinator is too old to read it.
    fn tell(&self, message: &ToCoordinator) {
        if let State::Up(session) = &*self.shared.state.borrow()
            && session.revision >= message.since()
        {
            session.outbox.send(message);
        }
    }

    async fn session(&self, within: Duration) -> Result<Arc<Session>, String> {
        let deadline = Instant::now() + within;
        let mut state = self.shared.state.subscribe();
        loop {
            let reason = match &*state.borrow_and_update() {
                State::Up(session) => return Ok(session.clone()),
                State::Down(reason) => reason.clone(),
            };
            self.shared.wanted.notify_waiters();
            if !matches!(timeout_at(deadline, state.changed()).await, Ok(Ok(()))) {
                return Err(reason);
            }
        }
    }

    async fn call_for_status(&self, request: Request) -> Result<Status, Refusal> {
        match self.call(request).await? {
            Reply::Status(status) => Ok(status),
            _ => Err(mismatch()),
        }
    }

    async fn call_for_done(&self, request: Request) -> Result<(), Refusal> {
        (self.call(request).await? == Reply::Done).then_some(()).ok_or_else(mismatch)
    }

    async fn call(&self, request: Request) -> Answer {
        let mut request = Arc::new(request);
        let mut session = self.session(LINK_WAIT).await.map_err(|reason| Refusal::Unreachable { reason })?;
        for sends in 1.. {
            let sent = Instant::now();
            let patience = ANSWER_WAIT + allowed_wait(&request);
            match timeout(patience, session.call(request.clone())).await {
                Ok(Some(answer)) => return answer,
                Ok(None) if sends < MAX_SENDS => {}
                Ok(None) => break,
                Err(_) => return Err(Refusal::NoAnswer { reason: format!("no answer within {patience:?}") }),
            }
            session = self.session(RELINK_WAIT).await.map_err(|reason| Refusal::NoAnswer { reason })?;
            if let Request::Acquire(Acquire { wait_ms, .. }) | Request::Outwait(Outwait { wait_ms, .. }) =
                Arc::make_mut(&mut request)
            {
                *wait_ms = wait_ms.saturating_sub(sent.elapsed().as_millis() as u64);
            }
        }
        Err(Refusal::NoAnswer { reason: format!("the link to the coordinator broke {MAX_SENDS} times") })
    }
}

fn allowed_wait(request: &Request) -> Duration {
    Duration::from_millis(match request {
        Request::Acquire(Acquire { wait_ms, .. }) | Request::Outwait(Outwait { wait_ms, .. }) => {
            (*wait_ms).min(Request::MAX_LOCK_WAIT_MS)
        }
        Request::Rollback(_) | Request::Retry(_) => Request::ROLLBACK_WAIT_MS,
        _ => 0,
    })
}

fn mismatch() -> Refusal {
    Refusal::NoAnswer { reason: "the coordinator's answer does not fit the question".into() }
}
