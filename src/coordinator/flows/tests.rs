//! Flows as data, with participants that answer at random.

use proptest::prelude::*;

use super::flow::Task;
use super::*;
use crate::coordinator::calls::CallOutcome;

fn flow(kind: Kind, after: Vec<Vec<usize>>, rules: Rules) -> Flow {
    let step = |(at, after): (usize, _)| Step { id: at.to_string(), after, ..Step::default() };
    let mut flow = Flow::new(Gid::random(), kind, rules, after.into_iter().enumerate().map(step).collect());
    flow.submit(0);
    flow
}

fn tasks(flow: &Flow) -> Vec<Task> {
    flow.tasks().into_iter().map(|(task, _)| task).collect()
}

#[test]
fn pauses_double_to_a_bound_and_a_limit_ends_a_message() {
    let mut endless = flow(Kind::Msg, vec![vec![]], Rules::default());
    let mut pause = |outcome| {
        assert!(!endless.note(Task::Forward(0), outcome, 0));
        endless.tasks()[0].1 / 1000
    };
    assert_eq!([(); 4].map(|()| pause(CallOutcome::Ongoing)), [1; 4]);
    let pauses: Vec<_> = (0..11).map(|_| pause(CallOutcome::Failure)).collect();
    assert_eq!((pauses, pause(CallOutcome::Ongoing)), (vec![1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300], 1));

    let mut bounded = flow(Kind::Msg, vec![vec![]], Rules { retry_limit: Some(2), ..Rules::default() });
    let stages =
        [(); 3].map(|()| (bounded.note(Task::Forward(0), CallOutcome::Unclear("down".into()), 0), bounded.stage));
    assert_eq!(stages, [(true, Stage::Submitted), (true, Stage::Submitted), (true, Stage::Failed)]);
    assert_eq!(bounded.reason.unwrap(), "action 0 was given up after 3 attempts: down");
}

#[test]
fn a_tcc_goes_newest_first_and_past_a_branch_that_does_not_answer() {
    let mut tcc = flow(Kind::Tcc, vec![vec![]; 3], Rules { retry_limit: Some(0), ..Rules::default() });
    assert_eq!(tasks(&tcc), [Task::Forward(2)]);
    tcc.note(Task::Forward(2), CallOutcome::Failure, 0);
    assert_eq!((tcc.stage, tasks(&tcc)), (Stage::Submitted, vec![Task::Forward(1), Task::Forward(2)]));
}

#[test]
fn a_saga_ends_with_every_step_done_or_with_every_step_that_was_called_undone_in_reverse() {
    let shape = prop::collection::vec(prop::collection::vec(0..8usize, 0..3), 1..8);
    let answers = prop::collection::vec((any::<usize>(), 0..8u8), 0..30);
    let checked = proptest::test_runner::TestRunner::deterministic().run(
        &(shape, answers, any::<bool>()),
        |(shape, answers, retry_forward)| {
            let earlier = |(at, after): (usize, Vec<usize>)| after.into_iter().filter(|&other| other < at).collect();
            let after: Vec<Vec<usize>> = shape.into_iter().enumerate().map(earlier).collect();
            let mut saga = flow(Kind::Saga, after.clone(), Rules { retry_forward, ..Rules::default() });
            let mut called = vec![false; after.len()];
            let mut done = vec![false; after.len()];
            let mut undone = vec![false; after.len()];
            let mut answers = answers.into_iter();
            while !saga.stage.is_final() {
                let due = tasks(&saga);
                for &task in &due {
                    match task {
                        Task::Forward(at) => called[at] = true,
                        Task::Backward(at) => prop_assert!(called[at]),
                        Task::CheckBack => unreachable!(),
                    }
                }
                let (pick, answer) = answers.next().unwrap_or((0, 7));
                let outcome = [CallOutcome::Failure, CallOutcome::Ongoing]
                    .get(usize::from(answer))
                    .cloned()
                    .unwrap_or(CallOutcome::Success);
                match due[pick % due.len()] {
                    Task::Forward(at) => {
                        prop_assert!(after[at].iter().all(|&other| done[other]));
                        done[at] = outcome == CallOutcome::Success;
                    }
                    Task::Backward(at) => {
                        prop_assert!(
                            (0..after.len()).all(|later| !after[later].contains(&at) || called[later] == undone[later])
                        );
                        undone[at] = outcome == CallOutcome::Success;
                    }
                    Task::CheckBack => unreachable!(),
                }
                saga.note(due[pick % due.len()], outcome, 0);
            }
            match saga.stage {
                Stage::Succeeded => prop_assert!(!done.contains(&false) && !undone.contains(&true)),
                _ => prop_assert!(!retry_forward && called == undone),
            }
            Ok(())
        },
    );
    checked.unwrap();
}
