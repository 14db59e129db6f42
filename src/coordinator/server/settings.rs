//! Showing and changing lock modes and table settings, and waiting for the proxies to apply them.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::{Peer, Server, Term};
use crate::coordinator::audit::{Action, Attribution, EntryId, Filed};
use crate::coordinator::machine::{Input, TableChange};
use crate::rpc::{Revision, ToProxy};
use crate::types::{LockMode, LockModes, Receipt, Refusal, TablePattern, TableSettings};

/// How long a change waits for the proxies.
const APPLY_WITHIN: Duration = Duration::from_secs(2);

/// The table settings, and how they fare at the proxies.
pub struct TablesView {
    pub settings: TableSettings,
    /// The linked proxies that have not applied them yet.
    pub lagging: Vec<String>,
    /// The linked proxies of a release that has no table settings.
    pub outdated: Vec<String>,
    /// Sentences about names that match no table, or more than one.
    pub warnings: BTreeMap<TablePattern, String>,
}

impl Peer {
    fn takes_tables(&self) -> bool {
        self.revision >= Revision::SECOND
    }

    /// Sends the table settings, unless the proxy is too old to read them.
    pub(in crate::coordinator) fn send_tables(&mut self, version: u64, tables: &TableSettings) {
        if self.takes_tables() {
            self.table_matches.clear();
            self.outbox.send(&ToProxy::Tables { version, tables: tables.clone() });
        }
    }
}

impl Term {
    /// Lists the names of some of the linked proxies, in order.
    fn proxies_where(&self, is_wanted: impl Fn(&Peer) -> bool) -> Vec<String> {
        let mut names: Vec<_> =
            self.peers.values().filter(|peer| is_wanted(peer)).map(|peer| peer.name.clone()).collect();
        names.sort();
        names
    }

    fn lock_modes(&self) -> (LockModes, Vec<String>) {
        (self.modes.clone(), self.proxies_where(|peer| peer.applied_version != Some(self.modes_version)))
    }

    fn tables_view(&self) -> TablesView {
        TablesView {
            settings: self.tables.clone(),
            lagging: self.proxies_where(|peer| peer.takes_tables() && peer.applied_tables != Some(self.tables_version)),
            outdated: self.proxies_where(|peer| !peer.takes_tables()),
            warnings: self
                .tables
                .keys()
                .filter_map(|table| Some((table.clone(), self.warning_about(table)?)))
                .collect(),
        }
    }

    fn warning_about(&self, table: &TablePattern) -> Option<String> {
        match self.peers.values().filter_map(|peer| peer.table_matches.get(table)).max() {
            None => Some(format!("no linked proxy has checked yet that {table} matches a table")),
            Some(0) => Some(format!("{table} matches no table that a linked proxy can see; check its spelling")),
            Some(2..) if !table.is_whole_schema() => Some(format!(
                "{table} matches several tables that differ only in letter case, and holds for all of them"
            )),
            Some(_) => None,
        }
    }

    /// Whether every proxy that can has applied the table settings, and has looked this name up.
    fn has_spread(&self, table: &TablePattern) -> bool {
        self.peers.values().filter(|peer| peer.takes_tables()).all(|peer| {
            peer.applied_tables == Some(self.tables_version)
                && (peer.table_matches.contains_key(table) || !self.tables.contains_key(table))
        })
    }
}

impl Server {
    /// Returns the modes, and the names of the linked proxies that have not applied them yet.
    pub fn lock_modes(&self) -> Result<(LockModes, Vec<String>), Refusal> {
        self.with_term(|term| term.lock_modes())
    }

    /// Sets a mode, or with no `mode` drops the exception of `table`. Returns once no proxy is behind, or after a bound.
    pub async fn set_lock_mode(
        &self,
        table: Option<String>,
        mode: Option<LockMode>,
        by: String,
    ) -> Result<(LockModes, Vec<String>), Refusal> {
        let filed = self.draft_setting(Action::SetLockMode, by);
        self.ask(|call| Input::SetMode { call, table, mode, filed }).await?;
        self.once_applied(|term| term.lock_modes().1.is_empty(), Term::lock_modes).await
    }

    /// Returns the durable table settings.
    pub fn tables(&self) -> Result<TablesView, Refusal> {
        self.with_term(|term| term.tables_view())
    }

    /// Changes a table's settings. Returns once no proxy is behind, or after a bound.
    pub async fn set_table(&self, table: TablePattern, change: TableChange, by: String) -> Result<TablesView, Refusal> {
        let filed = self.draft_setting(Action::SetTable, by);
        self.ask(|call| Input::SetTable { call, table: table.clone(), change, filed }).await?;
        self.once_applied(|term| term.has_spread(&table), Term::tables_view).await
    }

    fn draft_setting(&self, action: Action, by: String) -> Box<Filed> {
        let at_ms = self.now_ms();
        let attribution = Attribution { by, reason: String::new() };
        Box::new(Filed::new(EntryId::new(at_ms, Receipt::random()), at_ms, None, action, attribution))
    }

    /// Waits until `is_applied` or for `APPLY_WITHIN`, and returns `view` then.
    async fn once_applied<T>(&self, is_applied: impl Fn(&Term) -> bool, view: fn(&Term) -> T) -> Result<T, Refusal> {
        let lost = |_| Refusal::NoAnswer { reason: "the change is stored, but may not have reached a proxy".into() };
        let deadline = Instant::now() + APPLY_WITHIN;
        loop {
            let news = self.0.settings_applied.notified();
            if self.with_term(|term| is_applied(term)).map_err(lost)? || timeout_at(deadline, news).await.is_err() {
                return self.with_term(|term| view(term)).map_err(lost);
            }
        }
    }
}
