//! Reads a table's metadata from the server.
//!
//! Every query for one table names it by constants, which spares MariaDB from opening any other. None takes a
//! metadata lock that would queue behind a waiting `ALTER TABLE`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::column;
use super::grants::Grants;
use crate::backend::{Error, Fields, Identity, Lease, Rows, string};
use crate::schema::{Action, Cell, ForeignKey, Key, KeyPart, Storage, Table, Triggers};
use crate::types::{TableName, quote};
use crate::wire::error_code;

/// What is loaded once for the whole server.
pub struct Overview {
    grants: Grants,
    /// The tables that refer to each table, by its folded name.
    children: HashMap<TableName, BTreeSet<TableName>>,
}

/// Reads table metadata over one connection.
pub struct Loader<'a> {
    lease: Lease<'a>,
    lower_case_table_names: u8,
    identities: HashMap<String, Option<Identity>>,
}

impl<'a> Loader<'a> {
    /// Makes a loader that reads over `lease`.
    pub fn new(lease: Lease<'a>, lower_case_table_names: u8) -> Self {
        Self { lease, lower_case_table_names, identities: HashMap::new() }
    }

    /// Reads the account's privileges, and which tables refer to which.
    pub async fn overview(&mut self) -> Result<Overview, Error> {
        let grants = Grants::load(&mut self.lease).await?;
        let rows = match self.lease.rows(&dictionary_query(self.lease.is_mariadb())).await {
            Ok(rows) if grants.global("PROCESS") => rows,
            Err(error) if error.code() != Some(error_code::SPECIFIC_ACCESS_DENIED_ERROR) => return Err(error),
            _ => self.lease.rows(VISIBLE_REFERENCES).await?,
        };
        let mut children: HashMap<_, BTreeSet<_>> = HashMap::new();
        for row in &rows {
            let parent = name_at(row, 2).folded(self.lower_case_table_names);
            children.entry(parent).or_default().insert(name_at(row, 0));
        }
        Ok(Overview { grants, children })
    }

    /// Reads one table's metadata. It is `None` if the account sees no such table.
    pub async fn table(&mut self, name: &TableName, overview: &Overview) -> Result<Option<Table>, Error> {
        let possible = |name: &str| (1..=64).contains(&name.chars().count()) && name.chars().all(|c| c <= '\u{ffff}');
        if !possible(&name.schema) || !possible(&name.table) {
            return Ok(None);
        }
        let mariadb = self.lease.is_mariadb();
        let folded = name.folded(self.lower_case_table_names);
        let name = if self.lower_case_table_names == 1 { &folded } else { name };
        let this = is(name, "table_schema", "table_name");
        let unusable = if mariadb { "index_type='HASH' OR ignored='YES', NULL" } else { "is_visible='NO', expression" };
        let expression = if mariadb { "NULL" } else { "expression" };
        let checks = match mariadb {
            true => {
                let this = is(name, "constraint_schema", "table_name");
                format!("SELECT check_clause FROM information_schema.check_constraints WHERE {this}")
            }
            false => "DO 0".into(),
        };
        let [tables, columns, keys, indexed, triggers, checks] = self
            .lease
            .each(&format!(
                "SELECT table_schema, table_name, table_type, engine FROM information_schema.tables WHERE {this};\
                 SELECT {} FROM information_schema.columns WHERE {this} ORDER BY ordinal_position;\
                 SELECT index_name, column_name, sub_part, {unusable} FROM information_schema.statistics \
                   WHERE {this} AND non_unique=0 ORDER BY index_name, seq_in_index;\
                 SELECT column_name, {expression} FROM information_schema.statistics WHERE {this};\
                 SELECT event_manipulation FROM information_schema.triggers WHERE {};\
                 {checks}",
                column::FIELDS,
                is(name, "event_object_schema", "event_object_table"),
            ))
            .await?;
        let found = tables.iter().find(|row| name_at(row, 0).folded(self.lower_case_table_names) == folded);
        let Some(found) = found else { return Ok(None) };

        let name = name_at(found, 0);
        let may = |privilege: &str| overview.grants.on(&name, privilege);
        let fires = |event: &str| triggers.iter().any(|row| row.text(0) == event);
        // MariaDB 10.11 shows a table's triggers to any account that may write to it.
        let shown = may("TRIGGER") || (mariadb && self.lease.version() >= (10, 11, 0) && may("UPDATE"));
        let mut table = Table {
            database: self.identity(&name.schema).await?.map(|identity| identity.database),
            storage: storage(&found.text(2), &found.text(3)),
            columns: Vec::new(),
            unique_keys: Vec::new(),
            parents: Vec::new(),
            children: Vec::new(),
            triggers: Triggers {
                insert: fires("INSERT"),
                update: fires("UPDATE"),
                delete: fires("DELETE"),
                hidden: !shown,
            },
            name: name.clone(),
            follows_time_zone: false,
            beyond_xa: found
                .optional(3)
                .filter(|engine| engine != "InnoDB")
                .map(|engine| format!("uses the {engine} engine"))
                .or_else(|| (found.text(2) == "SEQUENCE").then(|| "is a sequence".into())),
        };
        if let Some(lacking) = overview.grants.lacking_to_restore(&name).first() {
            table.rule_out(denied(format!("cannot be restored by the proxy's account, which lacks {lacking} on it")));
        }
        for row in &columns {
            match column::parse(row, mariadb) {
                Ok(column) => table.columns.push(column),
                Err(reason) => table.rule_out(Storage::Other(reason)),
            }
        }
        for column in &mut table.columns {
            let valid = format!("json_valid({})", quote(&column.name));
            if checks.iter().any(|check| check.text(0) == valid) {
                column.kind.require_json();
            }
        }
        if table.column("FTS_DOC_ID").is_some() {
            let reason = "has an FTS_DOC_ID column, whose old values InnoDB does not take back";
            table.rule_out(Storage::Other(reason.into()));
        }
        table.follows_time_zone = follows_time_zone(&table, &indexed);
        table.unique_keys = unique_keys(&table, &keys);
        self.add_references(&mut table, overview).await?;
        if self.has_another_coordinator(&name.schema).await? {
            let reason = "is in a schema that another coordinator guards";
            table.rule_out(Storage::Other(reason.into()));
            table.beyond_xa = Some(reason.into());
        }
        Ok(Some(table))
    }

    async fn add_references(&mut self, table: &mut Table, overview: &Overview) -> Result<(), Error> {
        let case = self.lower_case_table_names;
        let folded = table.name.folded(case);
        match self.foreign_keys(&table.name).await? {
            Some(keys) => table.parents = keys,
            None => table.rule_out(unreadable_keys("has foreign keys", &table.name)),
        }
        for child in overview.children.get(&folded).into_iter().flatten() {
            match self.foreign_keys(child).await?.filter(|_| overview.grants.on(child, "SELECT")) {
                None if overview.grants.lacking_to_restore(child).is_empty() => {
                    table.rule_out(unreadable_keys(&format!("is referred to by {child}, with foreign keys"), child));
                }
                Some(keys) => table.children.extend(keys.into_iter().filter(|key| key.parent.folded(case) == folded)),
                None => table.rule_out(denied(format!(
                    "is referred to by {child}, on which the proxy's account lacks SELECT, INSERT, UPDATE or DELETE"
                ))),
            }
        }
        if let Some(key) = table.parents.iter().find(|key| !overview.grants.on(&key.parent, "SELECT")) {
            table.rule_out(denied(format!("refers to {}, on which the proxy's account lacks SELECT", key.parent)));
        }
        Ok(())
    }

    /// `None` if the account sees a key but not its actions, as on MariaDB with only `SELECT` on the whole schema.
    async fn foreign_keys(&mut self, child: &TableName) -> Result<Option<Vec<ForeignKey>>, Error> {
        let [columns, rules] = self
            .lease
            .each(&format!(
                "SELECT constraint_name, referenced_table_schema, referenced_table_name, column_name, \
                   referenced_column_name FROM information_schema.key_column_usage \
                   WHERE {} AND referenced_table_name IS NOT NULL ORDER BY constraint_name, ordinal_position;\
                 SELECT constraint_name, delete_rule, update_rule FROM information_schema.referential_constraints \
                   WHERE {}",
                is(child, "table_schema", "table_name"),
                is(child, "constraint_schema", "table_name"),
            ))
            .await?;
        let mut keys = Vec::new();
        for (constraint, parts) in grouped(&columns) {
            let Some(rule) = rules.iter().find(|rule| rule.text(0) == constraint) else { return Ok(None) };
            let parent = name_at(parts[0], 1);
            keys.push(ForeignKey {
                child: child.clone(),
                child_columns: parts.iter().map(|part| part.text(3)).collect(),
                parent_columns: parts.iter().map(|part| part.text(4)).collect(),
                parent_database: self.identity(&parent.schema).await?.map(|identity| identity.database),
                parent,
                on_delete: action(&rule.text(1)),
                on_update: action(&rule.text(2)),
            });
        }
        Ok(Some(keys))
    }

    /// `None` too for a copy's identity, and for one that the account may not read.
    async fn identity(&mut self, schema: &str) -> Result<Option<&Identity>, Error> {
        if !self.identities.contains_key(schema) {
            let identity = match Identity::read(&mut self.lease, schema).await {
                Err(error) if error.is_denied() => None,
                other => other?.filter(|identity| identity.check_home(schema, self.lower_case_table_names).is_ok()),
            };
            self.identities.insert(schema.into(), identity);
        }
        Ok(self.identities[schema].as_ref())
    }

    /// Two coordinators would each grant the same global lock.
    async fn has_another_coordinator(&mut self, schema: &str) -> Result<bool, Error> {
        let own = self.lease.schema().to_owned();
        let ours = self.identity(&own).await?.and_then(|identity| identity.coordinator);
        let theirs = self.identity(schema).await?.and_then(|identity| identity.coordinator);
        Ok(ours.zip(theirs).is_some_and(|(ours, theirs)| ours != theirs))
    }
}

impl Table {
    /// Marks it as a table whose writes cannot be undone. The first reason stays.
    fn rule_out(&mut self, reason: Storage) {
        if self.storage == Storage::InnoDb {
            self.storage = reason;
        }
    }
}

fn denied(reason: String) -> Storage {
    Storage::Denied { reason, references_on: None }
}

/// The foreign keys of `child` cannot be read. `keys` is the start of the reason, which names them.
fn unreadable_keys(keys: &str, child: &TableName) -> Storage {
    let reason = format!("{keys} that the proxy's account cannot read without REFERENCES on {}.*", child.schema);
    Storage::Denied { reason, references_on: Some(child.schema.clone()) }
}

/// On MariaDB this opens every table that the account can see.
const VISIBLE_REFERENCES: &str = "SELECT table_schema, table_name, referenced_table_schema, referenced_table_name \
    FROM information_schema.key_column_usage WHERE referenced_table_name IS NOT NULL";

/// InnoDB's own list of foreign keys needs `PROCESS`. It opens no table, and shows those that the account cannot see.
fn dictionary_query(mariadb: bool) -> String {
    let part = |column: &str, end: i8| {
        let part = format!("SUBSTRING_INDEX({column},'/',{end})");
        if mariadb { format!("CONVERT(CONVERT(CAST({part} AS BINARY) USING filename) USING utf8mb4)") } else { part }
    };
    let names = [part("for_name", 1), part("for_name", -1), part("ref_name", 1), part("ref_name", -1)].join(",");
    let view = if mariadb { "innodb_sys_foreign" } else { "innodb_foreign" };
    // A running ALTER TABLE keeps a copy under a name that starts with #sql.
    format!("SELECT {names} FROM information_schema.{view} WHERE for_name NOT LIKE '%/#sql%'")
}

fn is(name: &TableName, schema_column: &str, table_column: &str) -> String {
    format!("{schema_column}={} AND {table_column}={}", string(&name.schema), string(&name.table))
}

fn name_at(row: &[Cell], place: usize) -> TableName {
    TableName { schema: row.text(place), table: row.text(place + 1) }
}

/// By their first cell.
fn grouped(rows: &Rows) -> BTreeMap<String, Vec<&[Cell]>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for row in rows {
        groups.entry(row.text(0)).or_default().push(&row[..]);
    }
    groups
}

fn storage(kind: &str, engine: &str) -> Storage {
    match (kind, engine) {
        ("BASE TABLE", "InnoDB") => Storage::InnoDb,
        ("VIEW" | "SYSTEM VIEW", _) => Storage::View,
        ("SYSTEM VERSIONED", _) => Storage::Other("is system-versioned".into()),
        ("BASE TABLE", "") => Storage::Other("cannot be opened".into()),
        ("BASE TABLE", _) => Storage::Other(format!("uses the {engine} engine")),
        _ => Storage::Other(format!("is a {}", kind.to_ascii_lowercase())),
    }
}

/// `indexed` has the column or the expression of each part of every index.
fn follows_time_zone(table: &Table, indexed: &Rows) -> bool {
    indexed.iter().any(|part| match part.optional(0).and_then(|name| table.column(&name)) {
        Some(place) => table.is_computed_in_time_zone(&table.columns[place]),
        None => table.reads_time_zone(&column::mysql_expression(&part.text(1))),
    })
}

fn action(rule: &str) -> Action {
    match rule {
        "CASCADE" => Action::Cascade,
        "SET NULL" => Action::SetNull,
        _ => Action::Restrict,
    }
}

/// The best name for a row comes first.
fn unique_keys(table: &Table, rows: &Rows) -> Vec<Key> {
    let part = |row: &&[Cell]| KeyPart {
        column: row.optional(1).and_then(|name| table.column(&name)),
        expression: row.optional(4).map(|shown| column::mysql_expression(&shown)),
        prefix: row.parsed(2),
    };
    let mut keys: Vec<Key> = grouped(rows)
        .into_iter()
        .map(|(name, rows)| Key {
            index: (rows[0].text(3) != "1").then_some(name),
            parts: rows.iter().map(part).collect(),
        })
        .collect();
    keys.sort_by_key(|key| {
        let indirect = |part: &KeyPart| {
            part.prefix.is_some() || part.column.is_none_or(|column| table.columns[column].generated.is_some())
        };
        let primary = key.index.as_deref() == Some("PRIMARY");
        (!table.names_a_row(key), !primary, key.index.is_none(), key.parts.iter().any(indirect))
    });
    keys
}
