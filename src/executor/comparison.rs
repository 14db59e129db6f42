//! The last resort for images that nothing else proves: whole tables are compared with their committed state.
//!
//! That needs neither a prediction nor a count, and no second run of the statement. It takes time in proportion to the
//! table, so a large one is refused.

use std::collections::BTreeSet;

use super::after_images::SHARE;
use super::cascade::{Cascades, admit_child, child_effect, follow, reachable};
use super::discovery::{Search, Skipped, discover, wait_for};
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use super::keyless::{self, Counted};
use crate::plan::{Effect, Index, Refused};
use crate::types::Visibility;

/// How far a comparison goes, and what happens beyond that.
#[derive(Clone, Copy)]
pub struct Comparison {
    /// The most rows that a table may have.
    pub most_rows: usize,
    /// A cautious attempt may succeed without it.
    pub may_retry: bool,
}

impl Comparison {
    /// Completes the images of these tables. `is_proved` says whether the statement's counts add up, which spares a wait
    /// for the rows that other transactions have locked.
    pub async fn complete<I: Io>(
        self,
        run: &mut Execution<'_, I>,
        tables: &BTreeSet<usize>,
        is_proved: impl Fn(&Execution<'_, I>) -> bool,
    ) -> Fallible<(), I> {
        let mut skipped = Vec::new();
        for &table in tables {
            skipped.push(self.compare(run, table).await?);
        }
        if is_proved(run) {
            return Ok(());
        }
        for (&table, skipped) in tables.iter().zip(skipped) {
            wait_for(run, table, skipped).await?;
        }
        // A row that gave way to an equal one shows no difference, but its children do.
        run.has_strays |= !is_proved(run);
        // Where rows only move, each one that is gone must have turned up elsewhere. Where they are only inserted, the
        // count is exact, and must add up.
        let is_accounted_for = |&table: &usize| {
            let images = &run.images.tables[table];
            images.may_change
                && images.is_balanced()
                && !(run.doubtful_removals.contains(&table) && (images.may_insert || images.may_delete))
        };
        match tables.iter().find(|table| !is_accounted_for(table)) {
            Some(&table) if !is_proved(run) => Err(Error::unproved(&run.layout(table))),
            _ => Ok(()),
        }
    }

    /// Completes the images of the tables that foreign keys pass the statement's effects on to. They are compared only
    /// if a row has changed whose children were not imaged before.
    pub async fn complete_cascades<I: Io>(
        self,
        run: &mut Execution<'_, I>,
        roots: &[(usize, Effect)],
        cascades: &Cascades,
    ) -> Fallible<(), I> {
        if !run.has_strays {
            follow(run, cascades).await?;
            if !run.has_strays && cascades.children.iter().all(|&child| run.images.tables[child].is_balanced()) {
                return Ok(());
            }
        }
        let mut children = BTreeSet::new();
        for (key, deletes) in reachable(run, roots).await? {
            let child = admit_child(run, &key).await?;
            run.admit_effect(child, &child_effect(&run.layout(child), &key, deletes))?;
            children.insert(child);
        }
        self.complete(run, &children, |_| false).await
    }

    /// Discovers the statement's changes anywhere in a table.
    async fn compare<I: Io>(self, run: &mut Execution<'_, I>, table: usize) -> Fallible<Skipped, I> {
        let layout = run.layout(table);
        let counted = run.io.side_read(Visibility::Uncommitted, layout.count_rows(self.most_rows + 1)).await?;
        let count = counted.concat().pop().flatten().and_then(|digits| str::from_utf8(&digits).ok()?.parse().ok());
        if count.is_some_and(|count: usize| count <= self.most_rows) {
            if layout.is_keyless {
                return keyless::recount(run, table, Counted::All, SHARE).await.map(|()| Skipped::default());
            }
            let images = &mut run.images.tables[table];
            // A row that was only taken for a new one is judged again.
            images.after.retain(|key, _| images.before.contains_key(key));
            let query = layout.select_digests(Index::Any).push("1").push(&run.bound.tail("")).clone();
            let search = Search { keys: run.branch.keys(&layout), ..vec![query].into() };
            if let Some(skipped) = discover(run, table, search).await? {
                return Ok(skipped);
            }
        }
        let cause = format!(
            "its counts do not prove which rows of {} it writes, and that table has too many to compare",
            layout.label
        );
        let refused =
            Refused::new(cause, "name the rows by constants of their keys' own types, or raise --max-branch-rows");
        Err(if self.may_retry { Error::Retry(refused) } else { Error::Refused(refused) })
    }
}
