//! Whether an insert is certain to offer just the keys that were predicted for it.

use std::collections::BTreeSet;

use super::candidates::Value;
use super::context::Step;
use super::layout::Layout;
use super::source::{Needs, Offer};
use super::{Capture, Io, Refused, Written};
use crate::schema::Kind;
use crate::sql::{Span, TokenKind};
use crate::types::TableName;

/// Whether the prediction from this text is what the server stores, whatever type the value had. A number may round
/// either way at a half, and a label is sought under a collation that is not known here.
pub fn is_predictable(kind: &Kind, text: Option<&[u8]>) -> bool {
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
pub fn depends_on_type(kind: &Kind) -> bool {
    matches!(kind, Kind::Bit | Kind::Year | Kind::Enum { .. } | Kind::Set { .. })
}

/// Whether no warning says that one of these columns got another value than it was given.
pub fn stored_as_given(layout: &Layout, columns: &BTreeSet<usize>, written: &Written) -> bool {
    written.adjustments.iter().all(|text| {
        let names = |name: &String| text.as_ref().is_some_and(|text| text.contains(&format!("'{name}'")));
        let mut named = layout.table.columns.iter().enumerate().filter(|(_, column)| names(&column.name)).peekable();
        named.peek().is_some() && named.all(|(column, _)| !columns.contains(&column))
    })
}

impl<I: Io> Capture<'_, I> {
    /// Of the client's expression for a column. One that is not certain becomes so when it is evaluated beforehand.
    pub(super) fn is_certain(&self, kind: &Kind, span: &Span) -> bool {
        let statement = self.text.statement;
        match kind {
            _ if self.text.is_null(span) || self.is_default(span) => true,
            // By the time of the write, a subquery may find other rows.
            _ if span.clone().any(|at| statement.is(at, "SELECT")) => false,
            Kind::Integer { .. } => self.text.integer(span).is_some(),
            // In quotes, 0 is the year 2000, and a digit is the bits of its character.
            Kind::Year => self.text.integer(span).is_some_and(|year| year != 0 || self.text.is_number(span)),
            Kind::Bit => self.text.integer(span).is_some() && self.text.is_number(span),
            Kind::Enum { .. } | Kind::Set { .. } => {
                let quoted = span.len() == 1 && statement.kind(span.start) == Some(TokenKind::String);
                quoted && statement.string(span.start).is_some_and(|text| is_predictable(kind, Some(text.as_bytes())))
            }
            _ => true,
        }
    }

    pub(super) fn offers_certain_keys(&self, layout: &Layout, offer: &Offer, needs: &Needs) -> bool {
        let certain = |(column, value): (&usize, &Value)| match value {
            Value::Span(span) if needs.stored.contains(column) => {
                self.is_certain(&layout.table.columns[*column].kind, span)
            }
            _ => true,
        };
        offer.certain && offer.rows.iter().all(|row| offer.columns.iter().zip(row).all(certain))
    }

    /// A locking clause does not reach into every view, so our reads of one may not see what the write will.
    pub(super) async fn reads_a_view(&mut self) -> Step<bool, I> {
        for reference in self.text.statement.queried_tables() {
            let Some(schema) = reference.schema.or_else(|| self.settings.schema.clone()) else { continue };
            if self.io.is_view(&TableName { schema, table: reference.table }).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For a statement that will be held to what our reads found. An older snapshot would change its meaning.
    pub(super) async fn refuse_stale_views(&mut self) -> Step<(), I> {
        if self.settings.may_repeat_reads && !self.io.can_step_back() && self.reads_a_view().await? {
            let cause = "its rows must be found beforehand, and the view that it reads may show an older snapshot";
            return Err(Refused::new(cause, "read the view's tables directly, or use READ COMMITTED").into());
        }
        Ok(())
    }
}
