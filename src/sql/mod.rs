//! Scanning and parsing of the SQL that clients send.
//!
//! A statement is bytes in the client's character set, and is only ever cut and spliced, never printed from a tree.
//! Our lexer cuts it into a [`Statement`] of tokens, and [`parse`] says what it does. The `sqlparser` crate reads the
//! form, tables, assignments and clauses of a write, and the tables of a locking read; `grammar` tells how it is fed.
//! An expression stays a [`Span`] of tokens, so syntax that no parser here has heard of passes through unharmed.

mod builtins;
mod change;
mod classify;
mod dialect;
mod effects;
mod grammar;
mod head;
mod insert;
mod lexer;
mod packed;
mod predicate;
mod select;
mod settings;
mod statement;
mod tables;
mod tag;
mod targets;
mod temporary;
#[cfg(test)]
mod tests;

pub use change::{Assignment, Change, ChangeAction};
pub use classify::{Call, Control, Diagnostics, Function, Parsed, parse};
pub use dialect::{Charset, Dialect, Server};
pub use effects::ForeignCall;
pub use head::Remainder;
pub use insert::{Conflict, Insert, Source};
pub use lexer::{Lexer, TokenKind};
pub use predicate::ColumnRef;
pub use select::{LockingBlock, OnLocked};
pub use settings::Timeouts;
pub use statement::{Span, Statement};
pub use tables::{From, TableRef};
pub use tag::{TagError, may_hold_tag};
pub use targets::Mention;

/// Why a statement is not understood, as a phrase that follows "because".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unsupported(pub &'static str);

const SYNTAX: Unsupported = Unsupported("rowback does not understand its syntax");
const UNKNOWN: Unsupported = Unsupported("it is not a statement that rowback knows to be safe");

impl Unsupported {
    /// Whether the statement may simply not be SQL.
    pub fn may_be_a_mistake(&self) -> bool {
        *self == SYNTAX || *self == UNKNOWN
    }
}
