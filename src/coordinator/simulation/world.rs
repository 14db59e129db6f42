//! Applications, proxies, a network, a disk and a clock, each of which takes a step when the dice say so.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Fault;
use super::promises::{Broken, DATABASES, Promises, ROWS};
use crate::coordinator::ledger::{Found, Job, JobDone, Ledger};
use crate::coordinator::machine::{Effect, Input, Machine};
use crate::coordinator::record::{self, Filter, Identity};
use crate::coordinator::store::Memory;
use crate::coordinator::{Call, LinkId};
use crate::rpc::*;
use crate::types::*;
use crate::types::{BranchId, CoordinatorId, DatabaseId, LockKey, Xid};

const STEPS: usize = 2000;
const KEEP_OUTCOMES_MS: u64 = 4000;
/// Proxy N serves database N modulo `DATABASES`.
const PROXIES: usize = 2 * DATABASES;
const BLOCKED: Filter = Filter { status: Some(Status::Blocked), text: String::new() };

#[derive(Clone)]
enum Message {
    Ask(Call),
    BranchRolledBack(LinkId, u64, RollbackOutcome),
    BranchesCommitted(LinkId, u64, Vec<bool>),
    /// Work that has reached a proxy is done even if its link has broken since.
    ToProxy(Effect),
}

enum Disk {
    Idle,
    Writing(Job),
    Written(JobDone),
}

pub struct World {
    random: StdRng,
    fault: Option<Fault>,
    clock_ms: u64,
    store: Memory,
    machine: Machine,
    ledger: Ledger,
    disk: Disk,
    links: [LinkId; PROXIES],
    /// The last log position that each proxy has heard. No crash may make one look like a sign of a restored store.
    positions: [LogPosition; PROXIES],
    counter: u64,
    network: Vec<Message>,
    calls: BTreeMap<Call, (Option<Xid>, Request)>,
    xids: Vec<Xid>,
    pub promises: Promises,
    /// A digest of every effect.
    pub trace: blake3::Hasher,
}

fn lock(row: usize) -> Vec<Lock> {
    vec![Lock { key: LockKey([row as u8; 16]), shared: false, table: "t".into(), label: "".into() }]
}

fn boot(store: &Memory, clock_ms: u64, serial: u32, fault: Option<Fault>) -> Result<(Machine, Ledger), Broken> {
    let fresh = Identity { id: CoordinatorId([1; 16]), secret: [2; 32] };
    let (ledger, mut recovered) = Ledger::open(Box::new(store.clone()), fresh).map_err(|error| error.to_string())?;
    match fault {
        Some(Fault::RecoversNoLocks) => recovered.open.iter_mut().for_each(|open| open.locks.fill(Vec::new())),
        Some(Fault::RecoversBranchesOutOfOrder) => recovered.open.iter_mut().for_each(|open| open.branches.reverse()),
        Some(Fault::ForgetsAnUnstoredBegin) => recovered.periods.clear(),
        _ => {}
    }
    Ok((Machine::recover(recovered, clock_ms, serial).map_err(|error| error.to_string())?, ledger))
}

impl World {
    pub fn new(seed: u64, fault: Option<Fault>) -> Self {
        let store = Memory::default();
        let clock_ms = 1_800_000_000_000;
        let (machine, ledger) = boot(&store, clock_ms, 0, fault).unwrap();
        Self {
            random: StdRng::seed_from_u64(seed),
            fault,
            clock_ms,
            store,
            machine,
            ledger,
            disk: Disk::Idle,
            links: [LinkId(u64::MAX); PROXIES],
            positions: Default::default(),
            counter: 0,
            network: Vec::new(),
            calls: BTreeMap::new(),
            xids: Vec::new(),
            promises: Promises::default(),
            trace: blake3::Hasher::new(),
        }
    }

    pub fn run(mut self) -> Result<Self, Broken> {
        (0..PROXIES).try_for_each(|proxy| self.relink(proxy))?;
        for _ in 0..STEPS {
            let row = self.below(ROWS);
            let proxy = self.below(PROXIES);
            match self.below(1000) {
                0..4 => self.crash()?,
                4..8 => self.relink(proxy)?,
                8..10 => self.clock_ms = self.clock_ms - 20_000 + self.below(50_000) as u64,
                10..15 => self.sweep()?,
                15..25 => self.promises.rows[row].dirty = (self.below(2) == 0).then(|| self.number()),
                // The application gives up on its local transaction.
                25..40 => self.promises.rows[row].locked_by = None,
                40..100 => self.tick(100)?,
                100..120 => self.resolve()?,
                120..270 => self.act(row, proxy)?,
                270..470 => self.turn_disk()?,
                _ => self.deliver(true)?,
            }
        }
        self.calm_down()?;
        self.promises.at_rest()?;
        self.promises.audit_is_true(&self.store)?;
        Ok(self)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random.random_range(0..bound)
    }

    fn number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn step(&mut self, input: Input) -> Result<(), Broken> {
        self.machine.step(self.clock_ms, input);
        for effect in self.machine.take_effects() {
            self.trace.update(format!("{effect:?}").as_bytes());
            match &effect {
                Effect::Answer(call, answer) => {
                    if let Some((Some(xid), request)) = self.calls.get(call) {
                        self.promises.hear(xid, request, answer)?;
                    }
                }
                Effect::RollBackBranch { branch, .. } => self.promises.observe(&branch.xid, Status::RollingBack)?,
                Effect::CommitBranches { branches, .. } => {
                    branches.iter().try_for_each(|branch| self.promises.observe(&branch.xid, Status::Committed))?;
                }
                Effect::Repair { request, .. } => {
                    self.promises.observe(&request.branches[0].xid, Status::RollingBack)?
                }
                Effect::Modes(_) | Effect::Tables(_) => {}
            }
            self.network.push(Message::ToProxy(effect));
        }
        Ok(())
    }

    fn tick(&mut self, up_to_ms: usize) -> Result<(), Broken> {
        self.clock_ms += self.below(up_to_ms) as u64;
        self.step(Input::Tick)
    }

    fn ask(&mut self, proxy: usize, xid: Option<Xid>, request: Request) {
        self.positions[proxy] = self.machine.log_position();
        let call = Call { link: self.links[proxy], id: self.number() };
        self.calls.insert(call, (xid, request));
        self.network.push(Message::Ask(call));
    }

    /// An application does something, mostly with a recent transaction.
    fn act(&mut self, row: usize, proxy: usize) -> Result<(), Broken> {
        let reach = if self.below(8) == 0 { self.xids.len() } else { 3 };
        let back = self.below(reach.max(1));
        let Some(xid) = self.xids.iter().rev().nth(back).cloned().filter(|_| self.random.random_ratio(9, 10)) else {
            let timeout_ms = Some([300, 3000, 60_000][self.below(3)]);
            self.ask(proxy, None, Request::Begin { timeout_ms, name: None });
            return Ok(());
        };
        let owner = Owner::Transaction(xid.clone());
        let request = match self.below(30) {
            0..2 => Request::Commit(xid.clone()),
            2..4 => Request::Rollback(xid.clone()),
            4..6 => Request::Retry(xid.clone()),
            6..9 => Request::Status(xid.clone()),
            9 => return self.step(Input::Stalled(owner)),
            10..17 => {
                let holding = [Holding::Nothing, Holding::OtherRows, Holding::TheseRows][self.below(3)];
                Request::Acquire(Acquire { owner, locks: lock(row), holding, wait_ms: [0, 200, 5000][self.below(3)] })
            }
            _ if self.promises.rows[row].locked_by.is_some() => return Ok(()),
            _ => {
                let record = RecordRef { branch: BranchId(self.number()), parts: 1, digest: [0; 16] };
                self.promises.rows[row].locked_by = Some((xid.clone(), record.branch));
                let register = Register {
                    xid: xid.clone(),
                    record,
                    why: Default::default(),
                    tables: Vec::new(),
                    locks: lock(row),
                };
                self.ask(proxy - proxy % DATABASES + row % DATABASES, Some(xid), Request::Register(register));
                return Ok(());
            }
        };
        self.ask(proxy, Some(xid), request);
        Ok(())
    }

    /// An operator forces a blocked rollback, going by the row as it is now.
    fn resolve(&mut self) -> Result<(), Broken> {
        let Some(xid) = self.machine.list(&BLOCKED, None).next().map(|blocked| blocked.xid) else { return Ok(()) };
        let call = Call { link: LinkId::LOCAL, id: self.number() };
        let Ok((_, request)) = self.machine.blocked_repair_request(&xid) else { return Ok(()) };
        self.step(self.promises.resolution(call, &request))
    }

    fn deliver(&mut self, hostile: bool) -> Result<(), Broken> {
        if self.network.is_empty() {
            return Ok(());
        }
        let index = self.below(self.network.len());
        let message = match self.below(40) {
            0 if hostile => {
                self.network.swap_remove(index);
                return Ok(());
            }
            1 | 2 if hostile => self.network[index].clone(),
            _ => self.network.swap_remove(index),
        };
        match message {
            Message::Ask(call) if !self.links.contains(&call.link) => Ok(()),
            Message::Ask(call) => self.step(Input::Request(call, self.calls[&call].1.clone())),
            Message::BranchRolledBack(link, work, undone) => self.step(Input::BranchRolledBack { link, work, undone }),
            Message::BranchesCommitted(link, work, done) => self.step(Input::BranchesCommitted { link, work, done }),
            Message::ToProxy(effect) => self.reach_proxy(effect),
        }
    }

    fn reach_proxy(&mut self, effect: Effect) -> Result<(), Broken> {
        match effect {
            Effect::Answer(_, Ok(Reply::Begun(xid))) => self.xids.push(xid),
            Effect::Answer(call, answer) => {
                if let Some((_, Request::Register(Register { xid, record, locks, .. }))) = self.calls.get(&call) {
                    let row = usize::from(locks[0].key.0[0]);
                    let write = (xid.clone(), record.branch);
                    match answer {
                        _ if !self.promises.is_open(&write) => {}
                        Ok(_) => self.promises.land(row)?,
                        Err(_) => self.promises.rows[row].locked_by = None,
                    }
                }
            }
            Effect::RollBackBranch { link, work, branch } => {
                let write = (branch.xid, branch.record.branch);
                let waits = self.promises.is_open(&write) && self.fault != Some(Fault::UndoesWithoutALockingRead);
                let undone = if waits {
                    RollbackOutcome::Failed { reason: "open".into() }
                } else {
                    self.promises.undo(&write)?
                };
                self.network.push(Message::BranchRolledBack(link, work, undone));
            }
            Effect::CommitBranches { link, work, branches } => {
                let mut done = Vec::new();
                for write in branches.into_iter().map(|branch| (branch.xid, branch.record.branch)) {
                    done.push(!self.promises.is_open(&write));
                    if self.fault != Some(Fault::CleansUpWithoutDeleting) {
                        self.promises.commit_branch(&write);
                    }
                }
                self.network.push(Message::BranchesCommitted(link, work, done));
            }
            Effect::Repair { link, work, mut request } => {
                if self.fault == Some(Fault::ResolvesWithoutAReceipt) {
                    request.receipts.extend(request.resolution.iter().map(|resolution| resolution.receipt));
                }
                let undone = self.promises.repair(&request, &self.store)?;
                self.network.push(Message::BranchRolledBack(link, work, undone));
            }
            Effect::Modes(_) | Effect::Tables(_) => {}
        }
        Ok(())
    }

    fn turn_disk(&mut self) -> Result<(), Broken> {
        match std::mem::replace(&mut self.disk, Disk::Idle) {
            Disk::Idle => {
                let Some(job) = self.machine.take_job() else { return Ok(()) };
                if self.fault == Some(Fault::AnswersBeforeTheSync) {
                    self.step(Input::JobDone(JobDone { number: job.number, found: Vec::new() }))?;
                }
                self.disk = Disk::Writing(job);
            }
            Disk::Writing(job) => self.disk = Disk::Written(self.ledger.run(job).map_err(|error| error.to_string())?),
            Disk::Written(mut done) => {
                for (_, found) in &mut done.found {
                    if matches!(found, Found::TooOld) && self.fault == Some(Fault::RevivesADeletedOutcome) {
                        *found = Found::Nothing;
                    }
                }
                self.step(Input::JobDone(done))?;
            }
        }
        Ok(())
    }

    fn sweep(&mut self) -> Result<(), Broken> {
        let before_ms = self.machine.now_ms() - KEEP_OUTCOMES_MS;
        self.promises.swept_ms = self.promises.swept_ms.max(before_ms);
        self.store.disk().fail_after = (self.below(5) == 0).then(|| self.below(4));
        let swept = self.ledger.sweep(before_ms);
        self.store.disk().fail_after = None;
        swept.map(drop).or_else(|_| self.crash())
    }

    fn relink(&mut self, proxy: usize) -> Result<(), Broken> {
        self.step(Input::LinkDown(self.links[proxy]))?;
        self.links[proxy] = LinkId(self.number());
        self.step(Input::PositionSeen(self.positions[proxy]))?;
        self.step(Input::LinkUp(self.links[proxy], DatabaseId([(proxy % DATABASES) as u8; 16])))
    }

    /// Keeps some of the write under way, and nothing else that was not synced.
    fn crash(&mut self) -> Result<(), Broken> {
        if let Disk::Writing(job) = std::mem::replace(&mut self.disk, Disk::Idle) {
            self.store.disk().fail_after = Some(self.below(job.ops.len() + 1));
            self.ledger.run(job).ok();
            self.store.disk().fail_after = None;
        }
        (self.machine, self.ledger) = boot(&self.store, self.clock_ms, self.random.random(), self.fault)?;
        (0..PROXIES).try_for_each(|proxy| self.relink(proxy))
    }

    /// With no more faults, and an operator who repairs rows and retries, everything must finish.
    fn calm_down(&mut self) -> Result<(), Broken> {
        for row in &mut self.promises.rows {
            row.dirty = None;
            row.locked_by = None;
        }
        for _ in 0..1000 {
            for blocked in self.machine.list(&BLOCKED, None).collect::<Vec<_>>() {
                self.ask(0, Some(blocked.xid.clone()), Request::Retry(blocked.xid));
            }
            self.tick(20_000)?;
            while !self.network.is_empty() || self.machine.has_job() || !matches!(self.disk, Disk::Idle) {
                self.deliver(false)?;
                self.turn_disk()?;
            }
            if self.machine.list(&Filter::default(), None).next().is_none() {
                let stored = self.store.disk().records.keys().any(|key| key.starts_with(record::OPEN));
                let tidy = !stored && self.machine.locks(None).next().is_none();
                return tidy.then_some(()).ok_or("records or locks are left".into());
            }
        }
        Err("some transactions never finish".into())
    }
}
