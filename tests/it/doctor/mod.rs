//! `rowback doctor`, and the privileges in `docs/reference/privileges.md`.

mod privileges;
mod server;
mod tables;

use serde_json::Value;

use crate::support::rowback;

#[derive(Debug)]
struct Diagnosis {
    exit: i32,
    findings: Vec<Value>,
}

async fn doctor(backend: &str, flags: &[&str]) -> Diagnosis {
    let run = rowback(&[&["doctor", "--json", "--backend", backend], flags].concat()).await;
    let report: Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("no JSON: {run:?}"));
    Diagnosis { exit: run.status.code().unwrap(), findings: report["findings"].as_array().unwrap().clone() }
}

impl Diagnosis {
    /// The findings other than `ok` whose `field` is `value`, one to a line.
    fn problems(&self, field: &str, value: &str) -> String {
        let problems = self.findings.iter().filter(|finding| finding[field] == value && finding["level"] != "ok");
        let line = |finding: &Value| ["level", "message", "remedy"].map(|part| finding[part].to_string()).join(" ");
        problems.map(line).collect::<Vec<_>>().join("\n")
    }

    fn remedies(&self) -> impl Iterator<Item = &str> {
        self.findings.iter().filter_map(|finding| finding["remedy"].as_str())
    }
}
