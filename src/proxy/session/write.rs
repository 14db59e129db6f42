//! A write that takes global locks: it is planned, run between the reads of its images, and under autocommit committed.
//!
//! An attempt that meets a busy global lock or stale metadata is rolled back, and the statement runs again.

use std::sync::Arc;

use super::attempt::{self, Attempt, Fault, Progress, STATEMENT_ROLLBACK, Scope};
use super::client::Client;
use super::commit::{self, Begun};
use super::error::{Error, Result};
use super::locker::Locker;
use super::metadata_check::Metadata;
use super::request::{Request, Via};
use super::transaction::Transaction;
use super::user_variables::{self, SavedVariables};
use super::variables::Variables;
use super::xa::XaTransaction;
use super::{Mode, batch, bulk};
use crate::executor::{self, BranchChanges};
use crate::plan::affected_rows::Reported;
use crate::plan::{Argument, Cause, Images, Input, Plan, Refused, Row, TablePolicy};
use crate::proxy::connection::Reply;
use crate::sql::Parsed;
use crate::types::{Holding, Owner, Refusal, Xid};
use crate::wire::{OkPacket, ResultSet, Status, error_code as code};

/// How often a statement runs again because its images were not proved or a table had changed.
const MAX_RETRIES: usize = 4;

/// How often an autocommit statement lets go of its rows to wait for global locks. It keeps the locks that it waited
/// for, so reaching this takes rows that keep coming into its predicate.
const MAX_WAITS: usize = 100;

/// A write, and all that stays the same from one attempt to the next.
#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub request: Request<'a>,
    pub parsed: &'a Parsed,
    pub variables: &'a Variables,
    /// Its global transaction, or the guard of a plain write in lock mode `strict`.
    pub owner: &'a Owner,
}

impl<'a> Write<'a> {
    /// Returns its xid, unless it is a plain write.
    pub fn xid(&self) -> Option<&'a Xid> {
        if let Owner::Transaction(xid) = self.owner { Some(xid) } else { None }
    }
}

/// The database's reply to a write, which may be an error, and the rows of its `SHOW WARNINGS`.
pub struct Answer {
    pub reply: Reply,
    pub warnings: Vec<Row>,
}

/// Runs a write in the client's transaction, or under autocommit in one of its own.
pub async fn run(client: &mut Client<'_>, transaction: &mut Transaction, write: Write<'_>) -> Result<Answer> {
    let answer = match write.request.via {
        Via::Execute(execute) if execute.is_bulk() => Box::pin(bulk::run(client, transaction, write, execute)).await,
        _ if client.autocommits() => with_autocommit(client, transaction, write).await,
        _ => in_transaction(client, transaction, write).await,
    };
    if let Some(xid) = write.xid() {
        commit::join_if_open(client, transaction, xid);
    }
    answer
}

/// Captures a write in the open local transaction, which commits later.
pub async fn in_transaction(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    write: Write<'_>,
) -> Result<Answer> {
    Ok(capture(client, transaction, write, Scope::Savepoint, false).await?.answer)
}

/// Captures a write in a transaction of its own, and commits that.
async fn with_autocommit(client: &mut Client<'_>, transaction: &mut Transaction, write: Write<'_>) -> Result<Answer> {
    client.check_may_begin()?;
    client.server.opening.note_own_transaction();
    // An optimistic attempt saves a round trip by leaving its global lock to the registration. It may run twice, and
    // only the first run would get what `SET TRANSACTION` has asked for.
    let mut may_be_optimistic = !client.server.variables.take_pending_characteristics()
        && write.xid().is_some()
        && client.mode() != Mode::Xa
        && client.context.link.is_up();
    loop {
        let Captured { mut answer, optimistic } =
            capture(client, transaction, write, Scope::Transaction, may_be_optimistic).await?;
        if matches!(answer.reply, Reply::Err(_)) {
            return Ok(answer);
        }
        match (commit::commit(client, transaction, Begun::ByProxy { optimistic: optimistic.clone() }).await, optimistic)
        {
            // Asking for the locks first will wait for them, or will word the error.
            (Err(error), Some(table)) if locks_were_refused(&error) => {
                client.context.contention.note(table);
                may_be_optimistic = false;
            }
            (committed, _) => {
                as_committed(&mut answer.reply, &committed?);
                return Ok(answer);
            }
        }
    }
}

/// A write that has run, or has failed in the database.
struct Captured {
    answer: Answer,
    /// The table whose global locks it has not asked for, and leaves to the registration of its branch.
    optimistic: Option<Arc<str>>,
}

/// Why an attempt went no further.
type Stop = executor::Error<Fault>;

/// Makes attempts at a write until one has complete images, which it adds to the branch.
async fn capture(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    write: Write<'_>,
    scope: Scope,
    may_be_optimistic: bool,
) -> Result<Captured> {
    if write.variables.skips_binlog && write.xid().is_some() {
        let cause = "sql_log_bin is off, so replicas would get its undo without the write itself";
        return Err(Refused::new(cause, "set sql_log_bin to 1, or run it outside the global transaction").into());
    }
    let context = client.context.clone();
    let locker = Locker::new(&context, client.instance().await?, write.owner.clone(), None);
    let arguments = write.request.arguments()?;
    let mut policy = None;
    if let Some(xid) = write.xid() {
        let fixed = policy.insert(context.table_policy(transaction).await?);
        transaction.join(xid).fix_policy(fixed);
    }
    let statement = write.request.statement;
    let calls_stateful_function = statement.calls_foreign_code(&statement.span()) && {
        let programs = context.stored_programs(locker.instance.catalog(), statement.dialect.server).await?;
        programs.calls_stateful_function(statement, write.variables.for_plan.schema.as_deref())
    };
    let saved = SavedVariables::of(client.connection, statement).await?;
    let mut capture = Capture {
        write,
        scope,
        locker,
        arguments,
        policy,
        saved,
        may_be_optimistic,
        cautious: false,
        calls_stateful_function,
        retries: 0,
        waits: 0,
        has_stopped_clock: false,
    };
    let captured = capture.run(client, transaction).await;
    if capture.has_stopped_clock && !captured.as_ref().is_err_and(Error::is_fatal) {
        batch::ok(client.connection, b"SET timestamp=DEFAULT").await?;
    }
    captured
}

/// One write across its attempts.
struct Capture<'a> {
    write: Write<'a>,
    scope: Scope,
    locker: Locker<'a>,
    arguments: Vec<Argument>,
    /// `None` for a plain write, whose images only name its locks.
    policy: Option<TablePolicy>,
    saved: SavedVariables,
    may_be_optimistic: bool,
    /// An earlier attempt could not prove its images.
    cautious: bool,
    calls_stateful_function: bool,
    retries: usize,
    waits: usize,
    /// An attempt has set the session's `timestamp`.
    has_stopped_clock: bool,
}

impl Capture<'_> {
    /// Makes attempts until one succeeds or the write fails.
    async fn run(&mut self, client: &mut Client<'_>, transaction: &mut Transaction) -> Result<Captured> {
        loop {
            let mut progress = Progress::default();
            let outcome = self.attempt(client, transaction, &mut progress).await;
            self.has_stopped_clock |= progress.has_stopped_clock;
            let Err(stop) = outcome else {
                let reply = progress.reply.ok_or(Error::out_of_step("a captured write has no reply"))?;
                let answer = Answer { reply, warnings: progress.warnings };
                return Ok(Captured { answer, optimistic: progress.optimistic });
            };
            if let Some(answer) = self.recover(client, transaction, progress, stop).await? {
                return Ok(Captured { answer, optimistic: None });
            }
        }
    }

    /// Plans the write, runs it, checks the metadata that the plan rested on, and adds the images to the branch.
    async fn attempt(
        &mut self,
        client: &mut Client<'_>,
        transaction: &mut Transaction,
        progress: &mut Progress,
    ) -> std::result::Result<(), Stop> {
        let catalog = self.locker.instance.catalog().clone();
        let epoch = catalog.epoch();
        let mut images = self.plan_and_execute(client, transaction, progress, None).await;

        // Whatever came of it may have come of stale metadata. In other modes, XA takes over what is refused.
        let is_unproved = matches!(images, Err(Stop::Retry(_))) && progress.optimistic.is_none();
        let is_refused =
            matches!(&images, Err(Stop::Refused(refused)) if refused.kind != Cause::Limit) && client.mode() == Mode::At;
        if is_refused || matches!(images, Ok(_) | Err(Stop::Retry(_))) {
            let reload = is_unproved || is_refused;
            let checked = client.context.fingerprints.check(&catalog, &progress.tables, epoch, reload).await;
            match (checked.map_err(attempt::stop)?, progress.reported, self.write.parsed) {
                (Metadata::Current, ..) => self.cautious |= is_unproved,
                // The write holds the table's metadata lock, so what is loaded now is what it met.
                (Metadata::Stale(_), Some(reported), Parsed::Insert(_)) => {
                    for used in std::mem::take(&mut progress.tables) {
                        catalog.reload(&used.table.name).await.map_err(attempt::stop)?;
                    }
                    images = match self.plan_and_execute(client, transaction, progress, Some(reported)).await {
                        Err(Stop::Refused(refused)) => Err(Stop::Retry(refused)),
                        other => other,
                    };
                }
                (Metadata::Stale(refused), ..) => return Err(Stop::Retry(refused)),
            }
        }

        let images = images?;
        if let Some(xid) = self.write.xid() {
            // The rollback of an earlier attempt may have ended the branch.
            let branch = transaction.join(xid);
            branch.changes_mut().add(&images, &client.context.limits(), self.write.variables.checks_references)?;
            branch.add_locks(self.locker.take_locks());
        }
        Ok(())
    }

    /// Plans the write and runs it. With `written`, which is its reply, it has run already and only lacks its images.
    async fn plan_and_execute(
        &mut self,
        client: &mut Client<'_>,
        transaction: &mut Transaction,
        progress: &mut Progress,
        written: Option<Reported>,
    ) -> std::result::Result<Images, Stop> {
        let Write { request, parsed, variables, .. } = self.write;
        let input = Input {
            statement: request.statement,
            parsed,
            variables: &variables.for_plan,
            limits: client.context.limits(),
            policy: self.policy.as_ref(),
            cautious: self.cautious,
            calls_stateful_function: self.calls_stateful_function,
        };
        let starts_xa = self.scope == Scope::Transaction && client.mode() == Mode::Xa && !progress.has_begun;
        let xa = self.write.xid().filter(|_| starts_xa).map(|xid| XaTransaction::new(client.context, xid.clone()));
        progress.holds_row_locks |= self.scope == Scope::Savepoint
            && (transaction.has_plain_writes() || client.may_hold_row_locks(transaction, variables));
        let no_changes = BranchChanges::default();
        let earlier_changes = transaction.branch().map_or(&no_changes, |branch| branch.changes());
        let io = &mut Attempt {
            connection: client.connection,
            diagnostics: &mut client.server.diagnostics,
            locker: &mut self.locker,
            progress,
            request,
            variables,
            saved: &self.saved,
            scope: self.scope,
            xa: xa.as_ref(),
            may_be_optimistic: self.may_be_optimistic,
        };
        let images = async {
            let tables = executor::load_tables(io, &input).await?;
            match (Plan::of_write(&input, &tables)?, written) {
                (plan, None) => executor::run_write(io, &input, &plan, &self.arguments, earlier_changes).await,
                (Plan::Insert(plan), Some(reported)) => {
                    Box::pin(executor::recapture_insert(io, &input, &plan, earlier_changes, reported)).await
                }
                _ => Err(Stop::Retry(Refused::new("its table has changed", "try again").of(Cause::Transient))),
            }
        };
        let images = images.await;

        if progress.holds_row_locks && self.scope == Scope::Savepoint {
            transaction.note_row_locks();
        }
        if let Some(xa) = xa.filter(|_| progress.has_begun) {
            transaction.enter_xa(xa);
        }
        images
    }

    /// Rolls back an attempt that stopped. Returns the database's own error for the statement, or `None` to try again.
    async fn recover(
        &mut self,
        client: &mut Client<'_>,
        transaction: &mut Transaction,
        progress: Progress,
        stop: Stop,
    ) -> Result<Option<Answer>> {
        let stop = match stop {
            Stop::Io(Fault::Other(error)) if error.is_fatal() => return Err(error),
            Stop::Io(Fault::Statement(error) | Fault::Other(Error::Server(error)))
                if self.locker.has_killed(&error) =>
            {
                Stop::Io(Fault::Other(Locker::own_branch_error()))
            }
            other => other,
        };
        if let Some(table) = progress.optimistic.filter(|_| !was_interrupted(&stop)) {
            self.roll_back_statement(client, transaction, progress.has_begun).await?;
            client.context.contention.note(table);
            self.may_be_optimistic = false;
            self.locker.take_locks();
            return Ok(None);
        }
        if let Stop::Io(Fault::Statement(error)) = stop {
            let mut warnings = batch::rows(client.connection, b"SHOW WARNINGS").await?;
            user_variables::drop_deprecations(&mut warnings, progress.own_assignments);
            self.roll_back_statement(client, transaction, progress.has_begun).await?;
            return Ok(Some(Answer { reply: Reply::Err(error), warnings }));
        }
        let goes_on = self.roll_back_statement(client, transaction, progress.has_begun).await?;
        self.saved.restore(client.connection).await?;
        match stop {
            Stop::Io(Fault::Other(error)) => return Err(error),
            _ if !goes_on => return Err(Error::out_of_step("a statement could not be rewound")),
            Stop::Io(Fault::MustWait(locks)) if self.waits < MAX_WAITS => {
                self.waits += 1;
                self.locker.acquire(client.connection, locks, Some(Holding::Nothing)).await?;
            }
            Stop::Io(_) => {
                return Err(Refused::new("the rows that it writes keep changing", "try again")
                    .of(Cause::Transient)
                    .into());
            }
            Stop::Retry(_) if self.retries < MAX_RETRIES => self.retries += 1,
            Stop::Retry(refused) | Stop::Refused(refused) => return Err(refused.into()),
        }
        Ok(None)
    }

    /// Takes back what an attempt did. Returns false if its savepoint was gone, and with that the client's transaction.
    async fn roll_back_statement(
        &self,
        client: &mut Client<'_>,
        transaction: &mut Transaction,
        has_begun: bool,
    ) -> Result<bool> {
        if !has_begun {
            return Ok(true);
        }
        if self.scope != Scope::Savepoint {
            return commit::roll_back(client, transaction).await.map(|()| true);
        }
        match batch::ok(client.connection, STATEMENT_ROLLBACK).await {
            Err(Error::Server(_)) => commit::roll_back(client, transaction).await.map(|()| false),
            other => other.map(|_| true),
        }
    }
}

/// Whether a registration failed because the global locks are taken, or the xid is unknown.
fn locks_were_refused(error: &Error) -> bool {
    matches!(error.cause(), Error::Coordinator(Refusal::GaveWay { .. } | Refusal::Deadlock { .. } | Refusal::Unknown))
}

/// Whether the statement was ended by `KILL`, or by a limit on its time.
fn was_interrupted(stop: &Stop) -> bool {
    let Stop::Io(Fault::Statement(error) | Fault::Other(Error::Server(error))) = stop else { return false };
    matches!(
        error.code,
        code::QUERY_INTERRUPTED | code::CONNECTION_KILLED | code::STATEMENT_TIMEOUT | code::QUERY_TIMEOUT
    )
}

/// Makes the reply that of a statement that committed by itself.
pub fn as_committed(reply: &mut Reply, commit: &OkPacket) {
    if let Reply::Ok(OkPacket { status, session_state, .. }) | Reply::Rows(ResultSet { status, session_state, .. }) =
        reply
    {
        *status = status.with(Status::IN_TRANSACTION, false).with(Status::IN_READ_ONLY_TRANSACTION, false);
        // MySQL 8.4 reports the end of our transaction even to a session that did not ask.
        *session_state = OkPacket::without_transaction_state(&[&session_state[..], &commit.session_state].concat());
    }
}
