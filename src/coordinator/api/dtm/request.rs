//! The body of DTM's `prepare`, `submit` and `abort`. Its clients send many options with empty values, which mean none.

use std::collections::{BTreeMap, BTreeSet};

use hyper::header::{HeaderName, HeaderValue};
use serde::Deserialize;
use serde_json::Value;

use crate::coordinator::flows::{Flow, Kind, Rules, Step};
use crate::types::{Gid, Xid};

/// DTM's default timeout, for a TCC and for a prepared message.
const DEFAULT_TIMEOUT_SECS: u64 = 35;
const MAX_SECS: u64 = 366 * 86_400;
const MAX_CALL_SECS: u64 = 300;
const MAX_HEADERS: usize = 64;
const MAX_HEADER_BYTES: usize = 16 << 10;
const OWN_HEADERS: [&str; 8] =
    ["host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "trailer", "expect"];

/// A flow as a DTM client describes it.
#[derive(Deserialize)]
pub struct Body {
    pub gid: Gid,
    trans_type: String,
    steps: Option<Vec<BTreeMap<String, Option<String>>>>,
    payloads: Option<Vec<String>>,
    custom_data: Option<String>,
    query_prepared: Option<String>,
    protocol: Option<String>,
    pub rollback_reason: Option<String>,
    pub wait_result: Option<bool>,
    concurrent: Option<bool>,
    timeout_to_fail: Option<u64>,
    request_timeout: Option<u64>,
    retry_interval: Option<u64>,
    retry_limit: Option<u32>,
    branch_headers: Option<BTreeMap<String, String>>,
    #[serde(flatten)]
    others: BTreeMap<String, Value>,
}

/// The `custom_data` of a request. `xid` and `retry_forward` are rowback's. They stand here, since DTM's clients let an
/// application set this.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Custom {
    concurrent: bool,
    orders: Option<BTreeMap<usize, BTreeSet<usize>>>,
    #[serde(alias = "Delay")]
    delay: u64,
    retry_forward: bool,
    xid: Option<Xid>,
}

fn is_empty(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::Number(number) => number.as_u64() == Some(0),
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        Value::Bool(true) => false,
    }
}

/// Reads DTM's name for a kind of flow.
pub fn kind(trans_type: &str) -> Result<Kind, String> {
    let kind = Kind::ALL.into_iter().find(|kind| kind.as_str() == trans_type);
    kind.ok_or_else(|| format!("the trans_type {trans_type:.40?} is not supported; use tcc, saga or msg"))
}

fn millis(name: &str, secs: Option<u64>, max_secs: u64) -> Result<Option<u64>, String> {
    match secs.filter(|&secs| secs > 0) {
        Some(secs) if secs > max_secs => Err(format!("{name} is in seconds, and at most {max_secs}")),
        secs => Ok(secs.map(|secs| secs * 1000)),
    }
}

impl Body {
    /// Returns the kind of flow that this describes.
    pub fn kind(&self) -> Result<Kind, String> {
        kind(&self.trans_type)
    }

    /// Checks the request and makes its flow. `own_xid` is the gid, if that is an xid.
    pub fn into_flow(self, own_xid: Option<Xid>) -> Result<Flow, String> {
        let kind = self.kind()?;
        if let Some((name, _)) = self.others.iter().find(|(_, value)| !is_empty(value)) {
            return Err(format!("the option {name:.40?} is not supported"));
        }
        if let Some(protocol) = self.protocol.as_deref().filter(|protocol| !["", "http"].contains(protocol)) {
            return Err(format!("the protocol {protocol:.40?} is not supported; use http"));
        }
        let custom: Custom = match self.custom_data.as_deref().filter(|text| !text.is_empty()) {
            Some(text) => {
                serde_json::from_str(text).map_err(|error| format!("custom_data is not supported as it is: {error}"))?
            }
            None => Custom::default(),
        };
        let rules = self.rules(kind, &custom)?;
        let steps = self.steps(kind, &custom)?;
        let is = |kinds: &[Kind]| kinds.contains(&kind);
        let check_back = self.query_prepared.unwrap_or_default();
        let misplaced = [
            ("steps", !steps.is_empty() && is(&[Kind::Tcc])),
            ("retry_limit", rules.retry_limit.is_some() && is(&[Kind::Tcc])),
            ("retry_forward", custom.retry_forward && !is(&[Kind::Saga])),
            ("delay", custom.delay > 0 && !is(&[Kind::Msg])),
            ("query_prepared", !check_back.is_empty() && !is(&[Kind::Msg])),
            ("xid", (custom.xid.is_some() && !is(&[Kind::Msg])) || (own_xid.is_some() && is(&[Kind::Saga]))),
        ];
        if let Some((name, _)) = misplaced.into_iter().find(|(_, is_misplaced)| *is_misplaced) {
            return Err(format!("{name} is not supported for a {}", kind.as_str()));
        }
        let mut flow = Flow { xid: custom.xid.or(own_xid), ..Flow::new(self.gid, kind, rules, steps) };
        flow.check_back.forward = check_back;
        Ok(flow)
    }

    fn rules(&self, kind: Kind, custom: &Custom) -> Result<Rules, String> {
        let usual = Rules::default();
        let headers = self.branch_headers.clone().unwrap_or_default();
        let bytes: usize = headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        if headers.len() > MAX_HEADERS || bytes > MAX_HEADER_BYTES {
            return Err(format!("branch_headers has at most {MAX_HEADERS} headers and {MAX_HEADER_BYTES} bytes"));
        }
        let is_bad = |(name, value): &(&String, &String)| {
            HeaderName::try_from(*name).ok().is_none_or(|name| OWN_HEADERS.contains(&name.as_str()))
                || HeaderValue::try_from(*value).is_err()
        };
        if let Some((name, _)) = headers.iter().find(is_bad) {
            return Err(format!("branch_headers cannot set {name:.40?} so"));
        }
        let timeout_ms = millis("timeout_to_fail", self.timeout_to_fail, MAX_SECS)?;
        Ok(Rules {
            timeout_ms: timeout_ms.or((kind != Kind::Saga).then_some(DEFAULT_TIMEOUT_SECS * 1000)),
            call_timeout_ms: millis("request_timeout", self.request_timeout, MAX_CALL_SECS)?
                .unwrap_or(usual.call_timeout_ms),
            first_pause_ms: millis("retry_interval", self.retry_interval, MAX_SECS)?.unwrap_or(usual.first_pause_ms),
            retry_limit: self.retry_limit.filter(|&limit| limit > 0),
            retry_forward: custom.retry_forward,
            concurrent: custom.concurrent || self.concurrent == Some(true),
            delay_ms: millis("delay", Some(custom.delay), MAX_SECS)?.unwrap_or_default(),
            headers: headers.into_iter().collect(),
        })
    }

    fn steps(&self, kind: Kind, custom: &Custom) -> Result<Vec<Step>, String> {
        let given = self.steps.as_deref().unwrap_or_default();
        let payloads = self.payloads.as_deref().unwrap_or_default();
        if !payloads.is_empty() && payloads.len() != given.len() {
            return Err(format!("there are {} steps and {} payloads", given.len(), payloads.len()));
        }
        let orders = custom.orders.clone().unwrap_or_default();
        if orders.iter().any(|(step, after)| *step >= given.len() || after.iter().any(|earlier| earlier >= step)) {
            return Err("in orders, each step may follow only earlier ones, counted from 0".into());
        }
        let concurrent = custom.concurrent || self.concurrent == Some(true);
        let step = |(at, fields): (usize, &BTreeMap<String, Option<String>>)| {
            let field = |name: &str| fields.get(name).cloned().flatten().unwrap_or_default();
            let known: &[&str] =
                if kind == Kind::Saga { &["action", "compensate", "data"] } else { &["action", "data"] };
            if let Some(name) = fields.keys().find(|name| !known.contains(&name.as_str()) && !field(name).is_empty()) {
                return Err(format!("{name:.40?} in a step is not supported for a {}", kind.as_str()));
            }
            if field("action").starts_with("topic://") {
                return Err("topics are not supported; give each subscriber a step".to_owned());
            }
            Ok(Step {
                id: format!("{:02}", at + 1),
                forward: field("action"),
                backward: field("compensate"),
                // Older clients put it in the step.
                payload: payloads.get(at).cloned().unwrap_or_else(|| field("data")),
                after: if concurrent {
                    orders.get(&at).into_iter().flatten().copied().collect()
                } else {
                    at.checked_sub(1).into_iter().collect()
                },
                ..Step::default()
            })
        };
        given.iter().enumerate().map(step).collect()
    }
}
