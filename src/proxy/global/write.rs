//! A write under an xid: attempts at capturing it, until one is proved or the statement is rewound for good.

use std::sync::Arc;

use super::attempt::{Attempt, Fault, REWIND_SQL, Seen, Wrap};
use super::failure::{Failure, Fallible};
use super::local::autocommits;
use super::request::Request;
use super::state::State;
use super::variables::Saved;
use super::wait::Locker;
use super::xa::{Mode, Open};
use super::{Global, Shared, flight};
use crate::backend::catalog::Catalog;
use crate::executor::{self, Error as Stop};
use crate::plan::{Argument, Cause, Images, Input, Plan, Refused, Row, TablePolicy};
use crate::proxy::Error;
use crate::proxy::connection::{Connection, Reply};
use crate::sql::Parsed;
use crate::types::{Holding, Owner};
use crate::wire::{OkPacket, ResultSet, Status};

/// How often a statement runs again because its images were not proved or a table had changed.
const MAX_RETRIES: usize = 4;

/// How often an autocommit statement steps back to wait. It keeps the locks that it waited for, so this takes rows
/// that keep coming into its predicate.
const MAX_WAITS: usize = 100;

/// The reply to a write, and its `SHOW WARNINGS`.
pub type Answer = (Reply, Vec<Row>);

/// A write and all that stays the same from one attempt to the next.
#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub request: Request<'a>,
    pub parsed: &'a Parsed,
    pub state: &'a State,
    pub owner: &'a Owner,
}

impl Global {
    /// A reply that is an error comes with its warnings too.
    pub(super) async fn write(&mut self, connection: &mut Connection, write: Write<'_>) -> Fallible<Answer> {
        if !autocommits(connection) {
            return self.capture(connection, write).await;
        }
        self.check_own_transaction()?;
        self.opening.note_own_transaction();
        let mut may_hope = !std::mem::take(&mut self.one_shot_settings)
            && matches!(write.owner, Owner::Transaction(_))
            && self.shared.settings.mode != Mode::Xa
            && self.shared.link.is_up();
        loop {
            let (mut reply, warnings) = self.attempts(connection, write, Wrap::Transaction, may_hope).await?;
            if matches!(reply, Reply::Err(_)) {
                return Ok((reply, warnings));
            }
            match (self.local.hoped.clone(), self.commit(connection).await) {
                // Its locks are taken, or its xid is unknown. Asking first waits, or words the error.
                (Some(table), Err(Failure::Error(error)))
                    if matches!(error.code, 1213 | 1397) && error.message.starts_with(b"rowback:") =>
                {
                    self.shared.contention.note(table);
                    may_hope = false;
                }
                (_, committed) => {
                    as_committed(&mut reply, &committed?);
                    return Ok((reply, warnings));
                }
            }
        }
    }

    pub(super) fn check_own_transaction(&self) -> Result<(), Refused> {
        if self.tables_locked {
            Err(Refused::new("LOCK TABLES is in force", "send UNLOCK TABLES first"))
        } else {
            Ok(())
        }
    }

    /// A write within a local transaction.
    pub(super) async fn capture(&mut self, connection: &mut Connection, write: Write<'_>) -> Fallible<Answer> {
        self.attempts(connection, write, Wrap::Savepoint, false).await
    }

    async fn attempts(
        &mut self,
        connection: &mut Connection,
        write: Write<'_>,
        wrap: Wrap,
        mut may_hope: bool,
    ) -> Fallible<Answer> {
        let shared = self.shared.clone();
        if write.state.skips_binlog && matches!(write.owner, Owner::Transaction(_)) {
            let cause = "sql_log_bin is off, so replicas would get its undo without the write itself";
            return Err(Refused::new(cause, "set sql_log_bin to 1, or run it outside the global transaction").into());
        }
        let instance = shared.instance(write.state).await?;
        let mut locker = Locker::new(&shared, instance.clone(), write.owner.clone(), None);
        let arguments = write.request.arguments()?;
        let (mut retries, mut waits, mut cautious) = (0, 0, false);
        let policy = match write.owner {
            Owner::Transaction(_) => Some(self.policy().await?),
            Owner::Guard(_) => None,
        };
        let saved = Saved::of(connection, write.request.statement).await?;
        loop {
            let epoch = instance.catalog().epoch();
            let holds_rows =
                wrap == Wrap::Savepoint && (self.local.wrote_plainly || self.may_hold_rows(connection, write.state));
            let xa = match write.owner {
                Owner::Transaction(xid) if wrap == Wrap::Transaction && shared.settings.mode == Mode::Xa => {
                    Some(Open::new(&shared, xid.clone()))
                }
                _ => None,
            };
            let start = xa.as_ref().map(Open::start);
            let (request, state, shadow) = (write.request, write.state, &mut self.shadow);
            let mut attempt = Attempt {
                connection,
                locker: &mut locker,
                shadow,
                saved: &saved,
                request,
                state,
                wrap,
                start: start.as_deref().unwrap_or("START TRANSACTION"),
                holds_rows,
                may_hope,
                seen: Seen::default(),
            };
            let captured = run(&mut attempt, write, policy.as_ref(), &arguments, &self.local.branch, cautious).await;
            self.local.locked_rows |= attempt.holds_rows && wrap == Wrap::Savepoint;
            let mut seen = attempt.seen;
            if xa.is_some() && seen.wrapped {
                self.xa = xa;
            }
            let unproved = matches!(captured, Err(Stop::Retry(_))) && seen.hoped.is_none();
            // Whatever came of it may have come of a stale shape.
            let current = match captured {
                Ok(_) | Err(Stop::Retry(_)) => shapes_hold(&shared, instance.catalog(), &seen, epoch, unproved).await,
                Err(_) => Ok(()),
            };
            cautious |= unproved && current.is_ok();
            let stop = match current.and(captured).and_then(|images| self.keep(write, &images).map_err(Stop::Refused)) {
                Ok(()) => {
                    if let Owner::Transaction(xid) = write.owner {
                        (self.local.xid, self.local.hoped) = (Some(xid.clone()), seen.hoped);
                        self.local.keep_locks(std::mem::take(&mut locker.taken));
                    }
                    return Ok((seen.reply.ok_or(Error::OutOfStep("a captured write has no reply"))?, seen.warnings));
                }
                Err(Stop::Io(Fault::Failure(Failure::Fatal(error)))) => return Err(error.into()),
                Err(stop) => stop,
            };
            let stop = match &stop {
                Stop::Io(Fault::Statement(error) | Fault::Failure(Failure::Error(error))) => {
                    locker.own_branch_in_the_way(error).map_or(stop, |failure| Stop::Io(Fault::Failure(failure)))
                }
                _ => stop,
            };
            if let Some(table) = seen.hoped.filter(|_| !was_interrupted(&stop)) {
                self.rewind(connection, wrap, seen.wrapped).await?;
                shared.contention.note(table);
                (may_hope, locker.taken) = (false, Vec::new());
                continue;
            }
            if let Stop::Io(Fault::Statement(_)) = stop {
                seen.warnings = flight::rows(connection, b"SHOW WARNINGS").await?;
            }
            let alive = self.rewind(connection, wrap, seen.wrapped).await?;
            if !matches!(stop, Stop::Io(Fault::Statement(_))) {
                saved.restore(connection).await?;
            }
            match stop {
                Stop::Io(Fault::Statement(error)) => return Ok((Reply::Err(error), seen.warnings)),
                Stop::Io(Fault::Failure(failure)) => return Err(failure),
                _ if !alive => return Err(Error::OutOfStep("a statement could not be rewound").into()),
                Stop::Io(Fault::MustWait(locks)) if waits < MAX_WAITS => {
                    waits += 1;
                    locker.acquire(connection, locks, Some(Holding::Nothing)).await?;
                }
                Stop::Io(Fault::MustWait(_)) => {
                    return Err(Refused::new("the rows that it writes keep changing", "try again")
                        .of(Cause::Transient)
                        .into());
                }
                Stop::Retry(_) if retries < MAX_RETRIES => retries += 1,
                Stop::Retry(refused) | Stop::Refused(refused) => return Err(refused.into()),
            }
        }
    }

    fn keep(&mut self, write: Write, images: &Images) -> Result<(), Refused> {
        match write.owner {
            Owner::Transaction(_) => {
                self.local.branch.add(images, &self.shared.limits(), write.state.checks_references)
            }
            Owner::Guard(_) => Ok(()),
        }
    }

    /// Takes back what an attempt did. It is false if the savepoint was gone, and with it the transaction.
    async fn rewind(&mut self, connection: &mut Connection, wrap: Wrap, wrapped: bool) -> Fallible<bool> {
        let rewound = match wrap {
            _ if !wrapped => return Ok(true),
            Wrap::Savepoint => flight::ok(connection, REWIND_SQL).await.map(drop),
            _ => self.roll_back(connection).await,
        };
        match rewound {
            Err(Failure::Error(_)) => self.roll_back(connection).await.map(|()| false),
            other => other.map(|()| true),
        }
    }
}

/// By `KILL`, or by a limit on its time.
fn was_interrupted(stop: &Stop<Fault>) -> bool {
    matches!(stop, Stop::Io(Fault::Statement(error) | Fault::Failure(Failure::Error(error)))
        if matches!(error.code, 1317 | 1927 | 1969 | 3024))
}

async fn run(
    attempt: &mut Attempt<'_, '_>,
    write: Write<'_>,
    policy: Option<&TablePolicy>,
    arguments: &[Argument],
    branch: &executor::BranchChanges,
    cautious: bool,
) -> Result<Images, Stop<Fault>> {
    let input = Input {
        statement: write.request.statement,
        parsed: write.parsed,
        variables: &write.state.settings,
        limits: attempt.locker.shared.limits(),
        policy,
        cautious,
    };
    let tables = executor::load_tables(attempt, &input).await?;
    let plan = Plan::of_write(&input, &tables)?;
    executor::run_write(attempt, &input, &plan, arguments, branch).await
}

/// Checks that each table was as capture took it to be. In `doubt` that is asked of the database in any case.
async fn shapes_hold(
    shared: &Shared,
    catalog: &Arc<Catalog>,
    seen: &Seen,
    epoch: u64,
    doubt: bool,
) -> Result<(), Stop<Fault>> {
    let failed = |cause| Stop::Io(Fault::Failure(Failure::from(cause)));
    let moved = catalog.refresh().await.map_err(failed)? != epoch;
    for (table, definition) in &seen.tables {
        if definition.as_ref().is_some_and(|text| text.starts_with(b"CREATE TEMPORARY")) {
            return Err(Refused::new(format!("{} is a temporary table here", table.name), Refused::RUN_OUTSIDE)
                .of(Cause::Table)
                .into());
        }
        let print = definition.as_deref().map(fingerprint).filter(|&print| !shared.is_print_of(table, print));
        // Nothing else shows such a key. A definition that is refused never becomes a known one.
        if definition.iter().any(|text| print.is_some() && memchr::memmem::find(text, b" WITHOUT OVERLAPS)").is_some())
        {
            let cause = format!("{} has a key WITHOUT OVERLAPS, whose values cannot be locked", table.name);
            return Err(Refused::new(cause, Refused::RUN_OUTSIDE).into());
        }
        let now = match (print.is_some() || doubt, moved) {
            (true, _) => catalog.reload(&table.name).await,
            (_, true) => catalog.table(&table.name).await,
            _ => continue,
        };
        if now.map_err(failed)?.as_ref() != Some(table) {
            return Err(Stop::Retry(
                Refused::new(format!("the definition of {} keeps changing", table.name), "try again")
                    .of(Cause::Transient),
            ));
        }
        print.into_iter().for_each(|print| shared.add_print(table, print));
    }
    Ok(())
}

/// A hash of `SHOW CREATE TABLE` without the table's next auto-increment value.
fn fingerprint(definition: &[u8]) -> blake3::Hash {
    const COUNTER: &[u8] = b" AUTO_INCREMENT=";
    let options = memchr::memmem::rfind(definition, b"\n) ").unwrap_or(0);
    let start = memchr::memmem::find(&definition[options..], COUNTER).map_or(definition.len(), |at| options + at);
    let rest = definition.get(start + COUNTER.len()..).unwrap_or_default();
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    blake3::Hasher::new().update(&definition[..start]).update(&rest[digits..]).finalize()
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
