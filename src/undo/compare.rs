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

/// One recorded change, held against its row. The step starts from the current row, so carrying it out despite the
/// conflict forces the before image.
pub struct Compared<'a> {
    pub change: &'a RowChange,
    pub step: Step,
    pub conflict: Option<RowConflict>,
}

/// Holds each change of a table that has a key against its row.
pub fn compare<'a>(layout: &Layout<'a>, mut current: RowsByKey) -> impl Iterator<Item = Compared<'a>> {
    layout.changes.rows.iter().filter_map(move |change| {
        let row = current.remove(&layout.key_of(change.image()?));
        let conflict = conflict(layout, change, row.as_ref());
        let from = row.map(|row| layout.current_image(row, change));
        let mut to = change.before.clone();
        if let Some((to, from)) = to.as_mut().zip(from.as_ref()) {
            // A cell that the branch left alone stays as it is, even if the record knows less about it than the row.
            for place in 0..to.len() {
                if change
                    .after
                    .as_ref()
                    .is_some_and(|after| after[place] == to[place] && !layout.differs(place, after, from))
                {
                    to[place] = from[place].clone();
                }
            }
            to.extend_from_slice(&from[layout.recorded()..]);
        }
        Some(Compared { change, step: Step { from, to }, conflict })
    })
}

/// Returns how the `current` row, as `Layout::selected` reads it, differs from what `change` left.
pub fn conflict(layout: &Layout, change: &RowChange, current: Option<&Image>) -> Option<RowConflict> {
    let recorded = layout.recorded();
    let (how, places): (_, Vec<usize>) = match (&change.after, current) {
        (None, None) => return None,
        (None, Some(_)) => (Interference::Inserted, (0..layout.columns.len()).collect()),
        (Some(_), None) => (Interference::Deleted, (0..recorded).collect()),
        (Some(after), Some(current)) => {
            let changed = (0..recorded).filter(|&place| layout.differs(place, after, current));
            // Removing the row would also remove what someone has put in a column that was added since.
            let lost = layout.filled(current).filter(|_| change.before.is_none());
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
    let image = change.image().filter(|_| !places.is_empty())?;
    Some(RowConflict {
        table: layout.table.name.clone(),
        key: layout.changes.label(image),
        how,
        columns: places.iter().map(column).collect(),
    })
}
