//! TCC, sagas and messages, against participants that the tests script.

mod crashes;
mod messages;
mod operators;
pub mod participant;
mod protocol;
mod restore;
mod safety;
mod sagas;
mod sql;
mod tcc;
mod xids;

use serde_json::{Value, json};

use self::participant::{Answer, Participant};
use crate::support::*;

/// DTM's routes on one coordinator.
pub struct Dtm(pub Api);

async fn coordinator(flags: &[&str]) -> (Process, Dtm) {
    let process = Process::start(&[&["coordinator", "--data-dir", "data"], flags].concat()).await;
    let dtm = Dtm(Api { url: format!("http://{}", process.port.address()) });
    dtm.ready().await;
    (process, dtm)
}

/// `body` with the fields of `more`.
pub fn with(mut body: Value, more: Value) -> Value {
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body
}

fn custom(data: Value) -> Value {
    json!({"custom_data": data.to_string()})
}

pub fn tcc(gid: &str) -> Value {
    json!({"gid": gid, "trans_type": "tcc"})
}

impl Dtm {
    async fn ready(&self) {
        let ready = async || self.0.send("GET", "/readyz", "").await.is_ok_and(|response| response.status == 200);
        eventually("the coordinator is ready", ready).await;
    }

    async fn post(&self, route: &str, body: Value) -> Response {
        self.0.post(&format!("/api/dtmsvr/{route}"), body).await
    }

    pub async fn ok(&self, route: &str, body: Value) {
        let response = self.post(route, body.clone()).await;
        assert_eq!((response.status, response.json), (200, json!({"dtm_result": "SUCCESS"})), "{route} {body}");
    }

    /// Expects a final no, and returns its message.
    async fn fails(&self, route: &str, body: Value) -> String {
        let Response { status, json, text } = self.post(route, body.clone()).await;
        assert_eq!((status, &json["dtm_result"]), (409, &json!("FAILURE")), "{route} {body}: {text}");
        json["message"].as_str().unwrap().into()
    }

    /// Expects a bad request, and returns its message.
    async fn refuses(&self, route: &str, body: Value) -> String {
        let response = self.post(route, body.clone()).await;
        assert_eq!(response.status, 400, "{route} {:.500}: {}", body.to_string(), response.text);
        response.json["error"]["message"].as_str().unwrap().into()
    }

    /// Prepares a TCC and registers its branches.
    pub async fn open_tcc(&self, participant: &Participant, body: Value, branches: usize) {
        self.ok("prepare", body.clone()).await;
        for number in 1..=branches {
            self.ok("registerBranch", participant.branch(body["gid"].as_str().unwrap(), number)).await;
        }
    }

    pub async fn begin_xid(&self) -> String {
        self.0.post("/v1/transactions", json!({"timeout_ms": 600_000})).await.json["xid"].as_str().unwrap().into()
    }

    async fn query(&self, gid: &str) -> Value {
        self.0.get(&format!("/api/dtmsvr/query?gid={gid}")).await.json
    }

    async fn status(&self, gid: &str) -> String {
        self.query(gid).await["transaction"]["status"].as_str().unwrap_or("unknown").into()
    }

    async fn reason(&self, gid: &str) -> String {
        self.query(gid).await["transaction"]["rollback_reason"].as_str().unwrap().into()
    }

    /// Waits for the flow's end, which must be `status`, after exactly `calls`.
    pub async fn ends(&self, participant: &Participant, gid: &str, status: &str, calls: &str) {
        eventually(&format!("{gid} ends"), async || ["succeed", "failed"].contains(&&*self.status(gid).await)).await;
        assert_eq!((&*self.status(gid).await, &*participant.calls(gid)), (status, calls), "{gid}");
    }

    /// Waits until something keeps the flow from going on, and returns what.
    async fn problem(&self, gid: &str) -> String {
        let mut problem = None;
        eventually(&format!("{gid} has a problem"), async || {
            problem = self.0.get(&format!("/v1/flows/{gid}")).await.json["problem"].as_str().map(String::from);
            problem.is_some()
        })
        .await;
        problem.unwrap()
    }

    async fn retry(&self, gid: &str) {
        assert_eq!(self.0.post(&format!("/v1/flows/{gid}/retry"), Value::Null).await.status, 200);
    }
}
