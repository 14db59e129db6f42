//! Generated schemas, data and statements, held to two rules:
//!
//! 1. A rollback restores every byte.
//! 2. The replies, and the data after a commit, are those of a twin schema that has no proxy.
//!
//! A statement may be refused instead, which must be rare and change no row: the twin skips it.
//!
//! Each round has a seed of its own. [`campaign`] says how to choose them.

mod campaign;
mod case;
mod generated;
mod inserts;
mod random;
pub mod reply;
mod schema;
mod shrink;
mod site;
mod statement;
mod tally;
mod trial;
mod types;
mod values;
mod xa;

use campaign::Campaign;
use case::{Case, Decision, Step};
use tally::Tally;
use trial::{Bench, Breach, Rule, Subject};

use crate::support::{Build, Schemas, Server, Stack};

/// Runs a campaign through proxies that have `flags`.
fn hold_to_the_rules(default_rounds: u64, flags: &[&str], adapt: fn(&mut Case)) -> Tally {
    let campaign = Campaign::new(default_rounds);
    campaign.on_each_server(async |server| {
        let stack = Stack::plan().server(server).proxy_flags(flags).start().await;
        if campaign.work(&Bench::new(Subject::Proxy(&stack)).await, adapt).await {
            stack.settle().await;
        }
    });
    campaign.finish()
}

#[test]
fn rollback_restores_every_byte_and_commit_matches_the_bare_database() {
    let tally = hold_to_the_rules(30, &[], |_| ());
    // The allowance is for a replay of a single seed.
    assert!(tally.refused() <= 50 + tally.writes / 20, "too many writes were refused");
}

/// Otherwise a failure could be the generator's: a statement whose outcome the database leaves open.
#[test]
fn two_bare_schemas_agree_and_most_writes_do_something() {
    fn roll_back_locally(case: &mut Case) {
        for transaction in case.transactions_mut().filter(|it| it.decision == Decision::Rollback) {
            transaction.merge_local_transactions();
            transaction.steps.push(Step::text("ROLLBACK"));
        }
    }
    let campaign = Campaign::new(10);
    campaign.on_each_server(async |server| {
        let schemas = Schemas::create(server).await;
        campaign.work(&Bench::new(Subject::Bare(&schemas)).await, roll_back_locally).await;
    });
    let tally = campaign.finish();
    assert!(tally.effective + 50 >= tally.writes / 2, "too few writes changed a row");
    assert!(!tally.errors.contains_key(&1064), "a generated statement has a syntax error");
}

/// The release predicted which rows a write would meet, and trusted the prediction.
#[tokio::test]
async fn the_release_is_caught_in_failed_rollbacks_and_in_other_committed_data() {
    let stack = Stack::plan().build(Build::Released).start().await;
    let bench = Bench::new(Subject::Proxy(&stack)).await;
    // Seeds and episodes. One of each list must break its rule, since an episode may call RAND(). After a change to the
    // generator, the long run on the release lists new ones.
    let faults: [(Rule, &[(u64, usize)]); 2] = match bench.dialect.mariadb {
        true => [(Rule::Decides, &[(18, 0)]), (Rule::SameData, &[(0, 0), (3, 0), (4, 0)])],
        false => [(Rule::Restores, &[(0, 3), (27, 1), (26, 2), (10, 2)]), (Rule::SameData, &[(3, 2), (1, 3), (7, 1)])],
    };
    'rules: for (rule, places) in faults {
        for &(seed, episode) in places {
            let mut case = Case::generate(seed, bench.dialect, episode + 1);
            case.episodes.drain(..episode);
            if bench.run(&case, &mut Tally::default()).await.is_err_and(|breach| breach.rule == rule) {
                continue 'rules;
            }
        }
        panic!("none of {places:?} breaks {rule:?}");
    }
}

/// Runs a case on two bare schemas, where a global rollback undoes nothing, and returns its breach, shrunk.
async fn breach_without_a_proxy(case: Case) -> (Case, Breach) {
    let schemas = Schemas::create(Server::shared()).await;
    let bench = Bench::new(Subject::Bare(&schemas)).await;
    let breach = bench.run(&case, &mut Tally::default()).await.unwrap_err();
    shrink::shrink(&bench, case, &breach).await.unwrap()
}

#[tokio::test]
async fn a_rollback_that_undoes_nothing_is_caught_and_shrunk_to_one_statement() {
    let (case, breach) = breach_without_a_proxy(Case::of(
        &["CREATE TABLE $t (id INT PRIMARY KEY, f FLOAT)"],
        &["INSERT INTO $t VALUES (1, 16777216)"],
        &["DELETE FROM $t WHERE id = 2", "UPDATE $t SET f = f + 2", "SELECT * FROM $t"],
        Decision::Rollback,
    ))
    .await;
    let steps = &case.episodes[0].transactions[0].steps;
    assert_eq!(steps.iter().map(|step| step.statements.concat()).collect::<Vec<_>>(), ["UPDATE $t SET f = f + 2"]);
    assert!(breach.to_string().contains("16777218"), "{breach}");
}

#[tokio::test]
async fn a_lost_duplicate_and_a_json_value_of_another_type_are_caught() {
    let schema = ["CREATE TABLE $t (j JSON)"];
    let fill = ["INSERT INTO $t VALUES (JSON_OBJECT('p', 9.99)), (JSON_OBJECT('p', 9.99))"];
    // MariaDB's JSON is text, and has no types to lose.
    let as_doubles = r#"DELETE FROM $t; INSERT INTO $t VALUES ('{"p": 9.99}'), ('{"p": 9.99}')"#;
    let retyped = (!Server::shared().is_mariadb()).then_some(as_doubles);
    for write in ["DELETE FROM $t LIMIT 1"].into_iter().chain(retyped) {
        let (_, breach) = breach_without_a_proxy(Case::of(&schema, &fill, &[write], Decision::Rollback)).await;
        assert_eq!(breach.rule, Rule::Restores, "{write}");
    }
}

#[tokio::test]
async fn data_that_differs_is_reported_before_ids_and_ids_before_replies() {
    let schema = ["CREATE TABLE $t (id BIGINT AUTO_INCREMENT PRIMARY KEY)"];
    let steps = ["SELECT CONNECTION_ID()", "INSERT INTO $t VALUES (CONNECTION_ID())", "DELETE FROM $t"];
    for (length, rule) in [(1, Rule::SameReplies), (2, Rule::SameData), (3, Rule::SameNextIds)] {
        let (_, breach) = breach_without_a_proxy(Case::of(&schema, &[], &steps[..length], Decision::Commit)).await;
        assert_eq!(breach.rule, rule);
    }
}
