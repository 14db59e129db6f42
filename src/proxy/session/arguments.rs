//! The arguments of the functions that the proxy answers itself.

use super::batch;
use super::client::Client;
use super::error::{Error, Result};
use super::request::Request;
use crate::plan::Argument;
use crate::sql::{Span, Statement, TokenKind};

/// The text around three copies of an expression.
const AS_UTF8: [&str; 4] = [
    "SELECT IF(CHARSET((",
    "))='binary',CAST((",
    ") AS BINARY),CAST(CONVERT((",
    ") USING utf8mb4) AS BINARY)) AS v LIMIT 1",
];

/// Whether the database would print it as it is written.
fn is_plain_number(token: &[u8]) -> bool {
    token.iter().all(u8::is_ascii_digit) && (token == b"0" || !token.starts_with(b"0"))
}

/// Returns the value of an argument as text. Constants and parameters are read here; anything else, such as `@xid`, is the database's to evaluate.
pub async fn evaluate(client: &mut Client<'_>, request: Request<'_>, span: &Span) -> Result<Option<String>> {
    let statement = request.statement;
    // Some drivers put `_binary` or `N` before their strings, which changes nothing about ASCII.
    let at = span.end.saturating_sub(1);
    let simple = span.len() == 1
        || (span.len() == 2
            && statement.is_constant(span)
            && statement.kind(span.start) == Some(TokenKind::Word)
            && statement.token(at).is_ascii());
    let not_text =
        || Error::bad_argument("an argument is neither text in the connection's character set nor UTF-8 bytes");
    let utf8 = |bytes: &[u8]| String::from_utf8(bytes.into()).map_err(|_| not_text());
    let text =
        |bytes: &[u8]| statement.dialect.charset.decode(bytes).map(|text| Some(text.into())).ok_or_else(not_text);
    // A subquery or a stored function could write, unseen, and MariaDB evaluates the expression twice.
    let is_harmless = || {
        span.clone().all(|at| statement.parameter(at).is_none() && !statement.is_query(at))
            && !statement.calls_foreign_code(span)
            && !statement.has_effects(span)
    };
    let arguments = request.arguments()?;
    match statement.kind(at).filter(|_| simple) {
        Some(TokenKind::String) => statement.string(at).map(Some).ok_or_else(not_text),
        Some(TokenKind::Number) if is_plain_number(statement.token(at)) => text(statement.token(at)),
        Some(TokenKind::Parameter) => match statement.parameter(at).and_then(|place| arguments.get(place)) {
            // Only reals have an exponent. An integer may be too large for one.
            Some(Argument::Number(number)) if number.contains('e') => {
                Ok(Some(number.parse::<f64>().map_or(number.clone(), |real| real.to_string())))
            }
            Some(Argument::Number(number)) => Ok(Some(number.clone())),
            Some(Argument::Text(bytes)) => text(bytes),
            Some(Argument::Binary(bytes)) => utf8(bytes).map(Some),
            Some(Argument::Temporal(_)) => Err(Error::bad_argument("give a date or a time as text")),
            Some(Argument::Null) | None => Ok(None),
        },
        _ if statement.is(span.start, "NULL") && simple => Ok(None),
        _ if !span.is_empty() && is_harmless() => {
            let expression = &statement.text[statement.offsets(span)];
            // Converting bytes that are not UTF-8 would alter them.
            let sql = AS_UTF8.map(str::as_bytes).join(expression);
            let sql = client.server.diagnostics.substitute(&Statement::first(&sql, statement.dialect).0).unwrap_or(sql);
            let value = batch::rows(client.connection, &sql).await?.concat().pop().flatten();
            value.map(|bytes| utf8(&bytes)).transpose()
        }
        _ => Err(Error::bad_argument(
            "give rowback's functions constants, parameters, or expressions that only read variables and call built-in functions",
        )),
    }
}
