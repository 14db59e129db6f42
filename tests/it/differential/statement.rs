//! Generates statements. A literal between `«` and `»` becomes a parameter when the statement is prepared.
//!
//! The database visits rows in any order that it likes. So a write whose outcome could depend on that order either
//! names one key or has an ORDER BY, unless the case is `erratic` and is never compared with its twin.

use super::random::RandomSource;
use super::schema::{Column, Table, list, names};
use super::types::{Class, Dialect};

pub struct Writer<'a> {
    pub random: &'a RandomSource,
    pub dialect: Dialect,
    pub tables: &'a [Table],
    pub erratic: bool,
}

impl Writer<'_> {
    pub fn write(&self) -> String {
        let table = self.random.among(self.tables);
        let sql = match self.random.between(0..=99) {
            0..=17 => self.insert(table, "INSERT"),
            18..=31 => self.upsert(table),
            32..=41 => self.insert(table, "REPLACE"),
            42..=71 => self.update(table),
            72..=85 => self.delete(table),
            86..=94 => self.joined_update(table),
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
            names(table.key())
        )
    }

    fn insert(&self, table: &Table, verb: &str) -> String {
        let ignore = self.random.maybe(if verb == "INSERT" { 35 } else { 0 }, " IGNORE");
        let head = format!("{verb}{}{ignore}{}", self.random.maybe(5, " LOW_PRIORITY"), self.random.maybe(90, " INTO"));
        let source = if self.random.percent(20) { self.selected_rows(table) } else { self.listed_rows(table) };
        format!("{head} {} {source}{}", table.name, self.returning(table))
    }

    fn upsert(&self, table: &Table) -> String {
        let column = &self.column(table).name;
        let head = format!("INSERT{} INTO {}", self.random.maybe(15, " IGNORE"), table.name);
        let key = &table.key()[0].name;
        let (alias, change) = match self.random.between(0..=9) {
            0..=2 if self.dialect.has_row_alias() => (" AS new", format!("{column} = new.{column}")),
            0..=4 => ("", format!("{column} = VALUES({column})")),
            5 if table.auto_increment => ("", format!("{key} = LAST_INSERT_ID({key})")),
            _ => ("", self.assignment(self.column(table), "")),
        };
        format!("{head} {}{alias} ON DUPLICATE KEY UPDATE {change}", self.listed_rows(table))
    }

    /// `(columns) VALUES …` or `SET …`.
    fn listed_rows(&self, table: &Table) -> String {
        let given = |at: &usize| match *at < table.key_len {
            true => !table.auto_increment || self.random.percent(60),
            false => self.random.percent(75),
        };
        let mut given: Vec<usize> = (0..table.columns.len()).filter(given).collect();
        if self.random.percent(20) {
            given.reverse();
        }
        let row = || {
            let mut row = table.row(self.random, self.tables);
            if self.random.percent(15) {
                row[..table.key_len].copy_from_slice(&self.random.among(&table.rows)[..table.key_len]);
            }
            let cell = |&at: &usize| match self.random.between(0..=19) {
                0..=9 if at == 0 && table.auto_increment => self.random.pick(&["«NULL»", "«0»", "DEFAULT"]).to_string(),
                0 if at >= table.key_len => "DEFAULT".to_owned(),
                1 => format!("COALESCE(NULL, {})", parameter(row[at])),
                2 if table.columns[at].kind.sql == "INT" => "(@v := @v + 1)".to_owned(),
                _ => parameter(row[at]),
            };
            given.iter().map(cell).collect::<Vec<_>>()
        };
        if !given.is_empty() && self.random.percent(15) {
            let pairs = given.iter().zip(row()).map(|(&at, value)| format!("{} = {value}", table.columns[at].name));
            return format!("SET {}", list(pairs));
        }
        let rows = (0..self.random.pick(&[1, 1, 1, 2, 3, 4])).map(|_| format!("({})", list(row())));
        format!("({}) VALUES {}", names(given.iter().map(|&at| &table.columns[at])), list(rows))
    }

    /// Copies rows of the same table, with the last column of their key changed.
    fn selected_rows(&self, table: &Table) -> String {
        let cell = |(at, column): (usize, &Column)| match at + 1 == table.key_len {
            true if table.auto_increment && self.random.percent(60) => "NULL".to_owned(),
            true if column.kind.sql == "INT" => format!("{} + «{}»", column.name, self.random.pick(&[1, 30, 100])),
            true => self.value(column),
            false if column.constrained && at >= table.key_len && self.random.percent(60) => "NULL".to_owned(),
            false => column.name.clone(),
        };
        let cells = list(table.columns.iter().enumerate().map(cell));
        let columns = names(&table.columns);
        let filter = self.predicate(table, "");
        format!("({columns}) SELECT {cells} FROM {} WHERE {filter}{}", table.name, self.order(table))
    }

    fn update(&self, table: &Table) -> String {
        let (alias, prefix) = if self.random.percent(15) { (" AS a", "a.") } else { ("", "") };
        let columns: Vec<&Column> = (0..self.random.between(1..=2)).map(|_| self.column(table)).collect();
        let mut changes = list(columns.iter().map(|column| self.assignment(column, prefix)));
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

    fn delete(&self, table: &Table) -> String {
        let modifiers = [self.random.maybe(5, " QUICK"), self.random.maybe(15, " IGNORE")].concat();
        let (with, rows) = self.chosen_rows(table, "");
        format!("{with}DELETE{modifiers} FROM {}{rows}{}", table.name, self.returning(table))
    }

    /// A WITH clause, and the WHERE, ORDER BY and LIMIT, of a single-table write.
    fn chosen_rows(&self, table: &Table, prefix: &str) -> (String, String) {
        let first = &table.key()[0].name;
        let rows = match self.random.between(0..=19) {
            0..=7 => format!(" WHERE {}", self.one_key(table, prefix)),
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
        let filter = if self.erratic { self.predicate(table, "a.") } else { self.one_key(table, "a.") };
        let from = format!("{} a JOIN {} b ON {on} WHERE {filter}", table.name, other.name);
        if self.random.percent(50) {
            format!("DELETE {targets} FROM {from}")
        } else {
            format!("DELETE FROM {targets} USING {from}")
        }
    }

    /// A table `b` to join with `table` as `a`, and the condition.
    fn join(&self, table: &Table) -> (&Table, String) {
        if let Some(reference) = table.reference.as_ref().filter(|_| self.random.percent(60)) {
            let parent = &self.tables[reference.parent];
            let pairs = table.columns[reference.first..].iter().zip(parent.key());
            return (parent, all(pairs.map(|(child, key)| format!("a.{} = b.{}", child.name, key.name))));
        }
        let other = self.random.among(self.tables);
        (other, self.by_key(other, "b."))
    }

    fn predicate(&self, table: &Table, prefix: &str) -> String {
        let column = self.random.any(table.columns.iter().filter(|column| column.kind.can_be_key())).unwrap();
        let name = format!("{prefix}{}", column.name);
        match self.random.between(0..=11) {
            0..=3 if self.erratic => "RAND() < 0.5".to_owned(),
            0 | 1 => self.by_key(table, prefix),
            2 | 3 => format!("{name} {} {}", self.random.pick(&["<>", "<=", ">="]), self.value(column)),
            4 => format!("{name} IN ({})", list((0..4).map(|_| self.value(column)))),
            5 => format!("{name} IS NOT NULL"),
            6 => format!("NOT {name} <=> {}", self.value(column)),
            7 => format!(
                "{name} IN (SELECT x FROM (SELECT DISTINCT {} AS x FROM {} LIMIT 99) d)",
                column.name, table.name
            ),
            8 => {
                let other = self.random.among(self.tables);
                format!("{prefix}{} <= (SELECT n FROM (SELECT COUNT(*) n FROM {}) d)", counter(table).name, other.name)
            }
            9 => format!("({} OR {})", self.predicate(table, prefix), self.predicate(table, prefix)),
            _ => format!("{prefix}{} >= «{}»", counter(table).name, self.random.between(0..=5)),
        }
    }

    fn by_key(&self, table: &Table, prefix: &str) -> String {
        format!(
            "({})",
            (0..self.random.between(1..=3)).map(|_| self.one_key(table, prefix)).collect::<Vec<_>>().join(" OR ")
        )
    }

    fn one_key(&self, table: &Table, prefix: &str) -> String {
        let pairs = table.key().iter().zip(self.random.among(&table.rows));
        all(pairs.map(|(column, value)| format!("{prefix}{} = {}", column.name, parameter(value))))
    }

    /// A total order, and sometimes a limit.
    fn order(&self, table: &Table) -> String {
        let direction = self.random.maybe(40, " DESC");
        let limit = format!(" LIMIT «{}»", self.random.between(1..=3));
        let columns = list(table.key().iter().map(|column| format!("{}{direction}", column.name)));
        format!(" ORDER BY {columns}{}", self.random.maybe(40, &limit))
    }

    fn returning(&self, table: &Table) -> String {
        match self.dialect.mariadb && self.random.percent(10) {
            true if self.random.percent(50) => " RETURNING *".to_owned(),
            true => format!(" RETURNING {}, 1 + 1", self.column(table).name),
            false => String::new(),
        }
    }

    fn assignment(&self, column: &Column, prefix: &str) -> String {
        let name = format!("{prefix}{}", column.name);
        let value = match (self.random.between(0..=11), column.kind.class) {
            (0..=4, Class::Number) => {
                format!("{name} {} «{}»", self.random.pick(&["+", "-"]), self.random.pick(&[1, 1, 40]))
            }
            (0..=3, Class::Text | Class::Long) => format!("CONCAT({name}, 'z')"),
            (4, Class::Text) => format!("UPPER({name})"),
            (5, _) => self.random.pick(&["«NULL»", "DEFAULT", &name]).to_string(),
            _ => self.value(column),
        };
        format!("{name} = {value}")
    }

    fn column<'t>(&self, table: &'t Table) -> &'t Column {
        self.random.among(if self.random.percent(20) { table.key() } else { &table.columns[table.key_len..] })
    }

    fn value(&self, column: &Column) -> String {
        parameter(self.random.pick(column.kind.values))
    }
}

/// Every table has an INT column outside its key.
fn counter(table: &Table) -> &Column {
    table.columns.iter().rfind(|column| column.kind.sql == "INT").unwrap()
}

fn all(conditions: impl Iterator<Item = String>) -> String {
    conditions.collect::<Vec<_>>().join(" AND ")
}

fn parameter(value: &str) -> String {
    if value.ends_with(')') { value.to_owned() } else { format!("«{value}»") }
}
