//! The statements that create and drop temporary tables. They are the only DDL that commits nothing.

use super::{Parsed, Statement, Unsupported};

/// The engines whose tables stand for other tables.
const FORWARDING_ENGINES: &[&str] = &["CONNECT", "FEDERATED", "MERGE", "MRG_MYISAM", "SPIDER"];

impl Statement<'_> {
    /// Whether it is `CREATE [OR REPLACE] TEMPORARY TABLE`.
    pub fn creates_a_temporary_table(&self) -> bool {
        self.are(0, &["CREATE", "TEMPORARY", "TABLE"])
            || self.are(0, &["CREATE", "OR", "REPLACE", "TEMPORARY", "TABLE"])
    }

    /// Whether it creates or drops temporary tables, and can do that to no others.
    pub fn is_temporary_ddl(&self) -> bool {
        self.creates_a_temporary_table()
            || (self.are(0, &["DROP", "TEMPORARY"]) && self.is_any(2, &["TABLE", "TABLES"]))
    }

    /// Returns the query that fills a new temporary table. A definition can call no stored function, so only this can.
    pub fn filling_query(&self) -> Option<Self> {
        let after_verb = self.span().find(|&at| self.is(at, "TABLE"))? + 1;
        let starts_query = |&at: &usize| self.is_query(at) || self.are(at, &["VALUES", "("]);
        let start = (after_verb..self.span().end).find(starts_query)?;
        let mut query = self.clone();
        query.drop_tokens_before(start);
        Some(query)
    }

    /// Returns the engine in a table's definition, in upper case.
    pub fn engine(&self) -> Option<String> {
        self.engines().last()
    }

    /// Whether the table that it defines passes its writes on to other tables.
    pub fn has_forwarding_engine(&self) -> bool {
        self.engines().any(|engine| FORWARDING_ENGINES.contains(&&*engine))
    }

    fn engines(&self) -> impl Iterator<Item = String> {
        self.top(self.span()).filter(|&at| self.is(at, "ENGINE")).filter_map(|at| {
            let name = at + 1 + usize::from(self.is(at + 1, "="));
            Some(self.string(name).or_else(|| self.name(name).ok().map(Into::into))?.to_uppercase())
        })
    }

    /// Parses DDL on temporary tables. To a global transaction it is a read.
    pub(super) fn temporary_ddl(&self) -> Result<Parsed, Unsupported> {
        if self.top(self.span()).any(|at| self.are(at, &["START", "TRANSACTION"])) {
            return Err(Unsupported("its START TRANSACTION commits the local transaction"));
        }
        if self.has_forwarding_engine() {
            return Err(Unsupported("its engine passes writes on to tables that are not temporary"));
        }
        self.read()
    }
}
