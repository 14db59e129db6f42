//! A record for people to read.

use std::fmt;

use super::{Image, Record, TableChanges};
use crate::schema::Cell;

impl TableChanges {
    fn pairs<'c>(&self, cells: impl Iterator<Item = (usize, &'c Cell)>) -> String {
        let pair = |(place, cell): (usize, &Cell)| {
            let column = &self.columns[place];
            format!("{}={}", column.name.escape_debug(), column.kind.display(cell))
        };
        cells.map(pair).collect::<Vec<_>>().join(", ")
    }

    /// Returns the row's key as people would write it, such as `id=7`.
    pub fn label(&self, image: &Image) -> String {
        self.key_label(&self.key_of(image))
    }

    /// Returns the cells of a row key as people would write them.
    pub fn key_label(&self, key: &[Cell]) -> String {
        self.pairs(self.identity().zip(key))
    }
}

/// One line for each row.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for table in &self.tables {
            let name = table.name.to_string().escape_debug().to_string();
            let identity: Vec<_> = table.identity().collect();
            let others = |image: &Image| table.pairs(image.iter().enumerate().filter(|(at, _)| !identity.contains(at)));
            for row in &table.rows {
                let (verb, image, values) = match (&row.before, &row.after) {
                    (None, None) => continue,
                    (None, Some(after)) => ("inserted", after, others(after)),
                    (Some(before), None) => ("deleted", before, others(before)),
                    (Some(before), Some(after)) => {
                        let cells = table.columns.iter().zip(before.iter().zip(after));
                        let changes = cells.filter(|(_, (old, new))| old != new).map(|(column, (old, new))| {
                            let old = column.kind.display(old);
                            let new = column.kind.display(new);
                            format!("{} {old} -> {new}", column.name.escape_debug())
                        });
                        ("updated", before, changes.collect::<Vec<_>>().join(", "))
                    }
                };
                let colon = if values.is_empty() { "" } else { ": " };
                writeln!(f, "{verb} {name} ({}){colon}{values}", table.label(image))?;
            }
        }
        Ok(())
    }
}
