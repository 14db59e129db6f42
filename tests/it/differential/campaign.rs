//! Runs many rounds, on one worker or several, and reports on them.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `ROWBACK_TEST_SEED` | The first seed |
//! | `ROWBACK_TEST_ROUNDS` | How many seeds to run |
//! | `ROWBACK_TEST_STATEMENTS` | Or how many writes |
//! | `ROWBACK_TEST_WORKERS` | How many workers, each with a server of its own |
//! | `ROWBACK_TEST_SCRIPTS` | How many breaches of each rule to shrink, by default 3 |

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::case::Case;
use super::shrink::shrink;
use super::tally::Tally;
use super::trial::{Bench, Rule};
use crate::support::Server;

/// The episodes of a full round, which make its DDL a small part of its cost.
const EPISODES: usize = 6;

const WRITES_PER_PROGRESS_LINE: usize = 50_000;

/// No worker's server is ever restarted, so it need not be durable.
const FAST_SERVER: &[&str] = &[
    "--innodb-flush-log-at-trx-commit=0",
    "--innodb-doublewrite=0",
    "--innodb-file-per-table=0",
    "--loose-innodb-log-writer-threads=0",
];

pub struct Campaign {
    episodes: usize,
    max_writes: usize,
    max_scripts: usize,
    started: Instant,
    progress: Mutex<Progress>,
}

struct Progress {
    seeds: Range<u64>,
    rounds: usize,
    tally: Tally,
    breaches: BTreeMap<Rule, Vec<u64>>,
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

impl Campaign {
    /// Plans what the environment asks for, or else the first episode of `default_rounds` seeds.
    pub fn new(default_rounds: u64) -> Self {
        let first = variable("ROWBACK_TEST_SEED").unwrap_or(0);
        let max_writes = variable("ROWBACK_TEST_STATEMENTS");
        let rounds = variable("ROWBACK_TEST_ROUNDS").or(max_writes.and(Some(u64::MAX)));
        let seeds = first..first.saturating_add(rounds.unwrap_or(default_rounds));
        Self {
            episodes: if rounds.is_some() { EPISODES } else { 1 },
            max_writes: max_writes.map_or(usize::MAX, |writes| writes as usize),
            max_scripts: variable("ROWBACK_TEST_SCRIPTS").unwrap_or(3) as usize,
            started: Instant::now(),
            progress: Mutex::new(Progress { seeds, rounds: 0, tally: Tally::default(), breaches: BTreeMap::new() }),
        }
    }

    /// Runs `worker` on the shared server, or on a thread and a private server for each worker that is asked for.
    /// Workers share no server, since each one's DDL would empty the metadata caches of the others.
    pub fn on_each_server(&self, worker: impl AsyncFn(Arc<Server>) + Sync) {
        let run = |server| {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(worker(server));
        };
        let Some(workers) = variable("ROWBACK_TEST_WORKERS") else { return run(Server::shared()) };
        std::thread::scope(|scope| {
            for _ in 0..workers {
                scope.spawn(|| run(Server::private(FAST_SERVER)));
            }
        });
    }

    /// Takes seeds until none is left, and prints a minimal script for those that break a rule. Returns whether every
    /// round of this worker kept the rules.
    pub async fn work(&self, bench: &Bench<'_>, adapt: fn(&mut Case)) -> bool {
        let mut clean = true;
        while let Some(seed) = self.next_seed() {
            let mut case = Case::generate(seed, bench.dialect, self.episodes);
            adapt(&mut case);
            let mut tally = Tally::default();
            let verdict = bench.run(&case, &mut tally).await;
            self.count(tally);
            let Err(breach) = verdict else { continue };
            clean = false;
            let (episode, transaction) = breach.place;
            let heading = format!(
                "==== ROWBACK_TEST_SEED={seed} ROWBACK_TEST_ROUNDS=1: {:?} in episode {episode}, transaction {transaction}",
                breach.rule
            );
            if self.count_breach(breach.rule, seed) > self.max_scripts {
                eprintln!("\n{heading}\n{:.2000}", breach.to_string());
            } else if let Some((case, breach)) = shrink(bench, case, &breach).await {
                eprintln!("\n{heading}\n{case}{breach}");
            } else {
                eprintln!("\n{heading}\n{breach}\nA second run did not break this rule.");
            }
        }
        clean
    }

    fn next_seed(&self) -> Option<u64> {
        let mut progress = self.progress.lock().unwrap();
        if progress.tally.writes < self.max_writes { progress.seeds.next() } else { None }
    }

    fn count(&self, round: Tally) {
        let mut progress = self.progress.lock().unwrap();
        let lines = progress.tally.writes / WRITES_PER_PROGRESS_LINE;
        progress.rounds += 1;
        progress.tally.add(round);
        if progress.tally.writes / WRITES_PER_PROGRESS_LINE > lines {
            eprintln!("{} writes after {} s", progress.tally.writes, self.started.elapsed().as_secs());
        }
    }

    /// Records a breach, and returns how many of that rule there are now.
    fn count_breach(&self, rule: Rule, seed: u64) -> usize {
        let mut progress = self.progress.lock().unwrap();
        let seeds = progress.breaches.entry(rule).or_default();
        seeds.push(seed);
        seeds.len()
    }

    /// Prints the totals, and fails if any round broke a rule.
    pub fn finish(self) -> Tally {
        let Progress { rounds, tally, breaches, .. } = self.progress.into_inner().unwrap();
        let seconds = self.started.elapsed().as_secs_f64();
        eprintln!("\n{rounds} rounds in {seconds:.0} s, at {:.0} writes a second", tally.writes as f64 / seconds);
        eprintln!("{tally}");
        for (rule, seeds) in &breaches {
            eprintln!("{rule:?} was broken by {} seeds: {seeds:?}", seeds.len());
        }
        assert!(breaches.is_empty(), "some seeds break a rule");
        tally
    }
}
