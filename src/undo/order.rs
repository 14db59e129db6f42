//! Chooses the kind and the order of writes, so that no unique value is held twice and no trigger fires.
//!
//! Deletes go first and inserts last. Between them, an update that needs a unique value waits for the update that gives
//! it up. Rows that wait for each other in a ring are deleted and inserted again.

use std::collections::HashMap;

use super::compare::Step;
use super::layout::Layout;
use super::{Image, UndoConflict};
use crate::schema::{Key, Kind, Triggers};

/// Each wave takes a statement, so the rest of a longer chain is deleted and inserted again where that fires nothing.
const MAX_WAVES: usize = 16;

/// More rows of a table without a key are deleted and inserted again, where that fires nothing.
const MAX_KEYLESS_UPDATES: usize = 16;

/// How changed rows are restored: by updates, or by deleting and inserting them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    InPlace,
    /// For when `InPlace` failed. Only the server knows exactly which values a collation holds equal, and MySQL skips an
    /// update from one JSON number to an equal one of another type.
    Reinsert,
}

/// One row to update, from its current image to its old one.
#[derive(Clone, Copy, Debug)]
pub struct Update<'s> {
    pub from: &'s Image,
    pub to: &'s Image,
}

/// The writes that restore one table: first `deletes`, then `waves` of updates, then `inserts`.
#[derive(Debug, Default)]
pub struct Order<'s> {
    pub deletes: Vec<&'s Image>,
    /// The updates of one wave may run in any order.
    pub waves: Vec<Vec<Update<'s>>>,
    pub inserts: Vec<&'s Image>,
    pub fires_triggers: bool,
}

/// Sorts a table's steps into writes. Fails if they would fire a trigger that no operator has allowed.
pub fn order<'s>(layout: &Layout, steps: &'s [Step], strategy: Strategy) -> Result<Order<'s>, UndoConflict> {
    let Triggers { insert, update, delete, hidden } = layout.table.triggers;
    let on_insert = insert || hidden;
    let on_update = update || hidden;
    let on_delete = delete || hidden;
    let allowed = layout.changes.triggers_allowed;
    let quiet_reinsert = !on_insert && !on_delete;

    let mut order = Order::default();
    let mut updates = Vec::new();
    for step in steps {
        match (&step.from, &step.to) {
            (Some(from), Some(to)) => updates.push(Update { from, to }),
            (from, to) => {
                order.deletes.extend(from);
                order.inserts.extend(to);
            }
        }
    }
    let keys: Vec<_> = layout.table.unique_keys.iter().filter_map(|key| UniqueKey::new(layout, key)).collect();
    let by_updates_alone = !allowed && !quiet_reinsert && !on_update;
    // Without a key, an update was recorded as a removal and an addition. Unlike a DELETE, an UPDATE that scans does not
    // wait for rows that it will not change, but each takes a statement.
    let few = order.deletes.len().min(order.inserts.len()) <= MAX_KEYLESS_UPDATES;
    let prefers_updates = layout.changes.is_keyless() && (allowed || !on_update) && (few || !quiet_reinsert);
    if by_updates_alone || prefers_updates {
        updates.extend(pair(&keys, &mut order.deletes, &mut order.inserts));
    }
    let reinsert_all = match strategy {
        _ if on_update && !allowed => true,
        Strategy::Reinsert => quiet_reinsert || (allowed && updates.len() > 1),
        Strategy::InPlace => false,
    };
    if !reinsert_all {
        let max_waves = if quiet_reinsert && !on_update { MAX_WAVES } else { usize::MAX };
        (order.waves, updates) = waves(&keys, &updates, max_waves);
    }
    // Rows that moved to each other's keys look like a ring of their other unique values.
    if by_updates_alone && !updates.is_empty() && layout.columns.len() == layout.recorded() {
        updates.extend(order.waves.drain(..).flatten());
        let (mut from, mut to) = updates.iter().map(|update| (update.from, update.to)).unzip();
        (order.waves, updates) = waves(&keys, &pair(&keys, &mut from, &mut to), usize::MAX);
    }
    order.deletes.extend(updates.iter().map(|update| update.from));
    order.inserts.extend(updates.iter().map(|update| update.to));

    order.fires_triggers = (on_delete && !order.deletes.is_empty())
        || (on_update && !order.waves.is_empty())
        || (on_insert && !order.inserts.is_empty());
    if order.fires_triggers && !allowed {
        return Err(UndoConflict::Triggers { table: layout.table.name.clone() });
    }
    Ok(order)
}

/// Makes an update of a delete and an insert, as when the branch changed a row's key. Sorting by the other unique
/// values first tends to pair each row with its former self.
fn pair<'s>(keys: &[UniqueKey], from: &mut Vec<&'s Image>, to: &mut Vec<&'s Image>) -> Vec<Update<'s>> {
    for images in [&mut *from, &mut *to] {
        images.sort_by_cached_key(|image| keys.iter().rev().map(|key| key.value(image)).collect::<Vec<_>>());
    }
    let pairs = from.len().min(to.len());
    from.drain(..pairs).zip(to.drain(..pairs)).map(|(from, to)| Update { from, to }).collect()
}

/// Sorts topologically. Also gives the updates that found no place.
fn waves<'s>(keys: &[UniqueKey], updates: &[Update<'s>], max_waves: usize) -> (Vec<Vec<Update<'s>>>, Vec<Update<'s>>) {
    let mut waiters = vec![Vec::new(); updates.len()];
    let mut awaited = vec![0_usize; updates.len()];
    for key in keys {
        let moving = || updates.iter().enumerate().filter(|(_, update)| key.moves(update));
        let holders: HashMap<_, _> = moving().filter_map(|(at, update)| Some((key.value(update.from)?, at))).collect();
        for (at, update) in moving() {
            if let Some(&holder) = key.value(update.to).and_then(|value| holders.get(&value)).filter(|&&h| h != at) {
                waiters[holder].push(at);
                awaited[at] += 1;
            }
        }
    }
    let mut waves = Vec::new();
    let mut placed = vec![false; updates.len()];
    let mut ready: Vec<usize> = (0..updates.len()).filter(|&at| awaited[at] == 0).collect();
    while !ready.is_empty() && waves.len() < max_waves {
        waves.push(ready.iter().map(|&at| updates[at]).collect());
        for at in std::mem::take(&mut ready) {
            placed[at] = true;
            for &waiter in &waiters[at] {
                awaited[waiter] -= 1;
                ready.extend((awaited[waiter] == 0).then_some(waiter));
            }
        }
    }
    (waves, updates.iter().zip(placed).filter(|(_, placed)| !placed).map(|(update, _)| *update).collect())
}

/// A unique key whose columns are all in the images.
struct UniqueKey(Vec<Part>);

struct Part {
    place: usize,
    prefix: usize,
    ignores_case: bool,
    pads: bool,
}

impl UniqueKey {
    fn new(layout: &Layout, key: &Key) -> Option<Self> {
        let parts = key.parts.iter().map(|part| {
            let column = &layout.table.columns[part.column?];
            let (ignores_case, pads) = match &column.kind {
                Kind::Text { collation, pads, .. } => (collation.ends_with("_ci"), *pads),
                _ => (false, false),
            };
            let prefix = part.prefix.map_or(usize::MAX, |prefix| prefix as usize);
            Some(Part { place: layout.place(&column.name)?, prefix, ignores_case, pads })
        });
        parts.collect::<Option<_>>().map(Self)
    }

    fn moves(&self, update: &Update) -> bool {
        self.0.iter().any(|part| update.from.get(part.place) != update.to.get(part.place))
    }

    /// A good guess at what the index compares; `None` for a value with a `NULL`, which collides with nothing.
    fn value(&self, image: &Image) -> Option<Vec<Vec<u8>>> {
        let folded = self.0.iter().map(|part| {
            let bytes = image.get(part.place)?.as_deref()?;
            let mut bytes = bytes[..bytes.len().min(part.prefix)].to_vec();
            while part.pads && bytes.pop_if(|byte| *byte == b' ').is_some() {}
            if part.ignores_case {
                bytes.make_ascii_lowercase();
            }
            Some(bytes)
        });
        folded.collect()
    }
}
