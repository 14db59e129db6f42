//! The way of a statement, from the client's command to its reply. [`Pipeline::statement`] is the whole of it.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::client::{Client, ServerSession};
use super::error::{Error, Result};
use super::request::{Request, Via};
use super::temporary::{self, Moment};
use super::transaction::Transaction;
use super::verb::Verb;
use super::write::{self, Write};
use super::{
    Context, Mode, commit, control, diagnostics, functions, large, locking_read, prepared, require_xid, strict, xa,
};
use crate::plan::{Cause, Refused};
use crate::proxy;
use crate::proxy::connection::{Command, Connection, Reply};
use crate::sql::{self, Control, Function, Parsed, Remainder, Statement, Unsupported, may_hold_tag};
use crate::types::{Owner, Xid};
use crate::wire::command::{Execute, Query};
use crate::wire::error_code as code;

/// Whether the statement succeeded, so that those after it in the same query run.
type Succeeded = bool;

/// A statement as the parser understood it, or why it did not.
type ParseResult = std::result::Result<Parsed, Unsupported>;

/// One client's state between its commands.
pub struct Session {
    context: Arc<Context>,
    /// The xid from `global_join`, which holds until the client leaves it.
    joined: Option<Xid>,
    transaction: Transaction,
    server: ServerSession,
}

// The slow paths are boxed, as every idle connection pays for the largest state that its task can be in.
impl Session {
    pub fn new(context: Arc<Context>) -> Self {
        context.metrics.connections.inc();
        Self { context, joined: None, transaction: Transaction::default(), server: ServerSession::default() }
    }

    /// Serves `COM_QUERY`. One that has nothing to do with an xid is relayed after a glance at its text.
    pub async fn query(&mut self, connection: &mut Connection, query: Query) -> proxy::Result<()> {
        let sql = query.sql();
        let verb = Verb::of(sql, self.server.variables.dialect(connection));
        let may_write = verb.may_write() || memchr::memchr(b';', sql).is_some();
        if !(self.needs_pipeline(sql, may_write) || may_hold_tag(sql) || Function::may_be_in(sql)) {
            return self.pipeline(connection).relay_plain(Command::Query(&query), sql, verb).await;
        }
        Box::pin(async {
            let mut pipeline = self.pipeline(connection);
            let outcome = pipeline.query(&query).await;
            pipeline.conclude(outcome).await
        })
        .await
    }

    /// Serves `COM_STMT_PREPARE`.
    pub async fn prepare(&mut self, connection: &mut Connection, text: Bytes) -> proxy::Result<()> {
        let Pipeline { mut client, transaction, .. } = self.pipeline(connection);
        Box::pin(prepared::prepare(&mut client, transaction, text)).await
    }

    /// Serves `COM_STMT_EXECUTE` and its bulk form.
    pub async fn execute(&mut self, connection: &mut Connection, execute: Execute) -> proxy::Result<()> {
        let Some(statement) = connection.statement(execute.statement) else {
            return connection.relay(Command::Execute(&execute)).await.map(drop);
        };
        let text = statement.text.clone();
        let verb = statement.prepared.verb();
        if !(self.needs_pipeline(&text, verb.may_write()) || statement.prepared.names_xid()) {
            return self.pipeline(connection).relay_plain(Command::Execute(&execute), &text, verb).await;
        }
        let prepared = statement.prepared.clone();
        Box::pin(async {
            let mut pipeline = self.pipeline(connection);
            let outcome = prepared.execute(&mut pipeline, &execute, &text).await;
            pipeline.conclude(outcome).await
        })
        .await
    }

    /// Whether the session has joined an xid, or its local transaction is still tied to one.
    pub fn has_xid(&self) -> bool {
        has_xid(&self.joined, &self.transaction)
    }

    /// Returns about how much memory its open branch takes.
    pub fn branch_bytes(&self) -> usize {
        self.transaction.memory_bytes()
    }

    /// Follows a reset of the session, which rolls back its local transaction and drops its statements.
    pub fn reset(&mut self) {
        *self = Self::new(self.context.clone());
    }

    /// Follows `COM_INIT_DB`. Shells send that for `USE`, so the xid stays.
    pub fn schema_changed(&mut self) {
        self.server.variables.forget();
    }

    /// Follows `COM_PROCESS_KILL`, with which the client has ended another connection.
    pub fn killed(&mut self, connection_id: u32) {
        self.context.interrupt(connection_id);
    }

    /// Whether the session's state or the proxy's guards keep a statement from simply being relayed.
    fn needs_pipeline(&self, sql: &[u8], may_write: bool) -> bool {
        self.has_xid()
            || self.server.diagnostics.may_be_read_by(sql)
            || (may_write && self.context.watches_plain_writes())
    }

    fn pipeline<'a>(&'a mut self, connection: &'a mut Connection) -> Pipeline<'a> {
        let client = Client { connection, server: &mut self.server, context: &self.context };
        Pipeline { client, transaction: &mut self.transaction, joined: &mut self.joined }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.context.metrics.connections.dec();
    }
}

fn has_xid(joined: &Option<Xid>, transaction: &Transaction) -> bool {
    joined.is_some() || transaction.xid().is_some() || transaction.xa().is_some()
}

/// A session while it serves one command.
pub(super) struct Pipeline<'a> {
    pub client: Client<'a>,
    transaction: &'a mut Transaction,
    joined: &'a mut Option<Xid>,
}

impl Pipeline<'_> {
    /// Cuts a query into its statements, and runs them up to the first that fails.
    async fn query(&mut self, query: &Query) -> Result<()> {
        let sql = trim_end(query.sql());
        let dialect = self.client.dialect_for(sql).await?;
        let tag = if may_hold_tag(sql) { Statement::query_tag(sql, dialect)? } else { None };
        let names_xid = |statement: Statement| statement.call().is_some() || statement.tag(None) != Ok(None);
        let is_plain = !self.has_xid()
            && tag.is_none()
            && !((may_hold_tag(sql) || Function::may_be_in(sql)) && Statement::all_heads(sql, dialect).any(names_xid));
        let is_watched =
            self.client.server.diagnostics.may_be_read_by(sql) || self.client.context.watches_plain_writes();
        // The server rejects such a query whole.
        let has_too_many = !self.client.connection.multi_statements()
            && memchr::memchr(b';', sql).is_some()
            && Statement::all_heads(sql, dialect).filter(|statement| !statement.is_empty()).count() > 1
            && !Statement::first_head(sql, dialect).0.is_compound();
        if is_plain && (!is_watched || has_too_many) {
            return Ok(self.relay_plain(Command::Query(query), sql, Verb::of(sql, dialect)).await?);
        }
        if has_too_many {
            let cause = Unsupported("it holds several statements, which the client has not asked to send");
            return Err(self.server_error_or(sql, cause.into()).await);
        }
        let mut rest = Some(sql);
        while let Some(text) = rest {
            let mut statement;
            (statement, rest) = Statement::first_head(text, self.client.dialect_for(text).await?);
            // Only the server knows where a stored program's body ends.
            if statement.is_compound() || statement.defines_a_program() {
                statement = statement.through(text);
                rest = None;
            }
            rest = rest.filter(|_| self.client.connection.multi_statements()).map(<[u8]>::trim_ascii_start);
            let request = Request { more: rest.is_some(), ..Request::new(&statement, Via::Query(query)) };
            let tag = statement.tag(tag.clone())?;
            let succeeded = match statement.remainder() {
                Some(remainder) => Box::pin(self.large_write(request, remainder, tag)).await?,
                None => self.statement(request, tag).await?,
            };
            if !succeeded {
                break;
            }
            self.client.connection.share.settle(self.transaction.memory_bytes());
        }
        Ok(())
    }

    /// Runs a write of which `request` has only the head. The rest is read only if the write may be captured.
    async fn large_write(
        &mut self,
        request: Request<'_>,
        remainder: &Remainder,
        tag: Option<Xid>,
    ) -> Result<Succeeded> {
        let head = request.statement;
        let parsed = sql::parse(head, self.client.context.limits().nesting);
        commit::notice_end(&mut self.client, self.transaction).await?;
        if self.xid_of(tag.clone(), &parsed)?.is_some() {
            // In the other modes, XA takes what is too large to capture.
            if let (Mode::At, Ok(parsed)) = (self.client.mode(), &parsed) {
                large::check_limits(&mut self.client, self.transaction, request, parsed, remainder).await?;
            }
        } else if !diagnostics::may_read_a_count(head) {
            if !self.must_lock(head, &parsed).await? {
                return self.relay_outside_xid(request, &parsed).await;
            }
            if let Ok(parsed) = &parsed {
                large::check_limits(&mut self.client, self.transaction, request, parsed, remainder).await?;
            }
        }
        large::admit(&mut self.client, head).await?;
        let (whole, _) = Statement::first(head.text, head.dialect);
        self.statement(Request { statement: &whole, is_admitted: true, ..request }, tag).await
    }

    /// Runs one statement and answers it. `tag` is the xid in its comments.
    pub async fn statement(&mut self, request: Request<'_>, tag: Option<Xid>) -> Result<Succeeded> {
        let statement = request.statement;

        // 1. The proxy answers for the warnings that its own statements have cleared, and for rowback's functions.
        if let Some(asked) = statement.diagnostics() {
            return diagnostics::show_warnings(&mut self.client, request, &asked).await;
        }
        commit::notice_end(&mut self.client, self.transaction).await?;
        if let Some(call) = statement.call() {
            return functions::answer(&mut self.client, self.transaction, self.joined, request, &call, tag).await;
        }

        // 2. ROW_COUNT() and its kin get the values that they would have had without the proxy.
        let may_be_captured = self.has_xid() || tag.is_some();
        if self.client.server.diagnostics.is_needed_by(statement) && (may_be_captured || statement.may_write()) {
            self.client.query_variables().await?;
        }
        let substituted = self.client.server.diagnostics.substitute(statement);
        let edited = substituted.as_ref().map(|text| Statement::first(text, statement.dialect).0);
        let request = edited.as_ref().map_or(request, |statement| Request { statement, edited: true, ..request });

        // 3. The statement is parsed, and runs under its xid or outside any. Either sends the reply.
        let parsed = sql::parse(request.statement, self.client.context.limits().nesting);
        let is_tagged = tag.is_some();
        let outcome = match self.xid_of(tag, &parsed)? {
            Some(xid) => self.under_xid(request, &parsed, &xid, is_tagged).await,
            None => self.outside_xid(request, &parsed).await,
        };

        // 4. A refused statement that is simply wrong gets the database's own error.
        let may_be_wrong = parsed.as_ref().err().is_none_or(Unsupported::may_be_a_mistake);
        match (outcome, request.via) {
            // Rows that found no room were dropped, as if they had been over a limit.
            (Err(Error::Refused(_)), _) if self.client.connection.share.is_exhausted() => Err(Error::BudgetExhausted),
            (Err(error @ (Error::Refused(_) | Error::Expression(_))), Via::Query(_)) if may_be_wrong => {
                Err(self.server_error_or(statement.text, error).await)
            }
            (outcome, _) => outcome,
        }
    }

    /// Returns the xid that a statement runs under: its tag's, its local transaction's, or the one that was joined.
    fn xid_of(&self, tag: Option<Xid>, parsed: &ParseResult) -> Result<Option<Xid>> {
        let tag = match (tag, parsed) {
            // Nothing may stand in the way of a rollback, and `BEGIN` leaves the old transaction behind.
            (_, Ok(Parsed::Control(Control::Rollback))) => None,
            (Some(tag), Ok(Parsed::Control(Control::Begin))) if self.joined.is_none() => return Ok(Some(tag)),
            (tag, _) => tag,
        };
        functions::choose_xid(self.joined, self.transaction, tag)
    }

    /// Runs a statement with images if it can be captured, and otherwise, where the mode allows it, inside XA.
    async fn under_xid(
        &mut self,
        request: Request<'_>,
        parsed: &ParseResult,
        xid: &Xid,
        is_tagged: bool,
    ) -> Result<Succeeded> {
        let started = Instant::now();
        let outcome = async {
            if self.client.mode() == Mode::At {
                return self.captured(request, parsed, xid, is_tagged).await;
            }
            let may_prepare =
                Box::pin(xa::before_statement(&mut self.client, self.transaction, request.statement, parsed, xid))
                    .await?;
            match self.captured(request, parsed, xid, is_tagged).await {
                Err(Error::Refused(refused)) if !self.client.connection.share.is_exhausted() => {
                    let refused = xa::check_fallback(self.client.mode(), request.statement, may_prepare, refused)?;
                    Box::pin(xa::run_uncaptured(&mut self.client, self.transaction, request, parsed, xid, refused))
                        .await
                }
                outcome => outcome,
            }
        };
        let outcome = outcome.await;
        self.client.context.metrics.statement_secs.observe(started.elapsed().as_secs_f64());
        // The cause is left out, as it may quote the statement.
        if let Err(Error::Refused(Refused { kind, remedy, .. })) = &outcome {
            tracing::debug!(%xid, ?kind, remedy, "refused a statement");
        }
        outcome.map_err(|error| error.about(xid))
    }

    /// Runs a statement under an xid so that every row that it changes has images, or refuses it.
    async fn captured(
        &mut self,
        request: Request<'_>,
        parsed: &ParseResult,
        xid: &Xid,
        is_tagged: bool,
    ) -> Result<Succeeded> {
        let statement = request.statement;
        let parsed = parsed.as_ref().map_err(Unsupported::clone)?;
        // MySQL allows no temporary table in an XA transaction, and on either server a prepared one outlives its session.
        let allows_temporary = self.transaction.xa().is_none();
        if statement.is_temporary_ddl() {
            if !allows_temporary {
                let cause = "an XA branch cannot use temporary tables";
                return Err(Refused::new(cause, "use mode at, or autocommit").of(Cause::Table).into());
            }
            if let Some(query) = statement.filling_query() {
                self.refuse_writing_functions(&query).await?;
                self.transaction.note_row_locks();
            }
        } else if statement.may_reach_programs() {
            self.refuse_writing_functions(statement).await?;
        }
        let is_relayed = matches!(parsed, Parsed::Control(_) | Parsed::Empty)
            || matches!(parsed, Parsed::Read { locking } if locking.is_empty());
        if is_relayed || !allows_temporary {
            return self.run(request, parsed, xid, is_tagged).await;
        }

        if self.client.server.temporary.are_likely()
            && let Some(parsed) = self.without_temporary_tables(request, parsed, Moment::BeforeCapture).await?
        {
            return Box::pin(self.run(request, &parsed, xid, is_tagged)).await;
        }
        let was_in_transaction = self.client.in_transaction();
        let outcome = self.run(request, parsed, xid, is_tagged).await;
        // If its transaction has ended, the statement must not run again, as it would commit by itself.
        if matches!(&outcome, Err(Error::Refused(refused)) if refused.kind != Cause::Limit)
            && (self.client.in_transaction() || !was_in_transaction)
            && let Some(parsed) = self.without_temporary_tables(request, parsed, Moment::AfterRefusal).await?
        {
            return Box::pin(self.run(request, &parsed, xid, is_tagged)).await;
        }
        outcome
    }

    /// Returns what is left to capture of a statement that names temporary tables, or `None` if it names none.
    async fn without_temporary_tables(
        &mut self,
        request: Request<'_>,
        parsed: &Parsed,
        moment: Moment,
    ) -> Result<Option<Parsed>> {
        let rest = Box::pin(temporary::leave_out(&mut self.client, request, parsed, moment)).await?;
        // A write to a temporary table locks the rows that it reads from others.
        if rest.is_some() && !self.client.autocommits() {
            self.transaction.note_row_locks();
        }
        Ok(rest)
    }

    /// Captures a write, locks the rows of a locking read, follows a control statement, and relays anything else.
    async fn run(&mut self, request: Request<'_>, parsed: &Parsed, xid: &Xid, is_tagged: bool) -> Result<Succeeded> {
        let statement = request.statement;
        let uses_tables = statement.may_reach_programs();
        let outcome = match parsed {
            Parsed::Insert(_) | Parsed::Change(_) if uses_tables => {
                return self.write(request, parsed, Owner::Transaction(xid.clone())).await;
            }
            Parsed::Insert(_) | Parsed::Change(_) => return Err(Unsupported("it names no table").into()),
            Parsed::Read { locking } if uses_tables && !locking.is_empty() => {
                locking_read::run(&mut self.client, self.transaction, request, xid, parsed, locking).await?
            }
            Parsed::Control(control) => {
                control::run(&mut self.client, self.transaction, request, control, Some(xid)).await?
            }
            Parsed::Read { .. } | Parsed::Empty => request.relay(self.client.connection, None).await?,
        };
        self.client.note_relayed(statement.text, Verb::of(statement.text, statement.dialect), outcome);
        // After these a new transaction may be open, but only a tag on `BEGIN` or a join puts it in the xid.
        match parsed {
            Parsed::Control(Control::Commit | Control::Rollback) => {}
            Parsed::Control(Control::Begin) if !is_tagged || outcome.failed => {}
            _ => commit::join_if_open(&self.client, self.transaction, xid),
        }
        Ok(!outcome.failed)
    }

    /// Refuses a statement that may write through a stored function, directly or by way of a view.
    async fn refuse_writing_functions(&mut self, statement: &Statement<'_>) -> Result<()> {
        let variables = self.client.variables().await?;
        let instance = self.client.instance().await?;
        let context = self.client.context;
        let check = async || {
            let programs = context.stored_programs(instance.catalog(), variables.dialect.server).await?;
            Ok(programs.check(statement, variables.for_plan.schema.as_deref())?)
        };
        match check().await {
            // The function may have been created or replaced a moment ago.
            Err(Error::Refused(_)) if self.client.mode() == Mode::At => {
                instance.catalog().check_now().await?;
                check().await
            }
            verdict => verdict,
        }
    }

    /// Runs a statement that has no xid. A write may need one, or may have to wait for global locks.
    async fn outside_xid(&mut self, request: Request<'_>, parsed: &ParseResult) -> Result<Succeeded> {
        if !self.must_lock(request.statement, parsed).await? {
            return self.relay_outside_xid(request, parsed).await;
        }
        let parsed = parsed.as_ref().map_err(Unsupported::clone)?;
        let succeeded = self.write(request, parsed, Owner::Guard(rand::random())).await?;
        if succeeded && self.client.in_transaction() {
            self.transaction.note_plain_write();
        }
        Ok(succeeded)
    }

    /// Whether a statement that has no xid must take global locks. Refuses a write that needs an xid.
    async fn must_lock(&mut self, statement: &Statement<'_>, parsed: &ParseResult) -> Result<bool> {
        if !(Verb::of(statement.text, statement.dialect).may_write() && self.client.context.watches_plain_writes()) {
            return Ok(false);
        }
        require_xid::check(&mut self.client, statement, parsed).await?;
        strict::must_lock(&mut self.client, statement, parsed).await
    }

    /// Relays a statement that has no xid and takes no global locks.
    async fn relay_outside_xid(&mut self, request: Request<'_>, parsed: &ParseResult) -> Result<Succeeded> {
        let statement = request.statement;
        let verb = Verb::of(statement.text, statement.dialect);
        let outcome = match parsed {
            Ok(Parsed::Control(control)) if self.transaction.xa().is_some() => {
                control::run(&mut self.client, self.transaction, request, control, None).await?
            }
            _ => request.relay(self.client.connection, None).await?,
        };
        self.client.note_plain(self.transaction, statement.text, verb, outcome);
        Ok(!outcome.failed)
    }

    /// Runs a write that takes global locks for `owner`, and gives the client the database's reply.
    async fn write(&mut self, request: Request<'_>, parsed: &Parsed, owner: Owner) -> Result<Succeeded> {
        if !request.is_admitted {
            large::admit(&mut self.client, request.statement).await?;
        }
        let variables = self.client.variables_for(request.statement).await?;
        let write = Write { request, parsed, variables: &variables, owner: &owner };
        let answer = write::run(&mut self.client, self.transaction, write).await?;
        self.client.server.diagnostics.note_reply(&answer.reply, answer.warnings, variables.dialect.server.mariadb);
        request.answer(self.client.connection, answer.reply).await
    }

    async fn relay_plain(&mut self, command: Command<'_>, sql: &[u8], verb: Verb) -> proxy::Result<()> {
        let outcome = self.client.connection.relay(command).await?;
        self.client.note_plain(self.transaction, sql, verb, outcome);
        Ok(())
    }

    /// Returns the database's own error for a statement that is simply wrong, or else `error`. Preparing runs nothing.
    async fn server_error_or(&mut self, sql: &[u8], error: Error) -> Error {
        match self.client.connection.prepare_own(sql).await {
            Err(lost) => lost.into(),
            Ok(Err(own)) if matches!(own.code, code::UNSUPPORTED_PS | code::MAX_PREPARED_STMT_COUNT_REACHED) => error,
            Ok(Err(own)) => Error::Server(own),
            Ok(Ok(id)) => {
                self.client.connection.close_own(id);
                error
            }
        }
    }

    /// Ends a command. This is the one place where an error becomes a packet for the client.
    async fn conclude(&mut self, outcome: Result<()>) -> proxy::Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        if error.ends_local_transaction()
            && let Err(Error::Connection(lost)) = commit::roll_back(&mut self.client, self.transaction).await
        {
            return Err(lost);
        }
        let metrics = &self.client.context.metrics;
        if let Error::Refused(refused) = error.cause() {
            metrics.count_refusal(refused.kind);
        }
        let is_own = error.is_own();
        let packet = error.into_packet()?;
        if is_own {
            metrics.count_error(packet.code);
        }
        let mariadb = self.client.dialect().server.mariadb;
        self.client.server.diagnostics.note_error(&packet, mariadb);
        self.client.connection.reply(&Reply::Err(packet)).await
    }

    pub fn has_xid(&self) -> bool {
        has_xid(self.joined, self.transaction)
    }
}

/// Returns a query without the spaces and semicolons at its end, which the server drops too.
fn trim_end(sql: &[u8]) -> &[u8] {
    let last = sql.iter().rposition(|&byte| !byte.is_ascii_whitespace() && byte != b';');
    &sql[..last.map_or(0, |last| last + 1)]
}
