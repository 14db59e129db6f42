//! Lays a record's images over the table as it is now, and reads the rows that they name.

use std::collections::HashMap;

use super::{Image, RowChange, TableChanges, UndoConflict, keyless};
use crate::schema::{Cell, Column, Key, Kind, Storage, Table, json};
use crate::types::{quote, same_name};

/// Rows by the bytes of their key.
pub type RowsByKey = HashMap<Vec<Cell>, Image>;

const KEYS_PER_STATEMENT: usize = 500;
/// Up to this many keys get a statement each. For a list, the server may choose to scan a small table.
const FEW_KEYS: usize = 16;

/// One table's recorded changes, fitted to the table's present metadata.
pub struct Layout<'a> {
    pub changes: &'a TableChanges,
    pub table: &'a Table,
    /// The record's columns in its order, then the stored columns that were added since.
    pub columns: Vec<&'a Column>,
    /// A statement is cut once it is this long, so none is much more than twice as long.
    pub statement_bytes: usize,
    /// A scan would wait for other people's rows.
    index_hint: String,
}

impl<'a> Layout<'a> {
    /// Fits `changes` to `table`. Fails if the table has been altered so that the images no longer apply.
    pub fn new(changes: &'a TableChanges, table: &'a Table, statement_bytes: usize) -> Result<Self, UndoConflict> {
        let altered = |change: String| UndoConflict::TableAltered { table: changes.name.clone(), change };
        match &table.storage {
            Storage::InnoDb => {}
            Storage::View => return Err(altered("is a view".into())),
            Storage::Other(phrase) | Storage::Denied { reason: phrase, .. } => return Err(altered(phrase.clone())),
        }
        let mut places = Vec::new();
        for old in &changes.columns {
            let name = &old.name;
            let place = table.column(name).ok_or_else(|| altered(format!("has no column {name} any more")))?;
            let new = &table.columns[place];
            if !reads_alike(&old.kind, &new.kind) || old.generated != new.generated.is_some() {
                return Err(altered(format!("has another type for column {name}")));
            }
            places.push(place);
        }
        let index_hint = if changes.is_keyless() { String::new() } else { index_hint(changes, table, &places)? };
        let added =
            (0..table.columns.len()).filter(|at| !places.contains(at) && table.columns[*at].generated.is_none());
        let columns = places.iter().copied().chain(added).map(|place| &table.columns[place]).collect();
        Ok(Self { changes, table, columns, statement_bytes, index_hint })
    }

    /// Returns how many of `columns` the record has.
    pub fn recorded(&self) -> usize {
        self.changes.columns.len()
    }

    /// Finds a column's place in `columns` by its name.
    pub fn place(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|known| same_name(&known.name, column))
    }

    /// Returns whether the column at `place` is stored. A virtual one may follow the clock, so it is never compared.
    pub fn is_stored(&self, place: usize) -> bool {
        !self.columns[place].is_virtual
    }

    /// Returns whether a `current` row stores something else at `place` than a `recorded` image has there.
    pub fn differs(&self, place: usize, recorded: &Image, current: &Image) -> bool {
        match (&self.columns[place].kind, &recorded[place], &current[place]) {
            _ if !self.is_stored(place) => false,
            (Kind::Json, Some(recorded), Some(current)) => !json::stands_for(recorded, current),
            (_, recorded, current) => recorded != current,
        }
    }

    /// Lists the places of the added columns in which a row, as `selected` reads it, holds what someone put there.
    pub fn filled(&self, row: &Image) -> impl Iterator<Item = usize> {
        let added = self.recorded()..self.columns.len();
        added.zip(&row[self.columns.len()..]).filter(|(_, cell)| cell.as_deref() != Some(b"1")).map(|(place, _)| place)
    }

    /// Makes an image of the row of a `change`, as `selected` reads it. A virtual column outside the unique keys gets
    /// its recorded value, so that an unchanged row always gives the same image.
    pub fn current_image(&self, mut row: Image, change: &RowChange) -> Image {
        row.truncate(self.columns.len());
        for (place, cell) in change.image().into_iter().flatten().enumerate().filter(|(at, _)| !self.is_stored(*at)) {
            let column = self.table.column(&self.columns[place].name);
            if !self.table.unique_keys.iter().flat_map(|key| &key.parts).any(|part| part.column == column) {
                row[place] = cell.clone();
            }
        }
        row
    }

    /// Returns the cells that identify an image's row.
    pub fn key_of(&self, image: &[Cell]) -> Vec<Cell> {
        self.changes.key_of(image)
    }

    /// Returns the table, under `alias` if that is not empty, for a statement that finds its rows by key.
    pub fn source(&self, alias: &str) -> String {
        format!("{}{}{alias}{}", self.table.name.quoted(), if alias.is_empty() { "" } else { " " }, self.index_hint)
    }

    /// Returns the select list that reads a row. After its `columns` comes a cell for each added one, which is 1 if it
    /// holds what `ALTER TABLE` gave it.
    pub fn selected(&self) -> String {
        let values = self.columns.iter().map(|column| column.kind.read_as_recorded(&quote(&column.name)));
        let pristine =
            self.columns[self.recorded()..].iter().map(|column| match (quote(&column.name), &column.default) {
                // This is how a table gets the key that it lacked.
                _ if column.auto_increment && self.changes.is_keyless() => "1".into(),
                (name, Some(default)) => format!("{name}<=>({default})"),
                (name, None) if column.nullable => format!("{name} IS NULL"),
                (name, None) => format!("CAST({name} AS BINARY) IN ('','0')"),
            });
        values.chain(pristine).collect::<Vec<_>>().join(",")
    }

    /// Returns how many cells `selected` reads.
    pub fn selected_width(&self) -> usize {
        2 * self.columns.len() - self.recorded()
    }

    /// Returns the statements that lock and read every row that the record names.
    pub fn locking_reads(&self) -> Result<Vec<String>, UndoConflict> {
        if self.changes.is_keyless() {
            return Ok(keyless::locking_reads(self));
        }
        let select = format!("SELECT {} FROM {}", self.selected(), self.source(""));
        let images = self.changes.rows.iter().filter_map(RowChange::image);
        Ok(self.by_key("", images)?.iter().map(|rows| format!("{select} WHERE {rows} FOR UPDATE")).collect())
    }

    /// Indexes the answers to `locking_reads` by row key. Rows are matched by their bytes, so one whose key is equal
    /// only under its collation counts as another row.
    pub fn index(&self, answers: impl IntoIterator<Item = Vec<Image>>) -> RowsByKey {
        let width = self.selected_width();
        answers.into_iter().flatten().filter(|row| row.len() == width).map(|row| (self.key_of(&row), row)).collect()
    }

    /// Returns conditions that between them find the rows of `images` by key. `prefix` qualifies each column.
    pub fn by_key<'i>(
        &self,
        prefix: &str,
        images: impl Iterator<Item = &'i Image>,
    ) -> Result<Vec<String>, UndoConflict> {
        self.matching(&self.key_columns(prefix), images)
    }

    /// Returns each column that identifies a row as SQL after `prefix`, with its place in an image.
    pub fn key_columns(&self, prefix: &str) -> Vec<(String, usize)> {
        self.changes.identity().map(|place| (format!("{prefix}{}", quote(&self.columns[place].name)), place)).collect()
    }

    /// Returns conditions that between them hold where each column, given as SQL, equals the cell at its place in an
    /// image.
    pub fn matching<'i>(
        &self,
        columns: &[(String, usize)],
        images: impl Iterator<Item = &'i Image>,
    ) -> Result<Vec<String>, UndoConflict> {
        let images: Vec<_> = images.collect();
        let most = if images.len() <= FEW_KEYS { 1 } else { KEYS_PER_STATEMENT };
        let mut conditions = Vec::new();
        let mut images = images.into_iter().peekable();
        while images.peek().is_some() {
            let mut terms = Vec::new();
            let mut bytes = 0;
            while let Some(image) = images.next_if(|_| terms.len() < most && bytes < self.statement_bytes) {
                let term = match columns {
                    [(_, place)] => self.literal(*place, image)?,
                    _ => self.equals(columns, image)?,
                };
                bytes += term.len() + 4;
                terms.push(term);
            }
            conditions.push(match columns {
                [(column, _)] => format!("{column} IN ({})", terms.join(",")),
                _ => format!("({})", terms.join(" OR ")),
            });
        }
        Ok(conditions)
    }

    /// Returns the condition that each column, given as SQL, equals the cell at its place in `image`.
    pub fn equals(&self, columns: &[(String, usize)], image: &Image) -> Result<String, UndoConflict> {
        let terms = columns.iter().map(|(column, place)| Ok(format!("{column}={}", self.literal(*place, image)?)));
        Ok(terms.collect::<Result<Vec<_>, _>>()?.join(" AND "))
    }

    /// Returns the SQL for one cell of an image.
    pub fn literal(&self, place: usize, image: &Image) -> Result<String, UndoConflict> {
        let mut sql = String::new();
        self.columns[place].kind.literal(&image[place], &mut sql).map_err(|_| self.unwritable(place))?;
        Ok(sql)
    }

    /// Returns the conflict for a value of the column at `place` that SQL cannot express.
    pub fn unwritable(&self, place: usize) -> UndoConflict {
        UndoConflict::Unwritable { table: self.table.name.clone(), column: self.columns[place].name.clone() }
    }
}

/// Returns the hint for the table's unique key on the record's row key. `places` are the record's columns in the table.
fn index_hint(changes: &TableChanges, table: &Table, places: &[usize]) -> Result<String, UndoConflict> {
    let is_row_key = |key: &&Key| {
        let covers = |&at: &usize| key.parts.iter().any(|part| part.column == Some(places[at]));
        table.names_a_row(key) && key.parts.len() == changes.key.len() && changes.key.iter().all(covers)
    };
    let key = table.unique_keys.iter().find(is_row_key).ok_or_else(|| {
        let names: Vec<_> = changes.key.iter().map(|&at| &*changes.columns[at].name).collect();
        let change = format!("has no unique key on ({}) any more", names.join(", "));
        UndoConflict::TableAltered { table: changes.name.clone(), change }
    })?;
    Ok(key.index.as_ref().map_or(String::new(), |index| format!(" FORCE INDEX ({})", quote(index))))
}

/// Whether a value has the same bytes under both kinds. One that no longer fits shows when the row is read back.
fn reads_alike(old: &Kind, new: &Kind) -> bool {
    use Kind::*;
    match (old, new) {
        (Integer { .. }, Integer { .. }) | (Bytes { fixed: false, .. }, Bytes { fixed: false, .. }) => true,
        (Decimal { scale: old, .. }, Decimal { scale: new, .. }) => old == new,
        (Text { charset: old, .. }, Text { charset: new, .. }) => {
            old == new || (old.starts_with("utf8") && new.starts_with("utf8"))
        }
        (Enum { labels: old }, Enum { labels: new }) | (Set { labels: old }, Set { labels: new }) => {
            new.starts_with(old)
        }
        _ => old == new,
    }
}
