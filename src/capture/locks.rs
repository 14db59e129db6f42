//! The global locks that a row stands for.
//!
//! There are two families of names. A *key* lock stands for a value of a unique key; that of the row key stands for the
//! whole row. An *existence* lock stands for a parent row being there: its children share it, and whoever adds or
//! removes the parent takes it alone. Changing a parent's other columns takes no existence lock.
//!
//! Lock names are durable and shared among proxies, so how they are made must not change between releases.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Row;
use super::layout::{Extra, Layout};
use crate::schema::{Kind, Table};
use crate::types::{DatabaseId, Lock, LockKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Key,
    /// This table is the parent.
    Exists,
    /// This table is the child.
    Refers,
}

#[derive(Debug)]
pub struct LockSpec {
    pub role: Role,
    table: Arc<str>,
    /// Has taken in all of the name but the values.
    name: blake3::Hasher,
    pub parts: Vec<Part>,
}

#[derive(Debug)]
pub struct Part {
    label: String,
    /// Its place in the image; `None` for a functional key part.
    pub place: Option<usize>,
    /// The cell that names the lock.
    pub cell: usize,
    pub prefix: Option<u32>,
}

/// The columns that are part of a unique or foreign key.
pub fn keyed_columns(table: &Table) -> BTreeSet<usize> {
    let unique = table.unique_keys.iter().flat_map(|key| &key.parts).filter_map(|part| part.column);
    let own = table.parents.iter().flat_map(|key| &key.child_columns);
    let referred = table.children.iter().flat_map(|key| &key.parent_columns);
    unique.chain(own.chain(referred).filter_map(|name| table.column(name))).collect()
}

/// Fills in the layout's locks and the extra cells that they need.
pub fn specify(layout: &mut Layout, database: DatabaseId) {
    let table = layout.table.clone();
    for key in &table.unique_keys {
        let parts = key.parts.iter().map(|part| match (part.column.and_then(|c| layout.place(c)), &part.expression) {
            (Some(place), _) => column_part(layout, place, layout.column(place).name.clone(), part.prefix),
            (None, expression) => {
                let label = expression.clone().unwrap_or_else(|| "NULL".into());
                Part { cell: extra(layout, Extra::Expression(label.clone())), label, place: None, prefix: None }
            }
        });
        let parts = parts.collect();
        layout.locks.push(LockSpec::new(Role::Key, database, &table.name.table, layout.label.clone(), parts));
    }
    let referred = table.children.iter().map(|key| (Role::Exists, key, &key.parent_columns, Some(database)));
    let referring = table.parents.iter().map(|key| (Role::Refers, key, &key.child_columns, key.parent_database));
    for (role, key, columns, database) in referred.chain(referring) {
        // No global transaction writes to a schema that is not initialised.
        let Some(database) = database else { continue };
        let named = layout.places_of(columns).into_iter().zip(&key.parent_columns);
        let parts = named.map(|(place, label)| column_part(layout, place, label.clone(), None)).collect();
        layout.locks.push(LockSpec::new(role, database, &key.parent.table, key.parent.to_string().into(), parts));
    }
}

fn column_part(layout: &mut Layout, place: usize, label: String, prefix: Option<u32>) -> Part {
    let weighed = matches!(layout.column(place).kind, Kind::Text { .. });
    let cell = if weighed { extra(layout, Extra::Weight { place, prefix }) } else { place };
    Part { label, place: Some(place), cell, prefix }
}

fn extra(layout: &mut Layout, wanted: Extra) -> usize {
    let known = layout.extras.iter().position(|extra| *extra == wanted);
    layout.columns.len()
        + known.unwrap_or_else(|| {
            layout.extras.push(wanted);
            layout.extras.len() - 1
        })
}

fn feed(hasher: &mut blake3::Hasher, bytes: &[u8]) {
    hasher.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
}

impl LockSpec {
    fn new(role: Role, database: DatabaseId, name: &str, table: Arc<str>, parts: Vec<Part>) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&database.0).update(&[u8::from(role == Role::Key), parts.len() as u8]);
        feed(&mut hasher, name.as_bytes());
        for part in &parts {
            feed(&mut hasher, part.label.to_lowercase().as_bytes());
        }
        Self { role, table, name: hasher, parts }
    }

    /// `None` if a part is `NULL`: such values neither collide nor refer to anything.
    pub fn key(&self, layout: &Layout, row: &Row) -> Option<LockKey> {
        let mut hasher = self.name.clone();
        for part in &self.parts {
            let bytes = row[part.cell].as_ref()?;
            match part.place.map(|place| &layout.column(place).kind) {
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

    pub fn lock(&self, layout: &Layout, row: &Row) -> Option<Lock> {
        let key = self.key(layout, row)?;
        let shown = |part: &Part| match part.place {
            Some(place) => format!("{}={}", part.label, layout.column(place).kind.display(&row[place])),
            None => part.label.clone(),
        };
        let mut label = self.parts.iter().map(shown).collect::<Vec<_>>().join(", ");
        if self.role != Role::Key {
            label.insert_str(0, "exists ");
        }
        let fits = (0..=Lock::MAX_LABEL_BYTES).rfind(|&length| label.is_char_boundary(length));
        label.truncate(fits.unwrap_or_default());
        Some(Lock { key, shared: self.role == Role::Refers, table: self.table.clone(), label: label.into() })
    }

    /// The places in the image of its columns, if it has no functional part.
    pub fn places(&self) -> Option<Vec<usize>> {
        self.parts.iter().map(|part| part.place).collect()
    }
}

impl Part {
    pub fn indexed<'b>(&self, bytes: &'b [u8]) -> &'b [u8] {
        &bytes[..self.prefix.map_or(bytes.len(), |length| bytes.len().min(length as usize))]
    }
}

impl Layout {
    pub fn row_lock(&self, row: &Row) -> Option<Lock> {
        self.locks[0].lock(self, row)
    }

    pub fn unique_keys(&self) -> &[LockSpec] {
        &self.locks[..self.table.unique_keys.len()]
    }

    /// The locks of these roles that a row names.
    pub fn locks_of(&self, row: &Row, roles: &[Role]) -> impl Iterator<Item = Lock> {
        self.locks.iter().filter(|spec| roles.contains(&spec.role)).filter_map(|spec| spec.lock(self, row))
    }

    /// The row's own lock, and those of every value that it frees or takes by going from one image to the other.
    pub fn change_locks(&self, before: Option<&Row>, after: Option<&Row>, locks: &mut Vec<Lock>) {
        locks.extend(before.or(after).and_then(|row| self.row_lock(row)));
        for spec in &self.locks[1..] {
            if before.and_then(|row| spec.key(self, row)) != after.and_then(|row| spec.key(self, row)) {
                locks.extend(before.into_iter().chain(after).filter_map(|row| spec.lock(self, row)));
            }
        }
    }
}
