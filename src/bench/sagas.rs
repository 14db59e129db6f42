//! Sagas of two steps through a real coordinator, and the same two calls without it. The participants do no work.

use std::time::Duration;

use anyhow::ensure;
use axum::Router;
use hyper::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use url::Url;

use super::load;
use crate::net::http::{self, Access, CoordinatorClient};
use crate::types::Gid;

const PAYLOAD: &str = r#"{"account":1,"cents":30}"#;

/// Measures sagas through `coordinator`, or their two calls without one.
pub async fn measure(coordinator: Option<Url>, clients: usize, window: Duration) -> anyhow::Result<Value> {
    let participants = [participant().await?, participant().await?];
    let clients = (0..clients).map(|_| CoordinatorClient::pooled(&Access::default())).collect();
    let Some(coordinator) = coordinator else {
        let call_both = async |client: &mut CoordinatorClient| {
            for url in &participants {
                post(client, url, "/action", PAYLOAD.into()).await?;
            }
            anyhow::Ok(())
        };
        return load::measure(clients, window, call_both).await;
    };
    let steps = participants.map(|url| json!({"action": format!("{url}action"), "compensate": format!("{url}undo")}));
    let submit = async |client: &mut CoordinatorClient| {
        let saga = json!({
            "gid": Gid::random(),
            "trans_type": "saga",
            "steps": steps,
            "payloads": [PAYLOAD, PAYLOAD],
            "wait_result": true,
        });
        post(client, &coordinator, "/api/dtmsvr/submit", saga.to_string()).await
    };
    load::measure(clients, window, submit).await
}

async fn participant() -> anyhow::Result<Url> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?).parse()?;
    tokio::spawn(axum::serve(listener, Router::new().fallback(async |_: String| StatusCode::OK)).into_future());
    Ok(url)
}

async fn post(client: &CoordinatorClient, url: &Url, path: &str, body: String) -> anyhow::Result<()> {
    let request = Request::post("/").header("content-type", "application/json");
    let response = client.send(url, path, request, body.into()).await?;
    let status = response.status();
    let body = http::body(response).await?;
    ensure!(status == StatusCode::OK, "{status}: {body:?}");
    Ok(())
}
