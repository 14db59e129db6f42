//! Phase two against a real server. Branches are made by comparing whole tables, so capture plays no part.

mod blocked;
mod exact;
mod generated;
mod json;
mod keyless;
mod records;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use mysql_async::Conn;

use super::Worker;
use crate::backend::testing::*;
use crate::rpc::Agent;
use crate::schema::{Cell, Table};
use crate::types::{BranchId, BranchRef, RollbackOutcome, Visibility, Xid, quote};
use crate::undo::{self, Image, ImageColumn, Record, RowChange, TableChanges};

struct Bench {
    worker: Arc<Worker>,
    triggers_allowed: bool,
    fixture: Fixture,
}

impl Deref for Bench {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

fn key_of(table: &Table) -> Vec<usize> {
    table.row_key().iter().flat_map(|key| &key.parts).map(|part| part.column.unwrap()).collect()
}

impl Bench {
    async fn new(setup: &str) -> Self {
        Self::on(Server::shared(), setup).await
    }

    async fn on(server: Arc<Server>, setup: &str) -> Self {
        let fixture = Fixture::on(server, &format!("{PERMISSIVE}; {setup}")).await;
        Self {
            worker: Arc::new(Worker::new(fixture.database.clone(), Default::default())),
            triggers_allowed: false,
            fixture,
        }
    }

    /// Returns the rows by their key, or without one, by their stored cells and their number among equal rows.
    async fn images(&self, table: &Table) -> BTreeMap<Vec<Cell>, Image> {
        let reads: Vec<_> = table.columns.iter().map(|column| column.kind.read(&quote(&column.name))).collect();
        let select = format!("SELECT {} FROM {}", reads.join(","), table.name.quoted());
        let rows = self.database.side_read(Visibility::Uncommitted, &select).await.unwrap();
        let key = key_of(table);
        let mut copies: BTreeMap<Vec<Cell>, usize> = BTreeMap::new();
        let mut name = |row: &Image| -> Vec<Cell> {
            if !key.is_empty() {
                return key.iter().map(|&at| row[at].clone()).collect();
            }
            let stored = table.columns.iter().zip(row).filter(|(column, _)| !column.is_virtual);
            let value: Vec<_> = stored.map(|(_, cell)| cell.clone()).collect();
            let copy = copies.entry(value.clone()).and_modify(|copy| *copy += 1).or_default();
            value.into_iter().chain([Some(copy.to_string().into())]).collect()
        };
        rows.into_iter().map(|row| (name(&row), row)).collect()
    }

    /// Runs `sql`, which writes `tables`, and inserts its undo record. The local transaction is left open.
    async fn open_branch(&self, tables: &[&str], sql: &str) -> (Conn, BranchRef) {
        let mut before = Vec::new();
        for name in tables {
            let table = self.table(name).await;
            before.push((self.images(&table).await, table));
        }
        let mut conn = self.admin().await;
        conn.run(&format!("{PERMISSIVE}; BEGIN; {sql}")).await;
        let mut record = Record { unchecked_references: sql.contains("foreign_key_checks=0"), ..Record::default() };
        for (before, table) in before {
            let after = self.images(&table).await;
            let keys: BTreeSet<_> = before.keys().chain(after.keys()).collect();
            let rows =
                keys.iter().map(|&key| RowChange { before: before.get(key).cloned(), after: after.get(key).cloned() });
            let columns = table.columns.iter().map(|column| ImageColumn {
                name: column.name.clone(),
                kind: column.kind.clone(),
                generated: column.generated.is_some(),
            });
            record.tables.push(TableChanges {
                name: table.name.clone(),
                columns: columns.collect(),
                key: key_of(&table),
                triggers_allowed: self.triggers_allowed,
                rows: rows.filter(|row| row.before != row.after).collect(),
            });
        }
        let xid: Xid = format!("x{}", rand::random::<u64>()).parse().unwrap();
        let (record, inserts) = undo::encode(&xid, BranchId::random(), &record, 100_000, &self.main).unwrap();
        for insert in inserts {
            conn.run(&insert).await;
        }
        (conn, BranchRef { xid, record })
    }

    async fn branch(&self, tables: &[&str], sql: &str) -> BranchRef {
        let (mut conn, branch) = self.open_branch(tables, sql).await;
        conn.run("COMMIT").await;
        branch
    }

    async fn undo_rows(&self) -> String {
        self.value("SELECT COUNT(*) FROM undo_log").await
    }

    /// The outcome of an attempt that finds no record on this server.
    async fn no_record(&self) -> RollbackOutcome {
        RollbackOutcome::NoRecord { server: self.database.standing().await.unwrap().server.unwrap() }
    }

    async fn assert_undone(&self, branch: &BranchRef) {
        assert_eq!(self.worker.roll_back_branch(branch.clone(), Default::default()).await, RollbackOutcome::Done);
    }

    /// Asserts that `sql` changes something, and that undoing it brings back every byte.
    async fn assert_exact(&self, tables: &[&str], sql: &str) {
        let before = self.dump().await;
        let branch = self.branch(tables, sql).await;
        assert!(self.dump().await != before, "nothing changed: {sql}");
        assert_eq!(self.worker.roll_back_branch(branch, Default::default()).await, RollbackOutcome::Done, "{sql}");
        assert_eq!(self.dump().await, before, "{sql}");
        assert_eq!(self.undo_rows().await, "0");
    }

    /// Asserts that the branch is blocked and nothing changes, and gives the reason.
    async fn assert_blocked(&self, branch: &BranchRef, mentions: &[&str]) -> String {
        let before = (self.dump().await, self.undo_rows().await);
        let undone = self.worker.roll_back_branch(branch.clone(), Default::default()).await;
        let RollbackOutcome::Blocked { reason } = undone else { panic!("{undone:?} in place of {mentions:?}") };
        assert_mentions(&reason, mentions);
        assert_eq!((self.dump().await, self.undo_rows().await), before);
        reason
    }
}
