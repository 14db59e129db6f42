use super::*;
use crate::coordinator::audit::{Action, Attribution, EntryId};
use crate::types::Receipt;

const CALL: Call = Call { link: LinkId::LOCAL, id: u64::MAX };

fn draft(xid: &Xid, action: Action) -> Box<Filed> {
    let attribution = Attribution { by: "a test".into(), reason: "gone".into() };
    Box::new(Filed::new(EntryId::new(0, Receipt(1)), 0, Some(xid.clone()), action, attribution))
}

impl Bench {
    fn abandon(&mut self, xid: &Xid) {
        self.step(Input::Abandon { call: CALL, xid: xid.clone(), filed: draft(xid, Action::Abandon) });
    }

    /// A decided transaction whose newest branch is in a database that has lost its proxy, and whose oldest is not.
    fn with_a_lost_database(decide: fn(Xid) -> Request) -> (Self, Xid) {
        let mut bench = Self::new();
        bench.pass(GRACE_PERIOD_MS);
        bench.step(Input::Server(LinkId(1), DatabaseId([1; 16]), Some("db".into())));
        let xid = bench.with_branch(1);
        bench.send(3, register(&xid, 2));
        bench.step(Input::LinkDown(LinkId(3)));
        bench.send(1, decide(xid.clone()));
        bench.sync();
        bench.effects.clear();
        (bench, xid)
    }

    /// Crashes after so many writes of the next job. Also says whether that was all of them.
    fn crash_after(mut self, writes: usize) -> (Self, bool) {
        let job = self.machine.take_job().unwrap();
        let whole = writes >= job.ops.len();
        self.store.disk().fail_after = Some(writes);
        self.ledger.run(job).unwrap_err();
        self.store.disk().fail_after = None;
        let mut bench = self.crash();
        bench.sync();
        (bench, whole)
    }

    fn entries(&mut self) -> usize {
        self.ledger.audit(None, None, 10).unwrap().0.len()
    }
}

#[test]
fn abandoning_skips_only_the_lost_database() {
    let (mut bench, xid) = Bench::with_a_lost_database(Request::Rollback);
    bench.abandon(&xid);
    assert_eq!(bench.effects, []);
    bench.sync();
    assert_eq!(bench.finish_undo(RollbackOutcome::Done), (1, 1));
    bench.sync();
    assert_eq!(bench.answer(CALL), Some(status(Status::RolledBack)));
    let summary = bench.ledger.outcome(&xid).unwrap().unwrap();
    assert_eq!(summary.branches.iter().map(|branch| branch.finished).collect::<Vec<_>>(), [true, false]);
    assert_eq!(bench.machine.locks(None).count(), 0);
}

#[test]
fn an_abandoned_commit_finishes_once_the_other_database_is_cleaned_up() {
    let (mut bench, xid) = Bench::with_a_lost_database(Request::Commit);
    bench.abandon(&xid);
    bench.pass(TICK_MS);
    assert_eq!(bench.answer(CALL), Some(status(Status::Committed)));
    let [Effect::CommitBranches { link, work, .. }] = bench.effects[..] else { panic!("{:?}", bench.effects) };
    bench.effects.clear();
    bench.step(Input::BranchesCommitted { link, work, done: vec![true] });
    bench.step(Input::LinkUp(LinkId(4), DatabaseId([2; 16])));
    bench.pass(TICK_MS);
    assert_eq!((bench.machine.summary(&xid), &bench.effects[..]), (None, &[][..]));
}

#[test]
fn a_crash_keeps_both_an_abandonment_and_its_entry_or_neither() {
    for writes in 0.. {
        let (mut bench, xid) = Bench::with_a_lost_database(Request::Rollback);
        bench.abandon(&xid);
        let (mut bench, whole) = bench.crash_after(writes);
        let abandoned = bench.undo().2 == 1;
        assert_eq!(bench.entries(), usize::from(abandoned), "after {writes} writes");
        if whole {
            return assert!(abandoned);
        }
    }
}

#[test]
fn a_crash_keeps_both_a_settlement_and_its_entry_or_neither() {
    for writes in 0.. {
        let mut bench = Bench::new();
        let xid = bench.begin();
        bench.pass(2_000);
        let mut bench = bench.crash();
        bench.step(Input::Restored);
        bench.sync();
        let filed = draft(&xid, Action::Settle);
        bench.step(Input::Settle { call: CALL, xid: xid.clone(), commit: true, against_outcome: false, filed });
        let (mut bench, whole) = bench.crash_after(writes);
        let settled = bench.ask(Request::Status(xid.clone())) == status(Status::Committed);
        assert_eq!(bench.entries(), usize::from(settled), "after {writes} writes");
        assert_eq!(bench.machine.summary(&xid).is_none(), settled);
        if whole {
            return assert!(settled);
        }
    }
}
