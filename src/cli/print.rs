//! The API's answers as text for a terminal.

mod flows;
mod repair;
mod tables;

use comfy_table::{Table, presets};

pub use self::flows::{flow, flow_in_brief, flows};
pub use self::repair::{audit, audit_in_full};
pub use self::tables::tables;
use crate::coordinator::api::json;
pub use crate::types::plain;

fn duration(ms: u64) -> String {
    let seconds = ms / 1000;
    match seconds {
        0 => format!("{ms}ms"),
        1..60 => format!("{seconds}.{}s", ms % 1000 / 100),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows.into_iter().map(|row| row.map(|cell| plain(&cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

fn headed<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    table(std::iter::once(header.map(String::from)).chain(rows))
}

/// Lays out a list of global transactions.
pub fn transactions(list: &json::Transactions) -> String {
    if list.transactions.is_empty() {
        return "No global transactions.".into();
    }
    let rows = list.transactions.iter().map(|transaction| {
        let json::Transaction { xid, status, age_ms, branch_count, name, .. } = transaction;
        let name = name.clone().unwrap_or_default();
        [xid.to_string(), status.to_string(), duration(*age_ms), branch_count.to_string(), name]
    });
    headed(["XID", "STATUS", "AGE", "BRANCHES", "NAME"], rows)
}

/// Lays out one global transaction. `flags` are those that a command needs to reach the same coordinator.
pub fn transaction(transaction: &json::Transaction, flags: &str) -> String {
    let facts = [
        ("xid", Some(transaction.xid.to_string())),
        ("name", transaction.name.clone()),
        ("status", Some(transaction.status.to_string())),
        ("reason", transaction.reason.clone()),
        ("problem", transaction.problem.clone()),
        (if transaction.finished { "took" } else { "age" }, Some(duration(transaction.age_ms))),
        ("timeout", Some(duration(transaction.timeout_ms))),
        ("branches", Some(transaction.branch_count.to_string())),
    ];
    let mut text = table(facts.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?])));
    let rows = transaction.branches.iter().map(|branch| {
        let state = match (branch.finished, transaction.reason.is_some()) {
            (false, _) if transaction.finished => "abandoned",
            (false, _) if branch.mode == "xa" => "prepared",
            (false, _) => "has undo record",
            (true, true) => "undone",
            (true, false) if branch.mode == "xa" => "committed",
            (true, false) => "cleaned up",
        };
        let after = duration(branch.registered_at_ms.saturating_sub(transaction.begun_at_ms));
        let mode = format!("{} ({})", branch.mode, branch.why.words().1);
        [branch.branch_id.to_string(), branch.database.clone(), after, state.into(), mode, branch.tables.join(", ")]
    });
    if !transaction.branches.is_empty() {
        text += &format!("\n\n{}", headed(["BRANCH", "DATABASE", "AFTER", "STATE", "MODE", "TABLES"], rows));
    }
    if transaction.branch_count > transaction.branches.len() {
        text += &format!("\n({} more are not shown)", transaction.branch_count - transaction.branches.len());
    }
    if let Some(json::Inspection { conflict, conflict_error }) = &transaction.inspection {
        text.extend(
            conflict.iter().map(|conflict| format!("\n\n{}", repair::conflict(&transaction.xid, conflict, flags))),
        );
        text.extend(conflict_error.iter().map(|error| format!("\n\nNo conflict to show: {}", plain(error))));
    }
    text
}

/// Lays out a list of global locks.
pub fn locks(list: &json::Locks) -> String {
    if list.locks.is_empty() {
        return "No global locks.".into();
    }
    let rows = list.locks.iter().map(|lock| {
        let kind = if lock.shared { "shared" } else { "exclusive" };
        let waiters = match (lock.waiter_count, lock.waiters.first()) {
            (1, Some(only)) => format!("1: {only}"),
            (count, Some(first)) => format!("{count}: {first}, ..."),
            (count, None) => count.to_string(),
        };
        let age = duration(lock.age_ms);
        [lock.table.to_string(), lock.key.clone(), kind.into(), lock.holder.clone(), age, waiters]
    });
    headed(["TABLE", "KEY", "KIND", "HOLDER", "AGE", "WAITERS"], rows)
}

/// Lays out the lock modes.
pub fn modes(modes: &json::Modes) -> String {
    let exceptions = modes.tables.iter().map(|(table, mode)| [table.clone(), mode.to_string()]);
    let mut text = headed(["TABLE", "MODE"], std::iter::once(["*".into(), modes.mode.to_string()]).chain(exceptions));
    for proxy in &modes.lagging {
        text += &format!("\nNot applied yet by the proxy {}", plain(proxy));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_keep_two_or_three_figures() {
        assert_eq!([999, 1_250, 61_000, 90_000_000].map(duration), ["999ms", "1.2s", "1m01s", "25h00m"]);
    }

    #[test]
    fn columns_line_up_and_control_characters_are_spelled_out() {
        let rows = [["é\n", "1"], ["\x1b[2J", "2"]].map(|row| row.map(String::from));
        assert_eq!(headed(["A", "B"], rows.into_iter()), "A          B\né\\n        1\n\\u{1b}[2J  2");
    }
}
