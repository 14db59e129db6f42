//! What the machine does with each request.

use std::sync::Arc;

use super::journal::Then;
use super::transaction::Transaction;
use super::{Effect, Machine};
use crate::coordinator::Call;
use crate::coordinator::ledger::Found;
use crate::coordinator::locks::{End, Ended, LockConflict};
use crate::coordinator::record::{self, Branch, Head, State};
use crate::coordinator::xids::{self, Birth};
use crate::rpc::{Answer, Reply, Request};
use crate::types::{Acquire, DatabaseId, Lock, Outwait, Owner, Refusal, Register, Status, Xid};

const DEFAULT_TIMEOUT_MS: u64 = 60_000;
const MAX_TIMEOUT_MS: u64 = 24 * 3_600_000;
/// A transaction without branches that is still open after this long is stored all the same.
const STORE_AFTER_MS: u64 = 1_000;
const MAX_NAME_BYTES: usize = 256;
/// How many global transactions may be unfinished at once.
pub(super) const MAX_UNFINISHED: usize = 200_000;
/// How many branches one transaction may have.
pub(super) const MAX_BRANCHES: usize = 100_000;
/// How many tables one branch may write, and how many may have a lock mode or settings of their own.
pub(super) const MAX_TABLES: usize = 1_000;
/// The length of the longest `schema.table`.
pub(super) const MAX_TABLE_BYTES: usize = 520;
const MAX_LOCKS: usize = 20_000_000;
const MAX_LOCK_VALUES: usize = 1_000_000;
const MAX_WAITS_PER_OWNER: usize = 1_000;
const MAX_GUARDS: usize = 100_000;
/// How many requests may wait for the store, or for the grace period.
pub(super) const MAX_LOOKUPS: usize = 100_000;

/// Refuses a request as invalid unless `holds`.
pub(super) fn require(holds: bool, reason: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Invalid { reason: reason() }) }
}

/// Refuses a request for now, as one that met a full queue, unless `holds`.
pub(super) fn require_room(holds: bool, reason: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Unreachable { reason: reason() }) }
}

/// Checks the number and the lengths of a branch's table names.
pub(super) fn check_tables(tables: &[Arc<str>]) -> Result<(), Refusal> {
    require(tables.len() <= MAX_TABLES && tables.iter().all(|table| table.len() <= MAX_TABLE_BYTES), || {
        format!("a branch writes at most {MAX_TABLES} tables, with names of at most {MAX_TABLE_BYTES} bytes")
    })
}

fn subject(request: &Request) -> Option<&Xid> {
    match request {
        Request::Commit(xid) | Request::Rollback(xid) | Request::Retry(xid) | Request::Status(xid) => Some(xid),
        Request::Register(Register { xid, .. }) | Request::StoreLocks(xid, _) => Some(xid),
        Request::Outwait(Outwait { xid, .. }) | Request::HasPrepared(xid) => Some(xid),
        Request::Acquire(Acquire { owner, .. }) | Request::Busy { owner, .. } => match owner {
            Owner::Transaction(xid) => Some(xid),
            Owner::Guard(_) => None,
        },
        Request::Adopt(orphan) => Some(&orphan.branch.xid),
        Request::Begin { .. } | Request::Unclaimed(_) | Request::Post(_) => None,
    }
}

/// The answer to `request`, if the state of its transaction is all that it takes.
fn settled_answer(request: &Request, state: Option<&State>) -> Option<Answer> {
    let status = state.map_or(Status::Unknown, State::status);
    match (request, state) {
        (Request::Adopt(_), _) => None,
        (_, Some(State::InDoubt { outcome: Some(outcome) })) => settled_answer(request, Some(outcome)),
        (Request::Status(_), _)
        | (Request::Commit(_), Some(State::Committed))
        | (Request::Rollback(_) | Request::Retry(_), Some(State::RolledBack { .. })) => Some(Ok(Reply::Status(status))),
        (_, None) => Some(Err(Refusal::Unknown)),
        (Request::Rollback(_), Some(State::Blocked { conflict, .. })) => {
            Some(Err(Refusal::Blocked { reason: conflict.clone() }))
        }
        (Request::Rollback(_) | Request::Retry(_), Some(State::RollingBack { .. } | State::Blocked { .. })) => None,
        (Request::Retry(_), Some(State::Active)) => Some(Ok(Reply::Status(status))),
        (_, Some(state)) => state.refusal().map(Err),
    }
}

impl Machine {
    /// Answers a request, or makes it wait for what its answer needs.
    pub(super) fn request(&mut self, call: Call, mut request: Request) {
        if let Some(xid) = subject(&request).cloned() {
            if !matches!(request, Request::Adopt(_)) {
                let Some(passed) = self.screen(&xid, call, request) else { return };
                request = passed;
            }
            let Some(transaction) = self.transactions.get(&xid) else { return self.look_up(xid, call, request) };
            if matches!(request, Request::Commit(_)) && transaction.awaits_xa_commits() {
                return self.watch(&xid, call);
            }
            if let Some(answer) = settled_answer(&request, Some(&transaction.head.state)) {
                return self.answer_about(&xid, call, answer);
            }
        }
        if let Err(refusal) = self.perform(call, request) {
            self.effects.push(Effect::Answer(call, Err(refusal)));
        }
        self.answer_lock_waits();
    }

    /// An error says nothing about the transaction's state, so it need not wait for the store.
    fn perform(&mut self, call: Call, request: Request) -> Result<(), Refusal> {
        match request {
            Request::Begin { timeout_ms, name } => self.begin(call, timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS), name)?,
            Request::Commit(xid) => {
                self.decide(&xid, State::Committed);
                match self.transactions.get(&xid).is_some_and(Transaction::awaits_xa_commits) {
                    true => self.watch(&xid, call),
                    false => self.answer_about(&xid, call, Ok(Reply::Status(Status::Committed))),
                }
            }
            Request::Rollback(xid) => {
                self.watch(&xid, call);
                if self.transactions[&xid].head.state == State::Active {
                    self.decide(&xid, State::RollingBack { reason: "on request".into() });
                }
            }
            Request::Retry(xid) => {
                self.watch(&xid, call);
                self.retry(&xid);
            }
            Request::Acquire(acquire) => self.acquire(call, acquire)?,
            Request::Outwait(outwait) => self.outwait(call, outwait)?,
            Request::HasPrepared(xid) => self.has_prepared(call, &xid)?,
            Request::Register(register) => self.register(call, register)?,
            Request::StoreLocks(xid, locks) => {
                let answer = self.store_locks(&xid, locks)?;
                self.answer_about(&xid, call, answer);
            }
            Request::Busy { owner, locks } => {
                self.effects.push(Effect::Answer(call, Ok(Reply::Busy(self.locks.busy(&owner, &locks)))));
            }
            Request::Unclaimed(records) => {
                self.note_records(call.link, &records);
                self.effects.push(Effect::Answer(call, Ok(self.unclaimed(records))));
            }
            Request::Adopt(orphan) => self.adopt(call, orphan)?,
            Request::Post(_) => require(false, || "only a proxy can post a message".into())?,
            Request::Status(_) => unreachable!("the state alone answers it"),
        }
        Ok(())
    }

    fn begin(&mut self, call: Call, timeout_ms: u64, name: Option<String>) -> Result<(), Refusal> {
        require((1..=MAX_TIMEOUT_MS).contains(&timeout_ms), || {
            format!("timeout_ms must be between 1 and {MAX_TIMEOUT_MS} (24 hours), not {timeout_ms}")
        })?;
        require(name.as_ref().is_none_or(|name| name.len() <= MAX_NAME_BYTES), || {
            format!("a transaction's name must be at most {MAX_NAME_BYTES} bytes long")
        })?;
        require_room(self.transactions.len() < MAX_UNFINISHED, || {
            format!("{MAX_UNFINISHED} global transactions are unfinished; see `rowback tx list`, and try again later")
        })?;
        if let Some(periods) = self.issuer.reserve(self.now_ms) {
            let until_ms = periods.last().map_or(0, |period| period.until_ms);
            let job = self.journal.write(record::put(record::PERIODS, periods));
            self.journal.defer_lazily(job, Then::Vouch { until_ms });
        }
        let birth = Birth { begun_ms: self.now_ms, timeout_ms };
        let xid = self.issuer.issue(birth);
        self.open(&xid, birth, name, false);
        self.counts.begun += 1;
        let vouched = self.vouched_until_ms.is_some_and(|until_ms| self.now_ms <= until_ms);
        self.after(if vouched { 0 } else { self.journal.latest() }, Then::Answer(call, Ok(Reply::Begun(xid))));
        Ok(())
    }

    fn open(&mut self, xid: &Xid, birth: Birth, name: Option<String>, inherited: bool) {
        let transaction = Transaction::new(birth, Head::new(name, State::Active));
        self.transactions.insert(xid.clone(), Transaction { inherited, ..transaction });
        self.set_alarm(xid, Some(birth.begun_ms + birth.timeout_ms.min(STORE_AFTER_MS)));
    }

    fn look_up(&mut self, xid: Xid, call: Call, request: Request) {
        // An orphan's xid may be signed by a store that is lost.
        if self.issuer.verify(&xid).is_none() && !matches!(request, Request::Adopt(_)) {
            self.effects.extend(settled_answer(&request, None).map(|answer| Effect::Answer(call, answer)));
        } else if self.looking_up >= MAX_LOOKUPS {
            let reason = "too many requests are waiting for the coordinator's store; try again later".into();
            self.effects.push(Effect::Answer(call, Err(Refusal::Unreachable { reason })));
        } else {
            if !self.lookups.contains_key(&xid) {
                self.journal.look_up(xid.clone());
            }
            self.lookups.entry(xid).or_default().push((call, request));
            self.looking_up += 1;
        }
    }

    /// Drops the requests that `dropped` picks from those that wait for the store or the grace period.
    pub(super) fn drop_lookups(&mut self, dropped: impl Fn(Call) -> bool) {
        self.lookups.values_mut().for_each(|requests| requests.retain(|(call, _)| !dropped(*call)));
        self.grace_period.held.retain(|(call, _)| !dropped(*call));
        self.looking_up = self.lookups.values().map(Vec::len).sum();
    }

    /// Goes on with the requests that waited for what the store knows of `xid`.
    pub(super) fn looked_up(&mut self, xid: Xid, found: Found) {
        let requests = self.lookups.remove(&xid).unwrap_or_default();
        self.looking_up -= requests.len();
        let (name, state) = match (found, self.issuer.verify(&xid)) {
            (Found::Ended(summary), _) => (summary.name, Some(summary.state)),
            (Found::Nothing, Some(birth)) if self.issuer.covers(birth) => {
                // It was begun just before a crash, and had done nothing yet.
                self.open(&xid, birth, None, true);
                self.ring_alarms();
                return requests.into_iter().for_each(|(call, request)| self.request(call, request));
            }
            (Found::Nothing | Found::TooOld, _) => (None, None),
            (Found::Unreadable(error), _) => {
                tracing::error!(%xid, %error, "an outcome in the store cannot be read");
                let refusal = Refusal::NoAnswer { reason: format!("the coordinator's store cannot tell: {error}") };
                let answers = requests.into_iter().map(|(call, _)| Effect::Answer(call, Err(refusal.clone())));
                return self.effects.extend(answers);
            }
        };
        let mut refusal = Refusal::Unknown;
        if requests.iter().any(|(_, request)| matches!(request, Request::Adopt(_))) {
            match self.reopen(&xid, name, state.clone()) {
                Ok(()) => return requests.into_iter().for_each(|(call, request)| self.request(call, request)),
                Err(cause) => refusal = cause,
            }
        }
        for (call, request) in requests {
            let answer = settled_answer(&request, state.as_ref()).unwrap_or_else(|| Err(refusal.clone()));
            self.effects.push(Effect::Answer(call, answer));
        }
    }

    fn check_locks(&self, locks: &[Lock]) -> Result<(), Refusal> {
        let fits = |lock: &Lock| lock.label.len() <= Lock::MAX_LABEL_BYTES && lock.table.len() <= MAX_TABLE_BYTES;
        require(locks.iter().all(fits), || "a global lock's table or label is too long".into())?;
        require_room(locks.is_empty() || self.locks.held_count() < MAX_LOCKS, || {
            format!("{MAX_LOCKS} global locks are held; see `rowback locks list`, and try again later")
        })
    }

    /// Checks a request for locks against the limits, and passes it to the lock table.
    pub(super) fn acquire(&mut self, call: Call, mut acquire: Acquire) -> Result<(), Refusal> {
        if let Owner::Transaction(xid) = &acquire.owner {
            self.transactions[xid].check_own_branches(&acquire.locks)?;
        }
        self.check_locks(&acquire.locks)?;
        require(!self.locks.is_waiting(call), || "this call's number is in use".into())?;
        require_room(self.locks.wait_count(&acquire.owner) < MAX_WAITS_PER_OWNER, || {
            format!("{MAX_WAITS_PER_OWNER} statements of this global transaction are waiting for global locks already")
        })?;
        if let Owner::Guard(guard) = acquire.owner {
            require_room(self.guards.len() < MAX_GUARDS, || {
                format!("{MAX_GUARDS} plain writes hold global locks; try again later")
            })?;
            self.guards.insert(guard, call.link);
        }
        acquire.wait_ms = acquire.wait_ms.min(Request::MAX_LOCK_WAIT_MS);
        self.locks.acquire(call, acquire);
        Ok(())
    }

    /// Returns the database of the calling proxy, if that proxy may register branches.
    pub(super) fn database_of(&self, call: Call) -> Result<DatabaseId, Refusal> {
        let no_proxy = || Refusal::Invalid { reason: "only a proxy can register a branch".into() };
        let database = self.dispatcher.database_of(call.link).ok_or_else(no_proxy)?;
        self.servers.bar(database, call.link).map_or(Ok(database), |reason| Err(Refusal::Unreachable { reason }))
    }

    fn register(&mut self, call: Call, register: Register) -> Result<(), Refusal> {
        let Register { xid, record, tables, locks, why } = register;
        let database = self.database_of(call)?;
        let transaction = &self.transactions[&xid];
        if let Some(known) = transaction.by_id.get(&record.branch).map(|&index| &transaction.branches[index]) {
            require(known.record == record && known.database == database, || {
                "another branch of this global transaction has the same id; try again".into()
            })?;
            self.answer_about(&xid, call, Ok(Reply::Done));
            return Ok(());
        }
        require(transaction.branches.len() < MAX_BRANCHES, || {
            format!("a global transaction has at most {MAX_BRANCHES} branches; group writes in local transactions")
        })?;
        check_tables(&tables)?;
        // In this order, so that whatever part survives a crash has no branch without its locks.
        let prepared: Vec<_> = locks.iter().filter(|_| record.is_xa()).map(|lock| (lock.key, lock.shared)).collect();
        let answer = self.store_locks(&xid, locks)?;
        if let (Ok(_), Some(transaction)) = (&answer, self.transactions.get_mut(&xid)) {
            transaction.prepared_locks.extend(prepared);
            self.add_branch(&xid, Branch { database, record, tables, registered_ms: self.now_ms, orphan: false, why });
        }
        self.answer_about(&xid, call, answer);
        Ok(())
    }

    /// Takes the locks without waiting, and queues them for the store. The answer must wait for that.
    fn store_locks(&mut self, xid: &Xid, locks: Vec<Lock>) -> Result<Answer, Refusal> {
        self.check_locks(&locks)?;
        let stored = self.transactions[xid].lock_values;
        require(stored < MAX_LOCK_VALUES, || format!("a global transaction locks at most {MAX_LOCK_VALUES} times"))?;
        let chunks = locks.chunks(record::LOCKS_PER_VALUE).zip(stored..);
        let lock_values: Vec<_> =
            chunks.map(|(chunk, number)| record::put(record::part_key(xid, record::LOCKS, number), chunk)).collect();
        let seized = self.locks.seize(&Owner::Transaction(xid.clone()), locks);
        // Passing other waiters can close a cycle with another wait of this transaction, which is then the victim.
        self.answer_lock_waits();
        seized.map_err(|conflict| self.gave_way(conflict))?;
        let transaction = self.transactions.get_mut(xid).ok_or(Refusal::Unknown)?;
        if let Some(refusal) = transaction.head.state.refusal() {
            return Ok(Err(refusal));
        }
        if !std::mem::replace(&mut transaction.stored, true) {
            self.journal.write(record::put(record::head_key(xid), &transaction.head));
        }
        transaction.lock_values += lock_values.len();
        lock_values.into_iter().for_each(|op| transaction.job = self.journal.write(op));
        Ok(Ok(Reply::Done))
    }

    /// Answers the lock requests that have ended, and rolls back the victims of deadlocks.
    pub(super) fn answer_lock_waits(&mut self) {
        while let Some(Ended { call, owner, end }) = self.locks.take_ended() {
            let answer = match (end, owner) {
                (End::Granted, _) => Ok(Reply::Done),
                (End::TimedOut(LockConflict { table, holder }), _) => {
                    Err(Refusal::LockTimeout { table, holder: self.describe(&holder) })
                }
                (End::Deadlock(LockConflict { table, .. }), Owner::Transaction(xid)) => {
                    if self.transactions.get(&xid).is_some_and(|victim| victim.head.state == State::Active) {
                        self.counts.deadlocks += 1;
                        tracing::info!(%xid, ?table, "victim of a deadlock; rolling back");
                        self.decide(&xid, State::RollingBack { reason: format!("victim of a deadlock on {table}") });
                    }
                    self.answer_about(&xid, call, Err(Refusal::Deadlock { table }));
                    continue;
                }
                (End::GaveWay(conflict) | End::Deadlock(conflict), _) => Err(self.gave_way(conflict)),
                (End::Withdrawn, Owner::Transaction(xid)) => {
                    let refusal = self.transactions.get(&xid).and_then(|found| found.head.state.refusal());
                    self.answer_about(&xid, call, Err(refusal.unwrap_or(Refusal::Unknown)));
                    continue;
                }
                (End::Withdrawn, Owner::Guard(_)) => {
                    Err(Refusal::Invalid { reason: "the plain write released its global locks while it waited".into() })
                }
            };
            self.effects.push(Effect::Answer(call, answer));
        }
    }

    fn gave_way(&self, conflict: LockConflict) -> Refusal {
        Refusal::GaveWay { table: conflict.table, holder: self.describe(&conflict.holder) }
    }

    fn describe(&self, owner: &Owner) -> String {
        let Owner::Transaction(xid) = owner else { return "a plain write".into() };
        let name = self.transactions.get(xid).and_then(|transaction| transaction.head.name.as_ref());
        let name = name.map(|name| format!(" ({name:?})")).unwrap_or_default();
        format!("global transaction {}...{name}", xids::public_part(xid))
    }
}
