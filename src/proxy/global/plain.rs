//! The little that is noted of statements that have nothing to do with an xid.

use super::Global;
use crate::proxy::connection::{Connection, Outcome};
use crate::sql::{Dialect, Lexer, Statement, TokenKind};
use crate::wire::Status;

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
    pub fn of(sql: &[u8], dialect: Dialect) -> Self {
        let tokens =
            Lexer::new(sql, dialect).filter(|token| !matches!(token.kind, TokenKind::Comment | TokenKind::Marker));
        let mut words = tokens.map(|token| &sql[token.start..token.end]);
        let Some(first) = words.next() else { return Self::Quiet };
        let is = |word: &[u8], any: &[&str]| any.iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()));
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
                [Some(name), ..] if is(name, &["STATEMENT"]) => Self::Other,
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
fn may_lock_rows(sql: &[u8]) -> bool {
    has_word(sql, "UPDATE") || has_word(sql, "SHARE")
}

impl Global {
    /// Follows a query or an execution that was relayed outside any xid.
    pub(super) fn note_plain(&mut self, connection: &Connection, sql: &[u8], verb: Verb, outcome: Outcome) {
        self.note_relayed(connection, sql, verb, outcome);
        let wrote = |verb, sql| verb != Verb::With || self.writes_after_with(connection, sql);
        let mut wrote = self.local.wrote_plainly && (verb != Verb::Boundary || outcome.results == 0)
            || (outcome.results > 0 && verb.may_write() && wrote(verb, sql));
        if outcome.results + u32::from(outcome.failed) > 1 {
            let dialect = self.dialect(connection);
            for statement in Statement::all(sql, dialect).skip(1) {
                let verb = Verb::of(statement.text, dialect);
                wrote = (wrote && (verb != Verb::Boundary || outcome.failed)) || verb.may_write();
                self.note_relayed(connection, statement.text, verb, outcome);
            }
        }
        let open = outcome.failed || outcome.status.has(Status::IN_TRANSACTION);
        self.local.wrote_plainly = wrote && open;
        self.local.locked_rows = open && ((self.local.locked_rows && verb != Verb::Boundary) || may_lock_rows(sql));
    }

    fn writes_after_with(&self, connection: &Connection, sql: &[u8]) -> bool {
        connection.status().has(Status::IN_TRANSACTION) && Statement::first(sql, self.dialect(connection)).0.may_write()
    }

    /// Follows any statement that the database saw as the client wrote it.
    pub(super) fn note_relayed(&mut self, connection: &Connection, sql: &[u8], verb: Verb, outcome: Outcome) {
        if self.shared.settings.mode != super::Mode::At {
            let may_commit_by_hand = self.state.get().is_none() || !connection.autocommit();
            self.opening.note(sql, verb, outcome, self.dialect(connection), may_commit_by_hand);
            if verb == Verb::Quiet {
                self.dynamic.note(sql, self.dialect(connection));
            }
        }
        self.shadow.note_relayed(sql, verb, outcome);
        match verb {
            Verb::Setting | Verb::Other => self.note_setting(connection, sql),
            Verb::Quiet if connection.misreports_autocommit() && mentions(sql, b"autocommit") => self.state.forget(),
            Verb::LockTables => self.tables_locked = true,
            Verb::UnlockTables => self.tables_locked = false,
            Verb::Boundary if outcome.status.has(Status::IN_TRANSACTION) => self.tables_locked = false,
            Verb::Boundary if outcome.results == 1 && !outcome.failed => self.other_levels = Default::default(),
            Verb::Kill(id) if outcome.results > 0 => self.shared.interrupt(id),
            _ => {}
        }
    }
}
