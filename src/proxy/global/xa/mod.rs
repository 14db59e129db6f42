//! Local transactions as XA transactions, for `--mode xa` and `auto`.
//!
//! Statements are captured as in mode `at`, which names their rows for the global locks. One that capture refuses runs
//! as it is (`uncaptured`). At its commit the branch is either prepared, or stores its undo record and commits in one
//! phase. It has its XA name before it registers, and registers before it is prepared, so phase two can always tell
//! one that is still on its way from one that is gone.

mod dynamic;
mod footprint;
mod opening;
mod uncaptured;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use self::dynamic::Dynamic;
pub use self::opening::Opening;
use super::failure::{Failure, Fallible, error};
use super::local::{Local, autocommits};
use super::request::Request;
use super::{Global, Shared, flight};
use crate::plan::Cause;
use crate::proxy::Error;
use crate::proxy::connection::{Connection, Reply};
use crate::sql::{Control, Parsed, Unsupported};
use crate::types::{BranchId, Owner, RecordRef, Register, Why, Xid};
use crate::wire::handshake::Flavor;
use crate::wire::{OkPacket, Status};

/// A branch lists no more tables than this.
const MAX_TABLES: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Commit each local transaction at once, with an undo record; refuse what images cannot undo
    At,
    /// Prepare each local transaction as an XA branch, which keeps its row locks until the decision
    Xa,
    /// As at where every write is captured, and as xa where one is not
    Auto,
}

/// The XA transaction that a connection is in.
pub struct Open {
    xid: Xid,
    branch: BranchId,
    name: String,
    /// The first reason why a write of it has no images.
    uncaptured: Option<Why>,
    /// The tables that those writes may have reached.
    written: BTreeSet<Arc<str>>,
}

impl Open {
    pub fn new(shared: &Shared, xid: Xid) -> Self {
        let branch = BranchId::random();
        Self { name: shared.database.xa_name(&xid, branch), xid, branch, uncaptured: None, written: BTreeSet::new() }
    }

    pub fn start(&self) -> String {
        format!("XA START {}", self.name)
    }

    pub fn has_uncaptured_writes(&self) -> bool {
        self.uncaptured.is_some()
    }

    /// Prepares it and lets go of it, or commits it in one phase.
    pub async fn end(&self, connection: &mut Connection, prepare: bool) -> Fallible<OkPacket> {
        let [end, finish] = ["XA END {}", if prepare { "XA PREPARE {}" } else { "XA COMMIT {} ONE PHASE" }]
            .map(|sql| sql.replace("{}", &self.name));
        let mut statements = vec![&*end, &*finish];
        // MariaDB lets go only on behalf of a replica. Leaving that mode warns, and using a table clears the warning.
        // Reading that table would change `FOUND_ROWS()`.
        if prepare && connection.server().flavor == Flavor::MariaDb {
            statements.insert(1, "SET pseudo_slave_mode=1");
            statements.extend(["SET pseudo_slave_mode=0", "DO IF(0,(SELECT 1 FROM (SELECT 1) AS t),0)"]);
        }
        let mut last = OkPacket::default();
        for (statement, reply) in statements.iter().zip(pipeline(connection, &statements).await?) {
            match reply {
                Reply::Ok(ok) if *statement == finish => last = ok,
                Reply::Ok(_) => {}
                Reply::Err(cause) if matches!(cause.code, 1397..=1402 | 1613 | 1614) => {
                    let message =
                        format!("the database gave up the local transaction (error {}); try again", cause.code);
                    return Err(Failure::Error(error(1213, b"40001", message)));
                }
                Reply::Err(cause) if !prepare || statements[..2].contains(statement) || *statement == finish => {
                    return Err(Failure::Error(cause));
                }
                _ => return Err(Error::OutOfStep("the session could not be restored after XA PREPARE").into()),
            }
        }
        match connection.status().has(Status::IN_TRANSACTION) {
            true => Err(Error::OutOfStep("the database keeps a prepared branch on its connection").into()),
            false => Ok(last),
        }
    }

    /// In whatever state it is. The caller makes sure that no transaction is left.
    pub async fn roll_back(self, connection: &mut Connection) -> Fallible<()> {
        let statements = ["XA END", "XA ROLLBACK"].map(|verb| format!("{verb} {}", self.name));
        pipeline(connection, &statements).await.map(drop)
    }
}

/// Runs statements in one round trip. Each runs whatever became of those before it.
async fn pipeline(connection: &mut Connection, statements: &[impl AsRef<[u8]>]) -> Fallible<Vec<Reply>> {
    statements.iter().for_each(|statement| connection.send_query(statement.as_ref()));
    let mut replies = Vec::new();
    for _ in statements {
        replies.push(connection.read_result(0).await?);
    }
    Ok(replies)
}

fn too_late() -> Failure {
    Failure::cannot_join(
        "XA cannot start in a local transaction that has already read; give the xid by its first statement",
    )
}

impl Global {
    fn is_xa_of(&self, xid: &Xid) -> bool {
        self.xa.as_ref().is_some_and(|open| open.xid == *xid)
    }

    /// Whether the commit of the local transaction is an `XA PREPARE`.
    pub(super) fn must_prepare(&self) -> bool {
        let by_mode = self.shared.settings.mode == Mode::Xa && !self.local.branch.is_empty();
        self.xa.as_ref().is_some_and(|open| by_mode || open.uncaptured.is_some())
    }

    /// Comes before a statement that uses data. Says whether its local transaction can be prepared.
    pub(super) async fn enter_xa(&mut self, connection: &mut Connection, xid: &Xid, writes: bool) -> Fallible<bool> {
        self.load_state(connection).await?;
        let own = autocommits(connection);
        if !own && self.xa.is_none() && !self.tables_locked && self.opening.is_untouched(connection) {
            self.start_xa(connection, xid).await?;
        }
        let can_prepare = own || self.is_xa_of(xid);
        self.local.began_late |= writes && !can_prepare;
        if !can_prepare && writes && self.shared.settings.mode == Mode::Xa {
            self.check_own_transaction()?;
            return Err(too_late());
        }
        Ok(can_prepare)
    }

    /// A statement under an xid, in mode `xa` or `auto`.
    pub(super) async fn under_xa(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        parsed: &Result<Parsed, Unsupported>,
        xid: &Xid,
        tagged: bool,
    ) -> Fallible<bool> {
        let statement = request.statement;
        let (uses_data, writes) = match parsed {
            Ok(Parsed::Control(control)) => (matches!(control, Control::Savepoint(_)), false),
            Ok(Parsed::Insert(_) | Parsed::Change(_)) => (true, true),
            Ok(_) => (statement.may_reach_programs(), false),
            Err(_) => (statement.suits_xa(), statement.suits_xa()),
        };
        let can_prepare = match uses_data {
            true => self.enter_xa(connection, xid, writes).await?,
            false => autocommits(connection) || self.is_xa_of(xid),
        };
        match self.under_xid(connection, request, parsed, xid.clone(), tagged).await {
            Err(Failure::Refused(refused)) if refused.kind == Cause::UndoOff => Err(refused.into()),
            Err(Failure::Refused(refused)) if statement.suits_xa() && can_prepare => {
                self.run_uncaptured(connection, request, parsed, xid, refused).await
            }
            Err(Failure::Refused(_)) if statement.suits_xa() && self.shared.settings.mode == Mode::Xa => {
                Err(too_late())
            }
            Err(Failure::Refused(mut refused)) if statement.suits_xa() => {
                refused.remedy = "XA could undo it, but needs the xid by the local transaction's first statement";
                Err(refused.into())
            }
            other => other,
        }
    }

    /// Takes the place of the empty local transaction, if there is one.
    pub(super) async fn start_xa(&mut self, connection: &mut Connection, xid: &Xid) -> Fallible<()> {
        let open = Open::new(&self.shared, xid.clone());
        let mut statements = self.opening.leave(connection);
        statements.push(open.start().into());
        let replies = pipeline(connection, &statements).await?;
        if let Some(Reply::Ok(_)) = replies.last() {
            (self.xa, self.local.xid) = (Some(open), Some(xid.clone()));
        }
        // The client must not go on in the belief that its transaction is open.
        match replies.into_iter().find(|reply| !matches!(reply, Reply::Ok(_))) {
            None => Ok(()),
            Some(reply) => {
                let cause = if let Reply::Err(cause) = reply { cause.code } else { 0 };
                let message = format!("the database would not start an XA transaction (error {cause})");
                Err(Error::Fatal(error(1400, b"XAE09", message)).into())
            }
        }
    }

    /// After this the branch must be prepared or rolled back.
    pub(super) async fn register_xa(&mut self, connection: &mut Connection) -> Fallible<()> {
        let state = self.load_state(connection).await?;
        self.shared.instance(&state).await?;
        let Local { branch, locks, .. } = std::mem::take(&mut self.local);
        let Some(open) = &self.xa else { return Err(Error::OutOfStep("no XA transaction is open").into()) };
        let mut why =
            if self.shared.settings.mode == Mode::Xa { Why::Mode } else { open.uncaptured.unwrap_or_default() };
        if open.uncaptured.is_some() {
            // Rolling back to a savepoint warns if the transaction has written what cannot be rolled back.
            let probe = pipeline(connection, &["SAVEPOINT `rowback probe`", "ROLLBACK TO `rowback probe`"]).await?;
            if matches!(probe.last(), Some(Reply::Ok(ok)) if ok.warnings > 0) {
                tracing::warn!(xid = %open.xid, "the database warns that a branch wrote a non-transactional table");
                why = Why::NonTransactional;
            }
        }
        let tables: BTreeSet<Arc<str>> = branch.labels().chain(open.written.iter().cloned()).collect();
        let register = Register {
            xid: open.xid.clone(),
            record: RecordRef::xa(open.branch),
            tables: tables.into_iter().take(MAX_TABLES).collect(),
            locks: locks.into_values().collect(),
            why,
        };
        self.shared.link.register(register).await.map_err(Failure::nothing_done)?;
        self.shared.metrics.count_branch("xa", why);
        Ok(())
    }

    /// Starts the transaction of a statement under autocommit.
    pub(super) async fn start_own(&mut self, connection: &mut Connection, owner: &Owner) -> Fallible<()> {
        match owner {
            Owner::Transaction(xid) if self.shared.settings.mode == Mode::Xa => self.start_xa(connection, xid).await,
            _ => flight::ok(connection, b"START TRANSACTION").await.map(drop),
        }
    }
}
