//! Table metadata and a session for tests that need no server.

use std::sync::Arc;

use super::{Input, Limits, Row, SessionVariables, TablePolicy, TableRules, Tables};
use crate::schema::{Action, Column, ForeignKey, Key, KeyPart, Kind, Storage, Table, Triggers};
use crate::sql::{Charset, Dialect, Server, Statement, parse};
use crate::types::{DatabaseId, TableName};

const DATABASE: Option<DatabaseId> = Some(DatabaseId([7; 16]));

/// A session in the schema `shop` on MariaDB, under an xid and at `REPEATABLE READ`.
pub struct Session {
    pub tables: Vec<Table>,
    pub variables: SessionVariables,
    pub policy: Option<TablePolicy>,
    pub limits: Limits,
    pub cautious: bool,
}

impl Default for Session {
    fn default() -> Self {
        let variables = SessionVariables {
            schema: Some("shop".into()),
            zero_generates: true,
            null_finds_last_id: false,
            simultaneous_assignment: false,
            may_repeat_reads: true,
            locks_gaps: true,
            in_utc: true,
            folds_table_names: false,
        };
        let policy = TablePolicy {
            rules: TableRules::default(),
            captures_with_triggers: true,
            prepares_captured_writes: false,
            will_prepare: false,
            undo_off: Arc::default(),
        };
        let limits = Limits { rows: 100, bytes: 1 << 20, nesting: 16 };
        Self { tables: shop(), variables, policy: Some(policy), limits, cautious: false }
    }
}

impl Session {
    /// Returns a table's metadata, to alter it.
    pub fn table(&mut self, name: &str) -> &mut Table {
        self.tables.iter_mut().find(|table| table.name.table == name).unwrap()
    }

    /// Looks a table up.
    pub fn find(&self, name: &TableName) -> Option<Arc<Table>> {
        self.tables.iter().find(|table| table.name == *name).cloned().map(Arc::new)
    }

    /// Parses a statement, and calls `test` with all that its plan is made from.
    pub fn with<T>(&self, sql: &str, test: impl FnOnce(&Input, &Tables) -> T) -> T {
        let dialect = Dialect::new(Server { mariadb: true, version: 101_100 }, "", Charset::UTF8);
        let (statement, _) = Statement::first(sql.as_bytes(), dialect);
        let parsed = parse(&statement, self.limits.nesting).unwrap();
        let input = Input {
            statement: &statement,
            parsed: &parsed,
            variables: &self.variables,
            limits: self.limits,
            policy: self.policy.as_ref(),
            cautious: self.cautious,
            calls_stateful_function: false,
        };
        let mut tables = Tables::default();
        for name in input.table_names() {
            if let Some(table) = self.find(&name) {
                tables.add(name, table);
            }
        }
        test(&input, &tables)
    }
}

/// Makes a row of these cells.
pub fn row(cells: &[&str]) -> Row {
    cells.iter().map(|cell| Some(cell.to_string().into())).collect()
}

/// Makes the tables of the schema `shop`. The first column of each is its primary key, unless a comment says otherwise.
fn shop() -> Vec<Table> {
    let owner = ForeignKey {
        child: name("card"),
        child_columns: vec!["account".into()],
        parent: name("account"),
        parent_columns: vec!["id".into()],
        parent_database: DATABASE,
        on_delete: Action::Cascade,
        on_update: Action::Restrict,
    };
    let id = Column { auto_increment: true, ..integer("id") };
    let account = table("account", vec![id, text("mail"), integer("cents")], &[&[0], &[1]]);
    let card = table("card", vec![integer("id"), integer("account")], &[&[0]]);
    let token = Column { default: Some("uuid()".into()), ..text("token") };
    vec![
        // `mail` is unique too.
        Table { children: vec![owner.clone()], ..account },
        Table { parents: vec![owner], ..card },
        table("stock", vec![integer("id"), integer("count")], &[&[0]]),
        // The primary key is (`cart`, `item`).
        table("line", vec![integer("cart"), integer("item"), integer("count")], &[&[0, 1]]),
        table("visit", vec![token, integer("hits")], &[&[0]]),
        // These have no key. Undo is off for the first, as it is Hibernate's.
        table("ids", vec![integer("next_val")], &[]),
        table("log", vec![text("message")], &[]),
        Table { storage: Storage::View, ..table("rich", vec![integer("id")], &[]) },
    ]
}

fn name(table: &str) -> TableName {
    TableName { schema: "shop".into(), table: table.into() }
}

/// Makes an InnoDB table with unique keys on these columns.
fn table(table: &str, columns: Vec<Column>, keys: &[&[usize]]) -> Table {
    let key = |(number, parts): (usize, &&[usize])| Key {
        index: Some(if number == 0 { "PRIMARY".into() } else { format!("unique{number}") }),
        parts: parts.iter().map(|&column| KeyPart { column: Some(column), expression: None, prefix: None }).collect(),
    };
    Table {
        name: name(table),
        database: DATABASE,
        storage: Storage::InnoDb,
        columns,
        unique_keys: keys.iter().enumerate().map(key).collect(),
        parents: Vec::new(),
        children: Vec::new(),
        triggers: Triggers::default(),
        follows_time_zone: false,
        beyond_xa: None,
    }
}

fn integer(name: &str) -> Column {
    Column {
        name: name.into(),
        kind: Kind::Integer { bits: 32, unsigned: false },
        nullable: false,
        auto_increment: false,
        invisible: false,
        auto_updated: false,
        generated: None,
        is_virtual: false,
        default: None,
    }
}

fn text(name: &str) -> Column {
    let collation = "utf8mb4_nopad_bin".into();
    let kind = Kind::Text { charset: "utf8mb4".into(), collation, length: 40, fixed: false, pads: false };
    Column { kind, ..integer(name) }
}
