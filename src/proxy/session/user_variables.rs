//! Session values that a statement may both read and change. A rollback leaves them, so the proxy puts them back.

use super::batch::{self, text_of};
use super::error::Result;
use crate::plan::Row;
use crate::proxy::connection::Connection;
use crate::sql::{Statement, TokenKind};
use crate::wire::error_code as code;

/// The statements that restore them.
#[derive(Default)]
pub struct SavedVariables(Vec<Vec<u8>>);

impl SavedVariables {
    /// Saves the values that the statement assigns. The copies are user variables, which keep a value's type and collation.
    pub async fn of(connection: &mut Connection, statement: &Statement<'_>) -> Result<Self> {
        let assigned = |&at: &usize| statement.kind(at) == Some(TokenKind::Variable) && statement.is(at + 1, ":=");
        let mut names: Vec<_> = statement.span().filter(assigned).map(|at| statement.token(at)).collect();
        names.sort_unstable();
        names.dedup();
        let mut saves = Vec::new();
        let mut restores = Vec::new();
        for (number, name) in names.into_iter().enumerate() {
            let copy = format!("@`rowback {number}`").into_bytes();
            saves.push([&copy, &b"="[..], name].concat());
            restores.push([b"SET ", name, b"=", &copy].concat());
        }
        if statement.span().any(|at| statement.are(at, &["LAST_INSERT_ID", "("])) {
            saves.push(b"@`rowback id`=LAST_INSERT_ID()".into());
            restores.push(b"DO LAST_INSERT_ID(@`rowback id`)".into());
        }
        if !saves.is_empty() {
            batch::ok(connection, &[&b"SET "[..], &saves.join(&b',')].concat()).await?;
        }
        Ok(Self(restores))
    }

    /// Gives the variables the values that they had before the statement.
    pub async fn restore(&self, connection: &mut Connection) -> Result<()> {
        for statement in &self.0 {
            batch::ok(connection, statement).await?;
        }
        Ok(())
    }
}

/// Removes up to `most` of MySQL's warnings that assigning a variable in an expression is deprecated, and counts them.
pub fn drop_deprecations(warnings: &mut Vec<Row>, most: usize) -> usize {
    // All deprecations share one code. This one's subject is in English whatever `lc_messages` is.
    let is_one = |warning: &mut Row| {
        matches!(&warning[..], [_, number, text] if text_of(number).parse() == Ok(code::WARN_DEPRECATED_SYNTAX)
            && text_of(text).contains("user variables"))
    };
    warnings.extract_if(.., is_one).take(most).count()
}
