//! What a glance at its text tells of a statement. Plain traffic pays for no more than this.

use crate::sql::{Dialect, Lexer, TokenKind};

/// What a statement is, going by its first few words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verb {
    Select,
    /// Changes neither rows nor settings.
    Quiet,
    /// Ends the local transaction, and may start another.
    Boundary,
    Write,
    /// `WITH`, which may lead to a read or a write.
    With,
    Setting,
    LockTables,
    UnlockTables,
    Kill(u32),
    /// May do anything.
    #[default]
    Other,
}

impl Verb {
    /// Sorts the first statement of a query by its first few words.
    pub fn of(sql: &[u8], dialect: Dialect) -> Self {
        let tokens =
            Lexer::new(sql, dialect).filter(|token| !matches!(token.kind, TokenKind::Comment | TokenKind::Marker));
        let mut words = tokens.map(|token| &sql[token.start..token.end]);
        let is = |word: &[u8], any: &[&str]| any.iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()));
        let Some(mut first) = words.next() else { return Self::Quiet };
        // The settings of `SET STATEMENT … FOR` end with its statement. A `FOR` in an expression is not followed.
        while is(first, &["SET"]) && words.clone().next().is_some_and(|word| is(word, &["STATEMENT"])) {
            let end = words.find(|word| is(word, &["FOR", "(", "VALUE", ";"]));
            let Some(verb) = words.next().filter(|_| end.is_some_and(|end| is(end, &["FOR"]))) else {
                return Self::Other;
            };
            first = verb;
        }
        if is(first, &["SELECT", "(", "VALUES", "TABLE"]) {
            Self::Select
        } else if is(first, &["UPDATE", "INSERT", "DELETE", "REPLACE"]) {
            Self::Write
        } else if is(first, &["BEGIN", "COMMIT", "ROLLBACK", "START"]) {
            match words.find(|word| !is(word, &["WORK"])) {
                Some(word) if is(word, &["TO"]) => Self::Quiet,
                Some(word) if !is(word, &["TRANSACTION", "AND", "NO", "RELEASE", ";"]) => Self::Other,
                _ => Self::Boundary,
            }
        } else if is(first, &["SET"]) {
            // Pools switch autocommit all the time, and the status flags follow that once they are true.
            match [words.next(), words.next(), words.next(), words.next()] {
                [Some(name), Some(b"="), Some(_), None] if is(name, &["autocommit", "@@autocommit"]) => Self::Quiet,
                _ => Self::Setting,
            }
        } else if is(first, &["KILL"]) {
            let mut rest = words.skip_while(|word| is(word, &["QUERY", "CONNECTION", "HARD", "SOFT"]));
            rest.next().and_then(|id| std::str::from_utf8(id).ok()?.parse().ok()).map_or(Self::Quiet, Self::Kill)
        } else {
            let verbs: [(&[&str], _); 5] = [
                (
                    &[
                        "SHOW",
                        "DO",
                        "SAVEPOINT",
                        "RELEASE",
                        "DESCRIBE",
                        "DESC",
                        "EXPLAIN",
                        "GET",
                        "PREPARE",
                        "DEALLOCATE",
                    ],
                    Self::Quiet,
                ),
                (&["WITH"], Self::With),
                (&["USE"], Self::Setting),
                (&["LOCK"], Self::LockTables),
                (&["UNLOCK"], Self::UnlockTables),
            ];
            verbs.into_iter().find(|(names, _)| is(first, names)).map_or(Self::Other, |(_, verb)| verb)
        }
    }

    /// Whether such a statement may change rows.
    pub fn may_write(self) -> bool {
        matches!(self, Self::Write | Self::With | Self::Other)
    }
}

/// Whether the text has this word, in any letter case, in a string or a comment too.
pub fn has_word(text: &[u8], word: &str) -> bool {
    let mut words = text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
    words.any(|found| found.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether the text has these letters, in any case, anywhere. They are given in lower case.
pub fn mentions(sql: &[u8], word: &[u8]) -> bool {
    let starts = memchr::memchr2_iter(word[0], word[0].to_ascii_uppercase(), sql);
    starts.into_iter().any(|at| sql[at..].get(..word.len()).is_some_and(|text| text.eq_ignore_ascii_case(word)))
}

/// Whether the text may hold a locking clause.
pub fn may_lock_rows(sql: &[u8]) -> bool {
    has_word(sql, "UPDATE") || has_word(sql, "SHARE")
}
