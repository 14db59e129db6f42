//! Whether a statement can write through a stored function, directly or by way of a view.

use std::collections::HashSet;

use super::error::{Cause, Refused};
use crate::schema::{Program, Programs};
use crate::sql::{Charset, Dialect, Server, Statement, TokenKind};

/// A schema and a name, in lower case. Names that differ only in case share a verdict, the stricter one.
type Name = (String, String);

/// The stored functions and views of a server that may write. The server does not enforce what a function declares
/// (`READS SQL DATA`), so its body decides.
#[derive(Debug, Default)]
pub struct WritingPrograms {
    functions: HashSet<Name>,
    writing_functions: HashSet<Name>,
    writing_views: HashSet<Name>,
    /// The functions that use user variables, sequences or random values, or call one that does.
    stateful_functions: HashSet<Name>,
}

/// Makes the `Name` of a program.
fn name(schema: &str, name: &str) -> Name {
    (schema.to_lowercase(), name.to_lowercase())
}

impl WritingPrograms {
    /// Judges every program, and repeats that until no further caller of a writer turns up.
    pub fn new(programs: &Programs, server: Server) -> Self {
        let functions = programs.functions.iter().map(|function| name(&function.schema, &function.name)).collect();
        let mut verdicts = Self { functions, ..Self::default() };
        loop {
            let known = verdicts.count();
            let writers = |programs: &[Program]| -> HashSet<Name> {
                let writing = programs.iter().filter(|program| verdicts.may_write(program, server));
                writing.map(|program| name(&program.schema, &program.name)).collect()
            };
            let functions = writers(&programs.functions);
            let views = writers(&programs.views);
            let stateful = programs.functions.iter().filter(|function| verdicts.is_stateful(function, server));
            verdicts.stateful_functions = stateful.map(|function| name(&function.schema, &function.name)).collect();
            verdicts.writing_functions = functions;
            verdicts.writing_views = views;
            if known == verdicts.count() {
                return verdicts;
            }
        }
    }

    /// Counts the verdicts so far.
    fn count(&self) -> usize {
        self.writing_functions.len() + self.writing_views.len() + self.stateful_functions.len()
    }

    /// Whether the program's body writes, cannot be read, or calls a program that is known to write.
    fn may_write(&self, program: &Program, server: Server) -> bool {
        // In Oracle's syntax a bare name calls a procedure.
        let Some(body) = program.body.as_ref().filter(|_| !program.sql_mode.contains("ORACLE")) else { return true };
        Statement::all(body.as_bytes(), Dialect::new(server, &program.sql_mode, Charset::UTF8)).any(|statement| {
            !statement.balanced || statement.may_write() || self.check(&statement, Some(&program.schema)).is_err()
        })
    }

    /// Whether calling the function twice may differ from calling it once.
    fn is_stateful(&self, function: &Program, server: Server) -> bool {
        let body = function.body.as_deref().unwrap_or_default();
        Statement::all(body.as_bytes(), Dialect::new(server, &function.sql_mode, Charset::UTF8)).any(|statement| {
            let is_user_variable =
                |at| statement.kind(at) == Some(TokenKind::Variable) && !statement.token(at).starts_with(b"@@");
            statement.span().any(is_user_variable)
                || statement.is_random(&statement.span())
                || self.calls_stateful_function(&statement, Some(&function.schema))
        })
    }

    /// Whether the statement calls a function that the proxy must not evaluate for itself.
    pub fn calls_stateful_function(&self, statement: &Statement, schema: Option<&str>) -> bool {
        statement.foreign_calls().unwrap_or_default().iter().any(|call| {
            self.stateful_functions.contains(&name(call.schema.as_deref().or(schema).unwrap_or_default(), &call.name))
        })
    }

    /// Refuses a statement that calls an unknown function, or reaches a program that may write. `schema` is the default
    /// schema.
    pub fn check(&self, statement: &Statement, schema: Option<&str>) -> Result<(), Refused> {
        const REMEDY: &str = "make its writes as statements of their own";
        let schema = schema.unwrap_or_default();
        for call in statement.foreign_calls().map_err(|cause| Refused::new(cause, Refused::RUN_OUTSIDE))? {
            if !self.functions.contains(&name(call.schema.as_deref().unwrap_or(schema), &call.name)) {
                let cause = format!(
                    "{}() is neither built in nor a stored function that the proxy's account can read",
                    call.name
                );
                return Err(Refused::new(cause, Refused::RUN_OUTSIDE).of(Cause::Program));
            }
        }
        if self.writing_functions.is_empty() && self.writing_views.is_empty() {
            return Ok(());
        }
        // Every name is tried, since a stored function may have one that only the other kind of server has built in.
        for at in statement.span() {
            let Ok(last) = statement.name(at) else { continue };
            let qualifier = statement.follows(at, ".").then(|| statement.name(at.saturating_sub(2)).ok()).flatten();
            let full = name(qualifier.as_deref().unwrap_or(schema), &last);
            if statement.is(at + 1, "(") && self.writing_functions.contains(&full) {
                return Err(Refused::new(format!("the stored function {last} may write"), REMEDY).of(Cause::Program));
            }
            if self.writing_views.contains(&full) {
                let cause = format!("the view {last} may call a function that writes");
                let remedy = "read its tables; or if it does not, let the proxy's account see that, with SHOW VIEW";
                return Err(Refused::new(cause, remedy).of(Cause::Program));
            }
        }
        Ok(())
    }
}
