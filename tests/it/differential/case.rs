//! One round's script.

use std::fmt;

use super::random::RandomSource;
use super::schema;
use super::statement::Writer;
use super::types::Dialect;

#[derive(Clone, Default)]
pub struct Case {
    /// Creates and fills the tables, on the bare database.
    pub setup: Vec<String>,
    /// Runs on the application's connection before the global transaction.
    pub session: Vec<String>,
    pub steps: Vec<Step>,
    pub found_rows: bool,
    /// Whether each step carries a tag, instead of the connection joining.
    pub tagged: bool,
    /// Whether two runs may differ, so that only the rollback is checked.
    pub erratic: bool,
}

/// One command: a prepared statement, or text of one or more statements.
#[derive(Clone)]
pub struct Step {
    pub statements: Vec<String>,
    pub prepared: bool,
    pub writes: bool,
}

impl Step {
    fn text(sql: &str) -> Self {
        Self { statements: vec![sql.to_owned()], prepared: false, writes: false }
    }

    /// Whether it asks about the statement before it.
    pub fn looks_back(&self) -> bool {
        LOOKS_BACK.contains(&self.statements[0].as_str())
    }
}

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
        60,
        &[
            "SET sql_mode = ''",
            "SET sql_mode = 'ALLOW_INVALID_DATES'",
            "SET sql_mode = 'TRADITIONAL'",
            "SET sql_mode = 'ANSI'",
            "SET sql_mode = 'NO_BACKSLASH_ESCAPES'",
            "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'",
            "SET sql_mode = 'PAD_CHAR_TO_FULL_LENGTH,HIGH_NOT_PRECEDENCE'",
        ],
    ),
    (30, &["SET time_zone = '+05:30'", "SET time_zone = '-11:00'"]),
    (15, &["SET auto_increment_increment = 5, auto_increment_offset = 2"]),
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
];

const LOOKS_BACK: &[&str] = &["SHOW WARNINGS", "SELECT ROW_COUNT(), LAST_INSERT_ID(), @v", "SELECT @@warning_count"];

impl Case {
    pub fn of(setup: &[&str], steps: &[&str]) -> Self {
        let setup = setup.iter().map(|sql| sql.to_string()).collect();
        Self { setup, steps: steps.iter().copied().map(Step::text).collect(), ..Self::default() }
    }

    pub fn generate(seed: u64, dialect: Dialect) -> Self {
        let random = &RandomSource::new(seed);
        let tables = schema::generate(random, dialect);
        let settings = SETTINGS.iter().filter(|(chance, _)| random.percent(*chance));
        let mut case = Self {
            setup: tables.iter().map(|it| it.create()).chain(tables.iter().flat_map(|it| it.inserts())).collect(),
            session: settings.map(|(_, choices)| random.pick(choices).to_string()).collect(),
            steps: Vec::new(),
            found_rows: random.percent(50),
            tagged: random.percent(25),
            erratic: random.percent(15),
        };
        let writer = Writer { random, dialect, tables: &tables, erratic: case.erratic };
        for _ in 0..random.between(3..=7) {
            if random.percent(35) { case.add_local_transaction(&writer) } else { case.add_work(&writer) }
        }
        case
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
        if random.percent(50) {
            self.steps.push(Step::text(random.pick(LOOKS_BACK)));
        }
    }

    /// This case less one line, counted from the end. `None` if there is no such line.
    pub fn without(&self, line: usize) -> Option<Self> {
        fn remove<T>(lines: &mut Vec<T>, from_end: &mut usize) -> bool {
            let Some(at) = lines.len().checked_sub(*from_end + 1) else {
                *from_end -= lines.len();
                return false;
            };
            lines.remove(at);
            true
        }
        let mut case = self.clone();
        let line = &mut { line };
        (remove(&mut case.steps, line) || remove(&mut case.session, line) || remove(&mut case.setup, line))
            .then_some(case)
    }
}

/// A script for the shell.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain = |sql: &str| sql.replace('$', "").replace("{main}.", "").replace("{other}", "other");
        writeln!(f, "{};", super::trial::SETUP_SESSION)?;
        self.setup.iter().try_for_each(|sql| writeln!(f, "{};", plain(sql)))?;
        writeln!(f, "-- A new connection, through the proxy. Found rows: {}.", self.found_rows)?;
        self.session.iter().try_for_each(|sql| writeln!(f, "{sql};"))?;
        writeln!(f, "{};", super::trial::APP_SESSION)?;
        writeln!(f, "-- Under an xid, by {}:", if self.tagged { "a tag on each line" } else { "global_join" })?;
        self.steps.iter().try_for_each(|step| match plain(&step.statements.join("; ")) {
            sql if step.prepared => writeln!(f, "{sql}; -- prepared, with «parameters»"),
            sql => writeln!(f, "{};", sql.replace(['«', '»'], "")),
        })
    }
}
