//! Notices DDL without reading `information_schema`.
//!
//! The server counts each kind of statement. A counter rises when its statement starts, so after a rise the process
//! list is watched too, until no DDL runs any more. An account without `PROCESS` sees only its own sessions there, and
//! falls back on a maximum age that starts short after each rise.

use std::time::{Duration, Instant};

use super::grants::Grants;
use crate::backend::{Error, Fields, Lease, Pool, Rows};

const MAX_AGE: Duration = Duration::from_secs(60);
const MIN_BLIND_AGE: Duration = Duration::from_millis(50);
const MAX_BLIND_AGE: Duration = Duration::from_secs(10);
/// Censuses that take longer and find nothing are given a tenth of the time.
const QUICK_CENSUS: Duration = Duration::from_millis(10);
/// They may run this far ahead of their share, so that a few slow ones on a busy server delay no other.
const CENSUS_CREDIT: Duration = Duration::from_secs(20);

/// MySQL counts temporary tables in these too.
const TABLE_COUNTERS: &[&str] = &["Com_create_table", "Com_drop_table"];
const GRANT_COUNTERS: &[&str] = &[
    "Com_grant",
    "Com_grant_role",
    "Com_grant_roles",
    "Com_revoke",
    "Com_revoke_all",
    "Com_revoke_role",
    "Com_revoke_roles",
];
const OTHER_COUNTERS: &[&str] = &[
    "Com_alter_table",
    "Com_rename_table",
    "Com_create_index",
    "Com_drop_index",
    "Com_create_trigger",
    "Com_drop_trigger",
    "Com_create_view",
    "Com_drop_view",
    "Com_create_function",
    "Com_alter_function",
    "Com_drop_function",
    "Com_create_procedure",
    "Com_drop_procedure",
    "Com_create_db",
    "Com_drop_db",
];

/// The number of real tables, when the newest was made, whether another could still be made in that same second, and a
/// sum of their names: a session that has set its `timestamp` makes tables that look old.
const CENSUS: &str = "SELECT COUNT(*), MAX(create_time), MAX(create_time) >= NOW() - INTERVAL 1 SECOND, \
    SUM(CRC32(CONCAT(table_schema,'.',table_name,create_time))) \
    FROM information_schema.tables WHERE table_type='BASE TABLE' \
    AND table_schema NOT IN ('mysql','performance_schema','sys')";

/// What a check for DDL has found to be out of date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    None,
    Schema,
    /// The server or the account's privileges may be others now, so open sessions are out of date as well.
    Sessions,
}

/// Watches one server for DDL.
pub struct Watch {
    pool: Pool,
    counters_query: String,
    seen: Option<Seen>,
}

#[derive(Clone)]
struct Seen {
    /// A new connection may lead to a restarted server, or to another one.
    connection: Option<Instant>,
    tables: u64,
    grants: u64,
    others: u64,
    sees_all_sessions: bool,
    /// The session and stage of each DDL statement that was running.
    running: Vec<(String, String)>,
    census: Rows,
    /// When the slow censuses so far will have taken no more than their share of the time.
    census_paid_at: Instant,
    counters_rose: Instant,
    expires: Instant,
}

impl Watch {
    /// Makes a watch whose first check reports that everything may have changed.
    pub fn new(pool: Pool) -> Self {
        let names = [TABLE_COUNTERS, GRANT_COUNTERS, OTHER_COUNTERS].concat().join("','");
        let counters_query = format!("SHOW GLOBAL STATUS WHERE Variable_name IN ('{names}')");
        Self { pool, counters_query, seen: None }
    }

    /// Reports what may have changed since the last check. It remembers nothing until it returns, so a check that is
    /// cancelled loses no change.
    pub async fn check(&mut self) -> Result<Change, Error> {
        let (seen, change) = self.look().await?;
        self.seen = Some(seen);
        Ok(change)
    }

    async fn look(&self) -> Result<(Seen, Change), Error> {
        let mut lease = self.pool.get().await?;
        let counters = lease.rows(&self.counters_query).await?;
        let sum = |names: &[&str]| -> u64 {
            let named = counters.iter().filter(|row| names.contains(&&*row.text(0)));
            named.filter_map(|row| row.parsed::<u64>(1)).sum()
        };
        let tables = sum(TABLE_COUNTERS);
        let grants = sum(GRANT_COUNTERS);
        let others = sum(OTHER_COUNTERS);
        let now = Instant::now();

        let same_sessions = |seen: &&Seen| seen.connection == lease.opened() && seen.grants == grants;
        let Some(old) = self.seen.as_ref().filter(same_sessions) else {
            if self.seen.as_ref().is_some_and(|seen| seen.connection == lease.opened()) {
                drop(lease);
                self.pool.renew();
                lease = self.pool.get().await?;
            }
            let mut seen = Seen {
                connection: lease.opened(),
                tables,
                grants,
                others,
                sees_all_sessions: Grants::load(&mut lease).await?.global("PROCESS"),
                running: running_ddl(&mut lease).await?,
                census: Rows::new(),
                census_paid_at: now,
                counters_rose: now,
                expires: now,
            };
            seen.start_epoch(now);
            return Ok((seen, Change::Sessions));
        };

        let mut seen = Seen { others, ..old.clone() };
        let mut rose = others != old.others;
        let tables_due = tables != old.tables && (rose || now + CENSUS_CREDIT >= old.census_paid_at);
        if rose || tables_due || !old.running.is_empty() {
            seen.running = running_ddl(&mut lease).await?;
        }
        if tables_due {
            seen.tables = tables;
            rose |= lease.is_mariadb() || seen.take_census(&mut lease).await?;
        }
        if rose {
            seen.counters_rose = now;
        }
        if !rose && seen.running == old.running && now < old.expires {
            return Ok((seen, Change::None));
        }
        seen.start_epoch(now);
        Ok((seen, Change::Schema))
    }
}

impl Seen {
    fn start_epoch(&mut self, now: Instant) {
        let blind_age = (now - self.counters_rose).clamp(MIN_BLIND_AGE, MAX_BLIND_AGE);
        self.expires = now + if self.sees_all_sessions { MAX_AGE } else { blind_age };
    }

    /// Whether a table that is not temporary may have come or gone.
    async fn take_census(&mut self, lease: &mut Lease<'_>) -> Result<bool, Error> {
        let began = Instant::now();
        let census = lease.rows(CENSUS).await?;
        let changed = census != self.census || census.iter().any(|row| row.text(2) == "1");
        let took = began.elapsed();
        if !changed && took > QUICK_CENSUS {
            self.census_paid_at = self.census_paid_at.max(began) + took * 10;
        }
        self.census = census;
        Ok(changed)
    }
}

/// A statement's stage changes between its taking effect and its letting writers in, so the stage is part of the answer.
async fn running_ddl(lease: &mut Lease<'_>) -> Result<Vec<(String, String)>, Error> {
    let sessions = lease.rows("SHOW FULL PROCESSLIST").await?;
    let mut running: Vec<_> =
        sessions.iter().filter(|row| may_be_ddl(&row.text(7))).map(|row| (row.text(0), row.text(6))).collect();
    running.sort();
    Ok(running)
}

fn may_be_ddl(statement: &str) -> bool {
    let mut rest = statement.trim_start();
    loop {
        let end = match rest.as_bytes() {
            [b'/', b'*', b'!' | b'M', ..] => break,
            [b'/', b'*', ..] => "*/",
            [b'#', ..] | [b'-', b'-', ..] => "\n",
            _ => break,
        };
        rest = rest.split_once(end).map_or("", |(_, after)| after.trim_start());
    }
    let mut words = rest.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| word.len() > 1);
    let among = |word: &str, list: &[&str]| list.iter().any(|known| known.eq_ignore_ascii_case(word));
    let ddl = |word: &str| among(word, &["CREATE", "ALTER", "DROP", "RENAME", "GRANT", "REVOKE"]);
    match words.next() {
        Some(first) if ddl(first) => !words.take(3).any(|word| among(word, &["TEMPORARY"])),
        // These can stand for DDL, or in front of it.
        Some(first) if among(first, &["EXECUTE"]) => true,
        Some(first) if among(first, &["SET"]) => words.any(ddl),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::may_be_ddl;

    #[test]
    fn ddl_is_known_behind_comments_and_prefixes() {
        for ddl in [
            "alter table t add c int",
            "/* migration */ -- 7\n CREATE TRIGGER x",
            "/*!50003 CREATE*/ /*!50003 TRIGGER x */",
            "SET STATEMENT lock_wait_timeout=1 FOR DROP TABLE t",
            "EXECUTE s",
        ] {
            assert!(may_be_ddl(ddl), "{ddl}");
        }
        for other in ["", "SELECT 'DROP'", "/* ALTER */ UPDATE t SET a=1", "CREATE OR REPLACE TEMPORARY TABLE t", "/*"]
        {
            assert!(!may_be_ddl(other), "{other}");
        }
    }
}
