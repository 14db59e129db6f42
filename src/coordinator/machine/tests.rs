mod local_commits;
mod repair;
mod xa;

use super::*;
use crate::coordinator::ledger::Ledger;
use crate::coordinator::record::Identity;
use crate::coordinator::store::Memory;
use crate::types::{Acquire, BranchId, CoordinatorId, Holding, Lock, LockKey, RecordRef, Refusal, Register};

const START_MS: u64 = 1_800_000_000_000;
/// Links 1 and 2 serve one database, and link 3 another.
const LINKS: [(u64, u8); 3] = [(1, 1), (2, 1), (3, 2)];

/// A machine whose store syncs only when told to.
struct Bench {
    machine: Machine,
    ledger: Ledger,
    store: Memory,
    now_ms: u64,
    calls: u64,
    effects: Vec<Effect>,
}

fn lock(key: u8) -> Lock {
    Lock { key: LockKey([key; 16]), shared: false, table: "shop.t".into(), label: format!("id={key}").into() }
}

fn acquire(xid: &Xid, key: u8, wait_ms: u64) -> Request {
    let owner = Owner::Transaction(xid.clone());
    Request::Acquire(Acquire { owner, locks: vec![lock(key)], holding: Holding::OtherRows, wait_ms })
}

fn register(xid: &Xid, branch: u8) -> Request {
    let record = RecordRef { branch: BranchId(branch.into()), parts: 1, digest: [0; 16] };
    Request::Register(Register {
        xid: xid.clone(),
        record,
        why: Default::default(),
        tables: vec!["shop.t".into()],
        locks: vec![lock(branch)],
    })
}

fn status(status: Status) -> Answer {
    Ok(Reply::Status(status))
}

impl Bench {
    fn new() -> Self {
        Self::on(Memory::default(), START_MS)
    }

    fn on(store: Memory, now_ms: u64) -> Self {
        let fresh = Identity { id: CoordinatorId([1; 16]), secret: [2; 32] };
        let (ledger, recovered) = Ledger::open(Box::new(store.clone()), fresh).unwrap();
        let machine = Machine::recover(recovered, now_ms, rand::random()).unwrap();
        let mut bench = Self { machine, ledger, store, now_ms, calls: 0, effects: Vec::new() };
        LINKS.iter().for_each(|&(link, database)| bench.step(Input::LinkUp(LinkId(link), DatabaseId([database; 16]))));
        bench
    }

    fn crash(self) -> Self {
        Self::on(self.store, self.now_ms)
    }

    fn step(&mut self, input: Input) {
        self.machine.step(self.now_ms, input);
        self.effects.extend(self.machine.take_effects());
    }

    fn sync(&mut self) {
        while let Some(job) = self.machine.take_job() {
            let done = self.ledger.run(job).unwrap();
            self.step(Input::JobDone(done));
        }
    }

    fn pass(&mut self, ms: u64) {
        for _ in 0..ms / TICK_MS {
            self.now_ms += TICK_MS;
            self.step(Input::Tick);
            self.sync();
        }
    }

    fn send(&mut self, link: u64, request: Request) -> Call {
        self.calls += 1;
        let call = Call { link: LinkId(link), id: self.calls };
        self.step(Input::Request(call, request));
        call
    }

    fn answer(&mut self, call: Call) -> Option<Answer> {
        match self.effects.extract_if(.., |effect| matches!(effect, Effect::Answer(to, _) if *to == call)).next() {
            Some(Effect::Answer(_, answer)) => Some(answer),
            _ => None,
        }
    }

    fn ask(&mut self, request: Request) -> Answer {
        let call = self.send(1, request);
        self.sync();
        self.answer(call).expect("an answer")
    }

    fn begin(&mut self) -> Xid {
        let Ok(Reply::Begun(xid)) = self.ask(Request::Begin { timeout_ms: None, name: Some("pay".into()) }) else {
            panic!()
        };
        xid
    }

    /// A transaction with one branch, which locks the key of its own number.
    fn with_branch(&mut self, branch: u8) -> Xid {
        let xid = self.begin();
        assert_eq!(self.ask(register(&xid, branch)), Ok(Reply::Done));
        xid
    }

    /// Takes the only effect, which must be an undo, as `(link, work, branch)`.
    fn undo(&mut self) -> (LinkId, u64, u64) {
        match &std::mem::take(&mut self.effects)[..] {
            [Effect::RollBackBranch { link, work, branch }] => (*link, *work, branch.record.branch.0),
            effects => panic!("{effects:?}"),
        }
    }

    fn finish_undo(&mut self, undone: RollbackOutcome) -> (u64, u64) {
        let (link, work, branch) = self.undo();
        self.step(Input::BranchRolledBack { link, work, undone });
        (link.0, branch)
    }
}

#[test]
fn nothing_shows_a_commit_before_it_is_durable() {
    let mut bench = Bench::new();
    let first = bench.with_branch(1);
    let second = bench.begin();
    let waiter = bench.send(1, acquire(&second, 1, 1000));
    let requests = [Request::Commit, Request::Status, Request::Rollback];
    let calls = requests.map(|request| bench.send(1, request(first.clone())));
    bench.step(Input::Tick);
    assert_eq!(bench.effects, []);
    bench.sync();
    let answers = calls.map(|call| bench.answer(call).unwrap());
    assert_eq!(answers, [status(Status::Committed), status(Status::Committed), Err(Refusal::Committed)]);
    assert_eq!(bench.answer(waiter), Some(Ok(Reply::Done)));
}

#[test]
fn begins_need_no_sync_and_decisions_share_one() {
    let mut bench = Bench::new();
    bench.begin();
    let before = bench.store.disk().syncs;
    let xids: Vec<Xid> = (0..50).map(|_| bench.begin()).collect();
    assert_eq!(bench.store.disk().syncs, before);
    xids.into_iter().for_each(|xid| _ = bench.send(1, Request::Commit(xid)));
    bench.sync();
    assert_eq!((bench.effects.len(), bench.store.disk().syncs), (50, before + 1));
}

#[test]
fn a_begin_that_was_never_stored_survives_a_crash_with_its_deadline() {
    let mut bench = Bench::new();
    let kept = bench.begin();
    let late = bench.begin();
    let mut bench = bench.crash();
    assert_eq!(bench.ask(Request::Commit(kept)), status(Status::Committed));
    bench.pass(60_000);
    assert_eq!(
        bench.ask(Request::Commit(late)),
        Err(Refusal::RolledBack { reason: "timed out after 60000 ms".into() })
    );
}

#[test]
fn a_store_from_a_backup_does_not_guess_at_later_transactions() {
    let mut bench = Bench::new();
    bench.begin();
    let backup = Memory::default();
    backup.disk().records = bench.store.disk().records.clone();
    bench.pass(6000);
    let xid = bench.with_branch(1);
    let mut restored = Bench::on(backup, bench.now_ms + 1);
    restored.begin();
    assert_eq!(restored.ask(Request::Rollback(xid)), Err(Refusal::Unknown));
}

#[test]
fn an_outcome_is_kept_for_its_time_and_then_unknown_rather_than_active() {
    let mut bench = Bench::new();
    let xid = bench.begin();
    bench.pass(500);
    bench.ask(Request::Commit(xid.clone())).unwrap();
    bench.ledger.sweep(START_MS + 500).unwrap();
    assert_eq!(bench.ask(Request::Status(xid.clone())), status(Status::Committed));
    bench.ledger.sweep(START_MS + 501).unwrap();
    assert_eq!(bench.crash().ask(Request::Status(xid)), status(Status::Unknown));
}

#[test]
fn a_damaged_outcome_is_reported_for_its_own_xid_and_swept_like_any_other() {
    let mut bench = Bench::new();
    let xid = bench.begin();
    bench.ask(Request::Commit(xid.clone())).unwrap();
    bench.store.disk().records.get_mut(&record::ended_key(&xid)).unwrap()[9] ^= 1;
    let answer = bench.ask(Request::Rollback(xid.clone()));
    assert!(matches!(answer, Err(Refusal::NoAnswer { reason }) if reason.contains("checksum")));
    bench.ledger.sweep(START_MS + 1).unwrap();
    assert_eq!(bench.ask(Request::Status(xid)), status(Status::Unknown));
}

#[test]
fn a_commit_after_the_deadline_loses_even_without_a_tick_and_waiters_hear_of_it() {
    let mut bench = Bench::new();
    bench.with_branch(1);
    let xid = bench.begin();
    let waiter = bench.send(1, acquire(&xid, 1, 99_000));
    bench.now_ms += 60_000;
    let refusal = bench.ask(Request::Commit(xid));
    assert!(matches!(refusal, Err(Refusal::RolledBack { .. })));
    assert_eq!(bench.answer(waiter), Some(refusal));
}

#[test]
fn a_clock_that_jumps_back_delays_no_timeout() {
    let mut bench = Bench::new();
    let xid = bench.begin();
    bench.now_ms -= 86_400_000;
    bench.pass(60_050);
    assert_eq!(bench.ask(Request::Status(xid)), status(Status::RolledBack));
}

#[test]
fn a_rollback_goes_newest_first_one_at_a_time_and_frees_locks_last() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(9);
    let other = bench.begin();
    let registered = bench.send(3, register(&xid, 2));
    bench.ask(register(&xid, 5)).unwrap();
    bench.ask(register(&xid, 9)).unwrap();
    bench.answer(registered).unwrap().unwrap();
    let waiter = bench.send(1, acquire(&other, 5, 9000));
    let caller = bench.send(1, Request::Rollback(xid.clone()));
    assert_eq!(bench.effects, []);
    assert!(matches!(bench.ask(register(&xid, 7)), Err(Refusal::RolledBack { .. })));
    assert_eq!([(); 3].map(|()| bench.finish_undo(RollbackOutcome::Done)), [(1, 5), (3, 2), (2, 9)]);
    assert_eq!(bench.effects, []);
    bench.sync();
    assert_eq!([bench.answer(caller), bench.answer(waiter)], [Some(status(Status::RolledBack)), Some(Ok(Reply::Done))]);
}

#[test]
fn a_failing_undo_backs_off_changes_proxy_and_delays_no_other() {
    let mut bench = Bench::new();
    let stuck = bench.with_branch(1);
    let other = bench.with_branch(2);
    let caller = bench.send(1, Request::Rollback(stuck.clone()));
    bench.sync();
    for (link, pause_ms) in [(1, 50), (2, 100), (1, 200), (2, 400), (1, 800)] {
        assert_eq!(bench.finish_undo(RollbackOutcome::Failed { reason: "down".into() }), (link, 1));
        bench.pass(pause_ms - 50);
        assert_eq!(bench.effects, []);
        bench.pass(50);
    }
    bench.finish_undo(RollbackOutcome::Failed { reason: "down".into() });
    bench.send(1, Request::Rollback(other));
    bench.sync();
    assert_eq!(bench.undo().2, 2);
    bench.pass(1450);
    assert_eq!(bench.answer(caller), Some(status(Status::RollingBack)));
    assert_eq!(bench.machine.summary(&stuck).unwrap().problem(), Some("attempt 6 failed: down"));
}

#[test]
fn a_caller_waits_briefly_without_a_proxy_and_long_for_a_slow_undo() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(1);
    [1, 2].into_iter().for_each(|link| bench.step(Input::LinkDown(LinkId(link))));
    for wait_ms in [3_000, 30_000] {
        let caller = bench.send(3, Request::Rollback(xid.clone()));
        bench.pass(wait_ms - 50);
        assert_eq!(bench.answer(caller), None);
        bench.pass(50);
        assert_eq!(bench.answer(caller), Some(status(Status::RollingBack)));
        bench.step(Input::LinkUp(LinkId(wait_ms), DatabaseId([1; 16])));
    }
    assert_eq!(bench.undo().0, LinkId(3_000));
    bench.pass(30_050);
    assert_eq!(bench.undo().0, LinkId(30_000));
}

#[test]
fn an_undo_that_runs_for_a_second_makes_waiters_with_row_locks_give_way() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(1);
    let other = bench.begin();
    let waiter = bench.send(1, acquire(&other, 1, 9000));
    bench.send(1, Request::Rollback(xid.clone()));
    bench.sync();
    bench.pass(950);
    assert_eq!(bench.answer(waiter), None);
    bench.pass(50);
    let holder = format!("global transaction {}... (\"pay\")", &xid.as_str()[..26]);
    assert_eq!(bench.answer(waiter), Some(Err(Refusal::GaveWay { table: "shop.t".into(), holder })));
}

#[test]
fn a_blocked_rollback_keeps_its_locks_through_a_crash_until_it_is_retried() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(1);
    let other = bench.begin();
    bench.ask(register(&xid, 2)).unwrap();
    let caller = bench.send(1, Request::Rollback(xid.clone()));
    bench.sync();
    bench.finish_undo(RollbackOutcome::Done);
    bench.finish_undo(RollbackOutcome::Blocked { reason: "dirty".into() });
    bench.sync();
    let blocked = Err(Refusal::Blocked { reason: "dirty".into() });
    assert_eq!(bench.answer(caller).as_ref(), Some(&blocked));

    let mut bench = bench.crash();
    assert_eq!(bench.ask(Request::Rollback(xid.clone())), blocked);
    assert!(matches!(bench.ask(acquire(&other, 2, 0)), Err(Refusal::LockTimeout { .. })));
    let caller = bench.send(1, Request::Retry(xid));
    bench.sync();
    assert_eq!(bench.finish_undo(RollbackOutcome::Done).1, 1);
    bench.sync();
    assert_eq!(bench.answer(caller), Some(status(Status::RolledBack)));
}

#[test]
fn a_deadlock_rolls_back_its_victim_and_then_serves_the_other() {
    let mut bench = Bench::new();
    let first = bench.with_branch(1);
    let second = bench.with_branch(2);
    let waiter = bench.send(1, acquire(&first, 2, 9000));
    assert_eq!(bench.ask(acquire(&second, 1, 9000)), Err(Refusal::Deadlock { table: "shop.t".into() }));
    assert_eq!(bench.finish_undo(RollbackOutcome::Done).1, 2);
    bench.sync();
    assert_eq!(bench.answer(waiter), Some(Ok(Reply::Done)));
}

#[test]
fn clean_up_is_batched_repeated_where_it_fails_and_resumed_after_a_crash() {
    let mut bench = Bench::new();
    for branch in 1..=3 {
        let xid = bench.with_branch(branch);
        bench.ask(Request::Commit(xid)).unwrap();
    }
    let mut bench = bench.crash();
    for done in [vec![true, false, true], vec![true]] {
        bench.pass(300);
        let [Effect::CommitBranches { link, work, branches }] = &std::mem::take(&mut bench.effects)[..] else {
            panic!()
        };
        assert_eq!(branches.len(), done.len());
        bench.step(Input::BranchesCommitted { link: *link, work: *work, done });
    }
    bench.pass(50);
    assert_eq!(bench.crash().machine.list(&Default::default(), None).count(), 0);
}

#[test]
fn begins_are_refused_while_too_many_transactions_are_unfinished() {
    let mut bench = Bench::new();
    let xid = bench.begin();
    let birth = bench.machine.transactions[&xid].birth;
    let head = bench.machine.transactions[&xid].head.clone();
    let others =
        (1..200_000).map(|number| (number.to_string().parse().unwrap(), Transaction::new(birth, head.clone())));
    bench.machine.transactions.extend(others);
    let refused = bench.ask(Request::Begin { timeout_ms: None, name: None });
    assert!(matches!(refused, Err(Refusal::Unreachable { reason }) if reason.contains("200000")));
    bench.ask(Request::Commit(xid)).unwrap();
    bench.begin();
}

#[test]
fn a_guard_loses_its_locks_with_its_link() {
    let mut bench = Bench::new();
    let guard = Acquire { owner: Owner::Guard(7), locks: vec![lock(1)], holding: Holding::Nothing, wait_ms: 0 };
    bench.ask(Request::Acquire(guard)).unwrap();
    let xid = bench.begin();
    let table = "shop.t".into();
    let holder = "a plain write".into();
    assert_eq!(bench.ask(register(&xid, 1)), Err(Refusal::GaveWay { table, holder }));
    let waiter = bench.send(2, acquire(&xid, 1, 9000));
    bench.step(Input::LinkDown(LinkId(1)));
    assert_eq!(bench.answer(waiter), Some(Ok(Reply::Done)));
}

#[test]
fn a_branch_with_many_locks_gets_them_all_back_and_a_gap_in_them_is_noticed() {
    let mut bench = Bench::new();
    let xid = bench.begin();
    let Request::Register(mut big) = register(&xid, 1) else { panic!() };
    big.locks = (0..2500u128).map(|number| Lock { key: LockKey(number.to_le_bytes()), ..lock(1) }).collect();
    bench.ask(Request::Register(big)).unwrap();
    let bench = bench.crash();
    assert_eq!(bench.machine.locks(None).count(), 2500);
    bench.store.disk().records.remove(&record::part_key(&xid, record::LOCKS, 1)).unwrap();
    let fresh = Identity { id: CoordinatorId([0; 16]), secret: [0; 32] };
    assert!(matches!(Ledger::open(Box::new(bench.store), fresh), Err(StoreError::Damaged(_))));
}
