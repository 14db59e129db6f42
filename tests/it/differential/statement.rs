//! Generates statements. A literal between `«` and `»` becomes a parameter when the statement is prepared.
//!
//! The database visits rows in any order that it likes. So a write whose outcome could depend on that order either
//! names one key or has an ORDER BY, unless its transaction is `erratic`, and so is rolled back.

use super::random::RandomSource;
use super::schema::{Column, Table, list};
use super::types::Dialect;
use super::values::parameter;

#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub random: &'a RandomSource,
    pub dialect: Dialect,
    pub tables: &'a [Table],
    /// Whether there is a sequence `$s`.
    pub has_sequence: bool,
    /// Whether two runs may differ.
    pub erratic: bool,
}

impl Writer<'_> {
    pub fn write(&self) -> String {
        let table = self.random.among(self.tables);
        let sql = match self.random.between(0..=99) {
            0..=17 => self.insert(table, "INSERT"),
            18..=35 => self.upsert(table),
            36..=47 => self.insert(table, "REPLACE"),
            48..=71 => self.update(table),
            72..=75 => self.update_in_stored_order(table),
            76..=87 => self.delete(table),
            88..=95 => self.joined_update(table),
            _ => self.joined_delete(table),
        };
        match self.random.between(0..=29) {
            0 => format!("/* a comment; with 'quotes' */ {sql}"),
            1 => format!("-- a comment\n{sql} # another\n"),
            2 => format!("/*!50000 {sql} */"),
            _ => sql,
        }
    }

    pub fn read(&self) -> String {
        let table = self.random.among(self.tables);
        let lock = self.random.pick(&["", " FOR UPDATE", " FOR UPDATE", " LOCK IN SHARE MODE"]);
        format!(
            "SELECT * FROM {} WHERE {} ORDER BY {}{lock}",
            table.name,
            self.predicate(table, ""),
            table.total_order("", "")
        )
    }

    fn update(&self, table: &Table) -> String {
        let (alias, prefix) = if self.random.percent(15) { (" AS a", "a.") } else { ("", "") };
        let columns: Vec<&Column> = (0..self.random.between(1..=2)).map(|_| self.column(table)).collect();
        if !table.keyed && !columns[0].constrained && self.random.percent(50) {
            // One constant, which no unique key holds, gives the same in any order.
            let change = format!("{} = {}", columns[0].name, self.value(columns[0]));
            return format!("UPDATE {} SET {change} WHERE {}", table.name, self.predicate(table, ""));
        }
        let mut changes = list(columns.iter().map(|column| self.assignment(table, column, prefix)));
        if self.random.percent(8) {
            let counter = &counter(table).name;
            changes +=
                &format!(", {counter} = {}", self.random.pick(&["(@v := @v + 1)", "LAST_INSERT_ID(@v := @v + 1)"]));
        }
        let hint = self.random.maybe(5, " /*+ NO_ICP(a) */");
        let modifiers = [self.random.maybe(5, " LOW_PRIORITY"), self.random.maybe(20, " IGNORE")].concat();
        let (with, rows) = self.chosen_rows(table, prefix);
        format!("{with}UPDATE{hint}{modifiers} {}{alias} SET {changes}{rows}", table.name)
    }

    /// An UPDATE whose clauses share a variable or a seeded order. No index serves it, so rows come by primary key.
    fn update_in_stored_order(&self, table: &Table) -> String {
        if !table.keyed && !self.erratic {
            return self.update(table);
        }
        let counter = &counter(table).name;
        let target = &self.random.among(&table.columns).name;
        let key = table.total_order("", "");
        let rest = match self.random.between(0..=3) {
            0 => format!("{counter} = (@v := @v + 1) ORDER BY {counter} % 2, RAND({})", self.random.between(1..=9)),
            1 => format!("{counter} = @k + 1 WHERE (@k := {counter} % 100) > 0"),
            2 => format!("{counter} = @v WHERE (@v := @v + 1) % 2 = 0"),
            _ => format!("{target} = (@k := @k + 1), {counter} = @k ORDER BY {key}"),
        };
        format!("UPDATE {} SET {rest}", table.name)
    }

    fn delete(&self, table: &Table) -> String {
        if !table.keyed && self.random.percent(40) {
            // Nothing refers to a table without a key, so its rows may go in any order.
            return format!("DELETE FROM {} WHERE {}", table.name, self.by_key(table, ""));
        }
        let modifiers = [self.random.maybe(5, " QUICK"), self.random.maybe(15, " IGNORE")].concat();
        let (with, rows) = self.chosen_rows(table, "");
        format!("{with}DELETE{modifiers} FROM {}{rows}{}", table.name, self.returning(table))
    }

    /// A WITH clause, and the WHERE, ORDER BY and LIMIT, of a single-table write.
    fn chosen_rows(&self, table: &Table, prefix: &str) -> (String, String) {
        let first = &table.key()[0].name;
        let rows = match self.random.between(0..=19) {
            0..=7 if table.keyed => format!(" WHERE {}", self.one_key(table, prefix)),
            8 => self.order(table),
            9 if !self.dialect.mariadb => {
                let with = format!("WITH w AS (SELECT MAX({first}) AS top FROM {}) ", table.name);
                return (with, format!(" WHERE {prefix}{first} IN (SELECT top FROM w){}", self.order(table)));
            }
            _ if self.erratic => {
                format!(" WHERE {}{}", self.predicate(table, prefix), self.random.maybe(40, " LIMIT 2"))
            }
            _ => format!(" WHERE {}{}", self.predicate(table, prefix), self.order(table)),
        };
        (String::new(), rows)
    }

    fn joined_update(&self, table: &Table) -> String {
        let (other, on) = self.join(table);
        // Constants only, since a row that joins twice is changed once, for either partner.
        let change = |table: &Table, prefix| {
            let free = |column: &&Column| self.erratic || !column.constrained && column.kind.sql == "INT";
            self.random
                .any(table.columns.iter().filter(free))
                .map(|it| format!("{prefix}{} = {}", it.name, self.value(it)))
        };
        let Some(mut changes) = change(table, "a.") else { return self.update(table) };
        let distinct = self.erratic || !std::ptr::eq(table, other);
        if let Some(second) = change(other, "b.").filter(|_| distinct && self.random.percent(50)) {
            changes += &format!(", {second}");
        }
        let filter = if self.erratic { self.predicate(table, "a.") } else { self.by_key(table, "a.") };
        let a = &table.name;
        let b = &other.name;
        match self.random.pick(&[",", "JOIN", "LEFT JOIN"]) {
            "," => format!("UPDATE {a} a, {b} b SET {changes} WHERE {on} AND {filter}"),
            join => format!("UPDATE {a} a {join} {b} b ON {on} SET {changes} WHERE {filter}"),
        }
    }

    fn joined_delete(&self, table: &Table) -> String {
        let (other, on) = self.join(table);
        let related = |table: &Table| {
            let parent = |child: &Table| child.reference.as_ref().map(|reference| &self.tables[reference.parent]);
            self.tables.iter().filter_map(parent).any(|parent| std::ptr::eq(parent, table))
        };
        let both = (self.erratic || !related(table) && !related(other)) && !std::ptr::eq(table, other);
        let targets = if both && self.random.percent(60) { "a, b" } else { "a" };
        let filter = if self.erratic || !table.keyed { self.predicate(table, "a.") } else { self.one_key(table, "a.") };
        let from = format!("{} a JOIN {} b ON {on} WHERE {filter}", table.name, other.name);
        if self.random.percent(50) {
            format!("DELETE {targets} FROM {from}")
        } else {
            format!("DELETE FROM {targets} USING {from}")
        }
    }

    /// A table `b` to join with `table` as `a`, and the condition.
    fn join(&self, table: &Table) -> (&Table, String) {
        if let Some(reference) = table.reference.as_ref().filter(|_| self.random.percent(60))
            && (self.erratic || !self.tables[reference.parent].key().iter().any(|it| it.kind.depends_on_plan()))
        {
            let parent = &self.tables[reference.parent];
            let pairs = table.columns[reference.first..].iter().zip(parent.key());
            return (parent, all(pairs.map(|(child, key)| format!("a.{} = b.{}", child.name, key.name))));
        }
        let other = self.random.among(self.tables);
        (other, self.by_key(other, "b."))
    }

    pub fn predicate(&self, table: &Table, prefix: &str) -> String {
        let column = match self.comparable_column(table) {
            column if column.kind.depends_on_plan() && !self.erratic => counter(table),
            column => column,
        };
        let name = format!("{prefix}{}", column.name);
        match self.random.between(0..=11) {
            0..=2 if self.erratic => "RAND() < 0.5".to_owned(),
            3 | 4 if self.erratic => format!("{name} = {}", self.odd_constant()),
            0 | 1 => self.by_key(table, prefix),
            2 | 3 => format!("{name} {} {}", self.random.pick(&["<>", "<=", ">="]), self.value(column)),
            4 => format!("{name} IN ({})", list((0..4).map(|_| self.value(column)))),
            5 => format!("{name} IS NOT NULL"),
            6 => format!("NOT {name} <=> {}", self.value(column)),
            // How often DISTINCT warns of an invalid date depends on the plan.
            7 if self.erratic || !column.kind.sql.starts_with("DATE") => {
                let values = format!("SELECT DISTINCT {} AS x FROM {} LIMIT 999", column.name, table.name);
                let test = format!("{name} IN (SELECT x FROM ({values}) d)");
                // Some plans of a semi-join copy rows to a temporary table, where an invalid date may become zero.
                let has_dates = table.columns.iter().any(|column| column.kind.sql.starts_with("DATE"));
                if has_dates && !self.erratic { format!("({test}) + 0 > 0") } else { test }
            }
            7 => format!("{name} IS NOT NULL"),
            8 => {
                let other = self.random.among(self.tables);
                format!("{prefix}{} <= (SELECT n FROM (SELECT COUNT(*) n FROM {}) d)", counter(table).name, other.name)
            }
            9 => format!("({} OR {})", self.predicate(table, prefix), self.predicate(table, prefix)),
            _ => format!("{prefix}{} >= «{}»", counter(table).name, self.random.between(0..=5)),
        }
    }

    /// A condition for a few keys, which the server may look up or scan for.
    fn by_key(&self, table: &Table, prefix: &str) -> String {
        if !self.erratic && table.key().iter().any(|column| column.kind.depends_on_plan()) {
            return format!("{prefix}{} <= «{}»", counter(table).name, self.random.between(2..=9));
        }
        format!(
            "({})",
            (0..self.random.between(1..=3)).map(|_| self.one_key(table, prefix)).collect::<Vec<_>>().join(" OR ")
        )
    }

    fn one_key(&self, table: &Table, prefix: &str) -> String {
        let pairs = table.key().iter().zip(self.random.among(&table.rows));
        all(pairs.map(|(column, &value)| match value {
            "NULL" => format!("{prefix}{} IS NULL", column.name),
            _ => format!("{prefix}{} = {}", column.name, parameter(value)),
        }))
    }

    /// A total order, and sometimes a limit.
    fn order(&self, table: &Table) -> String {
        let direction = self.random.maybe(40, " DESC");
        let limit = format!(" LIMIT «{}»", self.random.between(1..=3));
        format!(" ORDER BY {}{}", table.total_order("", direction), self.random.maybe(40, &limit))
    }

    pub fn returning(&self, table: &Table) -> String {
        match self.dialect.mariadb && self.random.percent(10) {
            true if self.random.percent(50) => " RETURNING *".to_owned(),
            true => format!(" RETURNING {}, 1 + 1", self.column(table).name),
            false => String::new(),
        }
    }

    pub fn column<'t>(&self, table: &'t Table) -> &'t Column {
        self.random.among(if self.random.percent(20) { table.key() } else { &table.columns[table.key_len..] })
    }

    pub fn comparable_column<'t>(&self, table: &'t Table) -> &'t Column {
        self.random.any(table.columns.iter().filter(|column| column.kind.can_be_key())).unwrap()
    }
}

/// Every table has an INT column outside its key.
fn counter(table: &Table) -> &Column {
    table.columns.iter().rfind(|column| column.kind.sql == "INT").unwrap()
}

fn all(conditions: impl Iterator<Item = String>) -> String {
    conditions.collect::<Vec<_>>().join(" AND ")
}
