//! The bank's clients. They do what the manual asks: commit only after every write was answered, and ask again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use mysql_async::{Conn, Error, OptsBuilder};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::deployment::{ACCOUNTS, Bank, Modes};
use crate::faults::*;

/// Shorter than the longest pause, so that a statement can land after its caller gave up on it.
const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Transfer {
    pub xid: String,
    /// Whether `global_commit` was ever sent.
    pub asked_to_commit: bool,
    /// What the teller was told, if it was told anything final.
    pub answer: Option<Answer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    Committed,
    RolledBack,
}

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    commits: AtomicU64,
}

pub struct Tellers {
    tasks: JoinSet<Vec<Transfer>>,
    progress: Arc<Progress>,
}

impl Tellers {
    /// Each teller rests for about `rest` between transfers.
    pub fn start(bank: &Bank, seed: u64, count: u64, rest: Duration) -> Self {
        let mut tasks = JoinSet::new();
        let progress = Arc::<Progress>::default();
        for number in 0..count {
            let lines = bank.offices.each_ref().map(|office| {
                let opts = office.schemas.direct_opts();
                office.pods.each_ref().map(|pod| Line { opts: opts.clone(), port: pod.port.clone(), open: None })
            });
            let teller = Teller { lines, modes: bank.modes, random: StdRng::seed_from_u64(seed << 16 | number) };
            tasks.spawn(teller.work(rest, progress.clone()));
        }
        Self { tasks, progress }
    }

    /// Asserts that the bank is in business.
    pub async fn commit_again(&self) {
        let enough = self.progress.commits.load(Relaxed) + 10;
        eventually("transfers commit", async || self.progress.commits.load(Relaxed) >= enough).await;
    }

    pub async fn stop(self) -> Vec<Transfer> {
        self.progress.stop.store(true, Relaxed);
        self.tasks.join_all().await.into_iter().flatten().collect()
    }
}

/// A connection to whichever proxy fills a pod.
struct Line {
    opts: OptsBuilder,
    port: Arc<AtomicU16>,
    open: Option<Conn>,
}

impl Line {
    /// Runs statements one by one, and returns the last one's value. The error is the server's code, if it sent one.
    async fn ask(&mut self, statements: &[String], limit: Duration) -> Result<String, Option<u16>> {
        let exchange = async {
            let mut connection = match self.open.take() {
                Some(connection) => connection,
                None => Conn::new(self.opts.clone().tcp_port(self.port.load(Relaxed))).await?,
            };
            let mut value = None;
            for sql in statements {
                value = connection.try_rows(sql).await?.concat().pop();
            }
            self.open = Some(connection);
            Ok(value.unwrap_or_default())
        };
        match timeout(limit, exchange).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(Error::Server(error))) => Err(Some(error.code)),
            _ => Err(None),
        }
    }
}

struct Teller {
    /// By office, then by pod.
    lines: [[Line; 2]; 2],
    modes: Modes,
    random: StdRng,
}

impl Teller {
    async fn work(mut self, rest: Duration, progress: Arc<Progress>) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        while !progress.stop.load(Relaxed) {
            sleep(rest.mul_f64(self.random.random_range(0.0..2.0))).await;
            if let Some(transfer) = self.transfer().await {
                progress.commits.fetch_add((transfer.answer == Some(Answer::Committed)).into(), Relaxed);
                transfers.push(transfer);
            }
        }
        transfers
    }

    async fn call(&mut self, function: String) -> Result<String, Option<u16>> {
        let line = &mut self.lines[self.random.random_range(0..2)][self.random.random_range(0..2)];
        line.ask(&[format!("SELECT {function}")], 2 * WRITE_TIMEOUT).await
    }

    async fn transfer(&mut self) -> Option<Transfer> {
        // A few timeouts are short enough to race the writes and the commit.
        let timeout_ms = if self.random.random_ratio(1, 10) { self.random.random_range(5..150) } else { 4000 };
        let xid = self.call(format!("global_begin({timeout_ms})")).await.ok()?;
        let from = self.random.random_range(0..2);
        let amount = self.random.random_range(1..1000);
        let written = self.book(from, &xid, -amount).await && self.book(1 - from, &xid, amount).await;
        let (asked_to_commit, answer) = match self.random.random_range(0..50) {
            // The caller dies, and leaves the transaction to its timeout.
            0 => (false, None),
            10.. if written => (true, self.decide(&xid, true).await),
            _ => (false, self.decide(&xid, false).await),
        };
        Some(Transfer { xid, asked_to_commit, answer })
    }

    async fn book(&mut self, office: usize, xid: &str, amount: i64) -> bool {
        let account = self.random.random_range(0..ACCOUNTS);
        let pod = self.random.random_range(0..2);
        let mode = self.modes[office][pod];
        let by_key = format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {account}");
        let is_named = mode == "at" || self.random.random_ratio(4, 5);
        let update = if is_named { by_key } else { format!("CALL book({account}, {amount})") };
        let insert = format!("INSERT INTO entries VALUES ('{xid}', {account}, {amount})");
        let tagged = |sql: &str| format!("/*xid='{xid}'*/ {sql}");
        let join = format!("SELECT global_join('{xid}')");
        let leave = "SELECT global_leave()".to_owned();
        let statements = match self.random.random_range(0..4) {
            0 => vec![tagged(&update), tagged(&insert)],
            // Two branches change one row, so they must be undone in order.
            1 if is_named && mode != "xa" => vec![
                join,
                update.replace(" WHERE", " + 7 WHERE"),
                insert,
                update.replace(&format!("+ {amount}"), "- 7"),
                leave,
            ],
            2 => vec![tagged("BEGIN"), update, insert, "COMMIT".into()],
            _ => vec![join, "BEGIN".into(), insert, update, "COMMIT".into(), leave],
        };
        self.lines[office][pod].ask(&statements, WRITE_TIMEOUT).await.is_ok()
    }

    async fn decide(&mut self, xid: &str, commit: bool) -> Option<Answer> {
        let function = if commit { "global_commit" } else { "global_rollback" };
        for _ in 0..4 {
            match (commit, self.call(format!("{function}('{xid}')")).await.as_deref()) {
                (true, Ok("committed")) => return Some(Answer::Committed),
                (true, Err(Some(1402))) | (false, Ok("rolled_back")) => return Some(Answer::RolledBack),
                (false, Ok("rolling_back")) => return None,
                (_, wrong @ (Ok(_) | Err(Some(1397 | 1399 | 1401)))) => panic!("{function}('{xid}') gave {wrong:?}"),
                (_, Err(_)) => sleep(Duration::from_millis(100)).await,
            }
        }
        None
    }
}
