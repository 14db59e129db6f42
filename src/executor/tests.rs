//! The order of the executor's steps, against a database that gives prepared answers.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::FutureExt;

use super::{BranchChanges, Error, Io, WriteOutcome, load_tables, run_write};
use crate::plan::affected_rows::Reported;
use crate::plan::fixtures::{Session, row};
use crate::plan::{Packed, Plan, Rewritten, Row, Sql};
use crate::schema::Table;
use crate::types::{Holding, Lock, LockKey, TableName, Visibility};

type Answer<T> = Result<T, Error<Infallible>>;

/// Notes each step, and answers each query with the next result.
struct Script<'a> {
    session: &'a Session,
    results: VecDeque<Vec<Row>>,
    /// What the reply to the write counts.
    affected: u64,
    optimistic: bool,
    steps: Vec<String>,
}

impl Script<'_> {
    fn answer(&mut self, step: &str, queries: &[Sql]) -> Vec<Vec<Packed>> {
        let answer = |query: &Sql| {
            let text = String::from_utf8_lossy(query.finish().unwrap());
            let condition = text.split_once("WHERE").map_or("", |(_, condition)| condition);
            self.steps.push(format!("{step} {}", condition.split_whitespace().collect::<Vec<_>>().join(" ")));
            self.results.pop_front().unwrap().iter().map(|row| Packed::new(row)).collect()
        };
        queries.iter().map(answer).collect()
    }
}

impl Io for Script<'_> {
    type Error = Infallible;

    async fn table(&mut self, name: &TableName) -> Answer<Option<Arc<Table>>> {
        Ok(self.session.find(name))
    }

    async fn other_table(&mut self, name: &TableName) -> Answer<Option<Arc<Table>>> {
        Ok(self.session.find(name))
    }

    fn is_about_values(_: &Infallible) -> bool {
        false
    }

    async fn evaluate(&mut self, queries: Vec<Sql>) -> Answer<Vec<Packed>> {
        Ok(self.answer("evaluate", &queries).concat())
    }

    async fn locking_read(&mut self, queries: Vec<Sql>) -> Answer<Vec<Packed>> {
        Ok(self.answer("read", &queries).concat())
    }

    async fn write(&mut self, before: Vec<Sql>, rewritten: Option<Rewritten>, after: Vec<Sql>) -> Answer<WriteOutcome> {
        let before = self.answer("before", &before);
        self.steps.push(if rewritten.is_some() { "write, rewritten" } else { "write" }.into());
        let reported = Reported { affected: self.affected, changed: self.affected, ..Reported::default() };
        Ok(WriteOutcome { reported, before, after: self.answer("after", &after) })
    }

    async fn restore_variables(&mut self) -> Answer<()> {
        Ok(())
    }

    async fn stop_clock(&mut self) -> Answer<()> {
        self.steps.push("stop the clock".into());
        Ok(())
    }

    fn counts_found_rows(&self) -> bool {
        false
    }

    async fn side_read(&mut self, visibility: Visibility, query: Sql) -> Answer<Vec<Row>> {
        Ok(self.answer(&format!("{visibility:?}"), &[query]).concat().iter().map(Packed::unpack).collect())
    }

    async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Answer<()> {
        let labels: Vec<_> = locks.iter().map(|lock| &*lock.label).collect();
        self.steps.push(format!("lock [{}] holding {holding:?}", labels.join(", ")));
        Ok(())
    }

    async fn try_lock(&mut self, _: Vec<Lock>) -> Answer<bool> {
        Ok(true)
    }

    async fn held_by_others(&mut self, _: Vec<Lock>) -> Answer<Vec<LockKey>> {
        Ok(Vec::new())
    }

    fn can_release_rows(&self) -> bool {
        true
    }

    fn lock_optimistically(&mut self, _: &Arc<str>) -> bool {
        self.optimistic
    }
}

/// Runs one attempt, whose queries each find one of these rows of `stock`. Returns its steps and its end.
fn steps(sql: &str, rows: &[[&str; 2]], affected: u64, optimistic: bool) -> Vec<String> {
    let results: Vec<_> = rows.iter().map(std::slice::from_ref).collect();
    steps_with(sql, &results, affected, optimistic)
}

/// Runs one attempt whose queries have these results.
fn steps_with(sql: &str, results: &[&[[&str; 2]]], affected: u64, optimistic: bool) -> Vec<String> {
    let session = Session::default();
    let results = results.iter().map(|rows| rows.iter().map(|cells| row(cells)).collect()).collect();
    let mut io = Script { session: &session, results, affected, optimistic, steps: Vec::new() };
    let end = session.with(sql, |input, _| {
        let attempt = async {
            let tables = load_tables(&mut io, input).await?;
            let plan = Plan::of_write(input, &tables)?;
            run_write(&mut io, input, &plan, &[], &BranchChanges::default()).await
        };
        attempt.now_or_never().unwrap()
    });
    io.steps.push(match end {
        Ok(_) => "proved".into(),
        Err(Error::Retry(_)) => "retry".into(),
        Err(other) => format!("{other:?}"),
    });
    io.steps
}

const BY_KEY: &str = "UPDATE stock SET count = 4 WHERE id = 1";
const CHANGED: &[[&str; 2]] = &[["1", "5"], ["1", "4"]];

#[test]
fn a_write_by_key_takes_its_global_lock_before_its_row() {
    let expected = [
        "lock [id=1] holding Nothing",
        "before `id`= 1 LIMIT 101 FOR UPDATE",
        "write",
        "after `id`= 1 LIMIT 101 FOR UPDATE",
        "proved",
    ];
    assert_eq!(steps(BY_KEY, CHANGED, 1, false), expected);
}

#[test]
fn a_write_that_changed_more_than_its_images_is_retried() {
    assert_eq!(steps(BY_KEY, CHANGED, 2, false).last().unwrap(), "retry");
}

#[test]
fn an_optimistic_write_waits_for_no_row_and_must_change_one() {
    let unchanged = [["1", "4"], ["1", "4"]];
    assert_eq!(steps(BY_KEY, &unchanged, 0, false).last().unwrap(), "proved");
    let optimistic = steps(BY_KEY, &unchanged, 0, true);
    assert_eq!(optimistic[1], "before `id`= 1 LIMIT 101 FOR UPDATE NOWAIT");
    assert_eq!(optimistic.last().unwrap(), "retry");
}

#[test]
fn a_write_by_scan_locks_the_rows_that_it_finds_and_is_pinned_if_it_would_choose_anew() {
    let expected = [
        "read RAND() < 2 LIMIT 101 FOR UPDATE",
        "lock [id=1] holding TheseRows",
        "write, rewritten",
        "after `id` IN (1) LIMIT 101 LOCK IN SHARE MODE",
        "proved",
    ];
    assert_eq!(steps("UPDATE stock SET count = 4 WHERE RAND() < 2", CHANGED, 1, false), expected);
}

#[test]
fn an_insert_reads_nothing_before_it_writes() {
    let expected = ["lock [id=1] holding Nothing", "write", "after `id` IN (1) LIMIT 101 LOCK IN SHARE MODE", "proved"];
    assert_eq!(steps("INSERT INTO stock VALUES (1, 5)", &[["1", "5"]], 1, false), expected);
}

#[test]
fn an_insert_that_is_not_where_it_was_predicted_is_found_by_comparing_the_table() {
    let old = ["3", "hash of an old row"];
    let new = ["2", "hash of the new row"];
    let results: [&[_]; 8] = [&[["3", "0"]], &[old], &[old], &[["", "2"]], &[new, old], &[old], &[["2", "5"]], &[]];
    let expected = [
        "evaluate ",
        "lock [id=3] holding Nothing",
        "write",
        "Uncommitted `id` IN (3) LIMIT 101",
        "Committed `id` IN (3) LIMIT 101",
        "Uncommitted ",
        "Uncommitted 1 LIMIT 101",
        "Committed 1 LIMIT 101",
        "read `id` IN (2) LIMIT 101 LOCK IN SHARE MODE SKIP LOCKED",
        "Committed `id` IN (2)",
        "lock [id=2] holding TheseRows",
        "proved",
    ];
    assert_eq!(steps_with("INSERT INTO stock VALUES (2.5e0, 5)", &results, 1, false), expected);
}

#[test]
fn a_table_that_is_too_large_to_compare_is_refused() {
    let results: [&[_]; 4] = [&[["3", "0"]], &[], &[], &[["", "101"]]];
    let steps = steps_with("INSERT INTO stock VALUES (2.5e0, 5)", &results, 1, false);
    assert!(steps.last().unwrap().contains("too many to compare"), "{steps:?}");
}

#[test]
fn a_write_with_undo_off_only_asks_whether_its_transaction_is_active() {
    assert_eq!(steps("UPDATE ids SET next_val = 2", &[], 1, false), ["lock [] holding Nothing", "write", "proved"]);
}
