//! When a missing undo record blocks a rollback.

use super::*;

const PRIMARY: &str = "primary";

fn no_record(server: &str) -> RollbackOutcome {
    RollbackOutcome::NoRecord { server: server.into() }
}

impl Bench {
    /// A transaction with the branches 1 and 2, which have both committed on [`PRIMARY`].
    fn with_committed_branches(&mut self) -> Xid {
        let xid = self.with_branch(1);
        assert_eq!(self.ask(register(&xid, 2)), Ok(Reply::Done));
        for branch in [BranchId(1), BranchId(2)] {
            self.step(Input::CommittedLocally { xid: xid.clone(), branch, server: PRIMARY.into() });
        }
        self.pass(TICK_MS);
        xid
    }

    /// Sends `request`, and answers the attempts that follow with `outcomes`. Returns the status that this leads to.
    fn attempt(&mut self, request: Request, outcomes: impl IntoIterator<Item = RollbackOutcome>) -> Status {
        let (Request::Rollback(xid) | Request::Retry(xid)) = request.clone() else { panic!("{request:?}") };
        self.send(1, request);
        for outcome in outcomes {
            self.pass(2 * TICK_MS);
            self.effects.retain(|effect| matches!(effect, Effect::RollBackBranch { .. }));
            self.finish_undo(outcome);
        }
        let Ok(Reply::Status(status)) = self.ask(Request::Status(xid)) else { panic!("no status") };
        status
    }
}

#[test]
fn only_a_failover_or_an_attempt_of_unknown_outcome_excuses_a_missing_record() {
    let lost_reply = || RollbackOutcome::Failed { reason: "lost".into() };
    let locked = || RollbackOutcome::Unchanged { reason: "locked".into() };
    for (outcomes, status) in [
        (vec![no_record(PRIMARY)], Status::Blocked),
        (vec![RollbackOutcome::Done, no_record(PRIMARY)], Status::Blocked),
        (vec![locked(), no_record(PRIMARY)], Status::Blocked),
        (vec![lost_reply(), no_record(PRIMARY), RollbackOutcome::Done], Status::RolledBack),
        (vec![lost_reply(), no_record(PRIMARY), no_record(PRIMARY)], Status::Blocked),
        (vec![no_record("successor"), no_record("successor")], Status::RolledBack),
    ] {
        let mut bench = Bench::new();
        let xid = bench.with_committed_branches();
        assert_eq!(bench.attempt(Request::Rollback(xid), outcomes.clone()), status, "{outcomes:?}");
    }
}

#[test]
fn a_branch_that_was_not_seen_to_commit_needs_no_record() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(1);
    assert_eq!(bench.attempt(Request::Rollback(xid), [no_record(PRIMARY)]), Status::RolledBack);
}

#[test]
fn a_restart_keeps_what_is_known_unless_an_attempt_may_have_been_under_way() {
    let mut bench = Bench::new();
    let xid = bench.with_committed_branches();
    let mut bench = bench.crash();
    assert_eq!(bench.attempt(Request::Rollback(xid.clone()), [no_record(PRIMARY)]), Status::Blocked);
    let mut bench = bench.crash();
    assert_eq!(bench.machine.missing_record(&xid).map(|conflict| conflict.branch_id), Some(BranchId(2)));
    assert_eq!(bench.attempt(Request::Retry(xid.clone()), []), Status::RollingBack);
    assert_eq!(bench.crash().attempt(Request::Retry(xid), [no_record(PRIMARY)]), Status::Blocked);

    let mut bench = Bench::new();
    let xid = bench.with_committed_branches();
    assert_eq!(bench.attempt(Request::Rollback(xid.clone()), [RollbackOutcome::Done]), Status::RollingBack);
    assert_eq!(
        bench.crash().attempt(Request::Rollback(xid), [no_record(PRIMARY), RollbackOutcome::Done]),
        Status::RolledBack
    );
}

#[test]
fn a_record_that_a_proxy_has_listed_or_was_blocked_by_is_known_to_have_committed() {
    for listed in [true, false] {
        let mut bench = Bench::new();
        for link in [1, 2] {
            bench.step(Input::Server(LinkId(link), DatabaseId([1; 16]), Some(PRIMARY.into())));
        }
        let xid = bench.with_branch(1);
        let last = if listed {
            bench.ask(Request::Unclaimed(vec![(xid.clone(), BranchId(1))])).unwrap();
            Request::Rollback(xid.clone())
        } else {
            bench.attempt(Request::Rollback(xid.clone()), [RollbackOutcome::Blocked { reason: "dirty".into() }]);
            Request::Retry(xid.clone())
        };
        assert_eq!(bench.attempt(last, [no_record(PRIMARY)]), Status::Blocked);
        assert!(bench.machine.missing_record(&xid).is_some());
    }
}

#[test]
fn a_report_that_comes_as_the_transaction_ends_leaves_nothing_in_the_store() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(1);
    bench.send(1, Request::Rollback(xid.clone()));
    bench.sync();
    bench.step(Input::CommittedLocally { xid, branch: BranchId(1), server: PRIMARY.into() });
    bench.finish_undo(RollbackOutcome::Done);
    bench.pass(TICK_MS);
    assert!(!bench.store.disk().records.keys().any(|key| key.starts_with(record::OPEN)));
}

#[test]
fn an_outdated_proxy_is_the_last_choice_for_a_rollback() {
    for (outdated, current) in [(1, 2), (2, 1)] {
        let mut bench = Bench::new();
        bench.step(Input::Outdated(LinkId(outdated)));
        let xid = bench.with_committed_branches();
        bench.send(1, Request::Rollback(xid));
        bench.sync();
        assert_eq!(bench.finish_undo(RollbackOutcome::Done), (current, 2));
        assert_eq!(bench.finish_undo(RollbackOutcome::Done), (current, 1));
    }
}

#[test]
fn an_outdated_proxy_cannot_end_a_rollback_that_a_missing_record_blocks() {
    let mut bench = Bench::new();
    let xid = bench.with_committed_branches();
    assert_eq!(bench.attempt(Request::Rollback(xid.clone()), [no_record(PRIMARY)]), Status::Blocked);
    bench.step(Input::Outdated(LinkId(1)));
    bench.step(Input::LinkDown(LinkId(2)));
    assert_eq!(bench.attempt(Request::Retry(xid), [RollbackOutcome::Done]), Status::Blocked);
}
