//! One XA transaction on a client's connection, and the statements that start and end it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::proxy::connection::{Connection, Reply};
use crate::proxy::session::error::{Error, Result};
use crate::proxy::session::{Context, batch};
use crate::types::{BranchId, Why, Xid};
use crate::wire::handshake::Flavor;
use crate::wire::{OkPacket, Status, error_code as code};

/// A branch lists no more tables than this.
pub const MAX_TABLES: usize = 1000;

/// The XA transaction that a connection is in.
pub struct XaTransaction {
    xid: Xid,
    branch: BranchId,
    /// As XA statements take it.
    name: String,
    /// The first reason why a write of it has no images.
    why_uncaptured: Option<Why>,
    /// The tables that those writes may have reached.
    uncaptured_tables: BTreeSet<Arc<str>>,
}

impl XaTransaction {
    /// Makes one for a new branch of `xid`. It begins once [`Self::start`] has run.
    pub fn new(context: &Context, xid: Xid) -> Self {
        Self::named(xid, |xid, branch| context.database.xa_name(xid, branch))
    }

    /// As [`Self::new`], with the name that `name` gives the branch.
    pub fn named(xid: Xid, name: impl FnOnce(&Xid, BranchId) -> String) -> Self {
        let branch = BranchId::random();
        Self { name: name(&xid, branch), xid, branch, why_uncaptured: None, uncaptured_tables: BTreeSet::new() }
    }

    pub fn xid(&self) -> &Xid {
        &self.xid
    }

    pub fn branch(&self) -> BranchId {
        self.branch
    }

    /// Returns its `XA START` statement.
    pub fn start(&self) -> String {
        format!("XA START {}", self.name)
    }

    /// Notes a write without images, which only preparing the transaction keeps undoable.
    pub fn note_uncaptured(&mut self, why: Why, tables: BTreeSet<Arc<str>>) {
        self.why_uncaptured.get_or_insert(why);
        self.uncaptured_tables.extend(tables.into_iter().take(MAX_TABLES - self.uncaptured_tables.len()));
    }

    pub fn has_uncaptured_writes(&self) -> bool {
        self.why_uncaptured.is_some()
    }

    /// Returns why the first of its writes without images has none.
    pub fn why_uncaptured(&self) -> Option<Why> {
        self.why_uncaptured
    }

    /// Lists the `schema.table` names that its writes without images may have reached.
    pub fn uncaptured_tables(&self) -> impl Iterator<Item = Arc<str>> {
        self.uncaptured_tables.iter().cloned()
    }

    /// Prepares it and detaches it from the connection, or commits it in one phase.
    pub async fn end(&self, connection: &mut Connection, prepare: bool) -> Result<OkPacket> {
        let name = &self.name;
        let end = format!("XA END {name}");
        let finish = if prepare { format!("XA PREPARE {name}") } else { format!("XA COMMIT {name} ONE PHASE") };
        let mut statements = vec![&*end, &*finish];
        let mut finish_at = 1;
        // MariaDB detaches only on behalf of a replica. Leaving that mode warns, and using a table clears the warning.
        // Reading that table would change `FOUND_ROWS()`.
        if prepare && connection.server().flavor == Flavor::MariaDb {
            statements.insert(1, "SET pseudo_slave_mode=1");
            statements.extend(["SET pseudo_slave_mode=0", "DO IF(0,(SELECT 1 FROM (SELECT 1) AS t),0)"]);
            finish_at += 1;
        }
        let mut finished = OkPacket::default();
        for (at, reply) in batch::each(connection, &statements).await?.into_iter().enumerate() {
            match reply {
                Reply::Ok(ok) if at == finish_at => finished = ok,
                Reply::Ok(_) => {}
                Reply::Err(cause) if is_xa_error(cause.code) => return Err(Error::XaRolledBack(cause.code)),
                Reply::Err(cause) if at <= finish_at => return Err(Error::Server(cause)),
                _ => return Err(Error::out_of_step("the session could not be restored after XA PREPARE")),
            }
        }
        if connection.status().has(Status::IN_TRANSACTION) {
            return Err(Error::out_of_step("the database keeps a prepared branch on its connection"));
        }
        Ok(finished)
    }

    /// Rolls it back from whatever state it is in, and ignores the server's errors. The caller makes sure that no
    /// transaction is left.
    pub async fn roll_back(self, connection: &mut Connection) -> Result<()> {
        let statements = ["XA END", "XA ROLLBACK"].map(|verb| format!("{verb} {}", self.name));
        batch::each(connection, &statements).await.map(drop)
    }
}

fn is_xa_error(code: u16) -> bool {
    matches!(code, code::XAER_NOTA..=code::XA_RBROLLBACK | code::XA_RBTIMEOUT | code::XA_RBDEADLOCK)
}
