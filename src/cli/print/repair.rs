//! Conflicts and audit entries as text for a terminal.

use super::{headed, plain, table};
use crate::coordinator::AuditEntry;
use crate::coordinator::api::json;
use crate::schema::Kind;
use crate::types::{ColumnReport, Conflict, RowReport, Xid};

/// Lays out a row's three images, without the columns that are the same in all.
fn row(row: &RowReport) -> String {
    let exists = [Some(row.exists.before), Some(row.exists.after), row.exists.current];
    let varies = |column: &&ColumnReport| {
        column.differs || column.before != column.after || !row.exists.before || !row.exists.after
    };
    let lines = row.columns.iter().filter(varies).map(|column| {
        let cell = |place: usize, value: &Option<String>| match exists[place] {
            Some(true) => value.clone().unwrap_or_else(|| "NULL".into()),
            Some(false) => "(no row)".into(),
            None => "(unreadable)".into(),
        };
        let name = format!("{} {}", if column.differs { "*" } else { " " }, column.name);
        [name, cell(0, &column.before), cell(1, &column.after), cell(2, &column.current)]
    });
    let title = plain(&format!("{} ({}): {}", row.table, row.key, row.problem));
    format!("\n\n{title}\n{}", headed(["  COLUMN", "BEFORE", "AFTER", "CURRENT"], lines))
}

fn rows(rows: &[RowReport], count: usize, each: impl Fn(&RowReport) -> String) -> String {
    let rest = count.saturating_sub(rows.len());
    let note = if rest > 0 { format!("\n\n({rest} more rows are not shown)") } else { String::new() };
    rows.iter().map(each).collect::<String>() + &note
}

/// Lays out a conflict and the commands that resolve it. `flags` are those that they need to reach the same
/// coordinator.
pub fn conflict(xid: &Xid, conflict: &Conflict, flags: &str) -> String {
    let Conflict { fingerprint, branch_id, reason, can_force, row_count, .. } = conflict;
    let resolve = |action| format!("rowback tx resolve {xid} {action} --conflict {fingerprint}{flags} --reason 'WHY'");
    let ways = [
        Some(("Leave this as it is, and undo the rest", resolve("keep"))),
        can_force.then(|| ("Overwrite the current values with those from before", resolve("force"))),
        Some(("Or put the cause right by hand, then", format!("rowback tx retry {xid}{flags}"))),
    ];
    let ways: String =
        ways.into_iter().flatten().map(|(what, command)| format!("\n{what}:\n  {}", plain(&command))).collect();
    format!("Branch {branch_id} is blocked: {}{}\n{ways}", plain(reason), rows(&conflict.rows, *row_count, row))
}

/// Spells a value as the API does.
fn word(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().replace('"', "")
}

fn time(at_ms: u64) -> String {
    let seconds = Some((at_ms / 1000).to_string().into());
    Kind::Timestamp { digits: 0 }.display(&seconds).replace('\'', "")
}

/// Lays out a list of audit entries.
pub fn audit(list: &json::Audit) -> String {
    if list.entries.is_empty() {
        return NO_ENTRIES.into();
    }
    let lines = list.entries.iter().map(|entry| {
        let AuditEntry { at_ms, xid, action, outcome, row_count, by, reason, detail, .. } = entry;
        // A change of settings has no xid and no reason, and says what it changed instead.
        let (xid, reason) = xid.as_ref().map_or(("-", detail), |xid| (xid.as_str(), reason));
        [time(*at_ms), xid.into(), word(action), word(outcome), row_count.to_string(), by.clone(), reason.clone()]
    });
    headed(["TIME", "XID", "ACTION", "OUTCOME", "ROWS", "BY", "REASON"], lines)
}

const NO_ENTRIES: &str = "No audit entries.";

/// Lays out audit entries with all that they record.
pub fn audit_in_full(list: &json::Audit) -> String {
    let discarded = |report: &RowReport| {
        let values = report
            .columns
            .iter()
            .filter_map(|column| Some(format!("{} = {}", column.name, column.discarded.as_ref()?)));
        let values = values.collect::<Vec<_>>().join(", ");
        row(report) + &if values.is_empty() { values } else { format!("\n  discarded: {}", plain(&values)) }
    };
    let entries = list.entries.iter().map(|entry| {
        let facts = [
            ("action", format!("{} ({})", word(entry.action), word(entry.outcome))),
            ("time", time(entry.at_ms)),
            ("by", entry.by.clone()),
            ("reason", entry.reason.clone()),
            ("detail", entry.detail.clone()),
        ];
        table(facts.map(|(label, value)| [label.to_owned(), value])) + &rows(&entry.rows, entry.row_count, discarded)
    });
    entries.reduce(|text, entry| format!("{text}\n\n{entry}")).unwrap_or_else(|| NO_ENTRIES.into())
}
