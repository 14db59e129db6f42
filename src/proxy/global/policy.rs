//! Which table settings a local transaction goes by.

use std::time::Duration;

use super::failure::{Failure, Fallible};
use super::{Global, Mode};
use crate::plan::TablePolicy;

/// How long a statement waits for a proxy's first link, before which the settings are unknown.
const FIRST_LINK_WAIT: Duration = Duration::from_secs(2);

impl Global {
    /// Returns the policy for a write or locking read under an xid. The local transaction's first one fixes its rules.
    pub(super) async fn policy(&mut self) -> Fallible<TablePolicy> {
        let will_prepare = self.must_prepare();
        if let Some(fixed) = self.local.policy.as_ref().filter(|_| self.local.xid.is_some()) {
            return Ok(TablePolicy { will_prepare, ..fixed.clone() });
        }
        if !self.shared.tables.are_known() {
            self.shared.link.connected(FIRST_LINK_WAIT).await.map_err(Failure::Coordinator)?;
        }
        let policy = TablePolicy {
            rules: self.shared.tables.current(),
            captures_with_triggers: self.shared.settings.mode == Mode::At,
            prepares_captured_writes: self.shared.settings.mode == Mode::Xa,
            will_prepare,
            undo_off: Default::default(),
        };
        Ok(self.local.policy.insert(policy).clone())
    }
}
