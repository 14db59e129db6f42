//! What a proxy counts. Nothing here is touched by a statement that is merely relayed.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::plan::Cause;
use crate::types::Why;
use crate::wire::error_code as code;

const BOUNDS_SECS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

/// The errors that the proxy itself gives.
const CODES: [u16; 11] = [
    code::ERROR_DURING_COMMIT,
    code::LOCK_WAIT_TIMEOUT,
    code::WRONG_ARGUMENTS,
    code::LOCK_DEADLOCK,
    code::NOT_SUPPORTED_YET,
    code::XAER_NOTA,
    code::XAER_RMFAIL,
    code::XAER_OUTSIDE,
    code::XAER_RMERR,
    code::XA_RBROLLBACK,
    code::CONNECT_TO_FOREIGN_DATA_SOURCE,
];
const CAUSES: [(Cause, &str); 8] = [
    (Cause::Statement, "statement"),
    (Cause::Table, "table"),
    (Cause::Trigger, "trigger"),
    (Cause::Program, "program"),
    (Cause::Limit, "limit"),
    (Cause::Setup, "setup"),
    (Cause::Transient, "transient"),
    (Cause::UndoOff, "undo_off"),
];

pub struct Metrics {
    pub registry: Registry,
    pub connections: Gauge,
    pub coordinator_linked: Gauge,
    pub database_up: Gauge,
    branches: Counter,
    branch_modes: Family<[(&'static str, &'static str); 2], Counter>,
    pub statement_secs: Histogram,
    pub lock_wait_secs: Histogram,
    errors: Family<[(&'static str, u16); 1], Counter>,
    refusals: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        let mut all = Self {
            registry: Registry::with_prefix("rowback_proxy"),
            connections: Gauge::default(),
            coordinator_linked: Gauge::default(),
            database_up: Gauge::default(),
            branches: Counter::default(),
            branch_modes: Family::default(),
            statement_secs: Histogram::new(BOUNDS_SECS),
            lock_wait_secs: Histogram::new(BOUNDS_SECS),
            errors: Family::default(),
            refusals: Family::default(),
        };
        let registry = &mut all.registry;
        registry.register("connections", "Clients that are logged in", all.connections.clone());
        registry.register("coordinator_linked", "1 while linked to a coordinator", all.coordinator_linked.clone());
        registry.register("database_up", "1 while the database answers", all.database_up.clone());
        registry.register("branches", "Branches that were registered", all.branches.clone());
        registry.register("branch_modes", "Branches, by which way they went and why", all.branch_modes.clone());
        registry.register("statement_seconds", "Time of a statement under an xid", all.statement_secs.clone());
        registry.register("lock_wait_seconds", "Time of a request for global locks", all.lock_wait_secs.clone());
        registry.register("errors", "Errors that the proxy gave, by code", all.errors.clone());
        registry.register("refusals", "Statements refused with error 1235, by cause", all.refusals.clone());
        // A series that appears with its first event shows no increase.
        CODES.into_iter().for_each(|code| drop(all.errors.get_or_create(&[("code", code)])));
        CAUSES.into_iter().for_each(|(_, name)| drop(all.refusals.get_or_create(&[("cause", name)])));
        all
    }

    pub fn count_branch(&self, mode: &'static str, why: Why) {
        self.branches.inc();
        self.branch_modes.get_or_create(&[("mode", mode), ("why", why.words().0)]).inc();
    }

    pub fn count_error(&self, code: u16) {
        self.errors.get(&[("code", code)]).map(|counter| counter.inc());
    }

    pub fn count_refusal(&self, cause: Cause) {
        for (_, name) in CAUSES.into_iter().filter(|(listed, _)| *listed == cause) {
            self.refusals.get_or_create(&[("cause", name)]).inc();
        }
    }
}
