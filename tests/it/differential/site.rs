//! One run's tables, in the subject or in the twin, as the administrator sees them on the bare database.
//!
//! Nothing between creating and dropping them is DDL, which would make the proxy read its metadata again.

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Error, Result, Statement};

use super::types::JSON_PATHS;
use crate::support::{Schemas, Sql};

/// The clock is earlier than the application's, so that ON UPDATE changes something.
pub const SETUP_SESSION: &str =
    "SET sql_mode = 'ALLOW_INVALID_DATES', time_zone = '+00:00', timestamp = 1500000000.25, foreign_key_checks = 1";

const INVALID_JSON_BINARY_DATA: u16 = 3142;

pub const SPACED_IDS: &str = "SET auto_increment_increment = 5, auto_increment_offset = 2";

/// A zone in which 02:00 to 03:00 is missing on 2024-03-31, and comes twice on 2024-10-27.
pub const FOLD_ZONE: &str = "Rowback/Fold";

/// Adds [`FOLD_ZONE`] to the server. The name comes last, so that no session finds half a zone.
pub async fn load_fold_zone(schemas: &Schemas) {
    let zone = format!(
        "INSERT IGNORE INTO mysql.time_zone VALUES (74310, 'N');
         INSERT IGNORE INTO mysql.time_zone_transition_type VALUES (74310, 0, 3600, 0, 'A'), (74310, 1, 7200, 1, 'B');
         INSERT IGNORE INTO mysql.time_zone_transition VALUES (74310, 1711846800, 1), (74310, 1729990800, 0);
         INSERT IGNORE INTO mysql.time_zone_name VALUES ('{FOLD_ZONE}', 74310)"
    );
    schemas.setup(&zone).await;
}

/// Every stored row, as text that starts with its table. Sorted, with duplicates.
pub type Rows = Vec<Vec<u8>>;

pub struct Site<'a> {
    pub schemas: &'a Schemas,
    prefix: &'a str,
    writer: Conn,
    reader: Conn,
    tables: Vec<String>,
    counters: Vec<Counter>,
    /// Reads every table in one round trip.
    dump: Option<Statement>,
}

/// A source of ids, which no rollback sets back.
enum Counter {
    AutoIncrement { table: String, column: String },
    Sequence(String),
}

impl<'a> Site<'a> {
    pub async fn new(schemas: &'a Schemas, prefix: &'a str) -> Self {
        let writer = schemas.admin().await;
        let mut reader = schemas.admin().await;
        reader.run(SETUP_SESSION).await;
        Self { schemas, prefix, writer, reader, tables: Vec::new(), counters: Vec::new(), dump: None }
    }

    /// Fills in the placeholders of generated SQL.
    pub fn name(&self, sql: &str) -> String {
        let Self { schemas, prefix, .. } = self;
        let sql = sql.replace("$t", &format!("{prefix}t")).replace("$s", &format!("{prefix}s"));
        sql.replace("{main}", &schemas.main).replace("{other}", &schemas.other)
    }

    /// Creates the tables, and learns from the server how to read them.
    pub async fn create(&mut self, schema: &[String]) -> Result<()> {
        let script = self.name(&script(SETUP_SESSION, schema, "DO 0"));
        let created = self.writer.try_rows(&script).await;
        let mut selects = Vec::new();
        for schema in [&self.schemas.main, &self.schemas.other] {
            for row in self.reader.rows(&format!("SHOW FULL TABLES FROM {schema} LIKE '{}%'", self.prefix)).await {
                let table = format!("{schema}.{}", quoted(&row[0]));
                if row[1] == "SEQUENCE" {
                    self.counters.push(Counter::Sequence(table));
                    continue;
                }
                let mut cells = vec![format!("_binary '{}'", &row[0][self.prefix.len()..])];
                for column in self.reader.rows(&format!("SHOW COLUMNS FROM {table}")).await {
                    let name = quoted(&column[0]);
                    if !column[5].contains("VIRTUAL") {
                        cells.push(exact_cell(&name, &column[1]));
                    }
                    if column[5].contains("auto_increment") {
                        self.open_handles(&table).await;
                        self.counters.push(Counter::AutoIncrement { table: table.clone(), column: name });
                    }
                }
                selects.push(format!("SELECT CONCAT_WS(', ', {}) FROM {table}", cells.join(", ")));
                self.tables.push(table);
            }
        }
        if !selects.is_empty() {
            self.dump = Some(self.reader.prep(selects.join(" UNION ALL ")).await?);
        }
        created.map(drop)
    }

    /// Leaves the server with as many open handles of a table as any statement needs. When MySQL opens another, it may
    /// raise the auto-increment counter past the id of a failed insert, which would happen on one side only.
    async fn open_handles(&mut self, table: &str) {
        let copies: Vec<_> = (0..8).map(|number| format!("{table} h{number}")).collect();
        self.reader.run(&format!("SELECT 1 FROM {} LIMIT 0", copies.join(", "))).await;
    }

    /// Empties the tables and runs `fill`.
    pub async fn fill(&mut self, fill: &[String]) -> Result<()> {
        let empty: String = self.tables.iter().map(|table| format!("DELETE FROM {table}; ")).collect();
        let start = format!("SET foreign_key_checks = 0; BEGIN; {empty}{SETUP_SESSION}");
        self.writer.try_rows(&self.name(&script(&start, fill, "COMMIT"))).await.map(drop)
    }

    pub async fn rows(&mut self) -> Rows {
        let Some(dump) = &self.dump else { return Rows::new() };
        let mut rows: Rows = match self.reader.exec(dump, ()).await {
            // MySQL 8.4 itself can store JSON that it cannot read. That is a breach only if the other side can.
            Err(Error::Server(error)) if error.code == INVALID_JSON_BINARY_DATA => vec![error.message.into_bytes()],
            rows => rows.expect("the dump's rows"),
        };
        rows.sort();
        rows
    }

    /// Returns the id that each counter would give the application next.
    pub async fn next_ids(&mut self, spaced_ids: bool) -> Vec<u64> {
        let mut ids = Vec::new();
        for counter in &self.counters {
            ids.push(match counter {
                Counter::Sequence(name) => {
                    self.reader.value(&format!("SELECT next_not_cached_value FROM {name}")).await.parse().unwrap()
                }
                Counter::AutoIncrement { table, .. } => {
                    let shown = self.reader.rows(&format!("SHOW CREATE TABLE {table}")).await;
                    let option = shown[0][1].rsplit_once(" AUTO_INCREMENT=");
                    let next: u64 = option.map_or(1, |(_, rest)| rest.split(' ').next().unwrap().parse().unwrap());
                    if spaced_ids { (next + 3).next_multiple_of(5) - 3 } else { next }
                }
            });
        }
        ids
    }

    /// Raises each counter whose id in `own` is below that in `others`.
    pub async fn catch_up(&mut self, own: &[u64], others: &[u64]) {
        for ((counter, own), next) in self.counters.iter().zip(own).zip(others) {
            let raise = match counter {
                _ if own >= next => continue,
                Counter::Sequence(name) => format!("DO SETVAL({name}, {next}, 0)"),
                Counter::AutoIncrement { table, column } => format!(
                    "SET foreign_key_checks = 0, sql_mode = ''; BEGIN; DELETE FROM {table};
                     INSERT IGNORE INTO {table} ({column}) VALUES ({}); ROLLBACK",
                    next - 1
                ),
            };
            self.writer.run(&raise).await;
        }
    }

    pub async fn drop_tables(mut self) -> Result<()> {
        for counter in self.counters {
            if let Counter::Sequence(name) = counter {
                self.tables.push(name);
            }
        }
        if !self.tables.is_empty() {
            let drop = format!("ROLLBACK; SET foreign_key_checks = 0; DROP TABLE {}", self.tables.join(", "));
            self.writer.try_rows(&drop).await?;
        }
        Ok(())
    }
}

fn script(first: &str, lines: &[String], last: &str) -> String {
    [first].into_iter().chain(lines.iter().map(String::as_str)).chain([last]).collect::<Vec<_>>().join("; ")
}

/// Returns an expression that reads differently for different stored values. Long ones read as a length and a checksum.
fn exact_cell(name: &str, column_type: &str) -> String {
    let bytes = format!("IFNULL(CONCAT('''', CAST({name} AS BINARY), ''''), 'NULL')");
    match column_type.split(['(', ' ']).next().unwrap() {
        // A FLOAT prints rounded unless it is widened, and the sign of a zero may not print at all.
        "float" | "double" => format!("QUOTE(CONCAT({name} * 1e0, IF({name} = 0 AND ATAN2({name}, -1) < 0, '-', '')))"),
        // An enum's error value reads like its member ''.
        "enum" => format!("{bytes}, {name} + 0"),
        "bit" | "geometry" => format!("QUOTE(HEX({name}))"),
        "text" | "mediumblob" => {
            format!("IF(LENGTH({name}) > 99, CONCAT(LENGTH({name}), '#', CRC32({name})), {bytes})")
        }
        // In MySQL's JSON, a decimal prints like a double, and a date like a string.
        "json" => JSON_PATHS.iter().fold(bytes, |cell, path| format!("{cell}, JSON_TYPE({name}->'{path}')")),
        _ => bytes,
    }
}

fn quoted(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}
