//! Which of the tables in an `UPDATE` or a `DELETE` it writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::error::{Error, Refused};
use super::input::{Input, Tables};
use crate::schema::Table;
use crate::sql::{Assignment, Change, ChangeAction, TableRef};

/// A table reference that the statement writes.
pub struct WrittenTable<'a> {
    pub reference: &'a TableRef,
    pub table: Arc<Table>,
    /// The assignments to its columns. A `DELETE` has none.
    pub assignments: Vec<&'a Assignment>,
}

/// Returns the table references that the statement writes, in its own order. There is at least one.
pub fn written_tables<'a>(input: &Input, change: &'a Change, tables: &Tables) -> Result<Vec<WrittenTable<'a>>, Error> {
    let references = &change.from.tables;
    let metadata: Vec<_> =
        references.iter().map(|reference| input.find(tables, reference)).collect::<Result<_, _>>()?;
    let mut written: BTreeMap<usize, Vec<&Assignment>> = BTreeMap::new();
    match &change.action {
        ChangeAction::Delete(names) if names.is_empty() && change.from.is_single() => {
            written.insert(0, Vec::new());
        }
        ChangeAction::Delete(names) => {
            for name in names {
                written.insert(deleted_from(input, name, references).ok_or_else(unclear)?, Vec::new());
            }
        }
        ChangeAction::Update(assignments) => {
            for assignment in assignments {
                let column = &assignment.column;
                let has_column = |&at: &usize| {
                    (column.qualifier.is_empty() || input.refers_to(&column.qualifier, &references[at]))
                        && metadata[at].as_ref().is_none_or(|table| table.column(&column.name).is_some())
                };
                // A join can merge two columns of one name; whichever is meant is then among the targets.
                let owners: Vec<_> = (0..references.len()).filter(has_column).collect();
                if owners.is_empty() {
                    return Err(Error::Retry(unclear()));
                }
                for owner in owners {
                    written.entry(owner).or_default().push(assignment);
                }
            }
        }
    }
    let mut found = Vec::new();
    for (at, assignments) in written {
        let reference = &references[at];
        let table = metadata[at].clone().ok_or_else(|| Refused::missing_table(&reference.table))?;
        found.push(WrittenTable { reference, table, assignments });
    }
    if found.is_empty() { Err(unclear().into()) } else { Ok(found) }
}

/// Returns the position of the reference that a name after `DELETE` means.
fn deleted_from(input: &Input, name: &[String], references: &[TableRef]) -> Option<usize> {
    let meant = |reference: &TableRef| input.refers_to(name, reference);
    // Where schemas differ, the bare name means the table in the default one.
    let local = references.iter().position(|reference| meant(reference) && reference.schema.is_none());
    local.or_else(|| references.iter().position(meant))
}

/// Refuses a statement with a name that fits none of its tables.
fn unclear() -> Refused {
    Refused::new("rowback cannot tell which table it writes", "qualify each name with its table")
}
