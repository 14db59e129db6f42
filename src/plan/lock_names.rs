//! The global locks that a row stands for.
//!
//! There are two families of names. A *key* lock stands for a value of a unique key; that of the row key stands for the
//! whole row. An *existence* lock stands for a parent row being there: its children share it, and whoever adds or
//! removes the parent takes it alone. Changing a parent's other columns takes no existence lock. A row of a keyless
//! table has a *value* lock in place of its row key's, which it shares with every equal row.
//!
//! Lock names are durable and shared among proxies, so how they are made must not change between releases.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::row::Row;
use crate::schema::{Kind, Table, json};
use crate::types::{DatabaseId, Lock, LockKey};

/// What a lock stands for in the table whose row names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A value of a unique key.
    Key,
    /// All the values of a row that has no key.
    Values,
    /// The existence of this row, as a parent.
    Exists,
    /// The existence of this row's parent.
    Refers,
}

/// How the rows of a table name the lock of one unique key or foreign key.
#[derive(Debug)]
pub struct LockSpec {
    pub role: Role,
    /// The table whose rows name the lock.
    table: Arc<Table>,
    /// The table that the lock is listed under, as `schema.table`. For a foreign key it is the parent.
    label: Arc<str>,
    /// Has taken in all of the name but the values.
    name: blake3::Hasher,
    pub parts: Vec<Part>,
}

/// One column or expression of a key.
#[derive(Debug)]
pub struct Part {
    label: String,
    /// Its position in the table; `None` for a functional key part.
    column: Option<usize>,
    /// Its place in the image; `None` for a functional key part.
    pub place: Option<usize>,
    /// The cell that names the lock.
    pub cell: usize,
    /// How many leading characters or bytes are indexed, when not all.
    pub prefix: Option<u32>,
}

/// A cell that follows the image, to name a lock where the stored bytes cannot.
#[derive(Debug, PartialEq, Eq)]
pub enum Extra {
    /// A string's weight under its collation.
    Weight { place: usize, prefix: Option<u32> },
    /// A functional key part.
    Expression(String),
}

/// Returns the columns that are part of a unique or foreign key.
pub fn keyed_columns(table: &Table) -> BTreeSet<usize> {
    let unique = table.unique_keys.iter().flat_map(|key| &key.parts).filter_map(|part| part.column);
    let own = table.parents.iter().flat_map(|key| &key.child_columns);
    let referred = table.children.iter().flat_map(|key| &key.parent_columns);
    unique.chain(own.chain(referred).filter_map(|name| table.column(name))).collect()
}

/// Returns the locks of a table whose image holds `columns`, unique keys first, and the extra cells that they need.
pub fn specify(
    table: &Arc<Table>,
    label: &Arc<str>,
    columns: &[usize],
    database: DatabaseId,
) -> (Vec<LockSpec>, Vec<Extra>) {
    let mut cells = Cells { table, columns, extras: Vec::new() };
    let mut locks = Vec::new();
    for key in &table.unique_keys {
        let parts = key.parts.iter().map(|part| match part.column.and_then(|column| cells.place(column)) {
            Some(place) => cells.column_part(place, table.columns[columns[place]].name.clone(), part.prefix),
            None => cells.expression_part(part.expression.clone().unwrap_or_else(|| "NULL".into())),
        });
        locks.push(LockSpec::new(Role::Key, table, database, &table.name.table, label.clone(), parts.collect()));
    }
    let referred = table.children.iter().map(|key| (Role::Exists, key, &key.parent_columns, Some(database)));
    let referring = table.parents.iter().map(|key| (Role::Refers, key, &key.child_columns, key.parent_database));
    for (role, key, names, database) in referred.chain(referring) {
        // No global transaction writes to a schema that is not initialised.
        let Some(database) = database else { continue };
        let places: Vec<_> = names.iter().filter_map(|name| cells.place(table.column(name)?)).collect();
        let labelled = places.into_iter().zip(&key.parent_columns);
        let parts = labelled.map(|(place, label)| cells.column_part(place, label.clone(), None)).collect();
        locks.push(LockSpec::new(role, table, database, &key.parent.table, key.parent.to_string().into(), parts));
    }
    (locks, cells.extras)
}

/// The cells of a row, while its extra ones are being chosen.
struct Cells<'t> {
    table: &'t Table,
    columns: &'t [usize],
    extras: Vec<Extra>,
}

impl Cells<'_> {
    /// Returns the place in the image of a column of the table.
    fn place(&self, column: usize) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    /// Makes the part for a column. A string names its lock by its weight.
    fn column_part(&mut self, place: usize, label: String, prefix: Option<u32>) -> Part {
        let column = self.columns[place];
        let weighed = matches!(self.table.columns[column].kind, Kind::Text { .. });
        let cell = if weighed { self.extra(Extra::Weight { place, prefix }) } else { place };
        Part { label, column: Some(column), place: Some(place), cell, prefix }
    }

    /// Makes the part for an expression.
    fn expression_part(&mut self, expression: String) -> Part {
        let cell = self.extra(Extra::Expression(expression.clone()));
        Part { label: expression, column: None, place: None, cell, prefix: None }
    }

    /// Returns the position in a row of an extra cell, which is added if it is new.
    fn extra(&mut self, wanted: Extra) -> usize {
        let known = self.extras.iter().position(|extra| *extra == wanted);
        let position = known.unwrap_or_else(|| {
            self.extras.push(wanted);
            self.extras.len() - 1
        });
        self.columns.len() + position
    }
}

/// Hashes bytes after their length, so that neighbouring parts cannot run together.
fn feed(hasher: &mut blake3::Hasher, bytes: &[u8]) {
    hasher.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
}

impl LockSpec {
    /// Starts the lock's name from its database, the `name` of the table that it is listed under, and its parts.
    fn new(
        role: Role,
        table: &Arc<Table>,
        database: DatabaseId,
        name: &str,
        label: Arc<str>,
        parts: Vec<Part>,
    ) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&database.0).update(&[u8::from(role == Role::Key), parts.len() as u8]);
        feed(&mut hasher, name.as_bytes());
        for part in &parts {
            feed(&mut hasher, part.label.to_lowercase().as_bytes());
        }
        Self { role, table: table.clone(), label, name: hasher, parts }
    }

    /// Makes the lock of a keyless table's rows, from the exact bytes at `places` of an image that holds `columns`.
    pub fn of_values(
        table: &Arc<Table>,
        label: &Arc<str>,
        columns: &[usize],
        places: &[usize],
        database: DatabaseId,
    ) -> Self {
        let mut spec = Self::new(Role::Values, table, database, &table.name.table, label.clone(), Vec::new());
        let part = |&place: &usize| Part {
            label: table.columns[columns[place]].name.clone(),
            column: Some(columns[place]),
            place: Some(place),
            cell: place,
            prefix: None,
        };
        spec.parts = places.iter().map(part).collect();
        spec
    }

    /// Returns the type of a part that is a column.
    fn kind(&self, part: &Part) -> Option<&Kind> {
        part.column.map(|column| &self.table.columns[column].kind)
    }

    /// Returns the name of a row's lock, or `None` if a part of a key is `NULL`: such values neither collide nor refer
    /// to anything.
    pub fn key(&self, row: &Row) -> Option<LockKey> {
        let mut hasher = self.name.clone();
        for part in &self.parts {
            if self.role == Role::Values {
                hasher.update(&[u8::from(row[part.cell].is_some())]);
                let bytes = row[part.cell].as_deref().unwrap_or_default();
                feed(&mut hasher, if self.kind(part) == Some(&Kind::Json) { json::recorded(bytes) } else { bytes });
                continue;
            }
            let bytes = row[part.cell].as_ref()?;
            match self.kind(part) {
                Some(Kind::Bytes { .. }) => feed(&mut hasher, part.indexed(bytes)),
                Some(Kind::Float { .. }) => {
                    let number: f64 = std::str::from_utf8(bytes).ok()?.parse().ok()?;
                    feed(&mut hasher, &(number + 0.0).to_le_bytes());
                }
                // A foreign key may have more or fewer digits than the key that it refers to.
                Some(Kind::Time { .. } | Kind::DateTime { .. } | Kind::Timestamp { .. }) if bytes.contains(&b'.') => {
                    let text = std::str::from_utf8(bytes).ok()?;
                    feed(&mut hasher, text.trim_end_matches('0').trim_end_matches('.').as_bytes());
                }
                _ => feed(&mut hasher, bytes),
            }
        }
        let mut key = [0; 16];
        hasher.finalize_xof().fill(&mut key);
        Some(LockKey(key))
    }

    /// Returns a row's lock, with a label for people.
    pub fn lock(&self, row: &Row) -> Option<Lock> {
        let key = self.key(row)?;
        let shown = |part: &Part| match self.kind(part).zip(part.place) {
            Some((kind, place)) => format!("{}={}", part.label, kind.display(&row[place])),
            None => part.label.clone(),
        };
        let parts = || self.parts.iter().map(shown).collect::<Vec<_>>().join(", ");
        let mut label = match self.role {
            Role::Key => parts(),
            // A label is shown to more people than may read the row.
            Role::Values => format!("row {}", hex::encode(&key.0[..4])),
            Role::Exists | Role::Refers => format!("exists {}", parts()),
        };
        let fits = (0..=Lock::MAX_LABEL_BYTES).rfind(|&length| label.is_char_boundary(length));
        label.truncate(fits.unwrap_or_default());
        Some(Lock { key, shared: self.role == Role::Refers, table: self.label.clone(), label: label.into() })
    }

    /// Returns the places in the image of the key's columns, if it has no functional part.
    pub fn places(&self) -> Option<Vec<usize>> {
        self.parts.iter().map(|part| part.place).collect()
    }
}

impl Part {
    /// Cuts bytes to the prefix that is indexed.
    fn indexed<'b>(&self, bytes: &'b [u8]) -> &'b [u8] {
        &bytes[..self.prefix.map_or(bytes.len(), |length| bytes.len().min(length as usize))]
    }
}
