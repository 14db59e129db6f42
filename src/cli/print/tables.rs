//! Table settings as text for a terminal.

use super::{headed, plain};
use crate::coordinator::api::json;

/// Lays out the table settings.
pub fn tables(list: &json::Tables) -> String {
    let rows = list.tables.iter().map(|(table, setting)| {
        [
            table.to_string(),
            setting.undo.to_string(),
            setting.allow_triggers.to_string(),
            setting.require_xid.to_string(),
        ]
    });
    let mut lines = vec![match list.tables.is_empty() {
        true => "No table has settings of its own.".into(),
        false => headed(["TABLE", "UNDO", "ALLOW TRIGGERS", "REQUIRE XID"], rows),
    }];
    lines.extend(list.warnings.values().map(|warning| format!("Warning: {}", plain(warning))));
    lines.extend(list.lagging.iter().map(|proxy| format!("Not applied yet by the proxy {}", plain(proxy))));
    lines.extend(
        list.outdated.iter().map(|proxy| format!("Ignored by the proxy {}, until it is upgraded", plain(proxy))),
    );
    lines.join("\n")
}
