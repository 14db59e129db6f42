//! Holds `docs/openapi.json` to the routes, the guard and the real answers.

mod schema;

use std::collections::BTreeSet;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use self::schema::{DOCUMENT, check, list, resolve};
use super::*;

const JSON: &str = "application/json";

fn keys(object: &Value) -> BTreeSet<String> {
    object.as_object().into_iter().flatten().map(|(key, _)| key.clone()).collect()
}

/// Each as `METHOD PATH`, with its description.
fn operations() -> impl Iterator<Item = (String, &'static Value)> {
    DOCUMENT["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods.as_object().unwrap().iter().map(move |(method, it)| (format!("{} {path}", method.to_uppercase()), it))
    })
}

fn filled(route: &str) -> String {
    route.replace("{xid}", "none").replace("{id}", "none").replace("{gid}", "none").replace("{table}", "no.ne")
}

/// axum cannot list a router's paths, so they are read from the source.
fn routed(path: &Path) -> Vec<String> {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flat_map(|entry| routed(&entry.unwrap().path())).collect();
    }
    let source = fs::read_to_string(path).unwrap();
    let arguments = source.split(".route(").skip(1).map(|call| call.split(',').next().unwrap().trim());
    arguments.map(|argument| argument.replace("rpc::PATH", "/v1/link").replace('"', "")).collect()
}

#[tokio::test]
async fn the_paths_methods_inputs_and_tokens_are_those_of_the_coordinator() {
    assert_eq!(DOCUMENT["info"]["version"], env!("CARGO_PKG_VERSION"));
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/coordinator/api");
    assert_eq!(keys(&DOCUMENT["paths"]), routed(&source).into_iter().collect());

    let secrets = Secrets::new();
    let process = coordinator(&secrets.flags(TOKENS)).await;
    let nobody = Client::new(&process.port);
    let operator = Client::new(&process.port).showing(OPERATOR);
    for (path, methods) in DOCUMENT["paths"].as_object().unwrap() {
        let head = operator.ask(&format!("TRACE {}", filled(path))).await.head.to_lowercase();
        let allowed = head.lines().find_map(|line| line.strip_prefix("allow: ")).unwrap_or_else(|| panic!("{head}"));
        assert_eq!(keys(methods), allowed.split(',').filter(|it| *it != "head").map(Into::into).collect(), "{path}");
    }
    for (route, operation) in operations() {
        let kinds: BTreeSet<String> = list(&operation["security"]).iter().flat_map(keys).collect();
        assert_eq!(nobody.ask(&filled(&route)).await.status == 401, !kinds.is_empty(), "{route}");
        for (kind, token) in [("application", APP), ("proxy", PROXY), ("operator", OPERATOR)] {
            let admitted = nobody.showing(token).ask(&filled(&route)).await.status != 403;
            assert_eq!(admitted, kinds.is_empty() || kinds.contains(kind), "{route} for {kind}");
        }
        let basic =
            |token| nobody.with(&format!("Authorization: Basic {}", BASE64_STANDARD.encode(format!("x:{token}"))));
        for (token, is_fit) in [(APP, true), (OPERATOR, true), (PROXY, false), (&APP[1..], false)] {
            let admitted = ![401, 403].contains(&basic(token).ask(&filled(&route)).await.status);
            assert_eq!(admitted, kinds.is_empty() || (is_fit && kinds.contains("password")), "{route} for {token}");
        }
        // DTM's clients send more than is read, so its routes have no closed list of inputs.
        if route.contains("/api/dtmsvr/") {
            continue;
        }
        // The refusal of an unknown input names the known ones.
        let known = async |stranger: &str| -> BTreeSet<String> {
            let refusal = operator.ask(&(filled(&route) + stranger)).await.text;
            let expected = refusal.split_once("unknown field `odd`").unwrap_or_default().1;
            expected.split('`').skip(1).step_by(2).map(Into::into).collect()
        };
        let queries = list(&operation["parameters"]).iter().map(resolve).filter(|it| it["in"] == "query");
        assert_eq!(known("?odd=1").await, queries.map(|it| it["name"].as_str().unwrap().into()).collect(), "{route}");
        let fields = keys(&operation["requestBody"]["content"][JSON]["schema"]["properties"]);
        assert_eq!(known(r#" {"odd": 1}"#).await, fields, "{route}");
    }
}

/// Checks each request and answer against the document.
struct Checked {
    client: Client,
    succeeded: BTreeSet<String>,
}

impl Checked {
    /// `name` stands for the route's parameter.
    async fn ask(&mut self, route: &str, name: &str, body: Value) -> Value {
        let (_, operation) = operations().find(|(known, _)| known == route).expect(route);
        if !body.is_null() {
            check(&operation["requestBody"]["content"][JSON]["schema"], &body).expect(route);
        }
        let request =
            ["{xid}", "{id}", "{gid}", "{table}"].iter().fold(route.to_owned(), |route, it| route.replace(it, name));
        let request = request.replace("/query", &format!("/query?gid={name}"));
        let body = body.as_object().map(|_| &body);
        let answer = self.client.ask(&format!("{request} {}", body.map(Value::to_string).unwrap_or_default())).await;
        let status = answer.status.to_string();
        let is_listed = answer.status < 400 || operation["responses"].get(&status).is_some();
        let status = if is_listed { status } else { "default".into() };
        let content = &resolve(&operation["responses"][&status])["content"];
        assert_mentions(&answer.head, &[&format!("content-type: {}", keys(content).first().expect(route))]);
        if let Some(json) = content.get(JSON) {
            check(&json["schema"], &answer.json).expect(route);
        }
        self.succeeded.extend((answer.status == 200).then(|| route.to_owned()));
        answer.json
    }

    async fn get(&mut self, path: &str, name: &str) -> Value {
        self.ask(&format!("GET {path}"), name, Value::Null).await
    }

    async fn act(&mut self, action: &str, xid: &str, body: Value) -> Value {
        self.ask(&format!("POST /v1/transactions/{{xid}}/{action}"), xid, body).await
    }

    async fn dtm(&mut self, name: &str, body: Value) -> Value {
        self.ask(&format!("POST /api/dtmsvr/{name}"), "", body).await["dtm_result"].take()
    }

    async fn begin(&mut self) -> String {
        let begun = self.ask("POST /v1/transactions", "", json!({"timeout_ms": 600_000, "name": "pay"})).await;
        begun["xid"].as_str().unwrap().into()
    }
}

#[tokio::test]
async fn every_operation_answers_as_its_schema_says() {
    let stack = Stack::plan().coordinator_flags(&["--restored"]).start().await;
    stack.setup(TABLE).await;
    let mut api = Checked { client: Client::new(&stack.coordinator.port), succeeded: BTreeSet::new() };
    let blocked = api.begin().await;
    let waiter = api.begin().await;
    let mut app = stack.connect(0).await;
    app.run(&format!("/*xid='{blocked}'*/ UPDATE t SET n = 1")).await;
    let write = format!("/*xid='{waiter}'*/ UPDATE t SET n = 2 WHERE id = 2");
    let write = tokio::spawn(async move { app.run(&write).await });
    eventually("it waits", async || api.get("/v1/waits", "").await["waits"][0].is_object()).await;
    api.ask("PUT /v1/lock-mode", "", json!({"mode": "strict", "table": "shop.stock"})).await;
    api.ask("PUT /v1/tables/{table}", "shop.ids", json!({"undo": "off", "require_xid": true})).await;
    for name in ["transactions", "locks", "proxies"] {
        assert!(api.get(&format!("/v1/{name}"), "").await[name][0].is_object());
    }
    for path in ["/v1/lock-mode", "/v1/tables", "/v1/stats", "/v1/link", "/healthz", "/readyz", "/metrics"] {
        api.get(path, "").await;
    }

    stack.setup("UPDATE t SET n = NULL WHERE id = 1").await;
    assert_eq!(api.act("rollback", &blocked, Value::Null).await["error"]["code"], "blocked");
    let conflict = &api.get("/v1/transactions/{xid}", &blocked).await["conflict"]["fingerprint"];
    api.act("resolve", &blocked, json!({"action": "force", "conflict": conflict, "reason": "a mistake"})).await;
    api.act("retry", &blocked, Value::Null).await;
    api.act("settle", &blocked, json!({"action": "rollback"})).await;
    // The two changes of settings come first.
    let entry = &api.get("/v1/audit", "").await["entries"][2]["id"];
    assert!(api.get("/v1/audit/{id}", entry.as_str().unwrap()).await["rows"][0].is_object());
    let empty = api.begin().await;
    api.act("commit", &empty, Value::Null).await;

    finishes("the write", write).await.unwrap();
    stack.proxies[0].kill();
    api.act("rollback", &waiter, Value::Null).await;
    let gone = json!({"reason": "the database is gone"});
    eventually("it is abandoned", async || api.act("abandon", &waiter, gone.clone()).await["xid"] == *waiter).await;
    run_flows(&mut api, &stack.api.url).await;
    api.dtm("prepare", json!({"gid": "doubted", "trans_type": "tcc"})).await;
    stack.coordinator.restart().await;
    eventually("it is in doubt", async || api.get("/v1/flows/{gid}", "doubted").await["problem"].is_string()).await;
    api.ask("POST /v1/flows/{gid}/settle", "doubted", json!({"action": "rollback"})).await;
    let all = operations().map(|(route, _)| route).filter(|route| route != "GET /v1/link");
    assert_eq!(api.succeeded, all.collect());
}

/// The coordinator is its own participant: `/healthz` succeeds, and `/absent` never does.
async fn run_flows(api: &mut Checked, url: &str) {
    let good = format!("{url}/healthz");
    let bad = format!("{url}/absent");
    let tcc = json!({"gid": api.get("/api/dtmsvr/newGid", "").await["gid"], "trans_type": "tcc"});
    assert_eq!(api.dtm("prepare", tcc.clone()).await, "SUCCESS");
    for name in ["registerBranch", "registerTccBranch"] {
        let branch = json!({"gid": tcc["gid"], "branch_id": name, "confirm": good, "cancel": good});
        assert_eq!(api.dtm(name, branch).await, "SUCCESS");
    }
    assert_eq!(api.dtm("abort", tcc.clone()).await, "SUCCESS");
    assert_eq!(api.dtm("submit", tcc).await, "FAILURE");

    let saga = json!({
        "gid": "stuck", "trans_type": "saga", "steps": [{"action": bad, "compensate": good}], "payloads": ["{}"],
        "custom_data": "{}", "protocol": "http", "concurrent": false, "timeout_to_fail": 600, "request_timeout": 60,
        "retry_interval": 600, "retry_limit": 9, "branch_headers": {"x-shop": "7"},
    });
    assert_eq!(api.dtm("submit", saga).await, "SUCCESS");
    assert_eq!(api.dtm("submit", json!({"gid": "stuck", "trans_type": "saga", "wait_result": true})).await, "ONGOING");
    assert!(api.get("/v1/flows", "").await["flows"][0].is_object());
    assert_eq!(api.get("/v1/flows/{gid}", "stuck").await["steps"][0]["attempts"], 1);
    assert_eq!(api.get("/api/dtmsvr/query", "stuck").await["transaction"]["status"], "submitted");
    api.ask("POST /v1/flows/{gid}/retry", "stuck", Value::Null).await;
    api.ask("POST /v1/flows/{gid}/abandon", "stuck", json!({"reason": "the service is gone"})).await;
    assert_eq!(api.get("/api/dtmsvr/query", "stuck").await["transaction"]["status"], "failed");
    assert!(api.get("/api/dtmsvr/query", "none").await["transaction"].is_null());
}
