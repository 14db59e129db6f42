//! Generated schemas, data and statements, held to two rules:
//!
//! 1. A rollback restores every byte.
//! 2. The replies, and the data after a commit, are those of a twin schema that has no proxy.
//!
//! A statement may be refused instead, which must be rare and change nothing: the twin skips it.
//!
//! Each round has a seed of its own. `ROWBACK_TEST_SEED` is the first and `ROWBACK_TEST_ROUNDS` is how many to run.

mod case;
mod random;
pub mod reply;
mod schema;
mod statement;
mod trial;
mod types;
mod xa;

use std::convert::identity;
use std::ops::Range;

use case::Case;
use trial::{Bench, Decision, Subject, Tally};

use crate::support::{Schemas, Server, Stack};

/// More reports than this are mostly the same fault again.
const MAX_REPORTS: usize = 5;

fn seeds(default_rounds: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let first = number("ROWBACK_TEST_SEED").unwrap_or(0);
    first..first + number("ROWBACK_TEST_ROUNDS").unwrap_or(default_rounds)
}

/// Runs the rounds, and fails with a minimal script for each seed that breaks a rule.
async fn hold_to_the_rules(
    bench: &Bench<'_>,
    seeds: Range<u64>,
    decisions: &[Decision],
    adapt: fn(Case) -> Case,
) -> Tally {
    let mut tally = Tally::default();
    let mut failed = Vec::new();
    for seed in seeds {
        let case = adapt(Case::generate(seed, bench.dialect));
        for &decision in decisions {
            if let Err(breach) = bench.run(&case, decision, &mut tally).await {
                let (case, breach) = bench.shrink(case, decision, breach).await;
                eprintln!(
                    "\n==== ROWBACK_TEST_SEED={seed} ROWBACK_TEST_ROUNDS=1 ====\n{case}-- {decision:?}\n{breach}"
                );
                failed.push(seed);
                break;
            }
        }
        if failed.len() == MAX_REPORTS {
            break;
        }
    }
    eprintln!("{tally}");
    assert!(failed.is_empty(), "these seeds break a rule: {failed:?}");
    tally
}

#[tokio::test]
async fn rollback_restores_every_byte_and_commit_matches_the_bare_database() {
    let stack = Stack::start().await;
    let bench = Bench::new(Subject::Proxy(&stack)).await;
    let tally = hold_to_the_rules(&bench, seeds(60), &[Decision::Rollback, Decision::Commit], identity).await;
    // The allowance is for a replay of a single seed.
    assert!(tally.refused() <= 10 + tally.writes / 20, "too many writes were refused");
    stack.settle().await;
}

/// Otherwise a failure could be the generator's: a statement whose outcome the database leaves open.
#[tokio::test]
async fn two_bare_schemas_agree_and_most_writes_do_something() {
    let schemas = Schemas::create(Server::shared()).await;
    let bench = Bench::new(Subject::Bare(&schemas)).await;
    let tally = hold_to_the_rules(&bench, seeds(10), &[Decision::Commit], identity).await;
    assert!(tally.effective + 10 >= tally.writes / 2, "too few writes changed a row");
    assert!(!tally.errors.contains_key(&1064), "a generated statement has a syntax error");
}

#[tokio::test]
async fn a_rollback_that_undoes_nothing_is_caught_and_shrunk_to_one_statement() {
    let schemas = Schemas::create(Server::shared()).await;
    let bench = Bench::new(Subject::Bare(&schemas)).await;
    let case = Case::of(
        &["CREATE TABLE $t (id INT PRIMARY KEY, f FLOAT)", "INSERT INTO $t VALUES (1, 16777216)"],
        &["DELETE FROM $t WHERE id = 2", "UPDATE $t SET f = f + 2", "SELECT * FROM $t"],
    );
    let breach = bench.run(&case, Decision::Rollback, &mut Tally::default()).await.unwrap_err();
    let (case, breach) = bench.shrink(case, Decision::Rollback, breach).await;
    assert_eq!(case.steps.iter().map(|step| step.statements.concat()).collect::<Vec<_>>(), ["UPDATE $t SET f = f + 2"]);
    assert!(breach.to_string().contains("16777218"), "{breach}");
}

#[tokio::test]
async fn a_reply_that_differs_is_caught() {
    let schemas = Schemas::create(Server::shared()).await;
    let bench = Bench::new(Subject::Bare(&schemas)).await;
    let case = Case::of(&[], &["SELECT CONNECTION_ID()"]);
    let breach = bench.run(&case, Decision::Commit, &mut Tally::default()).await.unwrap_err();
    assert_eq!(breach.rule, trial::Rule::SameReplies);
}
