use super::*;
use crate::types::Outwait;

fn register_xa(xid: &Xid, branch: u8) -> Request {
    let Request::Register(register) = register(xid, branch) else { unreachable!() };
    Request::Register(Register { record: RecordRef::xa(BranchId(branch.into())), ..register })
}

fn outwait(xid: &Xid, table: Option<&str>) -> Request {
    let tables = table.map(|table| vec![table.into()]);
    Request::Outwait(Outwait { xid: xid.clone(), tables, holding: Holding::Nothing, wait_ms: 1000 })
}

impl Bench {
    /// A transaction whose odd branches are prepared.
    fn mixed(&mut self, branches: u8) -> Xid {
        let xid = self.begin();
        for branch in 1..=branches {
            let request = if branch % 2 == 1 { register_xa(&xid, branch) } else { register(&xid, branch) };
            assert_eq!(self.ask(request), Ok(Reply::Done));
        }
        xid
    }
}

#[test]
fn a_rollback_takes_prepared_branches_first_wherever_a_crash_falls() {
    const ORDER: [u64; 4] = [3, 1, 4, 2];
    for crash_after in 0..4 {
        let mut bench = Bench::new();
        let xid = bench.mixed(4);
        bench.send(1, Request::Rollback(xid.clone()));
        for branch in &ORDER[..crash_after] {
            bench.sync();
            assert_eq!(bench.finish_undo(RollbackOutcome::Done).1, *branch);
        }
        bench.sync();
        let mut bench = bench.crash();
        let mut rest = Vec::new();
        bench.pass(2000);
        while !bench.effects.is_empty() {
            rest.push(bench.finish_undo(RollbackOutcome::Done).1);
            bench.sync();
        }
        // Progress is stored lazily, so a step may be repeated.
        assert!(ORDER.ends_with(&rest) && rest.ends_with(&ORDER[crash_after..]), "{rest:?} after {crash_after}");
        bench.sync();
        assert_eq!(bench.ask(Request::Status(xid)), status(Status::RolledBack));
    }
}

#[test]
fn a_commit_is_answered_once_its_prepared_branches_are_committed() {
    let mut bench = Bench::new();
    let xid = bench.mixed(2);
    let call = bench.send(1, Request::Commit(xid));
    assert_eq!(bench.effects, []);
    bench.sync();
    let Effect::CommitBranches { link, work, branches } = bench.effects.remove(0) else { panic!() };
    assert_eq!(branches.iter().map(|branch| branch.record).collect::<Vec<_>>(), [RecordRef::xa(BranchId(1))]);
    assert_eq!(bench.answer(call), None);
    bench.step(Input::BranchesCommitted { link, work, done: vec![true] });
    assert_eq!(bench.answer(call), Some(status(Status::Committed)));
}

#[test]
fn a_commit_waits_only_so_long_for_a_silent_proxy() {
    let mut bench = Bench::new();
    let xid = bench.mixed(1);
    let call = bench.send(1, Request::Commit(xid));
    bench.sync();
    bench.pass(2900);
    assert_eq!(bench.answer(call), None);
    bench.pass(200);
    assert_eq!(bench.answer(call), Some(status(Status::Committed)));
}

#[test]
fn the_row_of_a_prepared_branch_is_refused_to_its_own_transaction() {
    let mut bench = Bench::new();
    let xid = bench.mixed(2);
    assert_eq!(bench.ask(acquire(&xid, 1, 1000)), Err(Refusal::OwnBranch { table: "shop.t".into() }));
    assert_eq!(bench.ask(acquire(&xid, 2, 1000)), Ok(Reply::Done));
}

#[test]
fn unnamed_rows_wait_for_the_undo_records_of_others_in_their_tables() {
    let mut bench = Bench::new();
    let xid = bench.with_branch(2);
    bench.mixed(1);
    assert_eq!(bench.ask(outwait(&xid, None)), Ok(Reply::Done));
    let holder = bench.with_branch(4);
    assert_eq!(bench.ask(outwait(&xid, Some("shop.other"))), Ok(Reply::Done));
    let calls = [Some("shop.t"), None].map(|table| bench.send(1, outwait(&xid, table)));
    bench.sync();
    assert_eq!(calls.map(|call| bench.answer(call)), [None, None]);
    bench.ask(Request::Commit(holder)).unwrap();
    assert_eq!(calls.map(|call| bench.answer(call)), [Some(Ok(Reply::Done)), Some(Ok(Reply::Done))]);
}
