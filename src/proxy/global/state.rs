//! The session settings that decide what a statement means.
//!
//! They are read when a statement first needs them, and forgotten after any statement that may change them.

use std::sync::{Arc, OnceLock};

use super::Global;
use super::failure::{Failure, Fallible};
use super::flight::{self, text_of};
use super::isolation::Levels;
use super::plain::mentions;
use super::read_limits::ReadLimits;
use crate::backend::ServerId;
use crate::plan;
use crate::proxy::Error;
use crate::proxy::connection::Connection;
use crate::sql::{Charset, Dialect, Server};
use crate::wire::handshake::Flavor;
use crate::wire::{Capabilities, Status};

#[derive(Clone, Debug)]
pub struct State {
    pub server: ServerId,
    pub dialect: Dialect,
    pub settings: plan::SessionVariables,
    pub checks_references: bool,
    pub isolation: Levels,
    pub read_limits: ReadLimits,
    /// The server has a binary log, and this session's writes are left out of it.
    pub skips_binlog: bool,
    pub max_packet_bytes: usize,
}

impl State {
    /// The state of a transaction that may also have one of the `other` isolation levels.
    fn widened(self: Arc<Self>, other: Levels) -> Arc<Self> {
        let isolation = self.isolation.or(other);
        if isolation == self.isolation {
            return self;
        }
        let settings = plan::SessionVariables {
            may_repeat_reads: isolation.may_repeat_reads(),
            locks_gaps: isolation.lock_gaps(),
            ..self.settings.clone()
        };
        Arc::new(Self { isolation, settings, ..Arc::unwrap_or_clone(self) })
    }
}

/// Filled at most once. Statements that were prepared meanwhile keep it when the connection moves on to a new one.
#[derive(Clone, Default)]
pub struct StateCell(Arc<OnceLock<Arc<State>>>);

impl StateCell {
    pub fn get(&self) -> Option<&Arc<State>> {
        self.0.get()
    }

    pub fn forget(&mut self) {
        *self = Self::default();
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

fn server(connection: &Connection) -> Server {
    let server = connection.server();
    let (major, minor, patch) = server.version;
    let version = u32::from(major) * 10_000 + u32::from(minor) * 100 + u32::from(patch);
    Server { mariadb: server.flavor == Flavor::MariaDb, version }
}

impl Global {
    /// The session's dialect if it is known, or else a guess that is right for ASCII without backslashes or `"`.
    pub(super) fn dialect(&self, connection: &Connection) -> Dialect {
        self.state.get().map_or_else(
            || Dialect {
                backslash_escapes: !connection.status().has(Status::NO_BACKSLASH_ESCAPES),
                ansi_quotes: connection.status().has(Status::ANSI_QUOTES),
                ..Dialect::new(server(connection), "", Charset::UTF8)
            },
            |state| state.dialect,
        )
    }

    /// A dialect that cuts this text into the tokens that the server would.
    pub(super) async fn dialect_for(&mut self, connection: &mut Connection, text: &[u8]) -> Fallible<Dialect> {
        if reads_alike_everywhere(text) {
            Ok(self.dialect(connection))
        } else {
            Ok(self.load_state(connection).await?.dialect)
        }
    }

    /// The settings that the next statement runs with. Once this has run, the connection's status flags are true too.
    pub(super) async fn load_state(&mut self, connection: &mut Connection) -> Fallible<Arc<State>> {
        let state = match self.state.get() {
            Some(state) => state.clone(),
            None => self.read_state(connection).await?,
        };
        Ok(state.widened(self.other_levels))
    }

    /// Asks the server for the session's settings. Also saves `ROW_COUNT()` and `FOUND_ROWS()` from that query.
    pub(super) async fn read_state(&mut self, connection: &mut Connection) -> Fallible<Arc<State>> {
        let server = server(connection);
        let values = [
            "ROW_COUNT()",
            "FOUND_ROWS()",
            "@@autocommit",
            "@@sql_mode",
            "@@character_set_client",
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
        let rows = flight::rows(connection, format!("SELECT {} LIMIT 1", list.join(",")).as_bytes()).await?;
        let cells: Vec<_> = rows.iter().flatten().map(text_of).collect();
        let lost = || Failure::Fatal(Error::OutOfStep("the session's settings did not come back"));
        let (cells, identity) = cells.split_last_chunk().ok_or_else(lost)?;
        let [
            row_count,
            found_rows,
            autocommit,
            sql_mode,
            charset,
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
        self.shadow.save_counts(row_count.parse().ok(), found_rows.parse().ok());
        connection.note_autocommit(is_on(autocommit));
        let has = |mode| sql_mode.split(',').any(|set| set == mode);
        let isolation = Levels::named_in(isolation.as_bytes());
        let state = State {
            server: ServerId::new(*identity),
            dialect: Dialect::new(server, sql_mode, Charset::named(charset)),
            settings: plan::SessionVariables {
                schema: (!schema.is_empty()).then(|| schema.into()),
                zero_generates: !has("NO_AUTO_VALUE_ON_ZERO"),
                null_finds_last_id: is_on(auto_is_null),
                simultaneous_assignment: has("SIMULTANEOUS_ASSIGNMENT"),
                may_repeat_reads: isolation.may_repeat_reads(),
                locks_gaps: isolation.lock_gaps(),
                in_utc: ["+00:00", "UTC", "Etc/UTC"].iter().any(|utc| utc.eq_ignore_ascii_case(time_zone)),
                folds_table_names: self.shared.database.lower_case_table_names() != 0,
            },
            checks_references: is_on(foreign_key_checks),
            isolation,
            read_limits: ReadLimits { time: is_on(max_execution_time), join_size: !is_on(big_selects) },
            skips_binlog: is_on(skips_binlog),
            max_packet_bytes: max_packet.parse().unwrap_or(1 << 20),
        };
        Ok(self.state.0.get_or_init(|| Arc::new(state)).clone())
    }

    /// Follows a statement that may have changed the session's settings.
    pub(super) fn note_setting(&mut self, connection: &Connection, sql: &[u8]) {
        let sets_isolation = mentions(sql, b"isolation");
        if sets_isolation {
            self.other_levels = self.other_levels.or(Levels::named_in(sql));
        }
        // An open transaction keeps the level that it started with.
        if connection.status().has(Status::IN_TRANSACTION) {
            let unknown = if sets_isolation { Levels::ANY } else { Levels::default() };
            self.other_levels = self.other_levels.or(self.state.get().map_or(unknown, |state| state.isolation));
        }
        self.state.forget();
        self.one_shot_settings = true;
    }
}

fn is_on(value: &str) -> bool {
    !matches!(value, "0" | "OFF")
}

pub fn reads_alike_everywhere(text: &[u8]) -> bool {
    text.is_ascii() && memchr::memchr3(b'\\', b'"', b'[', text).is_none()
}

pub fn asks_for_found_rows(connection: &Connection) -> bool {
    connection.capabilities().has(Capabilities(1 << 1))
}
