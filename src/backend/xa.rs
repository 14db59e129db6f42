//! The names of rowback's XA transactions, and what the proxy's own connections do with them.

use super::{Database, Error, Fields, Instance, Lease};
use crate::types::{BranchId, Xid};
use crate::wire::error_code;

/// "rbk1". A transaction of another format is other software's.
const FORMAT_ID: u32 = 0x7262_6b31;

impl Database {
    /// Returns a branch's name as XA statements take it. A server has one set of names, and a schema's outlasts
    /// `rowback init --release`.
    pub fn xa_name(&self, xid: &Xid, branch: BranchId) -> String {
        format!("'{xid}','{}{branch}',{FORMAT_ID}", self.xa_prefix())
    }

    fn xa_prefix(&self) -> String {
        format!("{}.", &blake3::hash(self.schema().as_bytes()).to_hex()[..24])
    }

    /// Refuses a server on which a prepared branch could be lost, or could not be finished by another connection.
    pub async fn check_xa(&self) -> Result<(), Error> {
        let mut lease = self.writer().await?;
        let is_on = async |lease: &mut Lease<'_>, name: &str| {
            let rows = lease.rows(&format!("SHOW GLOBAL VARIABLES LIKE '{name}'")).await?;
            Ok::<_, Error>(rows.iter().any(|row| row.text(1) == "ON"))
        };
        let (major, minor, patch) = lease.version();
        let fault = if is_on(&mut lease, "wsrep_on").await? {
            "Galera does not replicate XA transactions".into()
        } else if lease.is_mariadb() {
            return Ok(());
        } else if lease.version() < (8, 0, 30) {
            format!(
                "MySQL {major}.{minor}.{patch} is older than 8.0.30, so a crash can part a prepared branch from the \
                 binary log, and before 8.0.29 a connection cannot let go of one"
            )
        } else if !is_on(&mut lease, "xa_detach_on_prepare").await? {
            "xa_detach_on_prepare is off".into()
        } else {
            match lease.rows("XA RECOVER").await {
                Err(error) if error.code().is_some() => "the proxy's account lacks XA_RECOVER_ADMIN".into(),
                other => return other.map(drop),
            }
        };
        Err(Error::Setup(format!("XA is not safe on this server: {fault}; mend that, or use --mode at")))
    }

    /// Lists this schema's prepared branches. A replica lists its primary's, so there the answer is none.
    pub async fn prepared_branches(&self) -> Result<Vec<(Xid, BranchId)>, Error> {
        let mut lease = self.writer().await?;
        let rows = match lease.rows("XA RECOVER").await {
            // Without XA_RECOVER_ADMIN on MySQL, which only a proxy in mode `at` may lack.
            Err(error)
                if matches!(error.code(), Some(error_code::SPECIFIC_ACCESS_DENIED_ERROR | error_code::XAER_RMERR)) =>
            {
                Vec::new()
            }
            other => other?,
        };
        let prefix = self.xa_prefix();
        let ours = rows.iter().filter(|row| row.parsed(0) == Some(FORMAT_ID)).filter_map(|row| {
            let name = row.text(3);
            let (xid, qualifier) = name.split_at_checked(row.parsed(1)?)?;
            Some((xid.parse().ok()?, BranchId(qualifier.strip_prefix(&prefix)?.parse().ok()?)))
        });
        let ours: Vec<_> = ours.collect();
        let is_primary = ours.is_empty() || self.check_primary(&lease.rows(Self::PRIMARY_QUERY).await?).is_ok();
        Ok(if is_primary { ours } else { Vec::new() })
    }

    /// Commits or rolls back a registered branch. False if its connection has yet to prepare it or give it up.
    pub async fn finish_xa(&self, xid: &Xid, branch: BranchId, commit: bool) -> Result<bool, Error> {
        let mut lease = self.writer().await?;
        let name = self.xa_name(xid, branch);
        self.check_primary(&lease.rows(Self::PRIMARY_QUERY).await?)?;
        match lease.run(&format!("XA {} {name}", if commit { "COMMIT" } else { "ROLLBACK" })).await {
            Ok(_) => return Ok(true),
            // MariaDB's answer for a branch that changed nothing.
            Err(error) if error.code() == Some(error_code::XA_RBROLLBACK) => return Ok(true),
            Err(error) if error.code() == Some(error_code::XAER_NOTA) => {}
            Err(error) => return Err(error),
        }
        // It had its name before it registered. So if the name is free, it is finished or can never be prepared.
        match lease.run(&format!("XA START {name};XA END {name};XA ROLLBACK {name}")).await {
            Ok(_) => Ok(true),
            Err(error) if error.code() == Some(error_code::XAER_DUPID) => Ok(false),
            Err(error) => {
                lease.discard();
                Err(error)
            }
        }
    }
}

impl Instance {
    /// Returns whether a connection waits for a row lock. MariaDB also tells if a prepared transaction has it.
    pub async fn waits_for_prepared(&self, connection_id: u32) -> Result<bool, Error> {
        let mut lease = self.committed.get().await?;
        let join = match lease.is_mariadb() {
            true => {
                "JOIN information_schema.innodb_lock_waits w ON w.requesting_trx_id=t.trx_id \
                 JOIN information_schema.innodb_trx b ON b.trx_id=w.blocking_trx_id AND b.trx_mysql_thread_id=0"
            }
            false => "",
        };
        let filter = format!("t.trx_mysql_thread_id={connection_id} AND t.trx_state='LOCK WAIT'");
        Ok(!lease
            .rows(&format!("SELECT 1 FROM information_schema.innodb_trx t {join} WHERE {filter}"))
            .await?
            .is_empty())
    }

    /// Interrupts the statement that a connection is running.
    pub async fn kill_query(&self, connection_id: u32) -> Result<(), Error> {
        self.committed.get().await?.run(&format!("KILL QUERY {connection_id}")).await.map(drop)
    }
}
