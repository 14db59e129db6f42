//! The order of the executor's steps, against a database that gives prepared answers.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::FutureExt;

use super::{BranchChanges, Error, Io, WriteOutcome, load_tables, run_write};
use crate::plan::fixtures::{Session, row};
use crate::plan::{Plan, Row, Sql};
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
    fn answer(&mut self, step: &str, queries: &[Sql]) -> Vec<Vec<Row>> {
        let answer = |query: &Sql| {
            let text = String::from_utf8_lossy(query.finish().unwrap());
            let (_, condition) = text.split_once("WHERE").unwrap();
            self.steps.push(format!("{step} {}", condition.split_whitespace().collect::<Vec<_>>().join(" ")));
            self.results.pop_front().unwrap()
        };
        queries.iter().map(answer).collect()
    }
}

impl Io for Script<'_> {
    type Error = Infallible;

    async fn table(&mut self, name: &TableName) -> Answer<Option<Arc<Table>>> {
        Ok(self.session.find(name))
    }

    async fn is_view(&mut self, _: &TableName) -> Answer<bool> {
        Ok(false)
    }

    async fn evaluate(&mut self, queries: Vec<Sql>) -> Answer<Vec<Vec<Row>>> {
        Ok(self.answer("evaluate", &queries))
    }

    async fn locking_read(&mut self, queries: Vec<Sql>) -> Answer<Vec<Vec<Row>>> {
        Ok(self.answer("read", &queries))
    }

    async fn write(&mut self, before: Vec<Sql>, rewritten: Option<Sql>, after: Vec<Sql>) -> Answer<WriteOutcome> {
        let before = self.answer("before", &before);
        self.steps.push(if rewritten.is_some() { "write, rewritten" } else { "write" }.into());
        Ok(WriteOutcome {
            affected: self.affected,
            changed: self.affected,
            counts_found_rows: false,
            insert_id: 0,
            adjustments: Vec::new(),
            before,
            after: self.answer("after", &after),
        })
    }

    async fn restore_variables(&mut self) -> Answer<()> {
        self.steps.push("restore variables".into());
        Ok(())
    }

    async fn side_read(&mut self, _: Visibility, query: Sql) -> Answer<Vec<Row>> {
        Ok(self.answer("side read", &[query]).concat())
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
    let session = Session::default();
    let results = rows.iter().map(|cells| vec![row(cells)]).collect();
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
fn a_write_with_undo_off_only_asks_whether_its_transaction_is_active() {
    assert_eq!(steps("UPDATE ids SET next_val = 2", &[], 1, false), ["lock [] holding Nothing", "write", "proved"]);
}
