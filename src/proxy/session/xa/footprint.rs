//! The tables that a statement without images may reach, through triggers, routines, views and foreign keys.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::transaction::MAX_TABLES;
use crate::backend::catalog::{Catalog, Code};
use crate::plan::{Cause, Refused};
use crate::proxy::session::error::Result;
use crate::schema::{Action, Program, Programs, Storage, Table, Triggers};
use crate::sql::{Charset, Dialect, ForeignCall, Mention, Server, Statement};
use crate::types::{TableName, same_name};

pub const ENDS_TRANSACTION: &str = "it would end the local transaction or change the schema, which XA cannot undo";

#[derive(Default)]
pub struct Footprint {
    /// `schema.table` names.
    pub written: BTreeSet<Arc<str>>,
    /// Those of them that the proxy can see.
    pub tables: Vec<Arc<Table>>,
    /// Their parents and children: a write can keep the rows of those from being restored.
    related: BTreeSet<Arc<str>>,
    /// It runs code that cannot be read, and so may write anything.
    pub unknown: bool,
    pub runs_programs: bool,
    /// Some word in it may change rows. Whether a branch is prepared must not rest on finding the right tables.
    has_writing_words: bool,
}

impl Footprint {
    pub fn may_write(&self) -> bool {
        self.unknown || self.has_writing_words
    }

    /// The tables whose undo records matter to it, or `None` for all.
    pub fn scope(&self) -> Option<Vec<Arc<str>>> {
        let tables: Vec<_> = self.written.union(&self.related).cloned().collect();
        (!self.unknown && tables.len() <= MAX_TABLES).then_some(tables)
    }
}

enum Step {
    Run(Program),
    Call(TableName),
    Write(TableName),
}

pub struct Search<'a> {
    catalog: &'a Catalog,
    programs: Arc<Programs>,
    server: Server,
    max_nesting: usize,
    steps: Vec<Step>,
    /// Each name, by what it was met as.
    seen: HashSet<(&'static str, TableName)>,
    found: Footprint,
    has_handler: bool,
    ends_transaction: bool,
    writes_a_file: bool,
}

impl<'a> Search<'a> {
    pub async fn new(catalog: &'a Catalog, server: Server, max_nesting: usize) -> Result<Self> {
        let (steps, seen, found, has_handler, ends_transaction, writes_a_file) = Default::default();
        let programs = catalog.programs().await?;
        Ok(Self {
            catalog,
            programs,
            server,
            max_nesting,
            steps,
            seen,
            found,
            has_handler,
            ends_transaction,
            writes_a_file,
        })
    }

    /// It is refused if it may do what XA does not cover. `executed` is the text that an `EXECUTE` is thought to run.
    pub async fn run(mut self, statement: &Statement<'_>, executed: Option<String>, schema: &str) -> Result<Footprint> {
        self.read(statement.text, statement.dialect, schema);
        if let Some(text) = executed {
            self.read(text.as_bytes(), Dialect { charset: Charset::UTF8, ..statement.dialect }, schema);
        }
        while let Some(step) = self.steps.pop() {
            match step {
                Step::Run(Program { body: Some(body), schema, sql_mode, .. }) => {
                    self.read(body.as_bytes(), Dialect::new(self.server, &sql_mode, Charset::UTF8), &schema);
                }
                Step::Run(_) => self.found.unknown = true,
                Step::Call(name) => self.run_all(Code::Procedure, &name).await?,
                Step::Write(name) => self.write(name).await?,
            }
        }
        // The server fails what would end an XA transaction, and a handler would go on from there unseen.
        let cause = match self.writes_a_file {
            true => "it may write a file, which XA cannot undo",
            false if self.has_handler && self.ends_transaction => ENDS_TRANSACTION,
            false => return Ok(self.found),
        };
        Err(Refused::new(cause, Refused::RUN_OUTSIDE).of(Cause::Program).into())
    }

    fn is_new(&mut self, role: &'static str, name: &TableName) -> bool {
        let has_room = self.seen.len() < 4 * MAX_TABLES;
        self.found.unknown |= !has_room;
        has_room && self.seen.insert((role, name.clone()))
    }

    fn push_write(&mut self, name: TableName) {
        if self.is_new("table", &name) {
            self.steps.push(Step::Write(name));
        }
    }

    fn read(&mut self, text: &[u8], dialect: Dialect, schema: &str) {
        let full =
            |(qualifier, table): Mention| TableName { schema: qualifier.unwrap_or_else(|| schema.into()), table };
        let programs = self.programs.clone();
        let is_visible = |call: &ForeignCall| {
            let schema = call.schema.as_deref().unwrap_or(schema);
            programs
                .functions
                .iter()
                .any(|known| same_name(&known.name, &call.name) && same_name(&known.schema, schema))
        };
        // In Oracle's syntax a bare name calls a procedure.
        self.found.unknown |= dialect.oracle;
        self.found.runs_programs |= dialect.oracle;
        for statement in Statement::all(text, dialect) {
            self.found.unknown |=
                !statement.balanced || !statement.foreign_calls().is_ok_and(|calls| calls.iter().all(is_visible));
            self.found.has_writing_words |= statement.has_writing_words();
            self.has_handler |= statement.declares_a_handler();
            self.ends_transaction |= statement.may_end_the_transaction();
            self.writes_a_file |= statement.writes_a_file();
            statement.written_tables(self.max_nesting).into_iter().for_each(|table| self.push_write(full(table)));
            if let Some(name) = statement.called_procedure().map(full).filter(|name| self.is_new("procedure", name)) {
                self.found.runs_programs = true;
                self.steps.push(Step::Call(name));
            }
            if let Some(body) = statement.executed_text() {
                self.found.runs_programs = true;
                let modes =
                    [(dialect.ansi_quotes, "ANSI_QUOTES"), (!dialect.backslash_escapes, "NO_BACKSLASH_ESCAPES")];
                let sql_mode = modes.map(|(set, mode)| if set { mode } else { "" }).join(",");
                self.steps.push(Step::Run(Program { schema: schema.into(), name: String::new(), body, sql_mode }));
            }
            if programs.functions.is_empty() && programs.views.is_empty() {
                continue;
            }
            for (at, name) in statement.span().filter_map(|at| Some((at, full(statement.mention(at)?)))) {
                let (role, known) = if statement.is(at + 1, "(") {
                    ("function", &programs.functions)
                } else {
                    ("view", &programs.views)
                };
                let is_it =
                    |found: &&Program| same_name(&found.name, &name.table) && same_name(&found.schema, &name.schema);
                if known.iter().any(|found| is_it(&found)) && self.is_new(role, &name) {
                    self.steps.extend(known.iter().filter(is_it).cloned().map(Step::Run));
                }
            }
        }
    }

    async fn run_all(&mut self, kind: Code, name: &TableName) -> Result<()> {
        self.steps.extend(self.catalog.code(kind, name).await?.iter().cloned().map(Step::Run));
        Ok(())
    }

    async fn write(&mut self, name: TableName) -> Result<()> {
        let Some(table) = self.catalog.table(&name).await? else {
            // A temporary table, or one that the proxy's account cannot see.
            self.found.written.insert(name.to_string().into());
            return Ok(());
        };
        let name = &table.name;
        if let Some(reason) = &table.beyond_xa {
            return Err(Refused::new(format!("{name} {reason}"), Refused::RUN_OUTSIDE).of(Cause::Table).into());
        }
        if table.storage == Storage::View {
            let dialect = Dialect::new(self.server, "", Charset::UTF8);
            for view in self.catalog.code(Code::View, name).await?.iter() {
                // The server qualifies every table in a view's text.
                let text = Statement::first(view.body.as_deref().unwrap_or_default().as_bytes(), dialect).0;
                for (schema, table) in
                    text.every_mention().into_iter().filter_map(|(schema, table)| Some((schema?, table)))
                {
                    let name = TableName { schema, table };
                    if self.catalog.table(&name).await?.is_some() {
                        self.push_write(name);
                    }
                }
                self.steps.push(Step::Run(view.clone()));
            }
            return Ok(());
        }
        self.found.written.insert(name.to_string().into());
        self.found.tables.push(table.clone());
        // Among the reasons for this are foreign keys that cannot be read.
        self.found.unknown |= table.storage != Storage::InnoDb || table.triggers.hidden;
        if table.triggers != Triggers::default() {
            self.run_all(Code::Triggers, name).await?;
        }
        self.found.related.extend(table.parents.iter().map(|key| key.parent.to_string().into()));
        for key in &table.children {
            self.found.related.insert(key.child.to_string().into());
            if key.on_delete != Action::Restrict || key.on_update != Action::Restrict {
                self.push_write(key.child.clone());
            }
        }
        Ok(())
    }
}
