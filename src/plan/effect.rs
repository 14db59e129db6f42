//! What a write does to a row, and which foreign keys and triggers that sets off.

use std::collections::BTreeSet;

use super::layout::Layout;
use crate::schema::{Action, ForeignKey};

/// What may happen to a row that exists.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Effect {
    /// It may be deleted.
    Delete,
    /// The columns at these places of the image may change.
    Update(BTreeSet<usize>),
}

/// Which triggers a write and its undo may fire.
#[derive(Clone, Copy, Default)]
pub struct Fires {
    pub update: bool,
    pub insert_and_delete: bool,
}

impl Fires {
    /// The triggers of an insert or a delete, each of which is undone by the other.
    pub const INSERT_AND_DELETE: Self = Self { update: false, insert_and_delete: true };
}

impl Effect {
    /// Makes an update of these places, and of the columns that change by themselves.
    pub fn update(layout: &Layout, places: impl IntoIterator<Item = usize>) -> Self {
        let follows = |&place: &usize| layout.column(place).generated.is_some() || layout.column(place).auto_updated;
        Self::Update((0..layout.columns.len()).filter(follows).chain(places).collect())
    }

    /// Whether a row may get another key.
    pub fn moves_keys(&self, layout: &Layout) -> bool {
        matches!(self, Self::Update(places) if layout.key.iter().any(|place| places.contains(place)))
    }

    /// Returns the foreign keys that pass this effect on, and what each does.
    pub fn cascades<'l>(&self, layout: &'l Layout) -> Vec<(&'l ForeignKey, Action)> {
        let action = |key: &ForeignKey| match self {
            Self::Delete => key.on_delete,
            Self::Update(places) if layout.places_of(&key.parent_columns).iter().any(|p| places.contains(p)) => {
                key.on_update
            }
            Self::Update(_) => Action::Restrict,
        };
        let actions = layout.table.children.iter().map(|key| (key, action(key)));
        actions.filter(|(_, action)| *action != Action::Restrict).collect()
    }

    /// Returns the triggers that it may fire. Undoing a change of unique values may take a delete and an insert.
    pub fn fires(&self, layout: &Layout) -> Fires {
        let Self::Update(places) = self else { return Fires::INSERT_AND_DELETE };
        let mut parts = layout.unique_keys().iter().flat_map(|key| &key.parts);
        let changes_unique_value = parts.any(|part| part.place.is_none_or(|place| places.contains(&place)));
        Fires { update: true, insert_and_delete: changes_unique_value }
    }
}
