//! Trust in predicted keys, for the inserts whose affected rows do not add up.
//!
//! Everywhere else a prediction only says where to look, and the server's counts prove the images. Here it is the
//! reason to believe them. The first half of this file judges whether an insert is *certain* to offer just the keys
//! that were predicted. The second half checks the images against those keys.

use std::collections::{BTreeSet, HashSet};

use super::bind::text::{Text, Value};
use super::images::TableImages;
use super::layout::Layout;
use super::row::Row;
use crate::schema::Kind;
use crate::sql::{Span, TokenKind};
use crate::types::LockKey;

/// Whether the prediction from this text is what the server stores, whatever type the value had. A number may round
/// either way at a half, and a label is sought under a collation that is not known here.
pub(super) fn is_predictable(kind: &Kind, text: Option<&[u8]>) -> bool {
    let Some(text) = text else { return true };
    match kind {
        Kind::Integer { .. } | Kind::Year | Kind::Bit => {
            text.strip_prefix(b"-").unwrap_or(text).iter().all(u8::is_ascii_digit)
        }
        Kind::Enum { labels } | Kind::Set { labels } => {
            let alike = |label: &&String| !label.is_ascii() || label.as_bytes().eq_ignore_ascii_case(text);
            labels.iter().find(alike).is_some_and(|label| label.as_bytes() == text)
        }
        _ => true,
    }
}

/// Whether a column of this kind may store a number otherwise than the string of its digits.
pub(super) fn depends_on_type(kind: &Kind) -> bool {
    matches!(kind, Kind::Bit | Kind::Year | Kind::Enum { .. } | Kind::Set { .. })
}

/// Whether the prediction from the client's expression for a column is what the server stores. An expression that is
/// not certain becomes so when it is materialized.
pub(super) fn is_certain(text: Text, kind: &Kind, span: &Span) -> bool {
    let statement = text.statement;
    match kind {
        _ if text.is_null(span) || text.is_default(span) => true,
        // By the time of the write, a subquery may find other rows.
        _ if span.clone().any(|at| statement.is(at, "SELECT")) => false,
        Kind::Integer { .. } => text.integer(span).is_some(),
        // In quotes, 0 is the year 2000, and a digit is the bits of its character.
        Kind::Year => text.integer(span).is_some_and(|year| year != 0 || text.is_number(span)),
        Kind::Bit => text.integer(span).is_some() && text.is_number(span),
        Kind::Enum { .. } | Kind::Set { .. } => {
            let quoted = span.len() == 1 && statement.kind(span.start) == Some(TokenKind::String);
            quoted && statement.string(span.start).is_some_and(|label| is_predictable(kind, Some(label.as_bytes())))
        }
        _ => true,
    }
}

/// Whether all of the client's expressions for the `needed` columns are certain. Each row has values for `columns`.
pub(super) fn are_certain(
    text: Text,
    layout: &Layout,
    columns: &[usize],
    rows: &[Vec<Value>],
    needed: &BTreeSet<usize>,
) -> bool {
    let certain = |(column, value): (&usize, &Value)| match value {
        Value::Span(span) if needed.contains(column) => is_certain(text, &layout.table.columns[*column].kind, span),
        _ => true,
    };
    rows.iter().all(|row| columns.iter().zip(row).all(certain))
}

/// Whether no warning says that one of these columns got another value than it was given. Each adjustment is the text
/// of a warning, if that is known to name its column.
pub fn stored_as_given(layout: &Layout, columns: &BTreeSet<usize>, adjustments: &[Option<String>]) -> bool {
    adjustments.iter().all(|text| {
        let names = |name: &String| text.as_ref().is_some_and(|text| text.contains(&format!("'{name}'")));
        let mut named = layout.table.columns.iter().enumerate().filter(|(_, column)| names(&column.name)).peekable();
        named.peek().is_some() && named.all(|(column, _)| !columns.contains(&column))
    })
}

/// Collects the unique values of all these rows.
fn unique_values<'r>(layout: &Layout, rows: impl IntoIterator<Item = &'r Row>) -> HashSet<LockKey> {
    rows.into_iter().flat_map(|row| layout.unique_values(row)).collect()
}

/// Whether the row has one of these unique values.
fn has_any(layout: &Layout, row: &Row, values: &HashSet<LockKey>) -> bool {
    layout.unique_values(row).iter().any(|value| values.contains(value))
}

/// Whether a predicted row has no unique value, as when its only one is an id that is yet to be generated.
fn is_nameless(layout: &Layout, row: &Row) -> bool {
    layout.unique_values(row).is_empty()
}

/// Lists the rows that the statement added.
fn new_rows(images: &TableImages) -> impl Iterator<Item = &Row> {
    images.differences().filter(|row| row.before.is_none()).filter_map(|row| row.after)
}

/// Counts the predicted rows that met a row which did not change.
pub(super) fn left_alone(images: &TableImages, predicted: &[Row]) -> u64 {
    let untouched = images.before.iter().filter(|(key, row)| images.after.get(*key) == Some(row));
    let untouched = unique_values(&images.layout, untouched.map(|(_, row)| row));
    predicted.iter().filter(|row| has_any(&images.layout, row, &untouched)).count() as u64
}

/// Whether each nameless predicted row became a new row that no other explains.
fn nameless_landed(images: &TableImages, predicted: &[Row]) -> bool {
    let layout = &images.layout;
    let named = unique_values(layout, predicted);
    let unexplained = new_rows(images).filter(|row| !has_any(layout, row, &named));
    unexplained.count() >= predicted.iter().filter(|row| is_nameless(layout, row)).count()
}

/// Whether each predicted row of an upsert met or became an imaged row.
pub(super) fn all_met(images: &TableImages, predicted: &[Row]) -> bool {
    let layout = &images.layout;
    let seen = unique_values(layout, images.before.values().chain(images.after.values()));
    predicted.iter().all(|row| is_nameless(layout, row) || has_any(layout, row, &seen))
        && nameless_landed(images, predicted)
}

/// Whether each new row of a `REPLACE` has the unique values that were predicted, and each predicted row is there
/// unless a later one replaced it.
pub(super) fn all_replaced(images: &TableImages, predicted: &[Row]) -> bool {
    let layout = &images.layout;
    let expected = unique_values(layout, predicted);
    let generated = layout.auto_increment();
    let given_keys: Vec<_> = (layout.unique_keys().iter())
        .filter(|key| key.parts.iter().all(|part| part.place.is_none() || part.place != generated))
        .collect();
    let as_predicted = new_rows(images)
        .all(|row| given_keys.iter().filter_map(|key| key.key(row)).all(|value| expected.contains(&value)));
    let mut later = unique_values(layout, images.after.values());
    let landed = predicted.iter().rev().all(|row| {
        let there = is_nameless(layout, row) || has_any(layout, row, &later);
        later.extend(layout.unique_values(row));
        there
    });
    as_predicted && landed && nameless_landed(images, predicted)
}
