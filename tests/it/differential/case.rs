//! One round's script: a schema, and many global transactions on it.

use std::fmt;

use super::random::RandomSource;
use super::schema::{self, Table};
use super::site::{FOLD_ZONE, SETUP_SESSION, SPACED_IDS};
use super::statement::Writer;
use super::types::Dialect;

const TRANSACTIONS_PER_EPISODE: usize = 8;

/// Starts each global transaction, and follows a refusal. It resets the user variables, `LAST_INSERT_ID()` and
/// `ROW_COUNT()`. It names a table because MariaDB clears its warnings only for a statement that does.
pub const RESET: &str = "SET @v = (SELECT 50 FROM (SELECT 1) d), @k = 0 + CAST(LAST_INSERT_ID(1) AS SIGNED)";

#[derive(Clone, Default)]
pub struct Case {
    /// Creates the tables, on the bare database.
    pub schema: Vec<String>,
    /// Whether the application runs under [`SPACED_IDS`].
    pub spaced_ids: bool,
    /// The tables whose rows are the same in whatever order they are inserted, and are stored in that order.
    pub heaps: Vec<String>,
    pub episodes: Vec<Episode>,
}

/// Fresh rows, a fresh connection and a few transactions. Starting afresh keeps tables from emptying or growing.
#[derive(Clone, Default)]
pub struct Episode {
    /// Fills the emptied tables, on the bare database.
    pub fill: Vec<String>,
    /// Runs on the application's connection before its first global transaction.
    pub session: Vec<String>,
    pub found_rows: bool,
    pub transactions: Vec<Transaction>,
}

/// A global transaction. The twin runs only those that commit.
#[derive(Clone)]
pub struct Transaction {
    pub steps: Vec<Step>,
    /// Whether each step carries a tag, instead of the connection joining.
    pub tagged: bool,
    pub decision: Decision,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Commit,
    Rollback,
}

/// One command: a prepared statement, or text of one or more statements.
#[derive(Clone)]
pub struct Step {
    pub statements: Vec<String>,
    pub prepared: bool,
    pub writes: bool,
}

impl Step {
    pub fn text(sql: &str) -> Self {
        Self { statements: vec![sql.to_owned()], prepared: false, writes: false }
    }

    /// Whether it asks about the statement before it.
    pub fn looks_back(&self) -> bool {
        LOOKS_BACK.contains(&self.statements[0].as_str())
    }
}

const LOOKS_BACK: &[&str] =
    &["SHOW WARNINGS", "SELECT ROW_COUNT(), LAST_INSERT_ID(), @v, @k", "SELECT @@warning_count"];

/// Groups of settings, each with its chance in percent.
const SETTINGS: &[(usize, &[&str])] = &[
    (
        50,
        &[
            "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
            "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
            "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE",
        ],
    ),
    (
        10,
        &[
            "SET character_set_results = latin1",
            "SET character_set_results = NULL",
            "SET NAMES utf8mb4 COLLATE utf8mb4_bin",
        ],
    ),
    (8, &["SET sql_select_limit = 1"]),
    (4, &["SET foreign_key_checks = 0"]),
    // The clock is fixed so that twins agree. The last two are both 02:30 in the hour that comes twice.
    (100, &["SET timestamp = 1700000000.5", "SET timestamp = 1729989000", "SET timestamp = 1729992600"]),
];

/// Settings for filling the tables. They leave stored generated columns that another session would compute otherwise,
/// and orphans.
const FILL_SETTINGS: &[(usize, &[&str])] =
    &[(20, &["SET time_zone = '+02:00'"]), (30, &["SET sql_mode = ''"]), (8, &["SET foreign_key_checks = 0"])];

fn settings(random: &RandomSource, groups: &[(usize, &[&str])]) -> Vec<String> {
    let chosen = groups.iter().filter(|(chance, _)| random.percent(*chance));
    chosen.map(|(_, choices)| random.pick(choices).to_string()).collect()
}

impl Case {
    /// Returns a case of one transaction.
    pub fn of(schema: &[&str], fill: &[&str], steps: &[&str], decision: Decision) -> Self {
        let owned = |lines: &[&str]| lines.iter().map(|sql| sql.to_string()).collect();
        let steps = steps.iter().copied().map(Step::text).collect();
        let transactions = vec![Transaction { steps, tagged: false, decision }];
        let episodes = vec![Episode { fill: owned(fill), transactions, ..Episode::default() }];
        Self { schema: owned(schema), episodes, ..Self::default() }
    }

    /// Generates the case of a seed. With fewer `episodes`, it is the start of the same case.
    pub fn generate(seed: u64, dialect: Dialect, episodes: usize) -> Self {
        let random = &RandomSource::new(seed);
        let mut tables = schema::generate(random, dialect);
        let has_sequence = dialect.mariadb && random.percent(30);
        let sequence = has_sequence.then(|| "CREATE SEQUENCE $s NOCACHE".to_owned());
        let mut case = Self {
            schema: sequence.into_iter().chain(tables.iter().map(Table::create)).collect(),
            spaced_ids: random.percent(15),
            heaps: tables.iter().filter(|table| table.is_heap()).map(|table| table.name.clone()).collect(),
            episodes: Vec::new(),
        };
        for _ in 0..episodes {
            schema::choose_rows(random, &mut tables);
            let writer = Writer { random, dialect, tables: &tables, has_sequence, erratic: false };
            case.episodes.push(Episode::generate(writer));
        }
        case
    }

    /// Returns an episode's fill with each heap's rows in reverse, as a rollback may leave them.
    pub fn reordered_fill(&self, episode: &Episode) -> Vec<String> {
        let heap = |sql: &String| self.heaps.iter().position(|name| sql.contains(&format!(" INTO {name} (")));
        let mut fill = episode.fill.clone();
        fill.chunk_by_mut(|a, b| heap(a).is_some() && heap(a) == heap(b)).for_each(<[String]>::reverse);
        fill
    }

    pub fn transactions_mut(&mut self) -> impl Iterator<Item = &mut Transaction> {
        self.episodes.iter_mut().flat_map(|episode| &mut episode.transactions)
    }
}

impl Episode {
    fn generate(writer: Writer) -> Self {
        let random = writer.random;
        let mut fill = settings(random, FILL_SETTINGS);
        fill.extend(writer.tables.iter().flat_map(Table::inserts));
        let mut session = settings(random, SETTINGS);
        if random.percent(70) {
            session.push(format!("SET sql_mode = '{}'", random.any(writer.dialect.sql_modes()).unwrap()));
        }
        if random.percent(50) {
            session.push(format!("SET time_zone = '{}'", random.pick(&["+05:30", "-11:00", FOLD_ZONE, FOLD_ZONE])));
        }
        let transactions = (0..TRANSACTIONS_PER_EPISODE).map(|_| Transaction::generate(writer)).collect();
        Self { fill, session, found_rows: random.percent(50), transactions }
    }
}

impl Transaction {
    fn generate(writer: Writer) -> Self {
        let random = writer.random;
        let decision = random.pick(&[Decision::Commit, Decision::Rollback]);
        let writer = Writer { erratic: decision == Decision::Rollback && random.percent(30), ..writer };
        let mut transaction = Self { steps: Vec::new(), tagged: random.percent(25), decision };
        for _ in 0..random.between(3..=8) {
            if random.percent(35) { transaction.add_local_transaction(&writer) } else { transaction.add_work(&writer) }
        }
        transaction
    }

    /// Takes out the local transactions' bounds, and begins one at the start.
    pub fn merge_local_transactions(&mut self) {
        let is_boundary = |sql: &String| {
            ["BEGIN", "START", "COMMIT", "SET autocommit"].iter().any(|word| sql.starts_with(word))
                || (sql.starts_with("ROLLBACK") && !sql.contains(" TO "))
        };
        self.steps.retain(|step| !step.statements.iter().any(is_boundary));
        self.steps.insert(0, Step::text("BEGIN"));
    }

    fn add_local_transaction(&mut self, writer: &Writer) {
        let random = writer.random;
        let start = random.pick(&["BEGIN", "START TRANSACTION", "SET autocommit = 0"]);
        self.steps.push(Step::text(start));
        for _ in 0..random.between(1..=3) {
            let savepoint = random.percent(30).then(|| random.pick(&["s", "S", "`s 2`"]));
            self.steps.extend(savepoint.map(|name| Step::text(&format!("SAVEPOINT {name}"))));
            self.add_work(writer);
            if let Some(name) = savepoint.or(random.percent(10).then_some("s")) {
                let verb = random.pick(&["ROLLBACK TO", "ROLLBACK TO SAVEPOINT", "RELEASE SAVEPOINT"]);
                self.steps.push(Step::text(&format!("{verb} {name}")));
            }
        }
        let ends: &[&str] = match random.between(0..=9) {
            0 => &["ROLLBACK"],
            1 => &["BEGIN", "ROLLBACK"],
            2 => &["COMMIT AND CHAIN", "COMMIT"],
            3 | 4 if start.starts_with("SET") => &[],
            _ => &["COMMIT"],
        };
        self.steps.extend(ends.iter().copied().map(Step::text));
        self.steps.extend(start.starts_with("SET").then(|| Step::text("SET autocommit = 1")));
    }

    fn add_work(&mut self, writer: &Writer) {
        let random = writer.random;
        let prepared = random.percent(40);
        self.steps.push(match random.between(0..=19) {
            0 | 1 => Step { statements: vec![writer.read()], prepared, writes: false },
            2 => Step { statements: vec![writer.write(), writer.write()], prepared: false, writes: true },
            _ => Step { statements: vec![writer.write()], prepared, writes: true },
        });
        if random.percent(35) {
            self.steps.push(Step::text(random.pick(LOOKS_BACK)));
        }
    }
}

/// A script for the shell.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain =
            |sql: &str| sql.replace("$t", "t").replace("$s", "s").replace("{main}.", "").replace("{other}", "other");
        self.schema.iter().try_for_each(|sql| writeln!(f, "{};", plain(sql)))?;
        for episode in &self.episodes {
            writeln!(f, "-- On the bare database, with every table emptied:\n{SETUP_SESSION};")?;
            episode.fill.iter().try_for_each(|sql| writeln!(f, "{};", plain(sql)))?;
            writeln!(f, "-- A new connection, through the proxy. Found rows: {}.", episode.found_rows)?;
            self.spaced_ids.then_some(SPACED_IDS).iter().try_for_each(|sql| writeln!(f, "{sql};"))?;
            episode.session.iter().try_for_each(|sql| writeln!(f, "{sql};"))?;
            for Transaction { steps, tagged, decision } in &episode.transactions {
                let way = if *tagged { "a tag on each line" } else { "global_join" };
                writeln!(f, "-- Under a new xid, by {way}:\n{RESET};")?;
                steps.iter().try_for_each(|step| match plain(&step.statements.join("; ")) {
                    sql if step.prepared => writeln!(f, "{sql}; -- prepared, with «parameters»"),
                    sql => writeln!(f, "{};", sql.replace(['«', '»'], "")),
                })?;
                writeln!(f, "-- COMMIT, then global {decision:?}")?;
            }
        }
        Ok(())
    }
}
