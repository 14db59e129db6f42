//! One statement's tokens, and the ways to walk them.

use std::borrow::Cow;
use std::ops::Range;

use super::lexer::Token;
use super::packed::{MAX_TEXT_BYTES, PackedToken};
use super::settings::Settings;
use super::tag::has_issued_xid;
use super::{Dialect, Lexer, Remainder, SYNTAX, TokenKind, Unsupported};

/// A run of tokens, by their places in the statement.
pub type Span = Range<usize>;

/// At this many tokens a statement is cut to its head, or else its list of them grows once more instead of doubling.
const MANY_TOKENS: usize = 16 * 1024;

/// One statement of a query, cut into tokens.
///
/// A token is known by its *place*: its index among the statement's tokens, which comments are not among.
#[derive(Clone)]
pub struct Statement<'a> {
    /// The client's bytes, with comments and without the closing `;`.
    pub text: &'a [u8],
    /// The settings that it was read with.
    pub dialect: Dialect,
    pub(super) tokens: Vec<PackedToken>,
    pub(super) comments: Vec<Token>,
    pub(super) settings: Settings,
    pub(super) remainder: Option<Box<Remainder>>,
    parameters: Vec<usize>,
    /// How deep its parentheses go.
    pub nesting: usize,
    /// It has `@name :=` in it.
    pub assigns_variables: bool,
    /// Its quotes, comments and parentheses all close.
    pub balanced: bool,
}

impl<'a> Statement<'a> {
    /// Cuts the first statement off a query. The rest is `None` unless a `;` ends the statement.
    pub fn first(query: &'a [u8], dialect: Dialect) -> (Self, Option<&'a [u8]>) {
        Self::lex(query, dialect, false)
    }

    /// Does as [`Self::first`], but of a large write keeps only the head: see [`Self::remainder`].
    /// That is enough to tell its tag and the tables that it writes.
    pub fn first_head(query: &'a [u8], dialect: Dialect) -> (Self, Option<&'a [u8]>) {
        Self::lex(query, dialect, true)
    }

    fn lex(query: &'a [u8], dialect: Dialect, may_cut: bool) -> (Self, Option<&'a [u8]>) {
        let mut statement = Self {
            text: query,
            dialect,
            tokens: Vec::new(),
            comments: Vec::new(),
            settings: Settings::default(),
            remainder: None,
            parameters: Vec::new(),
            nesting: 0,
            assigns_variables: false,
            balanced: true,
        };
        let mut lexer = Lexer::new(query, dialect);
        let mut open = Vec::new();
        let mut rest = None;
        while let Some(token) = lexer.next() {
            if token.end > MAX_TEXT_BYTES {
                statement.balanced = false;
                break;
            }
            let text = &query[token.start..token.end];
            match (token.kind, text) {
                (TokenKind::Marker, _) => continue,
                (TokenKind::Comment, _) => {
                    statement.comments.push(token);
                    continue;
                }
                (TokenKind::Symbol, b";") => {
                    statement.text = &query[..token.start];
                    rest = Some(&query[token.end..]);
                    break;
                }
                _ => statement.push(token, text, &mut open),
            }
            if statement.tokens.len() == MANY_TOKENS && may_cut {
                statement.cut_to_head(open.first().copied().unwrap_or(MANY_TOKENS));
            }
            if statement.tokens.len() == MANY_TOKENS {
                let later = lexer.clone().take_while(|token| &query[token.start..token.end] != b";");
                statement.tokens.reserve_exact(later.count());
            }
        }
        statement.balanced &= open.is_empty() && !lexer.in_executable_comment();
        statement.set_settings_aside();
        (statement, rest)
    }

    /// Takes in the next token. `open` has the places of the parentheses that have not closed yet.
    fn push(&mut self, token: Token, text: &[u8], open: &mut Vec<usize>) {
        let place = self.tokens.len();
        let mut packed = PackedToken::new(token);
        match (token.kind, text) {
            (TokenKind::Symbol, b"(") => {
                open.push(place);
                packed = PackedToken::opening(token.start, 0);
            }
            (TokenKind::Symbol, b")") => match open.pop() {
                Some(_) if self.remainder.is_some() => {}
                Some(start) => self.tokens[start] = PackedToken::opening(self.tokens[start].start(), place - start),
                None => self.balanced = false,
            },
            (TokenKind::Symbol, b":=") => {
                self.assigns_variables |= self.kind(place.wrapping_sub(1)) == Some(TokenKind::Variable);
            }
            (TokenKind::Parameter, _) if self.remainder.is_none() => self.parameters.push(place),
            (TokenKind::Unclosed, _) => self.balanced = false,
            _ => {}
        }
        self.nesting = self.nesting.max(open.len());
        match &mut self.remainder {
            Some(remainder) => remainder.count(token, text),
            None => self.tokens.push(packed),
        }
    }

    /// Makes the token at this place the first. The text stays as it is.
    pub(super) fn drop_tokens_before(&mut self, first: usize) {
        self.tokens.drain(..first);
        self.parameters = self.parameters.iter().filter_map(|place| place.checked_sub(first)).collect();
    }

    /// Every statement of a query, all read in one dialect. What follows a final `;` is an empty one.
    pub fn all(query: &'a [u8], dialect: Dialect) -> impl Iterator<Item = Self> {
        Self::lex_all(query, dialect, false)
    }

    /// Does as [`Self::all`], but of large writes keeps only the heads.
    pub fn all_heads(query: &'a [u8], dialect: Dialect) -> impl Iterator<Item = Self> {
        Self::lex_all(query, dialect, true)
    }

    fn lex_all(query: &'a [u8], dialect: Dialect, may_cut: bool) -> impl Iterator<Item = Self> {
        let mut rest = Some(query);
        std::iter::from_fn(move || {
            let statement;
            (statement, rest) = Self::lex(rest?, dialect, may_cut);
            Some(statement)
        })
    }

    /// The statement with the rest of the query, which starts with it, as its text. Its tokens stay as they are.
    /// It takes over the later comments that hold an issued xid, since nothing else will read them.
    pub fn through(mut self, query: &'a [u8]) -> Self {
        let later = Lexer::new(query, self.dialect).filter(|token| token.start >= self.text.len());
        let comments = later.filter(|token| token.kind == TokenKind::Comment);
        self.comments.extend(comments.filter(|token| has_issued_xid(&query[token.start..token.end])));
        Self { text: query, ..self }
    }

    /// All its tokens.
    pub fn span(&self) -> Span {
        0..self.tokens.len()
    }

    /// Whether it has nothing but comments and white space.
    pub fn is_empty(&self) -> bool {
        self.tokens.is_empty()
    }

    /// The kind of the token at this place; `None` past the end.
    pub fn kind(&self, at: usize) -> Option<TokenKind> {
        self.tokens.get(at).map(|token| token.kind())
    }

    /// The bytes of the token at this place; none past the end.
    pub fn token(&self, at: usize) -> &'a [u8] {
        self.tokens.get(at).map_or(&[], |token| &self.text[token.start()..token.end()])
    }

    /// Where a span lies in `text`.
    pub fn offsets(&self, span: &Span) -> Range<usize> {
        self.tokens[span.start].start()..self.tokens[span.end - 1].end()
    }

    /// Whether anything separates this token from the one before it. `COUNT (*)` is not `COUNT(*)`.
    pub fn is_spaced(&self, at: usize) -> bool {
        at.checked_sub(1)
            .map_or(!self.settings.offsets.is_empty(), |last| self.tokens[last].end() != self.tokens[at].start())
    }

    /// The optimizer hints that stand just before this token. Before the first, that is a `SET STATEMENT … FOR`.
    pub fn hints_before(&self, at: usize) -> impl Iterator<Item = &'a [u8]> {
        let gap = at.checked_sub(1).map_or(0..0, |last| self.tokens[last].end()..self.tokens[at].start());
        let first = self.comments.partition_point(|comment| comment.start < gap.start);
        let comments = self.comments[first..].iter().take_while(move |comment| comment.start < gap.end);
        let hints = comments.map(|comment| &self.text[comment.start..comment.end]);
        let settings = Some(&self.text[self.settings.offsets.clone()]).filter(|text| at == 0 && !text.is_empty());
        settings.into_iter().chain(hints.filter(|text| text.starts_with(b"/*+")))
    }

    /// Which of the statement's parameters this token is.
    pub fn parameter(&self, at: usize) -> Option<usize> {
        self.parameters.binary_search(&at).ok()
    }

    /// How many `?` parameters it has.
    pub fn parameter_count(&self) -> usize {
        self.parameters.len()
    }

    /// Whether the token is this keyword or symbol.
    pub fn is(&self, at: usize, text: &str) -> bool {
        matches!(self.kind(at), Some(TokenKind::Word | TokenKind::Symbol))
            && self.token(at).eq_ignore_ascii_case(text.as_bytes())
    }

    /// Whether the token is one of these keywords and symbols.
    pub fn is_any(&self, at: usize, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(at, text))
    }

    /// Whether these keywords and symbols start at `at`.
    pub fn are(&self, at: usize, texts: &[&str]) -> bool {
        texts.iter().enumerate().all(|(step, text)| self.is(at + step, text))
    }

    /// Whether the token before this one is this keyword or symbol.
    pub fn follows(&self, at: usize, text: &str) -> bool {
        at > 0 && self.is(at - 1, text)
    }

    /// Steps over these keywords and symbols if they are there.
    pub(super) fn eat(&self, at: &mut usize, texts: &[&str]) -> bool {
        let found = self.are(*at, texts);
        *at += if found { texts.len() } else { 0 };
        found
    }

    /// Whether the token may be a name. Keywords pass for names here.
    pub fn is_name(&self, at: usize) -> bool {
        matches!(self.kind(at), Some(TokenKind::Word | TokenKind::Name))
    }

    /// The token as a name, unquoted.
    pub fn name(&self, at: usize) -> Result<Cow<'a, str>, Unsupported> {
        if !self.is_name(at) {
            return Err(SYNTAX);
        }
        let unreadable = Unsupported("a name in it is not valid in the connection's character set");
        let text = self.dialect.charset.decode(self.token(at)).ok_or(unreadable)?;
        let (doubled, single) = match text.as_bytes() {
            [b'`', .., b'`'] => ("``", "`"),
            [b'"', .., b'"'] => ("\"\"", "\""),
            [b'[', .., b']'] => ("]]", "]"),
            _ => return Ok(text),
        };
        Ok(text[1..text.len() - 1].replace(doubled, single).into())
    }

    /// Reads `a`, `a.b` or `a.b.c`.
    pub(super) fn path(&self, at: &mut usize) -> Result<Vec<String>, Unsupported> {
        let mut parts = vec![self.name(*at)?.into_owned()];
        *at += 1;
        while self.is(*at, ".") && self.is_name(*at + 1) {
            parts.push(self.name(*at + 1)?.into_owned());
            *at += 2;
        }
        Ok(parts)
    }

    /// Reads a span that is `a`, `a.b` or `a.b.c`, and nothing more.
    pub(super) fn whole_path(&self, span: Span) -> Result<Vec<String>, Unsupported> {
        let mut at = span.start;
        let parts = self.path(&mut at)?;
        if at == span.end { Ok(parts) } else { Err(SYNTAX) }
    }

    /// The content of a string token, if it is valid text.
    pub fn string(&self, at: usize) -> Option<String> {
        let text = self.dialect.charset.decode(self.token(at)).filter(|_| self.kind(at) == Some(TokenKind::String))?;
        let quote = text.chars().next()?;
        let mut characters = text[1..text.len() - 1].chars();
        let mut value = String::new();
        while let Some(character) = characters.next() {
            let meant = match character {
                '\\' if self.dialect.backslash_escapes => match characters.next()? {
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    '0' => '\0',
                    'b' => '\x08',
                    'Z' => '\x1a',
                    wildcard @ ('%' | '_') => {
                        value.push('\\');
                        wildcard
                    }
                    other => other,
                },
                _ if character == quote => characters.next()?,
                _ => character,
            };
            value.push(meant);
        }
        Some(value)
    }

    /// The place after this token, or after the whole group if it is a `(`.
    pub fn after(&self, at: usize) -> usize {
        at + self.tokens.get(at).map_or(0, |token| token.reach()) + 1
    }

    /// What the `(` at this place encloses.
    pub fn inside(&self, at: usize) -> Span {
        at + 1..(self.after(at) - 1).max(at + 1)
    }

    /// Whether the span is one pair of parentheses with its content.
    pub fn is_group(&self, span: &Span) -> bool {
        self.is(span.start, "(") && self.after(span.start) == span.end
    }

    /// The span without the parentheses around it. A subquery keeps its own.
    pub fn unwrapped(&self, mut span: Span) -> Span {
        while self.is_group(&span) && !self.is_query(span.start + 1) {
            span = self.inside(span.start);
        }
        span
    }

    /// Whether a query starts here, with no parentheses of its own.
    pub fn is_query(&self, at: usize) -> bool {
        self.is_any(at, &["SELECT", "WITH", "TABLE"]) || self.are(at, &["VALUES", "ROW"])
    }

    /// The places in a span that no parentheses enclose.
    pub fn top(&self, span: Span) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(span.start), |&at| Some(self.after(at))).take_while(move |&at| at < span.end)
    }

    /// Where the next of these clauses starts, or the end of the span.
    ///
    /// The `FOR ORDER BY` of an index hint starts none, and neither does the table in `s . window`.
    pub(super) fn clause(&self, span: Span, keywords: &[&str]) -> usize {
        let starts = |&at: &usize| {
            self.is_any(at, keywords)
                && !self.follows(at, "FOR")
                && !self.follows(at, ".")
                && (self.dialect.server.mariadb || !self.is(at, "RETURNING"))
        };
        self.top(span.clone()).find(starts).unwrap_or(span.end)
    }

    /// The comma-separated items of a span.
    pub fn list(&self, span: Span) -> Vec<Span> {
        if span.is_empty() { Vec::new() } else { self.split(span, |at| self.is(at, ",")) }
    }

    /// Cuts a span at the tokens outside parentheses for which `separates` holds, and leaves those out.
    pub(super) fn split(&self, span: Span, mut separates: impl FnMut(usize) -> bool) -> Vec<Span> {
        let mut parts = Vec::new();
        let mut start = span.start;
        for at in self.top(span.clone()).filter(|&at| separates(at)) {
            parts.push(start..at);
            start = at + 1;
        }
        parts.push(start..span.end);
        parts
    }
}
