//! DTM's HTTP protocol, so that its published clients can run flows. `docs/concepts/flows.md` lists the differences.

mod request;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::ApiError;
use super::request::read_large_json;
use crate::coordinator::Server;
use crate::coordinator::flows::{Flow, FlowError, Kind, Progress, Stage, Step};
use crate::rpc::Request;
use crate::types::{Gid, Refusal};

/// What the paths of DTM's routes start with.
pub const PREFIX: &str = "/api/dtmsvr/";

/// Returns DTM's routes.
pub fn routes() -> Router<Server> {
    Router::new()
        .route("/api/dtmsvr/newGid", get(async || Json(json!({"gid": Gid::random(), "dtm_result": "SUCCESS"}))))
        .route("/api/dtmsvr/prepare", post(prepare))
        .route("/api/dtmsvr/submit", post(submit))
        .route("/api/dtmsvr/abort", post(abort))
        .route("/api/dtmsvr/registerBranch", post(register))
        .route("/api/dtmsvr/registerTccBranch", post(register))
        .route("/api/dtmsvr/query", get(query))
}

/// Why a DTM request did not succeed. Clients take the word `FAILURE` anywhere in an answer for a final no.
enum DtmError {
    Failure(String),
    Ongoing(String),
    Other(ApiError),
}

type Answer = Result<Json<Value>, DtmError>;

fn success() -> Answer {
    Ok(Json(json!({"dtm_result": "SUCCESS"})))
}

impl IntoResponse for DtmError {
    fn into_response(self) -> Response {
        let (status, result, message) = match self {
            Self::Failure(message) => (StatusCode::CONFLICT, "FAILURE", message),
            Self::Ongoing(message) => (StatusCode::TOO_EARLY, "ONGOING", message),
            Self::Other(error) => return error.into_response(),
        };
        (status, Json(json!({"dtm_result": result, "message": message}))).into_response()
    }
}

impl From<ApiError> for DtmError {
    fn from(error: ApiError) -> Self {
        Self::Other(error)
    }
}

impl From<String> for DtmError {
    fn from(fault: String) -> Self {
        Self::Other(ApiError::invalid(fault))
    }
}

impl From<Refusal> for DtmError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Unknown | Refusal::Committed | Refusal::RolledBack { .. } => Self::Failure(refusal.to_string()),
            other => Self::Other(other.into()),
        }
    }
}

impl From<FlowError> for DtmError {
    fn from(error: FlowError) -> Self {
        match error {
            FlowError::Refused(refusal) => refusal.into(),
            other => Self::Failure(other.to_string()),
        }
    }
}

async fn prepare(State(server): State<Server>, body: Body) -> Answer {
    let body: request::Body = read_large_json(body).await?;
    let flows = server.flows()?;
    let own_xid = flows.xid_of(&body.gid);
    let flow = body.into_flow(own_xid)?;
    match flow.kind {
        Kind::Saga => return Err("a saga is not prepared; submit it".to_owned().into()),
        Kind::Msg if flow.xid.is_none() && flow.check_back.forward.is_empty() => {
            return Err("a prepared message needs query_prepared, to ask whether its sender committed"
                .to_owned()
                .into());
        }
        _ => flows.open(flow, false).await?,
    }
    success()
}

async fn submit(State(server): State<Server>, body: Body) -> Answer {
    let body: request::Body = read_large_json(body).await?;
    let flows = server.flows()?;
    let gid = body.gid.clone();
    let waits = body.wait_result == Some(true);
    let own_xid = flows.xid_of(&body.gid);
    let flow = body.into_flow(own_xid)?;
    match (flow.kind, &flow.xid) {
        (Kind::Tcc, Some(xid)) => drop(server.call(Request::Commit(xid.clone())).await?),
        (Kind::Msg, Some(_)) if waits => {
            return Err("wait_result is not supported for a message under an xid, which waits for the commit"
                .to_owned()
                .into());
        }
        _ => flows.open(flow, true).await?,
    }
    if !waits {
        return success();
    }
    match flows.result(&gid).await?.as_deref() {
        None | Some(Flow { stage: Stage::Succeeded, .. }) => success(),
        Some(Flow { stage: Stage::Aborting | Stage::Failed, reason, .. }) => {
            Err(DtmError::Failure(reason.clone().unwrap_or_default()))
        }
        Some(flow) => Err(DtmError::Ongoing(flow.problem().unwrap_or_else(|| "it has not ended yet".into()))),
    }
}

async fn abort(State(server): State<Server>, body: Body) -> Answer {
    let body: request::Body = read_large_json(body).await?;
    let flows = server.flows()?;
    match flows.xid_of(&body.gid).filter(|_| body.kind() == Ok(Kind::Tcc)) {
        Some(xid) => drop(server.call(Request::Rollback(xid)).await?),
        None => {
            let kind = body.kind()?;
            let reason = body.rollback_reason.filter(|reason| !reason.is_empty());
            flows.abort(&body.gid, kind, reason.unwrap_or_else(|| "on request".into())).await?;
        }
    }
    if body.wait_result == Some(true) {
        flows.result(&body.gid).await?;
    }
    success()
}

#[derive(Deserialize)]
struct Branch {
    gid: Gid,
    branch_id: String,
    trans_type: Option<String>,
    #[serde(default)]
    confirm: String,
    #[serde(default)]
    cancel: String,
    #[serde(default)]
    data: String,
    #[serde(flatten)]
    others: BTreeMap<String, Value>,
}

async fn register(State(server): State<Server>, body: Body) -> Answer {
    let Branch { gid, branch_id, trans_type, confirm, cancel, data, others } = read_large_json(body).await?;
    if request::kind(trans_type.as_deref().unwrap_or("tcc"))? != Kind::Tcc {
        return Err("only a tcc has branches to register".to_owned().into());
    }
    // Clients send these two, and DTM does not read them either.
    if let Some(name) = others.keys().find(|name| !["status", "try"].contains(&name.as_str())) {
        return Err(format!("the option {name:.40?} is not supported").into());
    }
    if branch_id.parse::<Gid>().is_err() {
        return Err("a branch_id is written as a gid is".to_owned().into());
    }
    let step = Step { id: branch_id, forward: confirm, backward: cancel, payload: data, ..Step::default() };
    server.flows()?.register(gid, step).await?;
    success()
}

#[derive(Deserialize)]
struct Asked {
    gid: Gid,
}

async fn query(State(server): State<Server>, asked: Result<Query<Asked>, QueryRejection>) -> Answer {
    let Query(Asked { gid }) = asked.map_err(ApiError::from)?;
    let Some(flow) = server.flows()?.get(&gid).await? else {
        return Ok(Json(json!({"transaction": null, "branches": []})));
    };
    let time = |ms| humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_millis(ms)).to_string();
    let [forward, backward] = flow.kind.ops();
    let calls = flow.steps.iter().flat_map(|step| {
        let statuses =
            [step.outcome, (step.progress == Progress::Undone).then_some(true)].map(|outcome| match outcome {
                None => "prepared",
                Some(true) => "succeed",
                Some(false) => "failed",
            });
        let call =
            |op, url: &str, status| json!({"gid": gid, "branch_id": step.id, "op": op, "url": url, "status": status});
        let undo = (flow.kind != Kind::Msg).then(|| call(backward, &step.backward, statuses[1]));
        undo.into_iter().chain([call(forward, &step.forward, statuses[0])])
    });
    let ended = if flow.stage == Stage::Failed { "rollback_time" } else { "finish_time" };
    let transaction = json!({
        "gid": gid,
        "trans_type": flow.kind,
        "status": flow.stage,
        "protocol": "http",
        "query_prepared": flow.check_back.forward,
        "rollback_reason": flow.reason.clone().unwrap_or_default(),
        "create_time": time(flow.begun_ms),
        ended: flow.ended_ms.map(time),
    });
    Ok(Json(json!({"transaction": transaction, "branches": calls.collect::<Vec<_>>()})))
}
