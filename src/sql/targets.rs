//! The tables that a statement may write and the procedures that it calls, also inside a stored program.

use super::{Change, ChangeAction, Statement, TableRef};

/// A name, and the schema that it is qualified with.
pub type Mention = (Option<String>, String);

impl TableRef {
    pub fn mention(&self) -> Mention {
        (self.schema.clone(), self.table.clone())
    }
}

impl Change {
    /// The tables of a join that may be written. A column without a qualifier may be any table's.
    pub fn targets(&self) -> impl Iterator<Item = &TableRef> {
        let qualifiers: Vec<Option<&String>> = match &self.action {
            ChangeAction::Update(assignments) => assignments.iter().map(|one| one.column.qualifier.last()).collect(),
            ChangeAction::Delete(names) if names.is_empty() => vec![None],
            ChangeAction::Delete(names) => names.iter().map(|name| name.last()).collect(),
        };
        self.from.tables.iter().filter(move |reference| {
            let own = reference.alias.as_ref().unwrap_or(&reference.table).to_lowercase();
            qualifiers.iter().any(|qualifier| qualifier.is_none_or(|name| name.to_lowercase() == own))
        })
    }
}

impl Statement<'_> {
    /// The name that ends at this place.
    pub fn mention(&self, at: usize) -> Option<Mention> {
        // `UPDATE .t` names no schema.
        let is_bare =
            self.is_any(at.saturating_sub(2), &["UPDATE", "INSERT", "REPLACE", "IGNORE", "INTO", "FROM", "JOIN"]);
        let qualifier = (self.follows(at, ".") && !is_bare).then(|| self.name(at.saturating_sub(2)).ok()).flatten();
        Some((qualifier.map(Into::into), self.name(at).ok()?.into()))
    }

    pub fn every_mention(&self) -> Vec<Mention> {
        self.span().filter_map(|at| self.mention(at)).collect()
    }

    /// The name that starts at this place.
    fn mention_from(&self, at: usize) -> Option<Mention> {
        self.mention(if self.is(at + 1, ".") { at + 2 } else { at })
    }

    /// Whatever stands before the write is passed over. In one that is not understood, any name may be a table's.
    pub fn written_tables(&self, max_nesting: usize) -> Vec<Mention> {
        if let Some(at) = self.top(self.span()).find(|&at| self.are(at, &["INTO", "TABLE"])) {
            return self.mention_from(at + 2).into_iter().collect();
        }
        let starts_a_write = |&at: &usize| {
            // `SET STATEMENT … FOR UPDATE t SET …`
            let is_wrapped = || self.follows(at, "FOR") && self.sets_a_statement(at);
            let is_function = || self.is(at + 1, "(") && self.is_any(at, &["INSERT", "REPLACE"]);
            let is_clause = || ["FOR", "BEFORE", "AFTER", "OR", "ON", "."].iter().any(|word| self.follows(at, word));
            self.is_any(at, &["INSERT", "REPLACE", "UPDATE", "DELETE"])
                && (is_wrapped() || !(is_function() || is_clause()))
        };
        let Some(verb) = self.top(self.span()).find(starts_a_write) else { return Vec::new() };
        let (write, _) = Self::first_head(&self.text[self.offsets(&(verb..verb + 1)).start..], self.dialect);
        match super::parse(&write, max_nesting) {
            Ok(super::Parsed::Insert(insert)) => vec![insert.table.mention()],
            Ok(super::Parsed::Change(change)) => change.targets().map(TableRef::mention).collect(),
            _ => write.every_mention(),
        }
    }

    /// Whether the `FOR` before this place ends a `SET STATEMENT`.
    fn sets_a_statement(&self, at: usize) -> bool {
        let start = self.top(0..at).filter(|&start| self.are(start, &["SET", "STATEMENT"])).last();
        start.is_some_and(|start| self.top(start..at).find(|&end| self.is(end, "FOR")) == Some(at - 1))
    }

    pub fn called_procedure(&self) -> Option<Mention> {
        self.mention_from(self.top(self.span()).find(|&at| self.is(at, "CALL") && !self.follows(at, "."))? + 1)
    }

    /// If it runs dynamic SQL: its text, where that is one string.
    pub fn executed_text(&self) -> Option<Option<String>> {
        let at = self.top(self.span()).find(|&at| self.is(at, "EXECUTE") && self.is_name(at + 1))?;
        let is_whole = self.is(at + 1, "IMMEDIATE") && (at + 3 == self.span().end || self.is(at + 3, "USING"));
        Some(self.string(at + 2).filter(|_| is_whole))
    }

    pub fn has_writing_words(&self) -> bool {
        self.span().any(|at| {
            let is_a_lock = self.is(at, "UPDATE") && self.follows(at, "FOR") && !self.sets_a_statement(at);
            self.is_any(at, &["INSERT", "REPLACE", "UPDATE", "DELETE", "LOAD", "ROLLBACK"]) && !is_a_lock
        })
    }

    pub fn writes_a_file(&self) -> bool {
        self.span().any(|at| self.is(at, "INTO") && self.is_any(at + 1, &["OUTFILE", "DUMPFILE"]))
    }

    pub fn declares_a_handler(&self) -> bool {
        self.span().any(|at| self.are(at, &["HANDLER", "FOR"]) || self.are(at, &["EXCEPTION", "WHEN"]))
    }

    /// Of a part of a stored program, which may start with the program's own `CREATE`.
    pub fn may_end_the_transaction(&self) -> bool {
        self.top(usize::from(self.defines_a_program())..self.span().end).any(|at| {
            let rest = at + 1 + usize::from(self.is(at + 1, "WORK"));
            let is_temporary = self.is_any(at + 1, &["TEMPORARY", "PREPARE"]) || self.is(at + 3, "TEMPORARY");
            let is_bare = rest == self.span().end || self.is_any(rest, &["AND", "NO", "RELEASE"]);
            (self.is_any(at, &["COMMIT", "ROLLBACK"]) && is_bare && !self.follows(at, "."))
                || self.are(at, &["START", "TRANSACTION"])
                || (self.is_any(at, &["CREATE", "DROP"]) && !is_temporary && !self.follows(at, "SHOW"))
                || (self.is_any(at, &["ALTER", "RENAME", "TRUNCATE", "GRANT", "REVOKE"]) && self.is_name(at + 1))
        })
    }

    /// Whether all that it can do is to read and write rows, which an XA transaction undoes. Inside one, the server
    /// itself refuses what a procedure or dynamic SQL does beyond that.
    pub fn suits_xa(&self) -> bool {
        const VERBS: &[&str] = &[
            "INSERT", "REPLACE", "UPDATE", "DELETE", "WITH", "SELECT", "(", "VALUES", "TABLE", "DO", "CALL", "EXECUTE",
        ];
        let inner = match self.token(0).to_ascii_uppercase().as_slice() {
            b"LOAD" => return self.is_any(1, &["DATA", "XML"]),
            b"SET" if self.is(1, "STATEMENT") => self.top(self.span()).find(|&at| self.is(at, "FOR")).map(|at| at + 1),
            b"SET" => return matches!(self.set(), Ok(super::Parsed::Read { .. })),
            b"ANALYZE" | b"EXPLAIN" | b"DESCRIBE" | b"DESC" => {
                self.top(self.span()).find(|&at| self.is_any(at, VERBS)).filter(|&at| !self.is(at, "TABLE"))
            }
            _ => Some(0),
        };
        !self.writes_a_file() && (self.is_compound() || inner.is_some_and(|at| self.is_any(at, VERBS)))
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Charset, Dialect, Server};
    use super::*;

    fn statement(sql: &str) -> Statement<'_> {
        Statement::first(sql.as_bytes(), Dialect::new(Server { mariadb: true, version: 101_100 }, "", Charset::UTF8)).0
    }

    fn shown(mentions: impl IntoIterator<Item = Mention>) -> String {
        let show = |(schema, name): Mention| schema.map_or(name.clone(), |schema| format!("{schema}.{name}"));
        mentions.into_iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn written_tables_are_found_behind_a_programs_syntax() {
        for (sql, wanted) in [
            ("INSERT INTO s.`a b` SELECT * FROM b ON DUPLICATE KEY UPDATE n = 1", "s.a b"),
            ("BEGIN IF REPLACE(x, 'a', 'b') = '' THEN DELETE FROM a WHERE id IN (SELECT id FROM b)", "a"),
            ("DECLARE EXIT HANDLER FOR SQLEXCEPTION REPLACE a VALUES (1)", "a"),
            ("UPDATE a x JOIN b y USING (id) SET y.n = x.n", "b"),
            ("UPDATE a, b SET n = 1", "a b"),
            ("DELETE b FROM a JOIN b USING (id)", "b"),
            ("SET STATEMENT max_statement_time = 1 FOR UPDATE a SET n = 1", "a"),
            ("LOAD DATA LOCAL INFILE 'f' REPLACE INTO TABLE s.a", "s.a"),
            ("SELECT INSERT('a', 1, 1, 'b'), 'DELETE FROM a' FROM a FOR UPDATE", ""),
        ] {
            assert_eq!(shown(statement(sql).written_tables(20)), wanted, "{sql}");
        }
    }

    #[test]
    fn calls_and_dynamic_sql_are_found() {
        assert_eq!(shown(statement("IF x THEN CALL s.p(1)").called_procedure()), "s.p");
        assert_eq!(statement("SELECT a.call FROM a").called_procedure(), None);
        assert_eq!(statement("EXECUTE IMMEDIATE 'DO ''a''' USING 1").executed_text(), Some(Some("DO 'a'".into())));
        for sql in ["EXECUTE s", "EXECUTE IMMEDIATE @sql", "EXECUTE IMMEDIATE 'DO ' '1'", "EXECUTE IMMEDIATE 'a' || x"]
        {
            assert_eq!(statement(sql).executed_text(), Some(None), "{sql}");
        }
        assert_eq!(statement("SELECT 'EXECUTE s'").executed_text(), None);
    }

    #[test]
    fn only_statements_about_rows_suit_xa() {
        for sql in ["CALL p()", "LOAD XML INFILE 'f' INTO TABLE a", "SET @v = f()", "ANALYZE DELETE FROM a"] {
            assert!(statement(sql).suits_xa(), "{sql}");
        }
        for sql in [
            "TRUNCATE a",
            "XA START 'x'",
            "ANALYZE TABLE a",
            "LOAD INDEX INTO CACHE a",
            "SELECT 1 INTO OUTFILE 'f'",
            "SET STATEMENT max_statement_time = 1 FOR DROP TABLE a",
        ] {
            assert!(!statement(sql).suits_xa(), "{sql}");
        }
    }
}
