//! The head of a large write: its tokens up to where it has named its tables. The rest are counted and not kept.

use super::lexer::Token;
use super::{Statement, TokenKind};

const INSERTS: &[&str] = &["INSERT", "REPLACE"];

/// What was counted of the tokens that a head leaves out.
#[derive(Clone, Debug, Default)]
pub struct Remainder {
    /// How many there are.
    pub tokens: usize,
    /// How many rows of `VALUES` they hold.
    pub rows: usize,
    /// About how many bytes the literals in those rows stand for.
    pub literal_bytes: usize,
    /// The offset of the last of them.
    pub(super) last_start: usize,
    /// The tokens so far are all within the rows of `VALUES`.
    is_among_rows: bool,
    depth: usize,
}

impl Remainder {
    /// Counts the next token, which has these bytes.
    pub(super) fn count(&mut self, token: Token, text: &[u8]) {
        self.tokens += 1;
        self.last_start = token.start;
        match (token.kind, text) {
            _ if !self.is_among_rows => {}
            (TokenKind::Symbol, b"(") => self.depth += 1,
            (TokenKind::Symbol, b")") => self.depth = self.depth.saturating_sub(1),
            (TokenKind::Symbol, b",") => self.rows += usize::from(self.depth == 0),
            _ if self.depth == 0 => self.is_among_rows = text.eq_ignore_ascii_case(b"ROW"),
            // The arguments of a function say nothing of its value.
            _ if self.depth > 1 => {}
            (TokenKind::Number, _) => self.literal_bytes += text.len(),
            (TokenKind::Bits, _) => self.literal_bytes += text.len() / 8,
            (TokenKind::String, _) => self.literal_bytes += text.iter().filter(|byte| !b"\\'\"".contains(byte)).count(),
            _ => {}
        }
    }
}

impl Statement<'_> {
    /// Returns what it leaves out, if it is only the head of a write.
    pub fn remainder(&self) -> Option<&Remainder> {
        self.remainder.as_deref()
    }

    /// Cuts the tokens that were read so far down to the head, if they start a write and reach past that.
    /// `open` is the place of the first `(` that has not closed yet, or else their end.
    pub(super) fn cut_to_head(&mut self, open: usize) {
        let has_settings = self.are(0, &["SET", "STATEMENT"]);
        let verb = self.top(0..open).find(|&at| has_settings && self.is(at, "FOR")).map_or(0, |at| at + 1);
        let ends: &[&str] = match verb {
            _ if self.is_any(verb, INSERTS) => &[",", "WHERE"],
            _ if self.is_any(verb, &["UPDATE", "DELETE"]) => &["WHERE"],
            _ => return,
        };
        let Some(end) = self.top(verb..open).find(|&at| self.is_any(at, ends)) else { return };
        let has = |words| self.top(verb..end).any(|at| self.is_any(at, words));
        let is_among_rows = self.is(end, ",") && has(&["VALUES", "VALUE"]) && !has(&["SELECT", "SET", "UPDATE"]);
        let mut remainder = Remainder { is_among_rows, ..Remainder::default() };
        for packed in self.tokens.drain(end..) {
            let token = Token { kind: packed.kind(), start: packed.start(), end: packed.end() };
            remainder.count(token, &self.text[token.start..token.end]);
        }
        self.remainder = Some(remainder.into());
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Charset, Dialect, Parsed, Server, parse};
    use super::*;

    fn dialect() -> Dialect {
        Dialect::new(Server { mariadb: true, version: 101_100 }, "", Charset::UTF8)
    }

    #[test]
    fn a_head_names_the_table_and_counts_the_other_rows() {
        let rows = ",(12,'a\\'b',LOWER('xyz'))".repeat(9000);
        let sql = format!(
            "SET STATEMENT max_statement_time=1, lock_wait_timeout=1 FOR INSERT INTO s.t VALUES (1,2,3){rows} \
             ON DUPLICATE KEY UPDATE a=1, b=2 /*xid='a'*/; DO 1"
        );
        let (head, rest) = Statement::first_head(sql.as_bytes(), dialect());
        assert_eq!(rest, Some(&b" DO 1"[..]));
        assert!(matches!(parse(&head, 9), Ok(Parsed::Insert(insert)) if insert.table.table == "t"));
        assert_eq!(head.tag(None), Ok(Some("a".parse().unwrap())));
        let remainder = head.remainder().unwrap();
        assert_eq!((remainder.rows, remainder.literal_bytes), (9000, 4 * 9000));
        assert_eq!(head.span().len() + remainder.tokens, Statement::first(sql.as_bytes(), dialect()).0.span().len());
    }

    #[test]
    fn only_a_write_that_has_named_its_tables_is_cut() {
        let list = "1,".repeat(20_000);
        for (sql, rows) in [
            (format!("UPDATE a, b SET a.n = 1, b.n = 2 WHERE a.n IN ({list}1)"), Some(0)),
            (format!("INSERT INTO value SELECT (1), (2) FROM u WHERE n IN ({list}1)"), Some(0)),
            (format!("UPDATE a, b SET a.n = ELT({list}1), b.n = 2 WHERE a.n = 1"), None),
            (format!("SELECT 1, 2 FROM t WHERE n IN ({list}1)"), None),
            ("INSERT INTO t VALUES (1), (2)".into(), None),
        ] {
            let (head, _) = Statement::first_head(sql.as_bytes(), dialect());
            assert_eq!(head.remainder().map(|remainder| remainder.rows), rows, "{sql:.60}");
            assert!(parse(&head, 9).is_ok(), "{sql:.60}");
        }
        let unclosed = format!("DELETE FROM t WHERE n IN ({list}1");
        assert!(!Statement::first_head(unclosed.as_bytes(), dialect()).0.balanced);
    }
}
