//! The state of one attempt at one statement: its images and its global locks.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::branch::BranchChanges;
use super::generated::check_generated_columns;
use super::io::{Fallible, Io};
use crate::plan::bind::{Bound, Prediction};
use crate::plan::{Argument, Effect, Fires, Images, Input, Key, Layout, Packed, Refused, Row, Sql, TableImages, admit};
use crate::schema::Table;
use crate::types::{Holding, Lock, LockKey, TableName, Visibility};

/// One attempt at one statement. Its tables go by their position in `images`.
pub struct Execution<'a, I> {
    pub io: &'a mut I,
    pub bound: Bound<'a>,
    /// What the local transaction has changed before.
    pub branch: &'a BranchChanges,
    pub images: Images,
    /// The write may have changed or removed a row that was not imaged before it, and whose children were not either.
    pub has_strays: bool,
    /// The tables from which a row is gone that another transaction might have removed.
    pub doubtful_removals: BTreeSet<usize>,
    /// The values of keyless rows that the write may have stored anew, by table, if that can change a generated column.
    pub recomputed: BTreeSet<(usize, Key)>,
    /// The global locks taken so far, and whether each is shared.
    taken: HashMap<LockKey, bool>,
    /// The coordinator has been asked, and so has said that the global transaction is active.
    asked: bool,
}

impl<'a, I: Io> Execution<'a, I> {
    /// Starts an attempt, with no images and no locks.
    pub fn new(io: &'a mut I, input: &Input<'a>, arguments: &'a [Argument], branch: &'a BranchChanges) -> Self {
        Self {
            io,
            bound: Bound::new(input, arguments),
            branch,
            images: Images { tables: Vec::new() },
            has_strays: false,
            recomputed: BTreeSet::new(),
            doubtful_removals: BTreeSet::new(),
            taken: HashMap::new(),
            asked: false,
        }
    }

    /// Returns the position of a table that has images.
    fn position(&self, name: &TableName) -> Option<usize> {
        self.images.tables.iter().position(|images| images.layout.table.name == *name)
    }

    /// Starts the images of a table that the plan has admitted, unless it has some, and returns its position.
    pub fn add_table(&mut self, layout: &Arc<Layout>, triggers_allowed: bool) -> usize {
        self.position(&layout.table.name).unwrap_or_else(|| {
            self.images.tables.push(TableImages::new(layout.clone(), triggers_allowed));
            self.images.tables.len() - 1
        })
    }

    /// Admits a table that a cascade reaches, or refuses it, and returns its position.
    pub fn admit_table(&mut self, table: Arc<Table>) -> Result<usize, Refused> {
        let triggers_allowed = admit(&self.bound.input, &table, Fires::default())?;
        match self.position(&table.name) {
            Some(known) => Ok(known),
            None => Ok(self.add_table(&Arc::new(Layout::new(table)?), triggers_allowed)),
        }
    }

    /// Admits an effect on a table's rows, or refuses it for the triggers that it would fire.
    pub fn admit_effect(&mut self, table: usize, effect: &Effect) -> Result<(), Refused> {
        let images = &mut self.images.tables[table];
        images.may_change = true;
        images.may_delete |= *effect == Effect::Delete;
        images.may_move |= effect.moves_keys(&images.layout);
        admit(&self.bound.input, &images.layout.table, effect.fires(&images.layout)).map(drop)
    }

    /// Returns the layout of a table.
    pub fn layout(&self, table: usize) -> Arc<Layout> {
        self.images.tables[table].layout.clone()
    }

    /// Whether the row with this key has a before image.
    pub fn has_before_image(&self, table: usize, key: &Key) -> bool {
        self.images.tables[table].before.contains_key(key)
    }

    /// Refuses before images that are more than a branch may hold.
    pub fn check_size(&self) -> Result<(), Refused> {
        let rows = || self.images.tables.iter().flat_map(|table| table.before.values());
        self.bound.input.limits.check(rows().count(), rows().map(Packed::size).sum())
    }

    /// Runs locking reads and returns all their rows. Refuses more rows than a branch may hold.
    pub async fn locking_read(&mut self, queries: Vec<Sql>) -> Fallible<Vec<Packed>, I> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.io.locking_read(queries).await?;
        self.bound.input.limits.check(rows.len(), 0)?;
        Ok(rows)
    }

    /// Runs side reads and returns all their rows. Refuses more rows than a branch may hold.
    pub async fn side_read(&mut self, visibility: Visibility, queries: Vec<Sql>) -> Fallible<Vec<Row>, I> {
        let mut rows = Vec::new();
        for query in queries {
            rows.extend(self.io.side_read(visibility, query).await?);
            self.bound.input.limits.check(rows.len(), 0)?;
        }
        Ok(rows)
    }

    /// Returns the predicted rows, and asks the server for those that take a query.
    pub async fn predict(&mut self, prediction: Prediction) -> Fallible<Vec<Packed>, I> {
        let Prediction { mut known, queries, reads_tables } = prediction;
        if reads_tables {
            known.extend(self.locking_read(queries).await?);
        } else if !queries.is_empty() {
            known.extend(self.io.evaluate(queries).await?);
        }
        Ok(known)
    }

    /// Takes the global locks that this attempt lacks. The first call also learns whether the transaction is active.
    pub async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Fallible<(), I> {
        let locks = lacking(&mut self.taken, locks);
        self.ask(locks, holding).await
    }

    /// Returns the complete images, once the global locks that nothing foretold are taken too, such as that of a new
    /// unique value.
    pub async fn finish(mut self) -> Fallible<Images, I> {
        check_generated_columns(&mut self).await?;
        let locks = lacking(&mut self.taken, self.images.locks());
        self.ask(locks, Holding::TheseRows).await?;
        Ok(self.images)
    }

    /// Takes the global locks of the rows that have a before image.
    pub async fn lock_imaged_rows(&mut self) -> Fallible<(), I> {
        let locks = lacking(&mut self.taken, self.images.row_locks());
        self.ask(locks, Holding::TheseRows).await
    }

    /// Takes global locks, if there are any, before the statement has locked a row.
    pub async fn lock_early(&mut self, locks: Vec<Lock>) -> Fallible<(), I> {
        if locks.is_empty() { Ok(()) } else { self.lock(locks, Holding::Nothing).await }
    }

    /// Asks the coordinator for locks, unless there are none and it has been asked before.
    async fn ask(&mut self, locks: Vec<Lock>, holding: Holding) -> Fallible<(), I> {
        if locks.is_empty() && self.asked {
            return Ok(());
        }
        self.asked = true;
        self.io.lock(locks, holding).await
    }

    /// Whether this attempt has taken a global lock, in either mode.
    pub fn holds(&self, lock: &Lock) -> bool {
        self.taken.contains_key(&lock.key)
    }
}

/// Returns the locks that are not `taken` in a mode that covers theirs, and adds them to those.
fn lacking(taken: &mut HashMap<LockKey, bool>, locks: impl IntoIterator<Item = Lock>) -> Vec<Lock> {
    let is_needed = |lock: &Lock| {
        let needed = taken.get(&lock.key).is_none_or(|&shared| shared && !lock.shared);
        if needed {
            taken.insert(lock.key, lock.shared);
        }
        needed
    };
    locks.into_iter().filter(is_needed).collect()
}
