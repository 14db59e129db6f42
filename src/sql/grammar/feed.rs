//! Turns our lexer's tokens into `sqlparser`'s, in one pass.
//!
//! A token carries its kind and its place, but no text. Only words that the server reserves become keywords, so a table
//! may be called `settings` or `local`. The pass also respells what `sqlparser` would misread, reject or pay dearly for:
//!
//! | The client wrote | `sqlparser` reads |
//! |---|---|
//! | `UPDATE LOW_PRIORITY IGNORE`, `DELETE QUICK` | The verb alone |
//! | `(…)`, unless it lists an `INSERT`'s columns | One name |
//! | `VALUES (1), (2), …` | `VALUES (x)`, with all rows in `x` |
//! | `INSERT INTO t SELECT …` | `INSERT INTO t TABLE x`, with the query in `x` |
//! | `a, b` and `a NATURAL JOIN b` | `a JOIN b` |
//! | `JOIN b USING (…)` | `JOIN b ON x` |
//! | The tables after the 61st | One name |
//! | The assignments after the 256th | The end of the 256th's value |
//! | `PARTITION (…)`, index hints, `{ OJ … }`, the `.*` of `DELETE t.*` | Nothing |

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::{location_of, span_of};
use crate::sql::{Span, Statement, Unsupported};

/// How many tables `sqlparser` reads at a time. Each costs it kilobytes, and the server joins no more than these.
const MAX_TABLES: usize = 61;

/// How many assignments `sqlparser` reads at a time. Each costs it over a kilobyte, and a column may be set repeatedly.
const MAX_ASSIGNMENTS: usize = 256;
/// The tokens of the longest column list that can be valid: 4,096 times `schema.table.column,`.
const MAX_COLUMN_LIST: usize = 4096 * 6;

/// A part of an expression that is no name, such as a literal or an operator.
const OPERAND: Token = Token::Placeholder(String::new());
const NAME: Token = keyword(Keyword::NoKeyword);

type Keywords = &'static [(&'static str, Keyword)];

const INSERT_KEYWORDS: Keywords = &[("IGNORE", Keyword::IGNORE), ("INTO", Keyword::INTO)];
const JOIN_KEYWORDS: Keywords = &[
    ("AS", Keyword::AS),
    ("CROSS", Keyword::CROSS),
    ("INNER", Keyword::INNER),
    ("LEFT", Keyword::LEFT),
    ("OUTER", Keyword::OUTER),
    ("RIGHT", Keyword::RIGHT),
];
const CLAUSE_KEYWORDS: Keywords = &[
    ("AS", Keyword::AS),
    ("BY", Keyword::BY),
    ("LIMIT", Keyword::LIMIT),
    ("ORDER", Keyword::ORDER),
    ("SET", Keyword::SET),
    ("WHERE", Keyword::WHERE),
];

pub(super) const HISTORY: Unsupported = Unsupported("it names a period or a point in a table's history");

const fn keyword(keyword: Keyword) -> Token {
    Token::Word(Word { value: String::new(), quote_style: None, keyword })
}

/// Gives the tokens of the write that runs from `verb` to the statement's end.
pub(super) fn write(statement: &Statement, verb: usize) -> Result<Vec<TokenWithSpan>, Unsupported> {
    let mut feed = Feed::new(statement, verb..statement.span().end);
    feed.verb();
    feed.finish()
}

/// Gives the tokens of a span that holds only table references.
pub(super) fn references(statement: &Statement, span: Span) -> Result<Vec<TokenWithSpan>, Unsupported> {
    Feed::new(statement, span).finish()
}

/// Gives the tokens of a span that holds only assignments.
pub(super) fn assignments(statement: &Statement, span: Span) -> Result<Vec<TokenWithSpan>, Unsupported> {
    Feed { part: Part::Clauses, ..Feed::new(statement, span) }.finish()
}

/// Where in a statement the pass is. A comma, a parenthesis or a word such as `VALUES` means something else in each.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    /// Between `INSERT` and its rows, query or `SET`.
    InsertTarget,
    /// Between `DELETE` and `FROM`.
    DeleteTargets,
    /// Among table references.
    Tables,
    /// After a join's `ON` or `USING`.
    JoinCondition,
    /// From `SET`, `WHERE` or the like to the end.
    Clauses,
}

/// One pass over a span of tokens.
struct Feed<'a> {
    statement: &'a Statement<'a>,
    /// The next token to read.
    at: usize,
    end: usize,
    part: Part,
    /// Clauses may follow the table references or the assignments, as they do in a write.
    has_clauses: bool,
    /// The next `USING` is that of `DELETE FROM a USING …`, and not a join's.
    awaits_using: bool,
    /// How many commas and joins there were in the current table references.
    joins: usize,
    /// How many commas there were among the clauses, since the last list that was cut short.
    commas: usize,
    tokens: Vec<TokenWithSpan>,
}

impl<'a> Feed<'a> {
    fn new(statement: &'a Statement<'a>, span: Span) -> Self {
        Self {
            statement,
            at: span.start,
            end: span.end,
            part: Part::Tables,
            has_clauses: false,
            awaits_using: false,
            joins: 0,
            commas: 0,
            tokens: Vec::with_capacity(span.len().min(32)),
        }
    }

    fn finish(mut self) -> Result<Vec<TokenWithSpan>, Unsupported> {
        while self.at < self.end {
            match self.part {
                Part::InsertTarget => self.insert_target(),
                Part::DeleteTargets => self.delete_target(),
                Part::Tables | Part::JoinCondition => self.reference()?,
                Part::Clauses => self.clause(),
            }
        }
        Ok(self.tokens)
    }

    /// Feeds the verb and its modifiers as one keyword.
    fn verb(&mut self) {
        let statement = self.statement;
        let (verb, part, modifiers): (_, _, &[&str]) = if self.is("UPDATE") {
            (Keyword::UPDATE, Part::Tables, &["LOW_PRIORITY", "IGNORE"])
        } else if self.is("DELETE") {
            (Keyword::DELETE, Part::DeleteTargets, &["LOW_PRIORITY", "IGNORE", "QUICK"])
        } else {
            let verb = if self.is("REPLACE") { Keyword::REPLACE } else { Keyword::INSERT };
            (verb, Part::InsertTarget, &["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED"])
        };
        // `QUICK` is not reserved, so it may be a table.
        let is_table = |at| statement.is(at, "QUICK") && statement.is_any(at + 1, &[",", "."]);
        let end = self.find(self.at + 1, |at| !statement.is_any(at, modifiers) || is_table(at));
        self.push(keyword(verb), end);
        self.part = part;
        self.has_clauses = true;
    }

    fn insert_target(&mut self) {
        let statement = self.statement;
        let follows_table = self.last_is(&NAME) || self.last_is(&Token::RParen);
        let opens_query = statement.is_query(self.at + 1) || statement.is(self.at + 1, "(");
        if !follows_table {
            self.plain(INSERT_KEYWORDS);
        } else if statement.are(self.at, &["PARTITION", "("]) {
            self.at = statement.after(self.at + 1);
        } else if self.is("(") && self.last_is(&NAME) && !opens_query {
            self.column_list();
        } else if self.is("VALUES") || self.is("VALUE") {
            self.take(keyword(Keyword::VALUES));
            self.push(Token::LParen, self.at);
            self.push(OPERAND, self.find(self.at, |at| statement.is(at, "AS") || self.ends_source(at)));
            self.push(Token::RParen, self.at);
            self.part = Part::Clauses;
        } else if self.is("(") || statement.is_query(self.at) {
            self.push(keyword(Keyword::TABLE), self.at);
            self.push(NAME, self.find(self.at, |at| self.ends_source(at)));
            self.part = Part::Clauses;
        } else if self.is("SET") {
            self.part = Part::Clauses;
        } else {
            self.plain(&[]);
        }
    }

    fn delete_target(&mut self) {
        if self.is("FROM") {
            self.awaits_using = self.last_is(&keyword(Keyword::DELETE));
            self.take(keyword(Keyword::FROM));
            self.part = Part::Tables;
        } else if !self.statement.eat(&mut self.at, &[".", "*"]) {
            self.plain(&[]);
        }
    }

    fn reference(&mut self) -> Result<(), Unsupported> {
        let statement = self.statement;
        if self.is("USING") && self.awaits_using {
            self.take(keyword(Keyword::USING));
            self.awaits_using = false;
            self.joins = 0;
        } else if self.ends_references(self.at) {
            self.part = Part::Clauses;
        } else if self.is_join(self.at) {
            self.join();
        } else if self.is("ON") || self.is("USING") {
            self.take(keyword(Keyword::ON));
            self.part = Part::JoinCondition;
        } else if self.part == Part::JoinCondition {
            self.join_condition();
        } else if self.is("FOR") {
            // A derived table is never written or locked, so its history may be read.
            if !self.tokens.last().is_some_and(|last| statement.is(span_of(last.span).start, "(")) {
                return Err(HISTORY);
            }
            self.at = self.find(self.at, |at| self.is_join(at) || self.ends_references(at));
        } else if let Some(end) = self.decoration() {
            self.at = end;
        } else {
            self.plain(JOIN_KEYWORDS);
        }
        Ok(())
    }

    /// Feeds a comma or a join. The tables beyond `MAX_TABLES` become one name, to be parsed in their turn.
    fn join(&mut self) {
        if self.is(",") && self.awaits_using {
            // After a join, `sqlparser` would take the `USING` of `DELETE FROM a, b USING …` for that join's.
            self.take(Token::Comma);
        } else if self.is("STRAIGHT_JOIN") {
            self.take(keyword(Keyword::STRAIGHT_JOIN));
        } else {
            self.take(keyword(Keyword::JOIN));
        }
        self.part = Part::Tables;
        self.joins += 1;
        if self.joins == MAX_TABLES {
            let end = if self.has_clauses { self.find(self.at, |at| self.ends_references(at)) } else { self.end };
            self.push(NAME, end);
        }
    }

    fn join_condition(&mut self) {
        let statement = self.statement;
        if self.is("MATCH") {
            // The comma of `MATCH a, b AGAINST (…)` brings in no table.
            self.push(OPERAND, self.find(self.at, |at| !statement.is_name(at) && !statement.is_any(at, &[",", "."])));
        } else if statement.is(self.at + 1, "(") {
            // `LEFT(…)` and `RIGHT(…)` are functions.
            self.plain(&[]);
        } else {
            self.plain(JOIN_KEYWORDS);
        }
    }

    /// The end of what starts here, if it stands among table references and changes neither tables nor aliases.
    fn decoration(&self) -> Option<usize> {
        let statement = self.statement;
        let at = self.at;
        if statement.is_any(at, &["USE", "IGNORE", "FORCE", "PARTITION"]) {
            Some(statement.after(self.find(at, |at| statement.is(at, "("))))
        } else if self.is("(") && self.last_is(&NAME) {
            // The arguments of `JSON_TABLE`, the query after `LATERAL`, or a derived table's columns.
            Some(statement.after(at))
        } else if statement.are(at, &["{", "OJ"]) || statement.are(at, &[".", "*"]) {
            Some(at + 2)
        } else if statement.are(at, &["BEFORE", "SYSTEM_TIME"]) {
            // The rest of MariaDB's `DELETE HISTORY`.
            Some(self.end)
        } else {
            // MariaDB takes `=` for the `AS` before an alias.
            statement.is_any(at, &["NATURAL", "}", "="]).then_some(at + 1)
        }
    }

    fn clause(&mut self) {
        let follows_alias = matches!(&self.tokens[..], [.., word, _] if word.token == keyword(Keyword::AS));
        if self.is_upsert(self.at) {
            for word in [Keyword::ON, Keyword::DUPLICATE, Keyword::KEY, Keyword::UPDATE] {
                self.take(keyword(word));
            }
        } else if self.is_returning(self.at) {
            self.take(keyword(Keyword::RETURNING));
            self.push(OPERAND, self.end);
        } else if follows_alias && self.is("(") {
            self.column_list();
        } else if self.is(",") {
            self.comma();
        } else {
            self.plain(CLAUSE_KEYWORDS);
        }
    }

    /// Feeds a comma of a list. The items beyond `MAX_ASSIGNMENTS` become one operand, to be parsed in their turn.
    fn comma(&mut self) {
        self.commas += 1;
        if self.commas < MAX_ASSIGNMENTS {
            return self.take(Token::Comma);
        }
        self.commas = 0;
        let is_keyword = |at| CLAUSE_KEYWORDS.iter().any(|(word, _)| self.statement.is(at, word));
        let ends_list = |at| is_keyword(at) || self.ends_source(at);
        self.push(OPERAND, if self.has_clauses { self.find(self.at, ends_list) } else { self.end });
    }

    /// Feeds a pair of parentheses with the names in it.
    fn column_list(&mut self) {
        let inside = self.statement.inside(self.at);
        self.take(Token::LParen);
        if inside.len() > MAX_COLUMN_LIST {
            // This is a syntax error to `sqlparser`, which so builds no node for each name.
            self.push(OPERAND, inside.end);
        }
        while self.at < inside.end {
            self.plain(&[]);
        }
        self.take(Token::RParen);
    }

    /// Feeds the next token as what it is, or a pair of parentheses as one name.
    fn plain(&mut self, keywords: Keywords) {
        let known = keywords.iter().find(|(word, _)| self.is(word));
        let token = match self.statement.token(self.at) {
            _ if self.statement.is_name(self.at) => known.map_or(NAME, |&(_, word)| keyword(word)),
            b"(" => NAME,
            b"," => Token::Comma,
            b"." => Token::Period,
            b"=" | b":=" => Token::Eq,
            _ => OPERAND,
        };
        let end = self.statement.after(self.at);
        match self.tokens.last_mut() {
            // An operand stands only in an expression. It absorbs what cannot end that, so a long one costs no memory.
            Some(last) if last.token == OPERAND && known.is_none() && token != Token::Comma => {
                last.span.end = location_of(self.at..end).end;
                self.at = end;
            }
            _ => self.push(token, end),
        }
    }

    /// Feeds `token` in place of the next token.
    fn take(&mut self, token: Token) {
        self.push(token, self.at + 1);
    }

    /// Feeds `token` in place of all tokens up to `end`, which may be none.
    fn push(&mut self, token: Token, end: usize) {
        self.tokens.push(TokenWithSpan::new(token, location_of(self.at..end)));
        self.at = end;
    }

    /// The first place from `start` on, outside parentheses, that is `wanted`; or else the end.
    fn find(&self, start: usize, wanted: impl Fn(usize) -> bool) -> usize {
        self.statement.top(start..self.end).find(|&at| wanted(at)).unwrap_or(self.end)
    }

    fn is(&self, text: &str) -> bool {
        self.statement.is(self.at, text)
    }

    fn last_is(&self, token: &Token) -> bool {
        self.tokens.last().is_some_and(|last| last.token == *token)
    }

    fn is_join(&self, at: usize) -> bool {
        self.statement.is_any(at, &[",", "JOIN", "STRAIGHT_JOIN"])
    }

    fn is_upsert(&self, at: usize) -> bool {
        self.statement.are(at, &["ON", "DUPLICATE", "KEY", "UPDATE"])
    }

    /// Whether `RETURNING` starts here. On MySQL that word is a name.
    fn is_returning(&self, at: usize) -> bool {
        self.statement.dialect.server.mariadb && self.statement.is(at, "RETURNING")
    }

    /// Whether an `INSERT`'s rows or query cannot go on here.
    fn ends_source(&self, at: usize) -> bool {
        self.is_upsert(at) || self.is_returning(at)
    }

    /// Whether a write's table references cannot go on here. The `FOR ORDER BY` of an index hint is no clause.
    fn ends_references(&self, at: usize) -> bool {
        let statement = self.statement;
        let starts_clause = statement.is_any(at, &["SET", "WHERE", "ORDER", "LIMIT"]) || self.is_returning(at);
        (self.has_clauses && starts_clause && !statement.follows(at, "FOR"))
            || (self.awaits_using && statement.is(at, "USING"))
    }
}
