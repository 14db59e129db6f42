//! The `sqlparser` dialect that reads MySQL's statements and leaves their expressions whole.

use std::any::TypeId;

use sqlparser::ast::{Expr, Value};
use sqlparser::dialect::{Dialect, MySqlDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Span, Token};

/// MySQL's grammar, in which an expression is a run of tokens and a chain of joins is a list.
///
/// `sqlparser`'s own expressions will not do. It gives `XOR` and `||` the wrong precedence, rejects some valid syntax,
/// locates `NOT a` at `a`, and builds a tree as deep as a chain of `OR`s is long.
#[derive(Debug)]
pub(super) struct FlatMySql;

/// The keywords that cannot stand in an expression outside parentheses, and so end one.
const AFTER_EXPRESSION: &[Keyword] = &[
    Keyword::AS,
    Keyword::CROSS,
    Keyword::INNER,
    Keyword::JOIN,
    Keyword::LEFT,
    Keyword::LIMIT,
    Keyword::ORDER,
    Keyword::RETURNING,
    Keyword::RIGHT,
    Keyword::SET,
    Keyword::STRAIGHT_JOIN,
    Keyword::WHERE,
];

impl Dialect for FlatMySql {
    /// Passes for MySQL's dialect, for which alone `sqlparser` reads `REPLACE`, row aliases and empty column lists.
    fn dialect(&self) -> TypeId {
        TypeId::of::<MySqlDialect>()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        MySqlDialect {}.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        MySqlDialect {}.is_identifier_part(character)
    }

    /// Takes a whole expression, and gives a placeholder that is located at its tokens.
    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        // Only an assigned value ends at a comma. So `MATCH a, b AGAINST (…)` stays whole, as does a list to sort by.
        let is_assigned = parser.get_current_token().token == Token::Eq;
        if ends_expression(parser, is_assigned) {
            return Some(parser.expected_ref("an expression", parser.peek_token_ref()));
        }
        let start = parser.peek_token_ref().span.start;
        while !ends_expression(parser, is_assigned) {
            parser.advance_token();
        }
        let run = Span::new(start, parser.get_current_token().span.end);
        Some(Ok(Expr::Value(Value::Placeholder(String::new()).with_span(run))))
    }

    /// Says that no operator follows, since `parse_prefix` has taken them all.
    fn get_next_precedence(&self, _: &Parser) -> Option<Result<u8, ParserError>> {
        Some(Ok(self.prec_unknown()))
    }

    fn is_table_factor(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        *keyword == Keyword::NoKeyword
    }

    fn is_table_factor_alias(&self, _explicit: bool, keyword: &Keyword, _: &mut Parser) -> bool {
        *keyword == Keyword::NoKeyword
    }

    /// Reads `a JOIN b JOIN c` in a loop. MySQL's dialect recurses for each join, without a limit.
    fn supports_left_associative_joins_without_parens(&self) -> bool {
        true
    }

    fn supports_cross_join_constraint(&self) -> bool {
        true
    }

    fn supports_insert_set(&self) -> bool {
        true
    }

    fn supports_update_order_by(&self) -> bool {
        true
    }
}

/// Whether the next token is past the end of an expression.
///
/// A join's `ON` is not: in `a JOIN b JOIN c ON x ON y`, both conditions make one run.
fn ends_expression(parser: &Parser, ends_at_comma: bool) -> bool {
    match &parser.peek_token_ref().token {
        Token::EOF | Token::RParen => true,
        Token::Comma => ends_at_comma,
        Token::Word(word) if word.keyword == Keyword::ON => {
            matches!(&parser.peek_nth_token_ref(1).token, Token::Word(next) if next.keyword == Keyword::DUPLICATE)
        }
        Token::Word(word) => AFTER_EXPRESSION.contains(&word.keyword),
        _ => false,
    }
}
