//! The rows of a conflict as an operator sees them and as the audit keeps them.

use super::{Image, RowChange, TableChanges};
use crate::schema::{Cell, Column, Kind, json};
use crate::types::{Choice, ColumnReport, Exists, RowId, RowReport};

/// One row that an ordinary rollback cannot restore.
pub struct Shown<'a> {
    pub table: &'a TableChanges,
    /// The columns that follow the record's in `current`.
    pub added: &'a [&'a Column],
    pub change: &'a RowChange,
    /// `None` if its table cannot be read.
    pub current: Option<Option<&'a Image>>,
    pub problem: &'a str,
}

impl TableChanges {
    /// Returns the hash of the table's name and the row's key.
    pub fn row_id(&self, change: &RowChange) -> RowId {
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.name.quoted().as_bytes());
        hash_image(&mut hasher, change.image().map(|image| self.key_of(image)).as_ref());
        let mut id = [0; 8];
        hasher.finalize_xof().fill(&mut id);
        RowId::from_le_bytes(id)
    }
}

/// Feeds one value to `hasher`, so that no two sequences of values give the same stream of bytes.
pub fn hash_value(hasher: &mut blake3::Hasher, bytes: Option<&[u8]>) {
    hasher.update(&bytes.map_or(u64::MAX, |bytes| bytes.len() as u64).to_le_bytes()).update(bytes.unwrap_or_default());
}

fn hash_image(hasher: &mut blake3::Hasher, image: Option<&Image>) {
    hasher.update(&(image.map_or(0, Vec::len) as u64).to_le_bytes());
    image.into_iter().flatten().for_each(|cell| hash_value(hasher, cell.as_deref()));
}

impl Shown<'_> {
    /// Returns the hash of the row's table and key.
    pub fn id(&self) -> RowId {
        self.table.row_id(self.change)
    }

    fn columns(&self) -> impl Iterator<Item = (&str, &Kind)> {
        let recorded = self.table.columns.iter().map(|column| (&*column.name, &column.kind));
        recorded.chain(self.added.iter().map(|column| (&*column.name, &column.kind)))
    }

    fn images(&self) -> [Option<&Image>; 3] {
        [self.change.before.as_ref(), self.change.after.as_ref(), self.current.flatten()]
    }

    /// Feeds the row, its problem and all its images to `hasher`, for the conflict's fingerprint.
    pub fn hash(&self, hasher: &mut blake3::Hasher) {
        hasher.update(&self.id().to_le_bytes());
        hash_value(hasher, Some(self.problem.as_bytes()));
        self.images().into_iter().for_each(|image| hash_image(hasher, image));
        self.added.iter().for_each(|column| hash_value(hasher, Some(column.name.as_bytes())));
    }

    /// Returns a column that a force would overwrite, and whose value no SQL could put back.
    pub fn irreplaceable(&self) -> Option<&str> {
        let [before, _, current] = self.images();
        let lost =
            |place: usize, cell: &Cell| before.is_none_or(|before| before.get(place).is_some_and(|old| old != cell));
        let mut cells = self.columns().zip(current?).enumerate();
        cells
            .find(|(place, ((_, kind), cell))| lost(*place, cell) && exact(kind, cell).is_none())
            .map(|(_, ((name, _), _))| name)
    }

    /// Describes the row for an operator. With a choice, it adds the exact values that the audit entry needs.
    pub fn report(&self, audit: Option<Choice>) -> RowReport {
        let images = self.images();
        let columns = self.columns().enumerate().map(|(place, (name, kind))| {
            let [before, after, current] = images.map(|image| image.and_then(|image| image.get(place)));
            let display = |cell: Option<&Cell>| cell.filter(|cell| cell.is_some()).map(|cell| kind.display(cell));
            let discarded = audit.and_then(|choice| if choice == Choice::Force { current } else { before });
            ColumnReport {
                name: name.into(),
                before: display(before),
                after: display(after),
                current: display(current),
                differs: self.current.is_some() && after != current,
                discarded: discarded.and_then(|cell| exact(kind, cell)),
            }
        });
        RowReport {
            table: self.table.name.to_string(),
            key: self.change.image().map(|image| self.table.label(image)).unwrap_or_default(),
            problem: self.problem.into(),
            exists: Exists {
                before: images[0].is_some(),
                after: images[1].is_some(),
                current: self.current.map(|current| current.is_some()),
            },
            columns: columns.collect(),
        }
    }
}

/// SQL for the value, in a UTF-8 session in UTC. It is legible where quoting needs no backslash.
fn exact(kind: &Kind, cell: &Cell) -> Option<String> {
    let text = cell.as_deref().and_then(|bytes| str::from_utf8(bytes).ok()).filter(|text| match kind {
        Kind::Text { charset, .. } => charset.starts_with("utf8") || (charset == "latin1" && text.is_ascii()),
        Kind::Json => json::is_plain(text.as_bytes()),
        _ => false,
    });
    if let Some(text) = text.filter(|text| !text.contains(|c: char| c == '\\' || c.is_control())) {
        return Some(format!("'{}'", text.replace('\'', "''")));
    }
    let mut sql = String::new();
    kind.literal(cell, &mut sql).ok().map(|()| sql)
}
