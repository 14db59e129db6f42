//! The rows of a table without a key, which are told apart by their bytes and counted.
//!
//! A row's *value* is all that it stores in the recorded columns, and rows of equal value are *copies*. Any copy is as
//! good as another, so a plain writer stands in the way only by leaving fewer than the branch added.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::compare::{Compared, Step, conflict};
use super::layout::Layout;
use super::row_hash::{self, RowHash};
use super::{Image, RowChange, UndoConflict};
use crate::schema::{Cell, Kind};
use crate::types::quote;

/// Without an index each statement is a scan, so one takes many values.
const VALUES_PER_STATEMENT: usize = 4000;
/// A longer cell is found by its row's hash alone.
const MAX_COMPARED_BYTES: usize = 1024;
/// Ends a locking read that passes over the rows which others have locked.
pub const SKIP_LOCKED: &str = " SKIP LOCKED";

/// The copies that a table holds of a record's values.
#[derive(Clone, Debug, Default)]
pub struct Copies(HashMap<RowHash, Vec<Alike>>);

/// Copies that are also equal in the columns that were added since.
#[derive(Clone, Debug)]
struct Alike {
    /// As `Layout::selected` reads it.
    row: Image,
    count: usize,
}

/// A condition, and how many of the images that it was made from it stands for.
pub struct Batch {
    pub condition: String,
    pub images: usize,
}

/// Returns the hash of an image's value.
pub fn value_of(layout: &Layout, image: &[Cell]) -> RowHash {
    hash(layout, &image[..layout.recorded()])
}

/// Returns the hash of all the stored cells of an image.
pub fn hash(layout: &Layout, image: &[Cell]) -> RowHash {
    row_hash::of_cells((0..image.len()).filter(|&place| layout.is_stored(place)).map(|place| image[place].as_deref()))
}

/// Returns the SQL for what `hash` gives of an image of this width.
fn hash_sql(layout: &Layout, width: usize) -> String {
    let stored = (0..width).filter(|&place| layout.is_stored(place)).map(|place| layout.columns[place]);
    row_hash::of_columns(stored.map(|column| (quote(&column.name), &column.kind)))
}

/// Returns the statements that lock and count the copies of the record's values. They wait for nobody.
pub fn locking_reads(layout: &Layout) -> Vec<String> {
    let images = layout.changes.rows.iter().filter_map(RowChange::image);
    let select = format!("SELECT {},COUNT(*) FROM {}", layout.selected(), layout.source(""));
    let group = hash_sql(layout, layout.columns.len());
    let read = |condition| format!("{select} WHERE {condition} GROUP BY {group} ORDER BY NULL FOR UPDATE{SKIP_LOCKED}");
    by_value(layout, images).into_iter().map(read).collect()
}

/// Returns conditions that between them find each copy of the values of `images` once.
pub fn by_value<'i>(layout: &Layout, images: impl Iterator<Item = &'i Image>) -> Vec<String> {
    let mut seen = HashSet::new();
    let values = images.map(|image| &image[..layout.recorded()]).filter(|value| seen.insert(hash(layout, value)));
    batches(layout, &values.collect::<Vec<_>>()).into_iter().map(|batch| batch.condition).collect()
}

/// Returns conditions that between them hold for exactly the rows that equal one of `images`, which have one width.
///
/// The hash decides. The plain comparisons before it let an index serve, and spare the server from hashing every row.
pub fn batches(layout: &Layout, images: &[&[Cell]]) -> Vec<Batch> {
    let mut batches = Vec::new();
    let mut images = images.iter().peekable();
    while let Some(first) = images.peek() {
        let hash_sql = hash_sql(layout, first.len());
        let mut tuples: BTreeMap<Comparison, Vec<Tuple>> = BTreeMap::new();
        let mut hashes = Vec::new();
        let mut bytes = 0;
        while let Some(image) =
            images.next_if(|_| hashes.len() < VALUES_PER_STATEMENT && bytes < layout.statement_bytes)
        {
            let (comparison, tuple) = Comparison::new(layout, image);
            let hash = format!("'{}'", hex::encode(hash(layout, image)));
            bytes += tuple.iter().map(|literal| literal.len() + 1).sum::<usize>() + hash.len() + 3;
            if !tuples.contains_key(&comparison) {
                bytes += comparison.sql(layout, &[]).len();
            }
            tuples.entry(comparison).or_default().push(tuple);
            hashes.push(hash);
        }
        let plain: Vec<_> = tuples.iter().map(|(comparison, tuples)| comparison.sql(layout, tuples)).collect();
        let condition = format!("({}) AND {hash_sql} IN ({})", plain.join(" OR "), hashes.join(","));
        batches.push(Batch { condition, images: hashes.len() });
    }
    batches
}

/// The literals that an image is compared with.
type Tuple = Vec<String>;

/// Which places of an image are compared plainly. Images that agree in this share one `IN` list.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Comparison {
    null: Vec<usize>,
    equal: Vec<usize>,
}

impl Comparison {
    /// Returns an image's comparison, and its tuple for the `IN` list.
    fn new(layout: &Layout, image: &[Cell]) -> (Self, Tuple) {
        let mut this = Self::default();
        let mut literals = Vec::new();
        let mut room = layout.statement_bytes / 4;
        for (place, (column, cell)) in layout.columns.iter().zip(image).enumerate() {
            if column.generated.is_some() || !equals_its_literal(&column.kind) {
                continue;
            }
            if cell.is_none() {
                this.null.push(place);
                continue;
            }
            if let Some(literal) = comparand(&column.kind, cell).filter(|literal| literal.len() <= room) {
                room -= literal.len();
                this.equal.push(place);
                literals.push(literal);
            }
        }
        (this, literals)
    }

    fn sql(&self, layout: &Layout, tuples: &[Tuple]) -> String {
        let name = |&place: &usize| quote(&layout.columns[place].name);
        let mut terms: Vec<_> = self.null.iter().map(|place| format!("{} IS NULL", name(place))).collect();
        let names: Vec<_> = self.equal.iter().map(name).collect();
        if let [tuple] = tuples {
            // MariaDB uses no index for a list of one row.
            terms.extend(names.iter().zip(tuple).map(|(name, literal)| format!("{name}={literal}")));
        } else if !names.is_empty() {
            let tuples: Vec<_> = tuples.iter().map(|tuple| format!("({})", tuple.join(","))).collect();
            terms.push(format!("({}) IN ({})", names.join(","), tuples.join(",")));
        }
        if terms.is_empty() { "TRUE".into() } else { terms.join(" AND ") }
    }
}

/// Whether a column of this kind is sure to equal the literal of its own value, in a list of rows too.
fn equals_its_literal(kind: &Kind) -> bool {
    match kind {
        Kind::Float { .. } | Kind::Json | Kind::Bit | Kind::Set { .. } => false,
        // Geometries and vectors are among the longest.
        Kind::Bytes { length, .. } => *length < u32::MAX.into(),
        _ => true,
    }
}

/// Returns the SQL that a column is compared with, unless the cell is long or has none.
fn comparand(kind: &Kind, cell: &Cell) -> Option<String> {
    cell.as_ref().filter(|bytes| bytes.len() <= MAX_COMPARED_BYTES)?;
    if let Kind::Enum { labels } = kind {
        // In a list of rows, MySQL does not take a number for the label's. The server may have garbled some labels.
        let label = labels.get(row_hash::number(cell)?.checked_sub(1)?)?;
        let is_plain = label.is_ascii() && !label.is_empty() && !label.contains('?');
        return is_plain.then(|| format!("_utf8mb4 X'{}'", hex::encode(label)));
    }
    let mut literal = String::new();
    kind.literal(cell, &mut literal).ok().map(|()| literal)
}

impl Copies {
    /// Reads the answers to `locking_reads`.
    pub fn new(layout: &Layout, answers: impl IntoIterator<Item = Vec<Image>>) -> Self {
        let mut this = Self::default();
        for mut row in answers.into_iter().flatten() {
            let count = row.pop().as_ref().and_then(row_hash::number);
            if let Some(count) = count.filter(|_| row.len() == layout.selected_width()) {
                this.0.entry(value_of(layout, &row)).or_default().push(Alike { row, count });
            }
        }
        // Those with nothing in the added columns are the first to be removed.
        for groups in this.0.values_mut() {
            groups.sort_by_cached_key(|alike| (layout.filled(&alike.row).count(), alike.row.clone()));
        }
        this
    }

    fn of_value(&self, value: &RowHash) -> &[Alike] {
        self.0.get(value).map_or(&[], Vec::as_slice)
    }

    /// Returns how many rows equal `image`, which has the added columns.
    pub fn equal_to(&self, layout: &Layout, image: &Image) -> usize {
        let wanted = hash(layout, image);
        let mut groups = self.of_value(&value_of(layout, image)).iter();
        groups.find(|alike| hash(layout, &alike.row[..image.len()]) == wanted).map_or(0, |alike| alike.count)
    }

    fn count(&self, value: &RowHash) -> usize {
        self.of_value(value).iter().map(|alike| alike.count).sum()
    }

    /// Gives each change its step. An addition takes one of the copies, and is in conflict if none is left.
    pub fn compare<'a>(&self, layout: &Layout<'a>) -> Vec<Compared<'a>> {
        let mut taken: HashMap<RowHash, usize> = HashMap::new();
        let mut take = |after: &Image| {
            let value = value_of(layout, after);
            let taken = taken.entry(value).or_default();
            *taken += 1;
            let mut passed = 0;
            self.of_value(&value).iter().find_map(|alike| {
                passed += alike.count;
                (passed >= *taken).then_some(&alike.row)
            })
        };
        let compared = layout.changes.rows.iter().map(|change| {
            let current = change.after.as_ref().and_then(&mut take);
            let from = current.map(|row| layout.current_image(row.clone(), change));
            Compared {
                change,
                step: Step { from, to: change.before.clone() },
                conflict: conflict(layout, change, current),
            }
        });
        compared.collect()
    }

    /// Checks by the copies that are there `after` the `steps` that each value has come back as often as it should.
    ///
    /// The copies that were counted before are locked, so others can only have added to them. That matters for the
    /// values that were `batched` in one `DELETE`, which may have taken a new copy of one in place of another.
    pub fn verify(
        &self,
        layout: &Layout,
        steps: &[Step],
        batched: &[RowHash],
        after: &Self,
        exact: bool,
    ) -> Result<(), UndoConflict> {
        let mut expected: HashMap<RowHash, usize> = HashMap::new();
        for (images, change) in [
            (steps.iter().map(|step| &step.to).collect::<Vec<_>>(), 1),
            (steps.iter().map(|step| &step.from).collect(), -1),
        ] {
            for value in images.into_iter().flatten().map(|image| value_of(layout, image)) {
                let count = expected.entry(value).or_insert_with(|| self.count(&value));
                *count = count.saturating_add_signed(change);
            }
        }
        let table = layout.table.name.clone();
        if batched.iter().any(|value| expected.get(value).is_some_and(|&count| after.count(value) > count)) {
            return Err(UndoConflict::CopyAdded { table });
        }
        if exact && expected.iter().any(|(value, &count)| after.count(value) < count) {
            return Err(UndoConflict::Inexact { table, detail: "a row came back with other values".into() });
        }
        Ok(())
    }
}
