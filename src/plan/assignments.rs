//! What the assignments of an `UPDATE` or an upsert do to a row.

use super::effect::Effect;
use super::input::Input;
use super::layout::Layout;
use crate::sql::{Assignment, Span, TableRef};

/// The assignments that may change a table reference's rows, in the order in which the server applies them.
pub struct Assignments(Vec<(usize, Span)>);

/// The assignments that decide a row's new key, each as a place and a value. They are those to the row key, and all
/// that come before one, since an assignment sees the values that earlier ones gave.
pub struct KeyUpdate(pub Vec<(usize, Span)>);

impl Assignments {
    /// Resolves the assignments to a table reference, and leaves out those that change nothing.
    pub fn new(input: &Input, layout: &Layout, reference: &TableRef, assignments: &[&Assignment]) -> Self {
        let statement = input.statement;
        let resolve = |assignment: &&Assignment| {
            let place = input.place(layout, reference, &assignment.column)?;
            // `id = id` and `id = LAST_INSERT_ID(id)` are idioms that change nothing.
            let mut value = assignment.value.clone();
            if statement.is(value.start, "LAST_INSERT_ID") {
                value.start += 1;
            }
            let source = statement.column(statement.unwrapped(value));
            let changes = source.is_none_or(|column| input.place(layout, reference, &column) != Some(place));
            changes.then(|| (place, assignment.value.clone()))
        };
        Self(assignments.iter().filter_map(resolve).collect())
    }

    /// Returns what they do to a row.
    pub fn effect(&self, layout: &Layout) -> Effect {
        Effect::update(layout, self.0.iter().map(|(place, _)| *place))
    }

    /// Returns those that decide the row's new key.
    pub fn into_key_update(mut self, layout: &Layout) -> KeyUpdate {
        let last = self.0.iter().rposition(|(place, _)| layout.key.contains(place));
        self.0.truncate(last.map_or(0, |last| last + 1));
        KeyUpdate(self.0)
    }
}
