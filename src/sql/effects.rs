//! What evaluating an expression may do besides giving a value.

use super::builtins::{self, Purity};
use super::{Span, Statement, TokenKind, Unsupported};

/// A call that may reach a stored or loadable function.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForeignCall {
    pub schema: Option<String>,
    pub name: String,
}

/// After these, a name and a `(` are not a call: `INTO t (a)`, `AS d (a)`, `CAST(x AS DECIMAL(5))`.
const NO_CALL_AFTER: &[&str] =
    &["AS", "INTO", "INSERT", "REPLACE", "IGNORE", "LOW_PRIORITY", "DELAYED", "TABLE", "CALL", "PROCEDURE"];

const EXPLAINS: &[&str] = &["ANALYZE", "DESC", "DESCRIBE", "EXPLAIN"];

impl Statement<'_> {
    fn purity(&self, at: usize) -> Purity {
        let called = self.is(at + 1, "(");
        match self.kind(at) {
            Some(TokenKind::Symbol)
                if self.is(at, ":=") && self.kind(at.wrapping_sub(1)) == Some(TokenKind::Variable) =>
            {
                Purity::Effectful
            }
            Some(TokenKind::Word) if self.are(at, &["NEXT", "VALUE", "FOR"]) => Purity::Effectful,
            Some(TokenKind::Name) if self.token(at).eq_ignore_ascii_case(b"nextval") => Purity::Effectful,
            Some(TokenKind::Word) if called || builtins::needs_no_parentheses(self.token(at)) => {
                builtins::purity(self.token(at)).unwrap_or(Purity::Pure)
            }
            _ => Purity::Pure,
        }
    }

    /// Evaluating it twice does something twice, such as assign a variable.
    pub fn has_effects(&self, span: &Span) -> bool {
        span.clone().any(|at| self.purity(at) == Purity::Effectful)
    }

    /// It may differ from row to row of one statement.
    pub fn is_random(&self, span: &Span) -> bool {
        span.clone().any(|at| self.purity(at) >= Purity::Random)
    }

    /// A query cannot tell what it will be, even if the variables that it assigns are put back afterwards.
    pub fn is_unforeseeable(&self, span: &Span) -> bool {
        // On MariaDB, `DEFAULT(id)` may advance a sequence.
        span.clone().any(|at| self.purity(at) == Purity::Random || self.are(at, &["DEFAULT", "("]))
            || self.has_lasting_effects(span)
    }

    /// It does something that the proxy cannot take back, such as advance a sequence, and so must be evaluated once.
    pub fn has_lasting_effects(&self, span: &Span) -> bool {
        span.clone().any(|at| self.purity(at) == Purity::Effectful && !self.is(at, ":="))
    }

    /// It has a value that depends on which rows were evaluated before: it has effects, reads a variable that the
    /// statement assigns, or counts, as `ROWNUM()` and `RAND(7)` do.
    pub fn keeps_state(&self, span: &Span) -> bool {
        let keeps = |at| {
            (self.is_any(at, &["RAND", "LAST_INSERT_ID"]) && self.is(at + 1, "(") && !self.is(at + 2, ")"))
                || self.are(at, &["ROWNUM", "("])
                || (self.assigns_variables && self.kind(at) == Some(TokenKind::Variable))
        };
        self.has_effects(span) || span.clone().any(keeps)
    }

    /// It has `NOW()` or one of its kin in it.
    pub fn tells_the_time(&self, span: &Span) -> bool {
        let counts = ["FOUND_ROWS", "LAST_INSERT_ID", "ROW_COUNT"];
        span.clone().any(|at| self.purity(at) == Purity::Clock && !self.is_any(at, &counts))
    }

    pub fn calls_foreign_code(&self, span: &Span) -> bool {
        span.clone().any(|at| self.is_foreign_call(at))
    }

    fn is_foreign_call(&self, at: usize) -> bool {
        if !self.is_name(at) || !self.is(at + 1, "(") {
            return false;
        }
        let start = if self.follows(at, ".") { at.saturating_sub(2) } else { at };
        let names_a_table = (start > 0 && self.is_any(start - 1, NO_CALL_AFTER))
            || (start == 2 && self.are(0, &["INSERT", "HIGH_PRIORITY"]));
        let defines_columns = self.are(self.after(at + 1), &["AS", "("]) || self.names_derived_table(at);
        !(names_a_table || defines_columns || self.is_built_in(start, at) || self.precedes_a_query(at))
    }

    /// Whether the server knows the name from `start` to `at` by itself.
    fn is_built_in(&self, start: usize, at: usize) -> bool {
        let server = self.dialect.server;
        let is_among_modes = |schema: &str| server.mariadb && builtins::MODE_SCHEMAS.contains(&schema);
        (start == at || self.name(start).is_ok_and(|schema| is_among_modes(&schema.to_lowercase())))
            && self.name(at).is_ok_and(|name| builtins::is_known(name.as_bytes(), server))
    }

    /// Whether the `(` after this word opens a query, which as an argument would need parentheses of its own.
    fn precedes_a_query(&self, at: usize) -> bool {
        // `EXPLAIN FORMAT=JSON ((SELECT …) UNION …)`
        let is_option = at == 1 || (matches!(at, 3 | 4) && self.are(at - 2, &["FORMAT", "="]));
        (is_option && self.is_any(0, EXPLAINS)) || self.is(at + 2, "SELECT")
    }

    /// `(SELECT …) d (a, b)`
    fn names_derived_table(&self, at: usize) -> bool {
        self.follows(at, ")") && self.list(self.inside(at + 1)).iter().all(|item| item.len() == 1)
    }

    /// Every call that is not of a function known to be built in.
    pub fn foreign_calls(&self) -> Result<Vec<ForeignCall>, Unsupported> {
        let call = |at: usize| {
            let schema = self.follows(at, ".").then(|| self.name(at.saturating_sub(2))).transpose()?;
            Ok(ForeignCall { schema: schema.map(Into::into), name: self.name(at)?.into() })
        };
        self.span().filter(|&at| self.is_foreign_call(at)).map(call).collect()
    }

    /// Whether it has a call or a table in it.
    pub fn may_reach_programs(&self) -> bool {
        let leads = ["(", "FROM", "TABLE", "INSERT", "REPLACE", "UPDATE", "DELETE"];
        self.span().any(|at| self.is_any(at, &leads))
    }

    /// Whether a stored program with this statement in it may write, leaving aside the functions that it calls.
    pub fn may_write(&self) -> bool {
        const WRITES: &[&str] =
            &["ALTER", "CALL", "CREATE", "DELETE", "DROP", "DUMPFILE", "EXECUTE", "LOAD", "OUTFILE", "RENAME"];
        // These are also the names of functions, or part of a locking read.
        let writes = |at| {
            (self.is_any(at, &["INSERT", "REPLACE", "TRUNCATE"]) && !self.is(at + 1, "("))
                || (self.is(at, "UPDATE") && !self.follows(at, "FOR"))
        };
        self.span().any(|at| self.is_any(at, WRITES) || writes(at))
    }

    /// Whether an optimizer hint sets a variable that images depend on.
    pub(super) fn hints_change_the_session(&self) -> bool {
        const VARIABLES: &[&str] = &["foreign_key_checks", "auto_increment", "sql_mode", "time_zone", "unique_checks"];
        self.comments.iter().map(|comment| &self.text[comment.start..comment.end]).any(|comment| {
            let hint = comment.starts_with(b"/*+").then(|| String::from_utf8_lossy(comment).to_lowercase());
            hint.is_some_and(|hint| hint.contains("set_var") && VARIABLES.iter().any(|name| hint.contains(name)))
        })
    }
}
