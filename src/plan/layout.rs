//! Which columns of a table an image holds, and which global locks its rows name.

use std::sync::Arc;

use super::error::{Cause, Refused};
use super::lock_names::{self, Extra, LockSpec, Role};
use super::row::{Key, Packed, Row, pick};
use crate::schema::{Cell, Column, Storage, Table};
use crate::types::Lock;

/// The form in which a table's rows are read: the image, and then the extra cells that only locks need. A *place* is a
/// position in the image.
#[derive(Debug)]
pub struct Layout {
    pub table: Arc<Table>,
    /// `schema.table`
    pub label: Arc<str>,
    /// The table's columns that the image holds.
    pub columns: Vec<usize>,
    /// The places in the image of the row key. In a keyless table they are all but the generated ones.
    pub key: Vec<usize>,
    /// The table has no row key, so its rows are told apart by all their values, and equal ones are counted.
    pub is_keyless: bool,
    /// How a row names its locks. The row's own lock comes first.
    pub locks: Vec<LockSpec>,
    /// The cells that follow the image.
    pub extras: Vec<Extra>,
}

impl Layout {
    /// Lays out a table, or refuses one whose writes images cannot undo.
    pub fn new(table: Arc<Table>) -> Result<Self, Refused> {
        let name = &table.name;
        match &table.storage {
            Storage::InnoDb => {}
            Storage::View => {
                return Err(Refused::new(format!("{name} is a view"), "use its tables directly").of(Cause::Table));
            }
            Storage::Other(why) | Storage::Denied { reason: why, .. } => {
                return Err(Refused::new(format!("{name} {why}"), "use a plain InnoDB table").of(Cause::Table));
            }
        }
        let row_key = table.row_key().filter(|key| key.index.is_some());
        let is_keyless = row_key.is_none();
        let uninitialised = format!("the schema {} is not initialised", name.schema);
        let database =
            table.database.ok_or_else(|| Refused::new(uninitialised, "run rowback init on it").of(Cause::Setup))?;
        let keyed = lock_names::keyed_columns(&table);
        let imaged = |column: &usize| !table.columns[*column].is_virtual || keyed.contains(column);
        let columns: Vec<_> = (0..table.columns.len()).filter(imaged).collect();
        let key: Vec<_> = match row_key {
            Some(key) => key.parts.iter().filter_map(|part| columns.binary_search(&part.column?).ok()).collect(),
            None => (0..columns.len()).filter(|&place| table.columns[columns[place]].generated.is_none()).collect(),
        };
        let label = name.to_string().into();
        let (mut locks, extras) = lock_names::specify(&table, &label, &columns, database);
        if is_keyless {
            locks.insert(0, LockSpec::of_values(&table, &label, &columns, &key, database));
        }
        Ok(Self { table, label, columns, key, is_keyless, locks, extras })
    }

    /// Returns the column at a place.
    pub fn column(&self, place: usize) -> &Column {
        &self.table.columns[self.columns[place]]
    }

    /// Returns the place of a column of the table, if the image holds it.
    pub fn place(&self, column: usize) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    /// Returns the place of the column with this name.
    pub fn place_of(&self, name: &str) -> Option<usize> {
        self.place(self.table.column(name)?)
    }

    /// Returns the places of the columns with these names.
    pub fn places_of(&self, names: &[String]) -> Vec<usize> {
        names.iter().filter_map(|name| self.place_of(name)).collect()
    }

    /// Returns the place of the auto-increment column.
    pub fn auto_increment(&self) -> Option<usize> {
        (0..self.columns.len()).find(|&place| self.column(place).auto_increment)
    }

    /// Whether the column at this place is part of a unique or foreign key.
    pub fn is_keyed(&self, place: usize) -> bool {
        self.locks[usize::from(self.is_keyless)..]
            .iter()
            .flat_map(|spec| &spec.parts)
            .any(|part| part.place == Some(place))
    }

    /// Returns how many cells a row has.
    pub fn width(&self) -> usize {
        self.columns.len() + self.extras.len()
    }

    /// Returns a row without its extra cells.
    pub fn image<'r>(&self, row: &'r Row) -> &'r [Cell] {
        &row[..self.columns.len()]
    }

    /// Whether two images of a row differ, leaving their extra cells aside.
    pub fn differ(&self, one: Option<&Packed>, other: Option<&Packed>) -> bool {
        match (one, other) {
            (Some(one), Some(other)) if !self.extras.is_empty() => {
                one != other && self.image(&one.unpack()) != self.image(&other.unpack())
            }
            _ => one != other,
        }
    }

    /// Returns a row's key.
    pub fn key_of(&self, row: &Row) -> Key {
        pick(row, &self.key)
    }

    /// Returns the lock of the row itself, or `None` if its key is not filled in.
    pub fn row_lock(&self, row: &Row) -> Option<Lock> {
        self.locks[0].lock(row)
    }

    /// Returns how the unique keys name their locks, the row key first.
    pub fn unique_keys(&self) -> &[LockSpec] {
        &self.locks[usize::from(self.is_keyless)..][..self.table.unique_keys.len()]
    }

    /// Lists the locks of these roles that a row names.
    pub fn locks_of(&self, row: &Row, roles: &[Role]) -> impl Iterator<Item = Lock> {
        self.locks.iter().filter(|spec| roles.contains(&spec.role)).filter_map(|spec| spec.lock(row))
    }

    /// Returns the row's own lock, and those of every value that it frees or takes by going from one image to the other.
    pub fn change_locks(&self, before: Option<&Row>, after: Option<&Row>) -> Vec<Lock> {
        let mut locks = Vec::from_iter(before.or(after).and_then(|row| self.row_lock(row)));
        for spec in &self.locks[1..] {
            if before.and_then(|row| spec.key(row)) != after.and_then(|row| spec.key(row)) {
                locks.extend(before.into_iter().chain(after).filter_map(|row| spec.lock(row)));
            }
        }
        locks
    }
}
