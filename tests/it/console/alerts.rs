//! The alert rules, held to the metrics that are served and to the runbook. `scripts/lint` runs promtool on them.

use crate::support::{Api, Port, Stack};

const RULES: &str = include_str!("../../../deploy/prometheus/alerts.yml");
const RUNBOOK: &str = include_str!("../../../docs/guides/runbook.md");

/// The starts of the lines that the rules need, such as `rowback_transactions{status="blocked"}`.
fn selected_series() -> Vec<String> {
    let mut series = Vec::new();
    for (at, _) in RULES.match_indices("rowback_") {
        let length = RULES[at..].find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap();
        let (name, rest) = RULES[at..].split_at(length);
        match rest.strip_prefix('{').map(|rest| rest.split('"').take(2).collect::<Vec<_>>()).as_deref() {
            Some([label, values]) => {
                let label = label.trim_end_matches(['=', '~']);
                series.extend(values.split('|').map(|value| format!("{name}{{{label}=\"{value}\"}}")));
            }
            _ => series.push(name.into()),
        }
    }
    series
}

#[tokio::test]
async fn every_series_that_a_rule_selects_is_served_from_the_start() {
    let status = Port::free();
    let stack = Stack::plan().proxy_flags(&["--status-listen", &status.address()]).start().await;
    let proxy = Api { url: format!("http://{}", status.address()) };
    let served = stack.api.get("/metrics").await.text + &proxy.get("/metrics").await.text;

    let selected = selected_series();
    assert!(selected.contains(&"rowback_transactions{status=\"unknown\"}".into()), "{selected:?}");
    for series in selected {
        let is_it = |line: &str| line.strip_prefix(&series).is_some_and(|rest| rest.starts_with([' ', '{']));
        assert!(served.lines().any(is_it), "{series} is not among:\n{served}");
    }
}

#[test]
fn the_runbook_has_a_section_for_each_alert() {
    let alerts: Vec<_> = RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    let sections: Vec<_> = RUNBOOK.lines().filter_map(|line| line.strip_prefix("## ")).collect();
    assert_eq!(alerts, sections);
}
