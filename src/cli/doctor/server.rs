//! The server's version and settings.

use super::report::{Check, Level, Report};
use crate::backend::{Error, Fields, Lease, check_binlog};
use crate::sql::Server;

/// MariaDB's default, which is below MySQL's.
const AMPLE_PACKET_BYTES: usize = 16 << 20;

/// Returns the kind and version of the server.
pub fn kind(lease: &Lease<'_>) -> Server {
    let (major, minor, patch) = lease.version();
    let version = [major, minor, patch].into_iter().fold(0, |number, part| number * 100 + u32::from(part));
    Server { mariadb: lease.is_mariadb(), version }
}

/// Checks the server's settings. A version that is too old was refused on connecting.
pub async fn check(lease: &mut Lease<'_>, report: &mut Report) -> Result<(), Error> {
    let settings = "SELECT @@read_only, @@innodb_read_only, @@innodb_flush_log_at_trx_commit, @@log_bin, \
        @@sync_binlog, @@innodb_doublewrite";
    let settings = lease.rows(settings).await?.pop().ok_or(Error::Unexpected)?;
    let is_on = |place| !matches!(&*settings.text(place), "0" | "OFF");

    let (major, minor, patch) = lease.version();
    let name = if lease.is_mariadb() { "MariaDB" } else { "MySQL" };
    report.ok(Check::Server, format!("{name} {major}.{minor}.{patch}"));
    if is_on(0) || is_on(1) {
        let message = "the server is read-only, so nothing can be rolled back on it";
        report.add(Check::Server, Level::Failure, message, "lead --backend to the primary");
    }
    match check_binlog(lease).await {
        Err(error @ Error::Setup(_)) => report.fail(Check::Server, &error),
        other => other?,
    }

    report.section(Check::Durability, "each commit is flushed to disk", |report| {
        let mut warn = |setting: &str, place, effect: &str| {
            let message = format!("{setting} is {}, so {effect}", settings.text(place));
            report.add(Check::Durability, Level::Warning, message, format!("set {setting} to 1"));
        };
        // MariaDB's 3 flushes once more than 1 does.
        if !matches!(&*settings.text(2), "1" | "3") {
            warn("innodb_flush_log_at_trx_commit", 2, "a crash can lose one branch of a committed global transaction");
        }
        if is_on(3) && settings.text(4) != "1" {
            warn("sync_binlog", 4, "a crash can lose branches from the binary log, and so from replicas");
        }
        if !is_on(5) {
            warn("innodb_doublewrite", 5, "a crash can damage a page, unless the storage writes pages whole");
        }
    });

    let packet = format!("max_allowed_packet is {} bytes", lease.max_packet_bytes());
    if lease.max_packet_bytes() < AMPLE_PACKET_BYTES {
        let message = format!("{packet}, so a write of many rows or long values may be refused");
        report.add(Check::PacketSize, Level::Warning, message, "raise max_allowed_packet to 16M or more");
    } else {
        report.ok(Check::PacketSize, packet);
    }
    Ok(())
}
