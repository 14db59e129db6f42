//! The row that says which database a schema is, and which coordinator guards it.

use super::pool::{server_id, server_query};
use super::{Database, Error, Fields, Lease};
use crate::types::{CoordinatorId, DatabaseId, LogPosition, Standing, quote, same_name};
use crate::undo::OURS;
use crate::wire::error_code;

/// The newest version in `undo-schema/`.
const SCHEMA_VERSION: u32 = 1;

/// A schema's row of `rowback_identity`.
pub struct Identity {
    pub database: DatabaseId,
    pub coordinator: Option<CoordinatorId>,
    /// The schema that the row was written in.
    schema: String,
}

impl Identity {
    /// Reads a schema's identity. It is `None` where `rowback init` has not run.
    pub async fn read(lease: &mut Lease<'_>, schema: &str) -> Result<Option<Self>, Error> {
        let table = format!("{}.rowback_identity", quote(schema));
        let sql = format!("SELECT schema_version, database_id, schema_name, coordinator_id FROM {table} WHERE id=1");
        let rows = match lease.rows(&sql).await {
            Err(error) if matches!(error.code(), Some(error_code::NO_SUCH_TABLE | error_code::BAD_DB_ERROR)) => {
                return Ok(None);
            }
            other => other?,
        };
        let Some(row) = rows.first() else { return Ok(None) };
        let damaged = || Error::Setup(format!("the row in {table} is damaged; restore it from a backup"));
        let version: u32 = row.parsed(0).ok_or_else(damaged)?;
        if version > SCHEMA_VERSION {
            return Err(Error::Setup(format!(
                "rowback's tables in '{schema}' are version {version}, and this rowback knows version \
                 {SCHEMA_VERSION}; upgrade rowback"
            )));
        }
        let coordinator = row.optional(3).map(|id| id.parse()).transpose().map_err(|_| damaged())?;
        Ok(Some(Self { database: row.parsed(1).ok_or_else(damaged)?, coordinator, schema: row.text(2) }))
    }

    /// Checks that the identity was written in `schema`. A copy of a schema must not share the original's global locks
    /// and branches.
    pub fn check_home(&self, schema: &str, lower_case_table_names: u8) -> Result<(), Error> {
        if self.schema == schema || (lower_case_table_names != 0 && same_name(&self.schema, schema)) {
            return Ok(());
        }
        Err(Error::Setup(format!(
            "the schema '{schema}' holds the identity of '{}', so it is a copy or was renamed; \
             run `rowback init --release` on it to give it its own",
            self.schema
        )))
    }
}

impl Database {
    /// Makes `coordinator` the one that guards this database, unless another already does.
    pub async fn claim(&self, coordinator: CoordinatorId) -> Result<(), Error> {
        let schema = self.schema();
        let id = self.id();
        let mut lease = self.writer().await?;
        let mut identity = Identity::read(&mut lease, schema).await?;
        if identity.as_ref().is_some_and(|identity| identity.coordinator.is_none()) {
            self.check_primary(&lease.rows(Self::PRIMARY_QUERY).await?)?;
            let unclaimed = format!("id=1 AND database_id='{id}' AND coordinator_id IS NULL");
            lease.run(&format!("UPDATE rowback_identity SET coordinator_id='{coordinator}' WHERE {unclaimed}")).await?;
            identity = Identity::read(&mut lease, schema).await?;
        }
        match identity.filter(|identity| identity.database == id).and_then(|identity| identity.coordinator) {
            Some(owner) if owner == coordinator => Ok(()),
            Some(owner) => Err(Error::Setup(format!(
                "the schema '{schema}' belongs to coordinator {owner}, not to {coordinator}; use that coordinator, \
                 or stop the schema's proxies and run `rowback init --release`"
            ))),
            None => Err(self.replaced()),
        }
    }

    /// Reads which server the address leads to, whether that takes writes, and the log position stored there.
    pub async fn standing(&self) -> Result<Standing, Error> {
        self.confirm_route().await;
        let mut lease = self.writer().await?;
        let server = server_query(lease.is_mariadb());
        let facts = "SELECT store_run, store_job FROM rowback_identity WHERE id=1";
        let [primary, server, facts] = lease.each(&format!("{};{server};{facts}", Self::PRIMARY_QUERY)).await?;
        let server = server_id(server.first().ok_or(Error::Unexpected)?);
        // `server_id` can be set while the server runs. The next connection then teaches the route its new identity.
        if server != *lease.server() {
            self.writers.renew();
        }
        let row = facts.first().ok_or_else(|| self.replaced())?;
        let position =
            row.parsed(0).zip(row.parsed(1)).map(|(run, job)| LogPosition { run, job }).ok_or(Error::Unexpected)?;
        Ok(Standing { server: self.check_primary(&primary).ok().map(|()| server.to_string()), position })
    }

    /// Stores the coordinator's log position in the database, unless a later one is there.
    pub async fn store_position(&self, LogPosition { run, job }: LogPosition) -> Result<(), Error> {
        let mut lease = self.position_writer.get().await?;
        // An account with SUPER could write on a replica.
        let earlier = format!(
            "database_id='{}' AND (store_run,store_job)<({run},{job}) AND @@read_only IN ('0','OFF')",
            self.id()
        );
        let update = format!("UPDATE rowback_identity SET store_run={run}, store_job={job} WHERE id=1 AND {earlier}");
        let [primary, _] = lease.each(&format!("{};{update}", Self::PRIMARY_QUERY)).await?;
        self.check_primary(&primary)
    }

    /// The query whose answer `check_primary` takes.
    pub const PRIMARY_QUERY: &str =
        "SELECT database_id, @@read_only, @@innodb_read_only FROM rowback_identity WHERE id=1";

    /// Checks that a connection has reached this database's writable server. A missing undo record proves nothing on a
    /// replica, or on another database that now has this address.
    pub fn check_primary(&self, answer: &super::Rows) -> Result<(), Error> {
        let row = answer.first().filter(|row| row.parsed(0) == Some(self.id())).ok_or_else(|| self.replaced())?;
        if [1, 2].iter().all(|&place| matches!(&*row.text(place), "0" | "OFF")) {
            return Ok(());
        }
        // After a failover, the same address may lead new connections to the new primary.
        self.writers.renew();
        self.position_writer.renew();
        let address = self.route.backend().address();
        Err(Error::Setup(format!("the database at {address} is read-only; --backend must lead to the primary")))
    }

    fn replaced(&self) -> Error {
        let schema = self.schema();
        Error::Setup(format!("the identity of '{schema}' has changed since this proxy started; restart the proxy"))
    }
}

/// Gives the lease's schema a new identity that no coordinator guards.
pub(super) async fn release(lease: &mut Lease<'_>, despite_records: bool) -> Result<(), Error> {
    // A locking read also waits for the branches that are committing.
    let [live] = lease.begin(&format!("SELECT COUNT(DISTINCT xid) FROM undo_log WHERE {OURS} FOR UPDATE")).await?;
    let live: u64 = live.first().and_then(|row| row.parsed(0)).ok_or(Error::Unexpected)?;
    if live > 0 && !despite_records {
        lease.roll_back().await;
        return Err(Error::Setup(format!(
            "undo_log holds records of {live} unfinished global transaction(s), which `rowback undo` shows; let the \
             present coordinator finish them, or add --force to leave them undecided"
        )));
    }
    let id = DatabaseId::random();
    let fresh = format!("database_id='{id}', schema_name=DATABASE(), coordinator_id=NULL, store_run=0, store_job=0");
    lease.run(&format!("UPDATE rowback_identity SET {fresh} WHERE id=1")).await?;
    lease.commit().await
}
