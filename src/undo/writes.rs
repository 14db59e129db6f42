//! The statements that put rows back, many rows to a statement.

use std::collections::{BTreeMap, HashMap};
use std::iter::repeat_n;

use super::keyless::{self, Copies};
use super::layout::Layout;
use super::order::{Order, Update};
use super::row_hash::RowHash;
use super::{Image, UndoConflict};
use crate::schema::{Kind, Triggers, json};
use crate::types::quote;

/// The server tries a `CASE`'s branches in turn, so a batch costs the square of its size.
const UPDATES_PER_STATEMENT: usize = 100;

/// Up to this many values that leave copies behind get a `DELETE` each.
const FEW_VALUES: usize = 16;
/// Beyond them, a value's other copies are deleted too and inserted again, if they are no more than this.
const MAX_REINSERTED_COPIES: usize = 100;

/// The statements that restore one table.
#[derive(Default)]
pub struct Writes {
    pub statements: Vec<String>,
    /// The places of the statements that ask how many rows were deleted, each with the right answer.
    pub counts: Vec<(usize, usize)>,
    /// The values of a table without a key that share a `DELETE` with others.
    pub batched: Vec<RowHash>,
}

/// Returns the statements that carry out `order` on one table. `copies` are what it holds, if it has no key.
pub fn writes(layout: &Layout, order: &Order, copies: &Copies) -> Result<Writes, UndoConflict> {
    let mut script = Script { layout, writes: Writes::default(), variables: 0 };
    if layout.changes.is_keyless() {
        script.delete_copies(&order.deletes, copies)?;
    } else {
        script.delete(&order.deletes)?;
    }
    for wave in &order.waves {
        script.update(wave)?;
    }
    for same_width in order.inserts.chunk_by(|a, b| a.len() == b.len()) {
        script.insert(same_width)?;
    }
    Ok(script.writes)
}

struct Script<'a> {
    layout: &'a Layout<'a>,
    writes: Writes,
    /// How many user variables hold pieces of values for the next statement.
    variables: usize,
}

/// Equal rows of a table without a key, of which some are to be deleted.
struct Removal<'i> {
    image: &'i Image,
    deleted: usize,
    left: usize,
}

impl Script<'_> {
    fn push(&mut self, statement: String) {
        self.writes.statements.push(statement);
        if self.variables > 0 {
            let emptied: Vec<_> = (0..std::mem::take(&mut self.variables)).map(|n| format!("@v{n}=NULL")).collect();
            self.writes.statements.push(format!("SET {}", emptied.join(",")));
        }
    }

    fn has_room(&self, bytes: usize) -> bool {
        bytes < self.layout.statement_bytes && self.variables == 0
    }

    /// Hex doubles a value, and a row may be larger than a packet anyway, so a long value is sent ahead in pieces.
    fn value(&mut self, place: usize, image: &Image) -> Result<String, UndoConflict> {
        let layout = self.layout;
        let single = matches!(layout.columns[place].kind, Kind::Float { double: false, scale: None });
        if single && image[place].as_deref() == Some(b"-0") {
            // MariaDB stores a negative zero only by underflow.
            return Ok("-1e-300".into());
        }
        let piece_bytes = layout.statement_bytes.div_ceil(2);
        let Some(long) = image[place].as_ref().filter(|bytes| bytes.len() > piece_bytes / layout.columns.len()) else {
            return layout.literal(place, image);
        };
        let kind = &layout.columns[place].kind;
        let (charset, bytes) = match kind {
            Kind::Bytes { .. } => ("binary", &long[..]),
            Kind::Text { charset, .. } => (&**charset, &long[..]),
            Kind::Json if !json::text(long).is_empty() => ("utf8mb4", json::text(long)),
            _ => return layout.literal(place, image),
        };
        let mut names = Vec::new();
        for piece in bytes.chunks(piece_bytes) {
            let name = format!("@v{}", self.variables);
            self.writes.statements.push(format!("SET {name}=_binary X'{}'", hex::encode(piece)));
            self.variables += 1;
            names.push(name);
        }
        let whole = format!("CONVERT(CONCAT({}) USING {charset})", names.join(","));
        if *kind == Kind::Json {
            json::with_types(whole, long).map_err(|_| layout.unwritable(place))
        } else {
            Ok(whole)
        }
    }

    fn delete(&mut self, images: &[&Image]) -> Result<(), UndoConflict> {
        let layout = self.layout;
        // Only the form for several tables takes an index hint.
        let delete = format!("DELETE {} FROM {}", layout.table.name.quoted(), layout.source(""));
        // Despite the hint, the server may scan an index that holds every column that the statement names.
        let outside_key = (0..layout.recorded()).find(|place| !layout.changes.key.contains(place));
        let outside_key = outside_key.map(|place| quote(&layout.columns[place].name));
        let uncovered =
            outside_key.map_or(String::new(), |name| format!(" AND ({name} IS NULL OR {name} IS NOT NULL)"));
        for rows in layout.by_key("", images.iter().copied())? {
            self.push(format!("{delete} WHERE {rows}{uncovered}"));
        }
        Ok(())
    }

    /// Deletes one copy for each of `images`. Only values that lose all their copies can share a statement.
    fn delete_copies(&mut self, images: &[&Image], copies: &Copies) -> Result<(), UndoConflict> {
        let layout = self.layout;
        let mut removals = Vec::new();
        let mut places = HashMap::new();
        for &image in images {
            let place = *places.entry(keyless::hash(layout, image)).or_insert_with(|| {
                removals.push(Removal { image, deleted: 0, left: copies.equal_to(layout, image) });
                removals.len() - 1
            });
            removals[place].deleted += 1;
            removals[place].left = removals[place].left.saturating_sub(1);
        }
        let Triggers { insert, delete, hidden, .. } = layout.table.triggers;
        let many = removals.iter().filter(|removal| removal.left > 0).count() > FEW_VALUES;
        let most_left = if many && !(insert || delete || hidden) { MAX_REINSERTED_COPIES } else { 0 };
        let (whole, partial): (Vec<_>, Vec<_>) = removals.iter().partition(|removal| removal.left <= most_left);
        for removal in partial {
            self.delete_rows(&self.copies_of(removal.image), removal.deleted);
        }
        let mut rest = &whole[..];
        for batch in keyless::batches(layout, &whole.iter().map(|removal| &removal.image[..]).collect::<Vec<_>>()) {
            let removals;
            (removals, rest) = rest.split_at(batch.images);
            self.delete_rows(&batch.condition, removals.iter().map(|removal| removal.deleted + removal.left).sum());
            if removals.len() > 1 {
                self.writes.batched.extend(removals.iter().map(|removal| keyless::value_of(layout, removal.image)));
            }
        }
        self.insert(&whole.iter().flat_map(|removal| repeat_n(removal.image, removal.left)).collect::<Vec<_>>())
    }

    /// Returns the condition for the rows that equal `image`, in a table without a key.
    fn copies_of(&self, image: &Image) -> String {
        keyless::batches(self.layout, &[image]).into_iter().map(|batch| batch.condition).collect()
    }

    /// The limit also ends a scan at the last row that it wants, before it can wait for any newer one.
    fn delete_rows(&mut self, condition: &str, rows: usize) {
        self.push(format!("DELETE FROM {} WHERE {condition} LIMIT {rows}", self.layout.table.name.quoted()));
        self.writes.counts.push((self.writes.statements.len(), rows));
        self.push("SELECT ROW_COUNT()".into());
    }

    /// Turns one copy into another value, for each of `updates`.
    fn update_copies(&mut self, places: &[usize], updates: &[Update]) -> Result<(), UndoConflict> {
        let layout = self.layout;
        for equal in updates.chunk_by(|a, b| a.from == b.from && a.to == b.to) {
            let assignments = places.iter().map(|&place| {
                Ok(format!("{}={}", quote(&layout.columns[place].name), self.value(place, equal[0].to)?))
            });
            let assignments = assignments.collect::<Result<Vec<_>, _>>()?.join(",");
            let rows = self.copies_of(equal[0].from);
            self.push(format!("UPDATE {} SET {assignments} WHERE {rows} LIMIT {}", layout.source(""), equal.len()));
        }
        Ok(())
    }

    fn insert(&mut self, images: &[&Image]) -> Result<(), UndoConflict> {
        let layout = self.layout;
        let places: Vec<_> = (0..images.first().map_or(0, |image| image.len()))
            .filter(|&place| layout.columns[place].generated.is_none())
            .collect();
        let names: Vec<_> = places.iter().map(|&place| quote(&layout.columns[place].name)).collect();
        let head = format!("INSERT INTO {} ({}) VALUES ", layout.table.name.quoted(), names.join(","));
        let mut images = images.iter().peekable();
        while images.peek().is_some() {
            let mut rows = Vec::new();
            let mut bytes = 0;
            while let Some(image) = images.next_if(|_| self.has_room(bytes)) {
                let values = places.iter().map(|&place| self.value(place, image)).collect::<Result<Vec<_>, _>>()?;
                let row = format!("({})", values.join(","));
                bytes += row.len() + 1;
                rows.push(row);
            }
            self.push(format!("{head}{}", rows.join(",")));
        }
        Ok(())
    }

    fn update(&mut self, wave: &[Update]) -> Result<(), UndoConflict> {
        let layout = self.layout;
        let mut by_columns: BTreeMap<Vec<usize>, Vec<Update>> = BTreeMap::new();
        // Pairs of a stored generated column and a column whose assignment has the server compute it again.
        let mut recomputing = Vec::new();
        for (place, column) in layout.columns.iter().enumerate().filter(|(place, _)| layout.is_stored(*place)) {
            let sources = layout.table.recomputed_by(column).filter_map(|source| layout.place(&source.name));
            recomputing.extend(sources.map(|source| (place, source)));
        }
        for update in wave {
            let differs = |place: usize| update.from[place] != update.to[place];
            let recomputes =
                |place| recomputing.iter().any(|&(generated, source)| source == place && differs(generated));
            // Assigning an ON UPDATE column is what keeps the server from setting it.
            let assigned = |&place: &usize| {
                layout.columns[place].generated.is_none()
                    && (differs(place) || recomputes(place) || layout.columns[place].auto_updated)
            };
            by_columns.entry((0..update.to.len()).filter(assigned).collect()).or_default().push(*update);
        }
        for (places, updates) in by_columns.iter().filter(|(places, _)| !places.is_empty()) {
            if layout.changes.is_keyless() {
                self.update_copies(places, updates)?;
                continue;
            }
            // A CASE would see the key that an earlier assignment has changed.
            let moves_key = layout.changes.key.iter().any(|place| places.contains(place))
                || updates.iter().any(|update| layout.key_of(update.from) != layout.key_of(update.to));
            let mut rest = &updates[..];
            while !rest.is_empty() {
                let most = rest.len().min(if moves_key { 1 } else { UPDATES_PER_STATEMENT });
                rest = &rest[self.update_some(places, &rest[..most])?..];
            }
        }
        Ok(())
    }

    /// Writes one statement, and says how many of `updates` it holds.
    fn update_some(&mut self, places: &[usize], updates: &[Update]) -> Result<usize, UndoConflict> {
        let layout = self.layout;
        let key = self.layout.key_columns("");
        let mut conditions = Vec::new();
        let mut columns = vec![Vec::new(); places.len()];
        let mut bytes = 0;
        for update in updates {
            let condition = layout.equals(&key, update.from)?;
            bytes += (condition.len() + 12) * (places.len() + 1);
            if !conditions.is_empty() && !self.has_room(bytes) {
                break;
            }
            conditions.push(condition);
            for (values, &place) in columns.iter_mut().zip(places) {
                let value = self.value(place, update.to)?;
                bytes += value.len();
                values.push(value);
            }
        }
        let assignments = places.iter().zip(&columns).map(|(&place, values)| {
            let name = quote(&layout.columns[place].name);
            let kind = &layout.columns[place].kind;
            if values.iter().all(|value| *value == values[0]) {
                return format!("{name}={}", values[0]);
            }
            // Text and JSON together would make text, which loses the types of scalars.
            let typed =
                |value: &String| if *kind == Kind::Json { format!("CAST({value} AS JSON)") } else { value.clone() };
            let branches: String =
                conditions.iter().zip(values).map(|(is, value)| format!(" WHEN {is} THEN {}", typed(value))).collect();
            match kind {
                // Small and large numbers together would make a DECIMAL, which loses the top bit.
                Kind::Bit => format!("{name}=CAST(CASE{branches} END AS UNSIGNED)"),
                _ => format!("{name}=CASE{branches} END"),
            }
        });
        let assignments = assignments.collect::<Vec<_>>().join(",");
        self.push(format!("UPDATE {} SET {assignments} WHERE {}", layout.source(""), conditions.join(" OR ")));
        Ok(conditions.len())
    }
}
