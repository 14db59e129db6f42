//! Compares the rows as they are with what the branch left.
//!
//! A row that equals its *before* image is a conflict like any other. If the branch took 30 from a balance and someone
//! else has since added 30, letting it pass would report a rollback that never gave the 30 back.

use super::layout::{Layout, RowsByKey};
use super::{ColumnConflict, Image, Interference, RowChange, RowConflict};

/// The change that turns one row from what it is into what it was. Both images carry the columns added since, unless
/// the row has to be created: then those take their defaults.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub from: Option<Image>,
    pub to: Option<Image>,
}

/// Gives each row of a table's changes with the step that undoes it, and its conflict if it has one. Steps start from
/// the current rows, so carrying one out despite its conflict forces the before image.
pub fn compare<'a>(
    layout: &Layout<'a>,
    mut current: RowsByKey,
) -> impl Iterator<Item = (&'a RowChange, Step, Option<RowConflict>)> {
    layout.changes.rows.iter().filter_map(move |change| {
        let image = change.image()?;
        let mut from = current.remove(&layout.key_of(image));
        let conflict = conflict(layout, change, image, from.as_ref());
        let mut to = change.before.clone();
        if let Some(from) = &mut from {
            from.truncate(layout.columns.len());
            to.iter_mut().for_each(|to| to.extend_from_slice(&from[layout.recorded()..]));
        }
        Some((change, Step { from, to }, conflict))
    })
}

fn conflict(layout: &Layout, change: &RowChange, image: &Image, current: Option<&Image>) -> Option<RowConflict> {
    let recorded = layout.recorded();
    let width = layout.columns.len();
    let (how, places): (_, Vec<usize>) = match (&change.after, current) {
        (None, None) => return None,
        (None, Some(_)) => (Interference::Inserted, (0..width).collect()),
        (Some(_), None) => (Interference::Deleted, (0..recorded).collect()),
        (Some(after), Some(current)) => {
            let changed = (0..recorded).filter(|&place| after[place] != current[place]);
            // Removing the row would also remove what someone has put in a column that was added since.
            let filled = |&place: &usize| current[width + place - recorded].as_deref() != Some(b"1");
            let lost = (recorded..width).filter(|_| change.before.is_none()).filter(filled);
            (Interference::Changed, changed.chain(lost).collect())
        }
    };
    let column = |&place: &usize| {
        let cell = |image: Option<&Image>| image?.get(place).cloned();
        ColumnConflict {
            name: layout.columns[place].name.clone(),
            kind: layout.columns[place].kind.clone(),
            before: cell(change.before.as_ref()),
            after: cell(change.after.as_ref()),
            current: cell(current),
        }
    };
    (!places.is_empty()).then(|| RowConflict {
        table: layout.table.name.clone(),
        key: layout.changes.label(image),
        how,
        columns: places.iter().map(column).collect(),
    })
}
