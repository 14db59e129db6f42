//! A connection's part in global transactions.
//!
//! Every query and execution comes through here. Those that have nothing to do with an xid are relayed after a glance
//! (`plain`). The others are taken statement by statement (`dispatch`).

mod attempt;
mod bulk;
mod contention;
mod dispatch;
mod failure;
mod flight;
mod functions;
mod isolation;
mod local;
mod participant;
mod plain;
mod policy;
mod prepared;
mod read;
mod read_limits;
mod request;
mod required;
mod shadow;
mod shared;
mod state;
mod strict;
mod variables;
mod wait;
mod write;
mod xa;

use std::sync::Arc;

use bytes::Bytes;
use isolation::Levels;
use local::Local;
use plain::Verb;
pub use prepared::Prepared;
use shadow::Shadow;
pub use shared::{Settings, Shared};
use state::StateCell;
pub use xa::Mode;

use super::Result;
use super::connection::{Command, Connection};
use crate::sql::{Function, may_hold_tag};
use crate::types::Xid;
use crate::wire::command::{Execute, Query};

pub struct Global {
    shared: Arc<Shared>,
    /// From `global_join`.
    joined: Option<Xid>,
    local: Local,
    /// It may outlast its xid, if it has only read.
    xa: Option<xa::Open>,
    opening: xa::Opening,
    dynamic: xa::Dynamic,
    state: StateCell,
    shadow: Shadow,
    /// `LOCK TABLES` is in force, and starting a transaction would end it.
    tables_locked: bool,
    /// A `SET TRANSACTION` may be waiting for the next transaction, which would use it up.
    one_shot_settings: bool,
    /// The isolation levels that the open or the next transaction may have, besides the session's.
    other_levels: Levels,
}

impl Global {
    pub fn new(shared: Arc<Shared>) -> Self {
        shared.metrics.connections.inc();
        let (local, opening, dynamic, state, shadow) = Default::default();
        Self {
            shared,
            joined: None,
            local,
            xa: None,
            opening,
            dynamic,
            state,
            shadow,
            tables_locked: false,
            one_shot_settings: false,
            other_levels: Levels::default(),
        }
    }

    pub fn has_xid(&self) -> bool {
        self.joined.is_some() || self.local.xid.is_some() || self.xa.is_some()
    }

    // The slow paths are boxed, as every idle connection pays for the largest state that its task can be in.

    pub async fn query(&mut self, connection: &mut Connection, query: Query) -> Result<()> {
        let sql = query.sql();
        let verb = Verb::of(sql, self.dialect(connection));
        let may_be_ours = self.has_xid()
            || may_hold_tag(sql)
            || Function::may_be_in(sql)
            || self.shadow.may_be_read_by(sql)
            || ((verb.may_write() || memchr::memchr(b';', sql).is_some()) && self.shared.watches_plain_writes());
        if may_be_ours {
            return Box::pin(self.run_query(connection, &query)).await;
        }
        let outcome = connection.relay(Command::Query(&query)).await?;
        self.note_plain(connection, sql, verb, outcome);
        Ok(())
    }

    pub async fn prepare(&mut self, connection: &mut Connection, text: Bytes) -> Result<()> {
        Box::pin(self.run_prepare(connection, text)).await
    }

    pub async fn execute(&mut self, connection: &mut Connection, execute: Execute) -> Result<()> {
        let Some(statement) = connection.statement(execute.statement) else {
            return connection.relay(Command::Execute(&execute)).await.map(drop);
        };
        let (text, verb) = (statement.text.clone(), statement.global.verb);
        if self.has_xid()
            || statement.global.ours
            || self.shadow.may_be_read_by(&text)
            || (verb.may_write() && self.shared.watches_plain_writes())
        {
            let prepared = statement.global.clone();
            return Box::pin(self.run_execute(connection, &execute, &text, &prepared)).await;
        }
        let outcome = connection.relay(Command::Execute(&execute)).await?;
        self.note_plain(connection, &text, verb, outcome);
        Ok(())
    }

    /// The database has reset the session: its local transaction is rolled back and its statements are gone.
    pub fn reset(&mut self) {
        *self = Self::new(self.shared.clone());
    }

    /// The client has changed its default schema with `COM_INIT_DB`. Shells send that for `USE`, so the xid stays.
    pub fn schema_changed(&mut self) {
        self.state.forget();
    }

    /// The client has ended another connection with `COM_PROCESS_KILL`.
    pub fn killed(&mut self, connection_id: u32) {
        self.shared.interrupt(connection_id);
    }
}

impl Drop for Global {
    fn drop(&mut self) {
        self.shared.metrics.connections.dec();
    }
}
