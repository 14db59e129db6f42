//! The data and the proxies of the last release, with this build. `scripts/build-released` builds that release.

mod flows;
mod proxies;
mod transactions;

use crate::support::*;

/// Rows whose images and lock names take many forms, with a unique key and a cascade.
const TABLES: &str = "
    CREATE TABLE item (
        id INT PRIMARY KEY, n INT, code VARCHAR(9) UNIQUE, price DECIMAL(12,4), ratio FLOAT, seen DATETIME(6),
        kind ENUM('a', 'b'), body BLOB, note TEXT CHARSET latin1);
    CREATE TABLE part (id INT PRIMARY KEY, item INT, FOREIGN KEY (item) REFERENCES item (id) ON DELETE CASCADE);
    CREATE TABLE label (
        name VARCHAR(9) COLLATE utf8mb4_general_ci, day DATE, amount DECIMAL(6,2), tag VARBINARY(4), n INT,
        PRIMARY KEY (name, day, amount, tag));
    INSERT INTO item VALUES
        (1, 100, 'one', 1.5, 16777215, '2024-02-29 01:02:03.456789', 'b', REPEAT(X'00FF27', 9000), 'é '),
        (2, 100, 'two', -0.0001, 1.2345678, '1000-01-01', 'a', '', NULL);
    INSERT INTO item (id, n) VALUES (3, 100), (4, 100), (5, 100), (6, 100);
    INSERT INTO part VALUES (1, 1), (2, 1), (3, 2);
    INSERT INTO label VALUES ('Ärger', '2024-01-01', 1.50, X'00FF', 0)";

/// Branches of one transaction, of every kind of write. They touch the items 1, 2 and 7, and no others.
const WRITES: [&str; 6] = [
    "UPDATE item SET n = n - 10, ratio = 0.1, body = NULL, note = 'x' WHERE id = 1",
    "DELETE FROM item WHERE id = 1",
    "INSERT INTO item (id, n, code) VALUES (1, 7, 'again'), (7, 7, 'one')",
    "INSERT INTO item (id, n) VALUES (2, 0) ON DUPLICATE KEY UPDATE n = n * 2, seen = '2025-01-01'",
    "UPDATE label SET name = 'moved', n = 1",
    "UPDATE item SET n = n + 1 WHERE id IN (1, 2)",
];

/// Makes a statement that would wait for a global lock fail with 1205 instead.
const NO_WAIT: &[&str] = &["--lock-wait-ms", "0"];

/// The stores that a release can leave behind.
#[derive(Clone, Copy)]
enum Store {
    /// The embedded one, with writes that are only in its log.
    EmbeddedAfterKill,
    EmbeddedAfterStop,
    Etcd,
}

impl Store {
    /// Returns the coordinator's flags for a new store of this kind.
    fn flags(self) -> Vec<String> {
        match self {
            Self::EmbeddedAfterKill | Self::EmbeddedAfterStop => vec!["--data-dir".into(), "data".into()],
            Self::Etcd => vec!["--etcd".into(), Etcd::shared().urls(), "--etcd-prefix".into(), Etcd::fresh_prefix()],
        }
    }

    /// Ends a released coordinator, starts this build on its store and port, and waits until that leads.
    async fn upgrade(self, coordinator: &Process) {
        if let Self::EmbeddedAfterStop = self {
            coordinator.signal("TERM");
            eventually("the release stops", async || coordinator.exit_status().is_some()).await;
        }
        coordinator.restart_as(Build::Current).await;
        leads(coordinator).await;
    }
}

async fn leads(coordinator: &Process) {
    let api = Api { url: format!("http://{}", coordinator.port.address()) };
    let ready = async || api.send("GET", "/readyz", "").await.is_ok_and(|response| response.json["status"] == "ready");
    eventually("the coordinator leads", ready).await;
}

#[tokio::test]
async fn the_released_binary_is_not_this_build() {
    // `rowback tables` came after the release.
    for (build, has_tables) in [(Build::Released, false), (Build::Current, true)] {
        let finished = finish(build.command().args(["tables", "--help"])).await;
        assert_eq!(finished.status.success(), has_tables, "{build:?}: {finished:?}");
    }
}
