//! The real machine and ledger in a hostile world, driven by one seed.
//!
//! Messages are lost, repeated and reordered; links break; the coordinator crashes, in the middle of a write too; its
//! clock jumps both ways; proxies finish work long after they were given up on. `promises` checks what comes out.
//!
//! `ROWBACK_TEST_SEED=17 ROWBACK_TEST_ROUNDS=1 cargo test --lib simulation::promises_hold` replays one seed.

mod promises;
mod repair;
mod world;

use std::panic::catch_unwind;

use self::promises::Broken;
use self::world::World;

/// Mistakes that a coordinator or its surroundings could make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    AnswersBeforeTheSync,
    RecoversNoLocks,
    RecoversBranchesOutOfOrder,
    ForgetsAnUnstoredBegin,
    RevivesADeletedOutcome,
    UndoesWithoutALockingRead,
    CleansUpWithoutDeleting,
    ResolvesWithoutAReceipt,
}

fn simulate(seed: u64, fault: Option<Fault>) -> Result<World, Broken> {
    catch_unwind(|| World::new(seed, fault).run()).unwrap_or_else(|_| Err("something panicked".into()))
}

#[test]
fn promises_hold() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let first = setting("ROWBACK_TEST_SEED", 0);
    let rounds = setting("ROWBACK_TEST_ROUNDS", 200);
    let mut seen = std::collections::BTreeSet::new();
    for seed in first..first + rounds {
        match simulate(seed, None) {
            Ok(world) => seen.extend(world.promises.seen),
            Err(broken) => panic!("{broken}\nreplay with ROWBACK_TEST_SEED={seed} ROWBACK_TEST_ROUNDS=1"),
        }
    }
    let wanted = [
        "active",
        "blocked",
        "committed",
        "deadlock",
        "gave way",
        "lock timeout",
        "resolved",
        "rolled_back",
        "rolling_back",
        "stale",
        "unknown",
    ];
    assert!(rounds < 200 || seen.iter().eq(&wanted), "the world is too tame: it saw only {seen:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| simulate(seed, None).unwrap().trace.finalize();
    assert_eq!(trace(3), trace(3));
    assert_ne!(trace(3), trace(4));
}

#[test]
fn planted_faults_are_caught() {
    for (fault, symptom) in [
        (Fault::AnswersBeforeTheSync, "after"),
        (Fault::RecoversNoLocks, "built on"),
        (Fault::RecoversBranchesOutOfOrder, "under a later write"),
        (Fault::ForgetsAnUnstoredBegin, "unknown too soon"),
        (Fault::RevivesADeletedOutcome, "after"),
        (Fault::UndoesWithoutALockingRead, "rolled back"),
        (Fault::CleansUpWithoutDeleting, "undo records are left"),
        (Fault::ResolvesWithoutAReceipt, "the audit"),
    ] {
        let caught = (0..300).any(|seed| simulate(seed, Some(fault)).is_err_and(|broken| broken.contains(symptom)));
        assert!(caught, "{fault:?} went unnoticed");
    }
}
