//! Plans a locking read, which waits until its rows are decided.

use super::error::Refused;
use super::input::{Input, Tables};
use super::key_predicate::KeyPredicate;
use super::layout::Layout;
use crate::schema::Storage;
use crate::sql::{LockingBlock, OnLocked, Parsed, TableRef};
use crate::types::TableName;

/// The plan of a query with `FOR UPDATE`, `FOR SHARE` or `LOCK IN SHARE MODE`.
pub struct LockingReadPlan<'a> {
    /// Its query blocks that lock rows, in the order in which their global locks are taken.
    pub blocks: Vec<BlockPlan<'a>>,
    /// Row locks outlast the statement, which they do not under autocommit.
    pub rows_stay_locked: bool,
}

/// The plan of one query block that locks rows.
pub struct BlockPlan<'a> {
    pub block: &'a LockingBlock,
    /// Its tables whose undo is off. They take no global lock, but the policy must admit them.
    pub undo_off: Vec<TableName>,
    /// Its tables that take global locks, or the refusal that ends the statement when this block's turn comes.
    pub tables: Result<Vec<LockedTable<'a>>, Refused>,
    /// Where the predicate names no key, a lock pre-scan can tell which rows the block will find.
    pub may_pre_scan: bool,
    /// If its rows are found by a scan, it is pinned to them, since other rows could slip in meanwhile.
    pub pins_scan: bool,
}

/// A table reference whose rows a block locks.
pub struct LockedTable<'a> {
    pub reference: &'a TableRef,
    pub layout: Layout,
    /// What the block's predicate says of the table's unique keys.
    pub predicate: KeyPredicate,
}

impl<'a> LockingReadPlan<'a> {
    /// Plans the global locks of a query.
    pub fn new(input: &Input<'a>, tables: &Tables, rows_stay_locked: bool) -> Self {
        let blocks = match input.parsed {
            Parsed::Read { locking } => &locking[..],
            _ => &[],
        };
        let plan = |block: &'a LockingBlock| {
            let mut undo_off = Vec::new();
            let tables = locked_tables(input, block, tables, &mut undo_off);
            let skips = block.on_locked == OnLocked::Skip;
            let gaps_are_locked = rows_stay_locked && input.variables.locks_gaps;
            // A subquery's text may name a column of the result, so it is left as it is where that is safe.
            let outermost = blocks.len() == 1 && block.list.start <= block.with.end + 2;
            let may_pre_scan = rows_stay_locked && !skips && block.from.is_single() && block.first_rows.is_empty();
            BlockPlan { block, undo_off, tables, may_pre_scan, pins_scan: skips || (outermost && !gaps_are_locked) }
        };
        Self { blocks: blocks.iter().map(plan).collect(), rows_stay_locked }
    }
}

/// Returns the block's tables that take global locks, and adds those whose undo is off to `undo_off`. A table that no
/// global transaction can write needs no locks either.
fn locked_tables<'a>(
    input: &Input,
    block: &'a LockingBlock,
    tables: &Tables,
    undo_off: &mut Vec<TableName>,
) -> Result<Vec<LockedTable<'a>>, Refused> {
    let mut locked = Vec::new();
    for reference in &block.from.tables {
        let listed = block.of.is_empty() || block.of.chunks(1).any(|name| input.refers_to(name, reference));
        let Some(table) = input.find(tables, reference)?.filter(|_| listed) else { continue };
        if input.policy.is_some_and(|policy| policy.skips(&table)) {
            undo_off.push(table.name.clone());
            continue;
        }
        let is_view = table.storage == Storage::View;
        match Layout::new(table) {
            Ok(layout) => {
                let predicate = KeyPredicate::new(input, &layout, reference, block.filter.clone());
                locked.push(LockedTable { reference, layout, predicate });
            }
            Err(refused) if is_view => return Err(refused),
            Err(_) => {}
        }
    }
    Ok(locked)
}
