//! A bounded pool whose connections keep their session settings.
//!
//! mysql_async's own pool either resets each returned connection, which costs round trips, or does not notice a
//! transaction that was begun in a batch of statements. Here a connection returns only when it is known to be idle.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Value};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::{Error, Fields, Route, Rows, ServerId, dial};
use crate::types::{lock, quote};
use crate::wire::error_code;

const CONNECT_WAIT: Duration = Duration::from_secs(5);
/// For a free connection, and for the answer to one batch of statements.
const ANSWER_WAIT: Duration = Duration::from_secs(60);
/// Firewalls drop idle connections without a word, so older ones are not trusted.
const MAX_IDLE: Duration = Duration::from_secs(120);
/// Enough that round trips hardly count, and little enough to be answered well within `ANSWER_WAIT`.
const BATCH_BYTES: usize = 64 << 10;

/// Overrides every server default that could change what a statement reads or stores, and ends a transaction that
/// `init_connect` has left open.
const SESSION: &str = "SET NAMES utf8mb4, time_zone='+00:00', sql_mode='NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', \
    autocommit=1, completion_type=0, lock_wait_timeout=3, innodb_lock_wait_timeout=3, sql_safe_updates=0, \
    sql_select_limit=18446744073709551615, sql_big_selects=1, sql_auto_is_null=0, sql_quote_show_create=1, \
    unique_checks=1, wait_timeout=600, timestamp=DEFAULT, lc_messages='en_US', group_concat_max_len=65536, \
    sort_buffer_size=2097152; \
    COMMIT";
/// The second setting of each keeps a long list of keys a list of index lookups.
const MARIADB_SESSION: &str = "SET max_statement_time=0, in_predicate_conversion_threshold=0, query_cache_type=OFF, \
    idle_transaction_timeout=0, idle_readonly_transaction_timeout=0, idle_write_transaction_timeout=0";
const MYSQL_SESSION: &str = "SET max_execution_time=0, range_optimizer_max_mem_size=0 \
    /*!80030 , show_gipk_in_create_table_and_information_schema=ON */";

/// A bounded set of connections that are all set up alike.
pub struct Pool {
    route: Route,
    setup: &'static str,
    permits: Semaphore,
    idle: Mutex<Vec<(Connection, Instant)>>,
    /// Connections opened before this are not used again.
    renewed: Mutex<Instant>,
}

struct Connection {
    conn: Conn,
    server: ServerId,
    opened: Instant,
    mariadb: bool,
    max_packet_bytes: usize,
}

/// One connection, on loan from its pool. If it is dropped inside a statement or a transaction, it is closed, and the
/// server rolls back.
pub struct Lease<'a> {
    pool: &'a Pool,
    connection: Option<Connection>,
    server: ServerId,
    /// It lay idle and has not answered since, so the server may have closed it.
    unproven: bool,
    in_step: bool,
    in_transaction: bool,
    /// A longer answer is broken off.
    pub(super) max_answer_bytes: usize,
    _permit: SemaphorePermit<'a>,
}

impl Pool {
    /// Makes a pool of at most `size` connections, which it opens as they are needed. `setup` runs once on each.
    pub fn new(route: &Route, size: usize, setup: &'static str) -> Self {
        let permits = Semaphore::new(size);
        let renewed = Mutex::new(Instant::now());
        Self { route: route.clone(), setup, permits, idle: Mutex::default(), renewed }
    }

    /// Lends an idle connection, or opens one. It waits, for a bounded time, while all are in use.
    pub async fn get(&self) -> Result<Lease<'_>, Error> {
        let permit = timeout(ANSWER_WAIT, self.permits.acquire()).await.ok().and_then(Result::ok);
        let _permit = permit.ok_or(Error::Timeout { seconds: ANSWER_WAIT.as_secs() })?;
        let idle = {
            let renewed = *lock(&self.renewed);
            let server = self.route.leads_to();
            let mut idle = lock(&self.idle);
            idle.retain(|(connection, since)| {
                connection.opened >= renewed
                    && since.elapsed() < MAX_IDLE
                    && server.as_ref() == Some(&connection.server)
            });
            idle.pop()
        };
        let unproven = idle.is_some();
        let connection = match idle {
            Some((connection, _)) => connection,
            None => self.connect().await?,
        };
        let server = connection.server.clone();
        Ok(Lease {
            max_answer_bytes: usize::MAX,
            pool: self,
            connection: Some(connection),
            server,
            unproven,
            in_step: true,
            in_transaction: false,
            _permit,
        })
    }

    /// Retires today's connections: a session keeps the privileges, and the server, that it started with.
    pub fn renew(&self) {
        *lock(&self.renewed) = Instant::now();
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let opened = Instant::now();
        let connecting = async {
            let mut conn = dial::dial(self.route.backend()).await?;
            let facts = first_row(&mut conn, &format!("{SESSION}; SELECT VERSION(), @@max_allowed_packet")).await?;
            let version = facts.text(0);
            let max_packet_bytes = facts.parsed(1).ok_or(Error::Unexpected)?;
            let mariadb = version.contains("MariaDB");
            if conn.server_version() < if mariadb { (10, 6, 0) } else { (8, 0, 13) } {
                let needed = "rowback needs MySQL 8.0.13, MariaDB 10.6 or later";
                return Err(Error::Setup(format!("the database is version {version}; {needed}")));
            }
            let own = if mariadb { MARIADB_SESSION } else { MYSQL_SESSION };
            // `init_connect` may have chosen another schema.
            let schema = quote(self.route.backend().schema());
            let setup = format!("USE {schema}; {own}; {}; {}", self.setup, server_query(mariadb));
            let server = server_id(&first_row(&mut conn, &setup).await?);
            self.route.note_arrival(&server)?;
            Ok(Connection { conn, server, opened, mariadb, max_packet_bytes })
        };
        timeout(CONNECT_WAIT, connecting).await.unwrap_or_else(|_| {
            let reason = format!("no answer within {} s", CONNECT_WAIT.as_secs());
            Err(Error::Unreachable { address: self.route.backend().address(), reason })
        })
    }
}

/// Returns the query whose one row [`server_id`] reads.
pub(super) fn server_query(mariadb: bool) -> String {
    format!("SELECT {}", ServerId::variables(mariadb).join(","))
}

/// Reads a server's identity from the answer to [`server_query`].
pub(super) fn server_id(row: &[Option<Bytes>]) -> ServerId {
    ServerId::new([&row.text(0), &row.text(1), &row.text(2), &row.text(3)])
}

/// Runs statements, and gives the first row that any of them returns.
async fn first_row(conn: &mut Conn, sql: &str) -> Result<Vec<Option<Bytes>>, Error> {
    query(conn, sql, usize::MAX).await?.into_iter().flatten().next().ok_or(Error::Unexpected)
}

async fn query(conn: &mut Conn, sql: &str, mut room: usize) -> Result<Vec<Rows>, Error> {
    let cell = |value| match value {
        Value::Bytes(bytes) => Some(Bytes::from(bytes)),
        _ => None,
    };
    let mut result = conn.query_iter(sql).await?;
    let mut sets = Vec::new();
    while result.columns().is_some() {
        let mut rows = Vec::new();
        while let Some(row) = result.next().await? {
            let row: Vec<_> = row.unwrap().into_iter().map(cell).collect();
            room = room.checked_sub(row.iter().flatten().map(Bytes::len).sum()).ok_or(Error::TooLarge)?;
            rows.push(row);
        }
        sets.push(rows);
    }
    // The error of a later statement is held back until the next read.
    result.drop_result().await?;
    Ok(sets)
}

impl Lease<'_> {
    /// Runs statements that are separated by `;`, up to the first error, and gives the rows of each.
    /// A lease's first call must be safe to repeat.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<Rows>, Error> {
        let unproven = std::mem::take(&mut self.unproven);
        let outcome = self.run_once(sql).await;
        if unproven && !self.in_step && !matches!(outcome, Err(Error::Timeout { .. } | Error::TooLarge)) {
            self.pool.renew();
            let connection = self.pool.connect().await?;
            self.server = connection.server.clone();
            self.connection = Some(connection);
            self.in_step = true;
            return self.run_once(sql).await;
        }
        outcome
    }

    async fn run_once(&mut self, sql: &str) -> Result<Vec<Rows>, Error> {
        /// The server is shutting down, or has killed or timed out the connection.
        const ENDS_CONNECTION: [u16; 4] = [
            error_code::SERVER_SHUTDOWN,
            error_code::NET_PACKET_TOO_LARGE,
            error_code::CONNECTION_KILLED,
            error_code::CLIENT_INTERACTION_TIMEOUT,
        ];
        let usable = std::mem::take(&mut self.in_step);
        let connection = self.connection.as_mut().filter(|_| usable);
        let connection = connection.ok_or_else(|| Error::Lost { reason: "an earlier statement broke off".into() })?;
        let outcome = timeout(ANSWER_WAIT, query(&mut connection.conn, sql, self.max_answer_bytes)).await;
        let outcome = outcome.unwrap_or(Err(Error::Timeout { seconds: ANSWER_WAIT.as_secs() }));
        self.in_step =
            outcome.as_ref().err().is_none_or(|error| error.code().is_some_and(|c| !ENDS_CONNECTION.contains(&c)));
        // After a failover, the same address may lead new connections to the new primary.
        if outcome.as_ref().is_err_and(Error::is_read_only) {
            self.pool.renew();
        }
        outcome
    }

    /// Runs single statements in as few round trips as fit, and gives the rows of each.
    pub async fn run_all(&mut self, statements: Vec<&str>) -> Result<Vec<Rows>, Error> {
        let most_bytes = BATCH_BYTES.min(self.max_packet_bytes() / 2);
        let mut answers = Vec::with_capacity(statements.len());
        let mut rest = &statements[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fitting = rest.iter().take_while(|statement| {
                bytes += statement.len() + 1;
                bytes <= most_bytes
            });
            let batch;
            (batch, rest) = rest.split_at(fitting.count().max(1));
            answers.extend(self.run(&batch.join(";")).await?);
        }
        if answers.len() == statements.len() { Ok(answers) } else { Err(Error::Unexpected) }
    }

    /// Runs exactly `N` statements.
    pub async fn each<const N: usize>(&mut self, sql: &str) -> Result<[Rows; N], Error> {
        self.run(sql).await?.try_into().map_err(|_| Error::Unexpected)
    }

    /// Runs exactly one statement.
    pub async fn rows(&mut self, sql: &str) -> Result<Rows, Error> {
        self.each(sql).await.map(|[rows]| rows)
    }

    /// Starts a transaction and runs `N` statements in it, in one round trip.
    pub async fn begin<const N: usize>(&mut self, sql: &str) -> Result<[Rows; N], Error> {
        self.in_transaction = true;
        let sets = self.run(&format!("START TRANSACTION;{sql}")).await?;
        sets.into_iter().skip(1).collect::<Vec<_>>().try_into().map_err(|_| Error::Unexpected)
    }

    /// Commits the transaction that `begin` started.
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.run("COMMIT").await?;
        self.in_transaction = false;
        Ok(())
    }

    /// Ends the transaction, if one is open. If that fails the connection is closed, which ends it too.
    pub async fn roll_back(&mut self) {
        if self.in_transaction {
            self.in_transaction = self.run("ROLLBACK").await.is_err();
        }
    }

    /// Closes the connection, whose state is not known.
    pub fn discard(mut self) {
        self.in_step = false;
    }

    /// Returns the server that the connection is on. A lease's first call may move it to another, as that replaces a
    /// dead connection.
    pub fn server(&self) -> &ServerId {
        &self.server
    }

    /// Returns the session's default schema.
    pub fn schema(&self) -> &str {
        self.pool.route.backend().schema()
    }

    /// Returns whether the server is MariaDB rather than MySQL.
    pub fn is_mariadb(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.mariadb)
    }

    /// Returns the server's major, minor and patch version.
    pub fn version(&self) -> (u16, u16, u16) {
        self.connection.as_ref().map_or((0, 0, 0), |connection| connection.conn.server_version())
    }

    /// Returns the server's `max_allowed_packet` for this connection.
    pub fn max_packet_bytes(&self) -> usize {
        self.connection.as_ref().map_or(0, |connection| connection.max_packet_bytes)
    }

    /// Returns when the connection was opened, which tells it from any other.
    pub fn opened(&self) -> Option<Instant> {
        self.connection.as_ref().map(|connection| connection.opened)
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take().filter(|_| self.in_step && !self.in_transaction) {
            lock(&self.pool.idle).push((connection, Instant::now()));
        }
    }
}
