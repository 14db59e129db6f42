//! The state of one attempt at one statement: its images and its global locks.

use std::collections::HashMap;
use std::sync::Arc;

use super::io::{Fallible, Io};
use crate::plan::bind::{Bound, Prediction};
use crate::plan::{Argument, Effect, Fires, Images, Input, Key, Layout, Refused, Row, Sql, TableImages, admit, size};
use crate::schema::Table;
use crate::types::{Holding, Lock, LockKey, TableName, Visibility};

/// One attempt at one statement. Its tables go by their position in `images`.
pub struct Execution<'a, I> {
    pub io: &'a mut I,
    pub bound: Bound<'a>,
    pub images: Images,
    /// The global locks taken so far, and whether each is shared.
    taken: HashMap<LockKey, bool>,
    /// The coordinator has been asked, and so has said that the global transaction is active.
    asked: bool,
}

impl<'a, I: Io> Execution<'a, I> {
    /// Starts an attempt, with no images and no locks.
    pub fn new(io: &'a mut I, input: &Input<'a>, arguments: &'a [Argument]) -> Self {
        let images = Images { tables: Vec::new() };
        Self { io, bound: Bound::new(input, arguments), images, taken: HashMap::new(), asked: false }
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
        images.may_delete |= *effect == Effect::Delete;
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
        self.bound.input.limits.check(rows().count(), rows().map(|row| size(row)).sum())
    }

    /// Runs locking reads and returns all their rows. Refuses more rows than a branch may hold.
    pub async fn locking_read(&mut self, queries: Vec<Sql>) -> Fallible<Vec<Row>, I> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        let rows: Vec<Row> = self.io.locking_read(queries).await?.into_iter().flatten().collect();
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

    /// Returns the predicted rows, and asks the server for them if need be.
    pub async fn predict(&mut self, prediction: Prediction<'_>) -> Fallible<Vec<Row>, I> {
        if let Some(rows) = prediction.without_query() {
            return Ok(rows);
        }
        let results = self.io.evaluate(prediction.queries()).await?;
        Ok(prediction.finish(results))
    }

    /// Takes the global locks that this attempt lacks. The first call also learns whether the transaction is active.
    pub async fn lock(&mut self, mut locks: Vec<Lock>, holding: Holding) -> Fallible<(), I> {
        locks.retain(|lock| {
            let needed = self.taken.get(&lock.key).is_none_or(|&shared| shared && !lock.shared);
            if needed {
                self.taken.insert(lock.key, lock.shared);
            }
            needed
        });
        if locks.is_empty() && self.asked {
            return Ok(());
        }
        self.asked = true;
        self.io.lock(locks, holding).await
    }

    /// Takes global locks, if there are any, before the statement has locked a row.
    pub async fn lock_early(&mut self, locks: Vec<Lock>) -> Fallible<(), I> {
        if locks.is_empty() { Ok(()) } else { self.lock(locks, Holding::Nothing).await }
    }

    /// Whether this attempt has taken a global lock, in either mode.
    pub fn holds(&self, lock: &Lock) -> bool {
        self.taken.contains_key(&lock.key)
    }
}
