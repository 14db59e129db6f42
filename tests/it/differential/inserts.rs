//! Generates INSERT, REPLACE and upserts.

use super::schema::{Column, Table, list, names};
use super::statement::Writer;
use super::types::Class;
use super::values::parameter;

impl Writer<'_> {
    pub fn insert(&self, table: &Table, verb: &str) -> String {
        let ignore = self.random.maybe(if verb == "INSERT" { 35 } else { 0 }, " IGNORE");
        let head = format!("{verb}{}{ignore}{}", self.random.maybe(5, " LOW_PRIORITY"), self.random.maybe(90, " INTO"));
        let source = if self.random.percent(20) { self.selected_rows(table) } else { self.listed_rows(table) };
        format!("{head} {} {source}{}", table.name, self.returning(table))
    }

    pub fn upsert(&self, table: &Table) -> String {
        let random = self.random;
        let selected = random.percent(20);
        let source = if selected { self.selected_rows(table) } else { self.listed_rows(table) };
        let aliased = !selected && self.dialect.has_row_alias() && random.percent(30);
        // The query's columns, and those of the alias, have the same names as the table's.
        let prefix = if selected || aliased { format!("{}.", table.name) } else { String::new() };
        let change = |_| {
            let column = if random.percent(15) { random.among(table.key()) } else { self.column(table) };
            let name = &column.name;
            let key = &table.key()[0].name;
            match random.between(0..=9) {
                0..=3 if aliased => format!("{name} = new.{name}"),
                0..=3 => format!("{name} = VALUES({name})"),
                4 if table.auto_increment => format!("{key} = LAST_INSERT_ID({prefix}{key})"),
                _ => self.assignment(table, column, &prefix),
            }
        };
        let changes = list((0..random.pick(&[1, 1, 2])).map(change));
        let head = format!("INSERT{} INTO {}", random.maybe(15, " IGNORE"), table.name);
        format!("{head} {source}{} ON DUPLICATE KEY UPDATE {changes}", if aliased { " AS new" } else { "" })
    }

    /// `(columns) VALUES …` or `SET …`.
    fn listed_rows(&self, table: &Table) -> String {
        let random = self.random;
        let given = |at: &usize| match *at < table.key_len {
            true => random.percent(if table.auto_increment { 60 } else { 93 }),
            false => random.percent(75),
        };
        let mut given: Vec<usize> = (0..table.columns.len()).filter(given).collect();
        if random.percent(20) {
            given.reverse();
        }
        if !given.is_empty() && random.percent(15) {
            let row = self.listed_row(table);
            return format!(
                "SET {}",
                list(given.iter().map(|&at| format!("{} = {}", table.columns[at].name, row[at])))
            );
        }
        let mut rows = vec![self.listed_row(table)];
        for _ in 1..random.pick(&[1, 1, 1, 2, 3, 4]) {
            // A row may repeat an earlier one, or only its key.
            let repeated = random.pick(&[0, 0, 0, table.key_len, table.key_len, table.columns.len()]);
            let mut row = self.listed_row(table);
            row[..repeated].clone_from_slice(&random.among(&rows)[..repeated]);
            rows.push(row);
        }
        let rows = rows.iter().map(|row| format!("({})", list(given.iter().map(|&at| &row[at]))));
        format!("({}) VALUES {}", names(given.iter().map(|&at| &table.columns[at])), list(rows))
    }

    /// An expression for every column.
    fn listed_row(&self, table: &Table) -> Vec<String> {
        let random = self.random;
        let mut row = table.row(random, self.tables);
        // It may meet one stored row by its key, and another by a unique key.
        for part in [0..table.key_len, table.key_len..row.len()] {
            if random.percent(20) {
                row[part.clone()].copy_from_slice(&random.among(&table.rows)[part]);
            }
        }
        let cell = |(column, value): (&Column, &str)| {
            self.odd_value(table, column, "").unwrap_or_else(|| match random.between(0..=29) {
                0..=14 if table.is_auto_increment(column) => random.pick(&["«NULL»", "«0»", "DEFAULT"]).to_string(),
                0 => "DEFAULT".to_owned(),
                1 => format!("COALESCE(NULL, {})", parameter(value)),
                2 => format!("({})", parameter(value)),
                _ => parameter(value),
            })
        };
        table.columns.iter().zip(row).map(cell).collect()
    }

    /// `(columns) SELECT …` of a few rows: copies from the same table, or another table's values of any type.
    fn selected_rows(&self, table: &Table) -> String {
        let random = self.random;
        let source = if random.percent(60) { table } else { random.among(self.tables) };
        let copies = std::ptr::eq(source, table);
        let cell = |(at, column): (usize, &Column)| match at + 1 == table.key_len {
            true if table.auto_increment && (!copies || random.percent(60)) => "NULL".to_owned(),
            true if copies && column.kind.sql == "INT" => {
                format!("s.{} + «{}»", column.name, random.pick(&[0, 1, 30, 100]))
            }
            true if random.percent(50) => self.value(column),
            false if column.constrained && at >= table.key_len && random.percent(50) => "NULL".to_owned(),
            false if copies => format!("s.{}", column.name),
            _ if column.kind.class == Class::Opaque || (at >= table.key_len && random.percent(60)) => {
                self.value(column)
            }
            _ => format!("s.{}", self.comparable_column(source).name),
        };
        format!(
            "({}) SELECT {} FROM {} s WHERE {} ORDER BY {} LIMIT «{}»",
            names(&table.columns),
            list(table.columns.iter().enumerate().map(cell)),
            source.name,
            self.predicate(source, "s."),
            source.total_order("s.", random.maybe(40, " DESC")),
            random.between(1..=4),
        )
    }
}
