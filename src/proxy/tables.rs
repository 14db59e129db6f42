//! The table settings that this proxy goes by, and the check that their names match tables.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::session::Context;
use crate::backend::{Database, Error, Fields, string};
use crate::plan::TableRules;
use crate::rpc::ReceivedTables;
use crate::types::{TableMatches, TableName, TablePattern, Visibility};

/// How often names that match no table are looked up again, since the table may come later.
const LOOK_AGAIN: Duration = Duration::from_secs(60);
const LINK_WAIT: Duration = Duration::from_secs(1);

/// The proxy's flags, and the coordinator's settings as they change.
#[derive(Clone, Default)]
pub struct LiveRules {
    flags: TableRules,
    pub received: ReceivedTables,
}

impl LiveRules {
    /// Starts with the flags alone.
    pub fn new(flags: TableRules) -> Self {
        Self { flags, received: ReceivedTables::default() }
    }

    /// Returns the rules as they are now. Until the first link, they are those of the flags alone.
    pub fn current(&self) -> TableRules {
        let stored = self.received.borrow().clone();
        stored.map_or_else(|| self.flags.clone(), |stored| self.flags.with_stored(stored))
    }

    /// Returns whether the writes to some table must have an xid. Every plain write asks, so this copies nothing.
    pub fn require_any_xid(&self) -> bool {
        let stored = self.received.borrow();
        let mut settings = stored.iter().flat_map(|stored| stored.values());
        self.flags.requires_any_xid() || settings.any(|setting| setting.require_xid)
    }

    /// Returns whether a coordinator has sent its settings yet.
    pub fn are_known(&self) -> bool {
        self.received.borrow().is_some()
    }
}

/// Looks the names up whenever the settings change. Warns of each that matches no table, and tells the coordinator.
pub async fn check_names(shared: Arc<Context>) {
    let mut changes = shared.tables.received.subscribe();
    let mut warned = BTreeSet::new();
    loop {
        let mut all_found = false;
        match count_matches(&shared.database, &shared.tables.current()).await {
            Ok(matches) => {
                let unmatched = matches.iter().filter(|(_, count)| **count == 0);
                let unmatched: BTreeSet<_> = unmatched.map(|(pattern, _)| pattern.clone()).collect();
                for table in unmatched.difference(&warned) {
                    tracing::warn!(%table, "a flag or table setting matches no table that this proxy can see; check its spelling");
                }
                all_found = unmatched.is_empty();
                warned = unmatched;
                // The settings arrive a moment before the link counts as up.
                if shared.link.connected(LINK_WAIT).await.is_ok() {
                    shared.link.report_matches(matches);
                }
            }
            Err(error) => tracing::warn!(%error, "could not check that flags and table settings match tables"),
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = tokio::time::sleep(LOOK_AGAIN), if !all_found => {}
        }
    }
}

async fn count_matches(database: &Database, rules: &TableRules) -> Result<TableMatches, Error> {
    let mut matches: TableMatches = rules.patterns().map(|pattern| (pattern.clone(), 0)).collect();
    if matches.is_empty() {
        return Ok(matches);
    }
    let wanted: BTreeSet<_> = rules.patterns().map(TablePattern::schema).collect();
    let schemas =
        database.side_read(Visibility::Committed, "SELECT schema_name FROM information_schema.schemata").await?;
    for schema in schemas.iter().map(|row| row.text(0)).filter(|schema| wanted.contains(&*schema.to_lowercase())) {
        let list = format!("SELECT table_name FROM information_schema.tables WHERE table_schema={}", string(&schema));
        for row in database.side_read(Visibility::Committed, &list).await? {
            let own = TablePattern::of(&TableName { schema: schema.clone(), table: row.text(0) });
            for pattern in [own.whole_schema(), own] {
                matches.entry(pattern).and_modify(|count| *count += 1);
            }
        }
    }
    Ok(matches)
}
