//! `rowback coordinator` alone, through HTTP, the command line and the link.

mod api;
mod clones;
mod commands;
mod etcd;
mod failover;
mod interrupt;
mod link;
mod process;
mod restore;
mod stale_leader;

use serde_json::{Value, json};

use crate::support::*;

struct Coordinator {
    process: Process,
    api: Api,
}

impl Coordinator {
    async fn start() -> Self {
        Self::with_flags(&[]).await
    }

    async fn with_flags(flags: &[&str]) -> Self {
        let process = Process::start(&[&["coordinator", "--data-dir", "store"], flags].concat()).await;
        let api = Api { url: format!("http://{}", process.port.address()) };
        Self { process, api }
    }

    async fn begin(&self, body: Value) -> String {
        let response = self.api.post("/v1/transactions", body).await;
        assert_eq!((response.status, &response.json["status"]), (200, &json!("active")), "{response:?}");
        response.json["xid"].as_str().unwrap().to_owned()
    }

    /// The HTTP status, then the transaction's status or the error's code.
    async fn act(&self, xid: &str, action: &str) -> String {
        gist(&self.api.post(&format!("/v1/transactions/{xid}/{action}"), Value::Null).await)
    }

    /// The exit code and all that `rowback WORDS` prints.
    async fn command(&self, words: &str) -> (i32, String) {
        let words: Vec<&str> = words.split(' ').chain(["--coordinator", &self.api.url]).collect();
        let finished = rowback(&words).await;
        (finished.status.code().unwrap(), finished.stdout + &finished.stderr)
    }
}

fn gist(response: &Response) -> String {
    let word = response.json["status"].as_str().or(response.json["error"]["code"].as_str());
    format!("{} {}", response.status, word.unwrap_or(&response.text))
}
