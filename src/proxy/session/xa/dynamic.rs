//! What an `EXECUTE` probably runs. A procedure can prepare the same name unseen, so this only ever adds to a footprint.

use std::collections::HashMap;

use crate::proxy::connection::Connection;
use crate::proxy::session::batch;
use crate::proxy::session::error::Result;
use crate::sql::{Dialect, Statement, TokenKind};

const MAX_STATEMENTS: usize = 64;
const MAX_BYTES: usize = 16 << 10;

#[derive(Clone)]
enum Source {
    Text(String),
    Variable(Vec<u8>),
}

/// The session's statements from `PREPARE`, by their names in lower case.
#[derive(Default)]
pub struct DynamicSql(HashMap<String, Source>);

fn source(statement: &Statement, at: usize) -> Option<Source> {
    let is_whole = at + 1 == statement.span().end || statement.is(at + 1, "USING");
    match statement.kind(at).filter(|_| is_whole && statement.token(at).len() <= MAX_BYTES)? {
        TokenKind::Variable => Some(Source::Variable(statement.token(at).into())),
        _ => statement.string(at).map(Source::Text),
    }
}

fn name(statement: &Statement, at: usize) -> String {
    statement.name(at).unwrap_or_default().to_lowercase()
}

impl DynamicSql {
    /// Follows `PREPARE` and `DEALLOCATE PREPARE`.
    pub fn note(&mut self, sql: &[u8], dialect: Dialect) {
        let (statement, _) = Statement::first(sql, dialect);
        if statement.is(0, "PREPARE") {
            self.0.remove(&name(&statement, 1));
            let source = source(&statement, 3).filter(|_| self.0.len() < MAX_STATEMENTS);
            self.0.extend(source.map(|source| (name(&statement, 1), source)));
        } else if statement.are(0, &["DEALLOCATE", "PREPARE"]) {
            self.0.remove(&name(&statement, 2));
        }
    }

    /// Returns the SQL that an `EXECUTE` runs, if that is known. A variable is read as it is now.
    pub async fn text(&self, connection: &mut Connection, statement: &Statement<'_>) -> Result<Option<String>> {
        let source = match statement.is(0, "EXECUTE") {
            true if statement.is(1, "IMMEDIATE") => source(statement, 2),
            true => self.0.get(&name(statement, 1)).cloned(),
            false => None,
        };
        let Some(Source::Variable(variable)) = source else {
            return Ok(if let Some(Source::Text(text)) = source { Some(text) } else { None });
        };
        let end = format!(" USING utf8mb4),{MAX_BYTES}) AS BINARY) LIMIT 1");
        let read = [b"SELECT CAST(LEFT(CONVERT(", &variable[..], end.as_bytes()].concat();
        Ok(batch::rows(connection, &read).await?.iter().flatten().next().map(|cell| batch::text_of(cell).into()))
    }
}
