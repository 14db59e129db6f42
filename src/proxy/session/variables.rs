//! The session variables that decide what a statement means.
//!
//! They are read when a statement first needs them, and forgotten after any statement that may change them.

use std::sync::{Arc, OnceLock};

use super::batch::{self, text_of};
use super::diagnostics::DiagnosticsArea;
use super::error::{Error, Result};
use super::isolation::Levels;
use super::read_limits::ReadLimits;
use super::verb::mentions;
use crate::backend::ServerId;
use crate::plan::SessionVariables;
use crate::proxy::connection::Connection;
use crate::sql::{Charset, Dialect, Server};
use crate::wire::Status;
use crate::wire::handshake::Flavor;

/// A session's variables, as the server gave them.
#[derive(Clone, Debug)]
pub struct Variables {
    /// The server that the session is on.
    pub server: ServerId,
    pub dialect: Dialect,
    /// Those that a plan depends on.
    pub for_plan: SessionVariables,
    sql_mode: String,
    /// `collation_connection`, which string literals have.
    pub collation: String,
    /// `foreign_key_checks`.
    pub checks_references: bool,
    pub isolation: Levels,
    pub read_limits: ReadLimits,
    /// The server has a binary log, and this session's writes are left out of it.
    pub skips_binlog: bool,
    pub max_packet_bytes: usize,
}

impl Variables {
    /// Whether `sql_mode` has this mode.
    pub fn has_mode(&self, mode: &str) -> bool {
        lists(&self.sql_mode, mode)
    }

    /// Returns the statement that gives a session this `sql_mode`.
    pub fn sql_mode_statement(&self) -> String {
        format!("SET SESSION sql_mode='{}'", self.sql_mode)
    }

    /// Returns the variables of a transaction that may also have one of the `other` isolation levels.
    fn widened(self: Arc<Self>, other: Levels) -> Arc<Self> {
        let isolation = self.isolation.or(other);
        if isolation == self.isolation {
            return self;
        }
        let for_plan = SessionVariables {
            may_repeat_reads: isolation.may_repeat_reads(),
            locks_gaps: isolation.lock_gaps(),
            ..self.for_plan.clone()
        };
        Arc::new(Self { isolation, for_plan, ..Arc::unwrap_or_clone(self) })
    }
}

/// The variables between two statements that may change them. Clones learn them whenever the session reads them.
#[derive(Clone, Default)]
pub struct Snapshot {
    /// How often the session has forgotten its variables before.
    version: u64,
    variables: Arc<OnceLock<Arc<Variables>>>,
}

impl Snapshot {
    /// Returns the variables, if they were read while they held.
    pub fn known(&self) -> Option<&Arc<Variables>> {
        self.variables.get()
    }
}

/// What the proxy knows of a session's variables.
#[derive(Default)]
pub struct VariablesCache {
    snapshot: Snapshot,
    /// The isolation levels that the open or the next transaction may have, besides the session's.
    other_levels: Levels,
    /// A `SET TRANSACTION` may be waiting for the next transaction, which would use it up.
    has_pending_characteristics: bool,
}

impl VariablesCache {
    /// Returns the variables, if they have been read since they may last have changed.
    pub fn known(&self) -> Option<&Arc<Variables>> {
        self.snapshot.known()
    }

    /// Returns the variables that the next statement runs with. They must be known.
    pub fn for_next_statement(&self) -> Result<Arc<Variables>> {
        let known = self.known().ok_or(Error::out_of_step("the session's variables were not read"))?;
        Ok(known.clone().widened(self.other_levels))
    }

    pub fn snapshot(&self) -> Snapshot {
        self.snapshot.clone()
    }

    /// Whether no statement since the snapshot can have changed the variables.
    pub fn is_unchanged_since(&self, snapshot: &Snapshot) -> bool {
        self.snapshot.version == snapshot.version
    }

    /// Has the variables read again when they are next needed.
    pub fn forget(&mut self) {
        self.snapshot = Snapshot { version: self.snapshot.version + 1, ..Snapshot::default() };
    }

    /// Returns the session's dialect if it is known, or else a guess from the status flags.
    pub fn dialect(&self, connection: &Connection) -> Dialect {
        self.known().map_or_else(
            || Dialect {
                backslash_escapes: !connection.status().has(Status::NO_BACKSLASH_ESCAPES),
                ansi_quotes: connection.status().has(Status::ANSI_QUOTES),
                ..Dialect::new(server(connection), "", Charset::UTF8)
            },
            |variables| variables.dialect,
        )
    }

    /// Asks the server for the variables. Also saves `ROW_COUNT()` and `FOUND_ROWS()`, which that query overwrites.
    pub async fn query(
        &mut self,
        connection: &mut Connection,
        diagnostics: &mut DiagnosticsArea,
        folds_table_names: bool,
    ) -> Result<()> {
        let server = server(connection);
        let values = [
            "ROW_COUNT()",
            "FOUND_ROWS()",
            "@@autocommit",
            "@@sql_mode",
            "@@character_set_client",
            "@@collation_connection",
            "DATABASE()",
            "@@foreign_key_checks",
            if server.mariadb { "@@tx_isolation" } else { "@@transaction_isolation" },
            "@@max_allowed_packet",
            "IF(@@time_zone='SYSTEM',@@system_time_zone,@@time_zone)",
            "@@sql_auto_is_null",
            "@@sql_big_selects",
            if server.mariadb { "0" } else { "@@max_execution_time" },
            "@@log_bin AND @@sql_log_bin=0",
        ];
        let values = values.into_iter().chain(ServerId::variables(server.mariadb));
        let list: Vec<_> = values.map(|value| format!("CAST(CONVERT({value} USING utf8mb4) AS BINARY)")).collect();
        let rows = batch::rows(connection, format!("SELECT {} LIMIT 1", list.join(",")).as_bytes()).await?;
        let cells: Vec<_> = rows.iter().flatten().map(text_of).collect();
        let lost = || Error::out_of_step("the session's settings did not come back");
        let (cells, identity) = cells.split_last_chunk().ok_or_else(lost)?;
        let [
            row_count,
            found_rows,
            autocommit,
            sql_mode,
            charset,
            collation,
            schema,
            foreign_key_checks,
            isolation,
            max_packet,
            time_zone,
            auto_is_null,
            big_selects,
            max_execution_time,
            skips_binlog,
        ] = *cells
        else {
            return Err(lost());
        };
        diagnostics.save_counts(row_count.parse().ok(), found_rows.parse().ok());
        connection.note_autocommit(is_on(autocommit));
        let has = |mode| lists(sql_mode, mode);
        let isolation = Levels::named_in(isolation.as_bytes());
        let variables = Variables {
            server: ServerId::new(*identity),
            dialect: Dialect::new(server, sql_mode, Charset::named(charset)),
            for_plan: SessionVariables {
                schema: (!schema.is_empty()).then(|| schema.into()),
                zero_generates: !has("NO_AUTO_VALUE_ON_ZERO"),
                null_finds_last_id: is_on(auto_is_null),
                simultaneous_assignment: has("SIMULTANEOUS_ASSIGNMENT"),
                may_repeat_reads: isolation.may_repeat_reads(),
                locks_gaps: isolation.lock_gaps(),
                in_utc: ["+00:00", "UTC", "Etc/UTC"].iter().any(|utc| utc.eq_ignore_ascii_case(time_zone)),
                folds_table_names,
            },
            sql_mode: sql_mode.into(),
            collation: collation.into(),
            checks_references: is_on(foreign_key_checks),
            isolation,
            read_limits: ReadLimits {
                time: is_on(max_execution_time),
                join_size: !is_on(big_selects),
                ..ReadLimits::default()
            },
            skips_binlog: is_on(skips_binlog),
            max_packet_bytes: max_packet.parse().unwrap_or(1 << 20),
        };
        self.snapshot.variables.get_or_init(|| Arc::new(variables));
        Ok(())
    }

    /// Follows a statement that may have changed the variables.
    pub fn note_setting(&mut self, sql: &[u8], in_transaction: bool) {
        let sets_isolation = mentions(sql, b"isolation");
        if sets_isolation {
            self.other_levels = self.other_levels.or(Levels::named_in(sql));
        }
        // An open transaction keeps the level that it started with.
        if in_transaction {
            let unknown = if sets_isolation { Levels::ANY } else { Levels::default() };
            self.other_levels = self.other_levels.or(self.known().map_or(unknown, |variables| variables.isolation));
        }
        self.forget();
        self.has_pending_characteristics = true;
    }

    /// Follows a `COMMIT` or `ROLLBACK` that has chained no new transaction, so that the session's level holds again.
    pub fn note_transaction_end(&mut self) {
        self.other_levels = Levels::default();
    }

    /// Whether a `SET TRANSACTION` may apply to the transaction that the proxy is about to start, which uses it up.
    pub fn take_pending_characteristics(&mut self) -> bool {
        std::mem::take(&mut self.has_pending_characteristics)
    }
}

fn server(connection: &Connection) -> Server {
    let server = connection.server();
    let (major, minor, patch) = server.version;
    let version = u32::from(major) * 10_000 + u32::from(minor) * 100 + u32::from(patch);
    Server { mariadb: server.flavor == Flavor::MariaDb, version }
}

fn lists(sql_mode: &str, mode: &str) -> bool {
    sql_mode.split(',').any(|listed| listed == mode)
}

fn is_on(value: &str) -> bool {
    !matches!(value, "0" | "OFF")
}

/// Whether the text is cut into the same tokens under every character set and `sql_mode`.
pub fn reads_alike_everywhere(text: &[u8]) -> bool {
    text.is_ascii() && memchr::memchr3(b'\\', b'"', b'[', text).is_none()
}
