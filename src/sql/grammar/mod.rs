//! Runs `sqlparser` over a statement's tokens, and leads from its tree back to them.
//!
//! `sqlparser` never sees the client's text. It would need UTF-8, and it misreads executable comments. [`feed`] gives
//! it our lexer's tokens, each with its place in the statement as its location, and the tree is only asked for places.
//!
//! Expressions, nested queries and whatever else stands in parentheses reach the tree as single leaves. So the tree is
//! flat, and no statement can make the parser recurse.

mod dialect;
mod feed;
#[cfg(test)]
mod tests;

use sqlparser::ast::{self, Expr, ObjectName, TableWithJoins};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{self, Location, Token, TokenWithSpan};

use super::{SYNTAX, Span, Statement, Unsupported};
use dialect::FlatMySql;

/// A write as `sqlparser` has read it.
pub(super) struct Write {
    pub tree: ast::Statement,
    /// The verb with its modifiers, such as `DELETE QUICK IGNORE`.
    pub verb: Span,
    /// `RETURNING …`, or nothing at the statement's end.
    pub returning: Span,
}

/// Parses the `INSERT`, `REPLACE`, `UPDATE` or `DELETE` that runs from `verb` to the statement's end.
pub(super) fn write(statement: &Statement, verb: usize) -> Result<Write, Unsupported> {
    let mut parser = parser(feed::write(statement, verb)?);
    let first = parser.next_token();
    let verb = span_of(first.span);
    // `parse_statement` would make this choice too, but it takes much of the stack in a debug build.
    let tree = match &first.token {
        Token::Word(word) if word.keyword == Keyword::INSERT => parser.parse_insert(first),
        Token::Word(word) if word.keyword == Keyword::REPLACE => parser.parse_replace(first),
        Token::Word(word) if word.keyword == Keyword::UPDATE => parser.parse_update(first),
        _ => parser.parse_delete(first),
    };
    let tree = tree.map_err(syntax)?;
    let items = match &tree {
        ast::Statement::Insert(insert) => &insert.returning,
        ast::Statement::Update(update) => &update.returning,
        ast::Statement::Delete(delete) => &delete.returning,
        _ => return Err(SYNTAX),
    };
    let list = match items.as_deref() {
        Some([ast::SelectItem::UnnamedExpr(list)]) => Some(expression_span(list)?),
        Some(_) => return Err(SYNTAX),
        // `sqlparser` looks for `RETURNING` before `ORDER BY` and `LIMIT`, but MariaDB has it after them.
        None if parser.parse_keyword(Keyword::RETURNING) => Some(span_of(parser.next_token().span)),
        None => None,
    };
    if parser.peek_token_ref().token != Token::EOF {
        return Err(SYNTAX);
    }
    let end = statement.span().end;
    let returning = list.map_or(end, |list| list.start - 1)..end;
    Ok(Write { tree, verb, returning })
}

/// Parses the table references in a span: those of a `SELECT`, or those that a pair of parentheses encloses.
///
/// What `sqlparser` does not know after a table, such as MariaDB's `OFFSET 1 ROWS`, is left to the server. Only a comma
/// or a join can bring in another table, so the parser starts again after the next of those.
pub(super) fn references(statement: &Statement, span: Span) -> Result<Vec<TableWithJoins>, Unsupported> {
    let mut parser = parser(feed::references(statement, span)?);
    let mut references = vec![parser.parse_table_and_joins().map_err(syntax)?];
    while parser.peek_token_ref().token != Token::EOF {
        if parser.parse_one_of_keywords(&[Keyword::JOIN, Keyword::STRAIGHT_JOIN]).is_some() {
            references.push(parser.parse_table_and_joins().map_err(syntax)?);
        } else {
            parser.advance_token();
        }
    }
    Ok(references)
}

/// Parses the assignments in a span. As in a write, the last value may hold the rest of a long list.
pub(super) fn assignments(statement: &Statement, span: Span) -> Result<Vec<ast::Assignment>, Unsupported> {
    let mut parser = parser(feed::assignments(statement, span)?);
    let assignments = parser.parse_comma_separated(Parser::parse_assignment).map_err(syntax)?;
    if parser.peek_token_ref().token == Token::EOF { Ok(assignments) } else { Err(SYNTAX) }
}

/// The tokens of an expression.
pub(super) fn expression_span(expression: &Expr) -> Result<Span, Unsupported> {
    match expression {
        Expr::Value(run) => Ok(span_of(run.span)),
        _ => Err(SYNTAX),
    }
}

/// The tokens of a name, with its qualifiers.
pub(super) fn name_span(name: &ObjectName) -> Result<Span, Unsupported> {
    let part =
        |part: Option<&ast::ObjectNamePart>| Ok(span_of(part.and_then(|part| part.as_ident()).ok_or(SYNTAX)?.span));
    Ok(part(name.0.first())?.start..part(name.0.last())?.end)
}

/// The tokens at a location in the tree. This is the inverse of [`location_of`].
pub(super) fn span_of(location: tokenizer::Span) -> Span {
    let place = |location: Location| location.column.saturating_sub(1) as usize;
    place(location.start)..place(location.end)
}

/// The location that stands for these tokens. Token n is column n + 1 of line 1, since zero means "unknown".
fn location_of(span: Span) -> tokenizer::Span {
    let column = |place: usize| Location::new(1, place as u64 + 1);
    tokenizer::Span::new(column(span.start), column(span.end))
}

fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    Parser::new(&FlatMySql).with_tokens_with_locations(tokens)
}

/// Drops `sqlparser`'s message, which speaks of tokens that the client never wrote.
fn syntax(_: ParserError) -> Unsupported {
    SYNTAX
}
