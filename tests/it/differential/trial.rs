//! Runs a case and judges it.

use std::cell::Cell;
use std::fmt;

use mysql_async::{Conn, OptsBuilder};
use tokio::time::timeout;

use super::case::{Case, Decision, Episode, RESET, Step, Transaction};
use super::reply::{Reply, send};
use super::site::{Rows, SPACED_IDS, Site, load_fold_zone};
use super::tally::{Tally, is_refusal};
use super::types::Dialect;
use crate::support::{PATIENCE, Schemas, Sql, Stack, connect};

/// What is compared with the twin.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Proxy(&'a Stack),
    /// Has no global transactions, and tests this test.
    Bare(&'a Schemas),
}

/// What must hold, the gravest first. A round goes on after a breach of the last four, to look for a graver one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// The generated schema and rows are valid.
    ValidSetup,
    /// Every statement gets an answer.
    StaysConnected,
    /// A commit says `committed`, and a rollback `rolled_back`.
    Decides,
    /// A rollback restores every byte.
    Restores,
    /// A commit leaves the twin's rows.
    SameData,
    /// A commit leaves the twin's auto-increment counters and sequences, so later rows get the same ids.
    SameNextIds,
    SameReplies,
}

#[derive(Debug)]
pub struct Breach {
    pub rule: Rule,
    /// The numbers of the episode and of its transaction.
    pub place: (usize, usize),
    detail: String,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Broken rule: {:?}\n{}", self.rule, self.detail)
    }
}

pub struct Bench<'a> {
    subject: Subject<'a>,
    twin: Schemas,
    runs: Cell<u64>,
    pub dialect: Dialect,
}

impl<'a> Bench<'a> {
    pub async fn new(subject: Subject<'a>) -> Self {
        let server = subject.schemas().server.clone();
        let dialect = Dialect { mariadb: server.is_mariadb(), version: server.connect("").await.server_version() };
        let twin = Schemas::create(server).await;
        load_fold_zone(&twin).await;
        if !dialect.mariadb && dialect.version >= (8, 0, 14) {
            // Some MySQL versions ask for this before a session may set auto_increment_increment.
            twin.setup(&format!("GRANT SESSION_VARIABLES_ADMIN ON *.* TO {}, {}", twin.user, subject.schemas().user))
                .await;
        }
        Self { subject, twin, runs: Cell::new(0), dialect }
    }

    /// Runs a case on tables of its own, and returns its gravest breach.
    pub async fn run(&self, case: &Case, tally: &mut Tally) -> Result<(), Breach> {
        let prefix = format!("r{}x", self.runs.replace(self.runs.get() + 1));
        let mut trial = Trial {
            case,
            subject: self.subject,
            site: Site::new(self.subject.schemas(), &prefix).await,
            twin: Site::new(&self.twin, &prefix).await,
            tally,
            place: (0, 0),
            rows_are_listed: false,
            has_failed: false,
            lesser: None,
        };
        let verdict = trial.run().await;
        for site in [trial.site, trial.twin] {
            site.drop_tables().await.unwrap_or_else(|error| panic!("{error}, after {verdict:?} in {:#?}", case.schema));
        }
        verdict.and(trial.lesser.map_or(Ok(()), Err))
    }
}

impl<'a> Subject<'a> {
    fn schemas(self) -> &'a Schemas {
        match self {
            Self::Proxy(stack) => stack,
            Self::Bare(schemas) => schemas,
        }
    }

    fn opts(self) -> OptsBuilder {
        match self {
            Self::Proxy(stack) => stack.opts(0),
            Self::Bare(schemas) => schemas.direct_opts(),
        }
    }
}

/// One run of a case.
struct Trial<'a> {
    case: &'a Case,
    subject: Subject<'a>,
    site: Site<'a>,
    twin: Site<'a>,
    tally: &'a mut Tally,
    place: (usize, usize),
    /// Whether the last statement listed its rows. In any other, the plan decides which row a message names.
    rows_are_listed: bool,
    /// Whether a statement of this global transaction has failed. With autocommit off, the proxy's reads for it may have
    /// begun an empty local transaction.
    has_failed: bool,
    /// The gravest breach so far of those that do not end the run.
    lesser: Option<Breach>,
}

/// The application's connections in one episode.
struct Clients {
    subject: Conn,
    twin: Conn,
}

impl Trial<'_> {
    async fn run(&mut self) -> Result<(), Breach> {
        let case = self.case;
        let created = tokio::join!(self.site.create(&case.schema), self.twin.create(&case.schema));
        created.0.and(created.1).map_err(|error| self.breach(Rule::ValidSetup, error))?;
        for (number, episode) in case.episodes.iter().enumerate() {
            self.place = (number, 0);
            let fill = match self.subject {
                Subject::Proxy(_) => episode.fill.clone(),
                Subject::Bare(_) => case.reordered_fill(episode),
            };
            let filled = tokio::join!(self.site.fill(&fill), self.twin.fill(&episode.fill));
            filled.0.and(filled.1).map_err(|error| self.breach(Rule::ValidSetup, error))?;
            let mut clients = Clients {
                subject: open(case, episode, self.subject.opts()).await,
                twin: open(case, episode, self.twin.schemas.direct_opts()).await,
            };
            let mut rows = self.site.rows().await;
            for (number, transaction) in episode.transactions.iter().enumerate() {
                self.place.1 = number;
                match self.judge(transaction, &mut clients, rows).await? {
                    Some(after) => rows = after,
                    None => break,
                }
            }
        }
        Ok(())
    }

    /// Runs and decides a global transaction. Returns the rows that it leaves, or `None` if they are the wrong ones.
    async fn judge(
        &mut self,
        transaction: &Transaction,
        clients: &mut Clients,
        before: Rows,
    ) -> Result<Option<Rows>, Breach> {
        self.tally.transactions += 1;
        let xid = match self.subject {
            Subject::Proxy(_) if transaction.tagged => Some(clients.subject.begin().await),
            Subject::Proxy(_) => Some(clients.subject.begin_and_join().await),
            Subject::Bare(_) => None,
        };
        let tag = xid.as_ref().filter(|_| transaction.tagged).map(|xid| format!("/*xid='{xid}'*/ "));
        let ids_comparable = self.run_steps(transaction, clients, &tag.unwrap_or_default()).await?;

        let (function, answer, rule, wanted) = match transaction.decision {
            Decision::Commit => ("global_commit", "committed", Rule::SameData, self.twin.rows().await),
            Decision::Rollback => ("global_rollback", "rolled_back", Rule::Restores, before),
        };
        if let Some(xid) = xid {
            match clients.subject.try_rows(&format!("SELECT {function}('{xid}')")).await {
                Ok(got) if got == [[answer]] => {}
                other => return Err(self.breach(Rule::Decides, format!("{other:?}"))),
            }
        }
        let got = self.site.rows().await;
        if got != wanted {
            self.note(rule, surplus("     got", &got, &wanted) + &surplus("  wanted", &wanted, &got));
        }

        let (ids, twin_ids) = self.next_ids().await;
        if ids_comparable && ids != twin_ids {
            self.note(Rule::SameNextIds, format!("     got: {ids:?}\n  wanted: {twin_ids:?}"));
        }
        self.site.catch_up(&ids, &twin_ids).await;
        self.twin.catch_up(&twin_ids, &ids).await;
        Ok((got == wanted).then_some(got))
    }

    /// Sends a transaction's steps and ends its local transaction. Returns whether the twin must have the same next ids.
    ///
    /// A refused statement may use up ids, as a failed one does. The steps end there if it did, since the twin cannot
    /// catch up inside a local transaction.
    async fn run_steps(&mut self, transaction: &Transaction, clients: &mut Clients, tag: &str) -> Result<bool, Breach> {
        let with_twin = transaction.decision == Decision::Commit;
        let mut ids_comparable = with_twin;
        let reset = Step::text(RESET);
        self.has_failed = false;
        self.run_step(&reset, clients, tag, with_twin).await?;
        let mut refused = false;
        for step in &transaction.steps {
            if refused && step.looks_back() {
                continue;
            }
            refused = self.run_step(step, clients, tag, with_twin).await?;
            if refused && with_twin {
                let (ids, twin_ids) = self.next_ids().await;
                if ids != twin_ids {
                    ids_comparable = false;
                    break;
                }
                // Not compared: with autocommit off, the refusal may have begun an empty local transaction.
                self.send(&self.site, &mut clients.subject, tag, &reset).await?;
                self.send(&self.twin, &mut clients.twin, "", &reset).await?;
            }
        }
        self.run_step(&Step::text("COMMIT"), clients, tag, with_twin).await?;
        if transaction.steps.iter().any(|step| step.statements[0] == "SET autocommit = 0") {
            self.run_step(&Step::text("SET autocommit = 1"), clients, tag, with_twin).await?;
        }
        Ok(ids_comparable)
    }

    /// Sends a step to the subject, and all of it that was not refused to the twin. Returns whether it was refused.
    async fn run_step(
        &mut self,
        step: &Step,
        clients: &mut Clients,
        tag: &str,
        with_twin: bool,
    ) -> Result<bool, Breach> {
        if !step.looks_back() {
            self.rows_are_listed = step.statements.iter().all(|sql| sql.contains(") VALUES ("));
        }
        let mut got = self.send(&self.site, &mut clients.subject, tag, step).await?;
        got.iter().filter(|reply| step.writes || is_refusal(reply)).for_each(|reply| self.tally.count(reply));
        self.tally.statements += got.iter().filter(|reply| !matches!(reply, Reply::Status { .. })).count();
        self.has_failed |= matches!(got.last(), Some(Reply::Error { .. }));
        let refused = got.pop_if(|reply| is_refusal(reply)).is_some();
        let mut step = step.clone();
        if refused {
            step.statements.truncate(got.len());
        }
        if with_twin && !step.statements.is_empty() {
            let mut wanted = self.send(&self.twin, &mut clients.twin, "", &step).await?;
            wanted.pop_if(|reply| refused && matches!(reply, Reply::Status { .. }));
            if self.has_failed
                && let Some(Reply::Status { autocommit: false, in_transaction: true, .. }) = got.last()
                && let Some(Reply::Status { in_transaction, .. }) = wanted.last_mut()
            {
                *in_transaction = true;
            }
            if got != wanted {
                let sql = step.statements.join("; ");
                self.note(Rule::SameReplies, format!("{sql}\n     got: {got:?}\n  wanted: {wanted:?}"));
            }
        }
        Ok(refused)
    }

    async fn send(&self, site: &Site<'_>, conn: &mut Conn, tag: &str, step: &Step) -> Result<Vec<Reply>, Breach> {
        let sql = site.name(&format!("{tag}{}", step.statements.join("; ")));
        let mut replies = match timeout(PATIENCE, send(conn, &sql, step.prepared, &site.schemas.user)).await {
            Ok(Ok(replies)) => replies,
            Ok(Err(error)) => return Err(self.breach(Rule::StaysConnected, format!("{sql}\n{error}"))),
            Err(_) => return Err(self.breach(Rule::StaysConnected, format!("{sql}\nwas never answered"))),
        };
        if !self.rows_are_listed {
            replies.iter_mut().for_each(forget_rows);
        }
        Ok(replies)
    }

    async fn next_ids(&mut self) -> (Vec<u64>, Vec<u64>) {
        tokio::join!(self.site.next_ids(self.case.spaced_ids), self.twin.next_ids(self.case.spaced_ids))
    }

    fn breach(&self, rule: Rule, detail: impl ToString) -> Breach {
        Breach { rule, place: self.place, detail: detail.to_string() }
    }

    /// Remembers a breach that does not end the run, unless one as grave is known.
    fn note(&mut self, rule: Rule, detail: String) {
        if self.lesser.as_ref().is_none_or(|known| rule < known.rule) {
            self.lesser = Some(self.breach(rule, detail));
        }
    }
}

/// Connects the application. It prepares each statement anew: MySQL keeps the parameter types of earlier executions,
/// and the twin has not seen those that were rolled back.
async fn open(case: &Case, episode: &Episode, opts: OptsBuilder) -> Conn {
    let mut conn = connect(opts.client_found_rows(episode.found_rows).stmt_cache_size(0)).await;
    // Shrinking may take out the episode's own clock, and twins must still agree.
    conn.run("SET timestamp = 1700000000.5").await;
    for sql in case.spaced_ids.then_some(SPACED_IDS).into_iter().chain(episode.session.iter().map(String::as_str)) {
        conn.run(sql).await;
    }
    conn
}

/// Cuts what names a row off an error or a list of warnings.
fn forget_rows(reply: &mut Reply) {
    let cut = |text: &mut String| text.truncate(text.find(" value: ").or(text.rfind(" at row ")).unwrap_or(text.len()));
    match reply {
        Reply::Error { message, .. } => cut(message),
        Reply::Rows { rows, .. } => rows.iter_mut().for_each(cut),
        Reply::Done { .. } | Reply::Status { .. } => {}
    }
}

/// Lists the rows that `these` has more often than `those`.
fn surplus(label: &str, these: &Rows, those: &Rows) -> String {
    let mut unmatched: Vec<_> = those.iter().collect();
    let mut lines = String::new();
    for row in these {
        match unmatched.iter().position(|other| *other == row) {
            Some(at) => _ = unmatched.swap_remove(at),
            None => lines += &format!("{label} {}\n", row.escape_ascii().to_string().replace("\\'", "'")),
        }
    }
    lines
}
