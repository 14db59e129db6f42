//! Flows in the store.
//!
//! | Key | Value |
//! |---|---|
//! | `flow/GID/` | An unfinished `Flow` |
//! | `flow-ended/GID` | A finished one |
//! | `flow-expiry/TIME/GID` | Nothing; it lists the finished ones by when they ended |

use super::flow::Flow;
use crate::coordinator::ledger::Ledger;
use crate::coordinator::record;
use crate::coordinator::store::{Op, StoreError, end_of};
use crate::types::Gid;

const OPEN: &str = "flow/";
const ENDED: &str = "flow-ended/";
const EXPIRY: &str = "flow-expiry/";
/// A flow can be large.
const LOAD_PAGE: usize = 100;
/// How many finished flows one sweep deletes.
pub const SWEEP_PAGE: usize = 1000;

/// Returns the key of a finished flow.
pub fn ended(gid: &Gid) -> String {
    format!("{ENDED}{gid}")
}

fn expiry(time_ms: u64) -> String {
    format!("{EXPIRY}{time_ms:012x}/")
}

/// Returns the writes that store a flow, and that move it among the finished ones once it has ended.
pub fn store(flow: &Flow) -> Vec<Op> {
    let open = format!("{OPEN}{}/", flow.gid);
    let Some(ended_ms) = flow.ended_ms else { return vec![record::put(open, flow)] };
    let key = ended(&flow.gid);
    // In this order, so that a crash leaves no finished flow that would be kept for ever.
    let listing = record::put(format!("{}{}", expiry(ended_ms), flow.gid), &());
    vec![listing, Op::Replace { prefix: open, value: record::encode(&key, flow), key }]
}

/// Reads every unfinished flow.
pub fn load(ledger: &mut Ledger) -> Result<Vec<Flow>, StoreError> {
    let mut flows = Vec::new();
    let mut after = OPEN.to_owned();
    loop {
        let page = ledger.scan(&after, &end_of(OPEN), LOAD_PAGE)?;
        let Some((last, _)) = page.last() else { return Ok(flows) };
        after = last.clone();
        for (key, bytes) in page {
            flows.push(record::decode(&key, &bytes)?);
        }
    }
}

/// Reads a page of the finished flows, by gid.
pub fn list_ended(ledger: &mut Ledger, after: Option<&Gid>, limit: usize) -> Result<Vec<Flow>, StoreError> {
    let page = ledger.scan(&after.map_or(ENDED.into(), ended), &end_of(ENDED), limit)?;
    page.iter().map(|(key, bytes)| record::decode(key, bytes)).collect()
}

/// Returns the writes that delete one page of the flows that ended before `before_ms`.
pub fn sweep(ledger: &mut Ledger, before_ms: u64) -> Result<Vec<Op>, StoreError> {
    let deletes = |(key, _): (String, _)| {
        [Op::Delete { key: format!("{ENDED}{}", key.rsplit('/').next().unwrap_or_default()) }, Op::Delete { key }]
    };
    Ok(ledger.scan(EXPIRY, &expiry(before_ms), SWEEP_PAGE)?.into_iter().flat_map(deletes).collect())
}
