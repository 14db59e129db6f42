//! Generates tables and their first rows.
//!
//! In generated SQL, `$` stands for a prefix that makes table names unique to one run, and `{other}` for the second
//! schema.

use super::random::RandomSource;
use super::types::{Class, Dialect, INT, TIMESTAMP, Type};

pub struct Table {
    /// As SQL names it.
    pub name: String,
    /// The columns that can be written. The key's come first.
    pub columns: Vec<Column>,
    pub key_len: usize,
    pub auto_increment: bool,
    pub reference: Option<Reference>,
    /// The first rows, less those that the server turns away as duplicates.
    pub rows: Vec<Vec<&'static str>>,
    /// Generated columns and indexes.
    extras: Vec<String>,
}

pub struct Column {
    pub name: String,
    pub kind: &'static Type,
    /// Whether a key, a unique key or a foreign key holds it, so that the order of writes matters.
    pub constrained: bool,
    options: String,
}

/// A foreign key to the whole key of `parent`, from as many columns, starting at `first`.
pub struct Reference {
    pub parent: usize,
    pub first: usize,
    len: usize,
}

impl Table {
    pub fn key(&self) -> &[Column] {
        &self.columns[..self.key_len]
    }

    pub fn create(&self) -> String {
        let columns =
            self.columns.iter().map(|column| format!("{} {}{}", column.name, column.kind.sql, column.options));
        // Statistics that change in the background would give twins different plans, and so different warnings.
        format!(
            "CREATE TABLE {} ({}) STATS_AUTO_RECALC = 0",
            self.name,
            list(columns.chain(self.extras.iter().cloned()))
        )
    }

    pub fn inserts(&self) -> impl Iterator<Item = String> {
        let names = names(&self.columns);
        self.rows.iter().map(move |row| format!("INSERT IGNORE INTO {} ({names}) VALUES ({})", self.name, list(row)))
    }

    /// Values for every column. References mostly find their parent among `tables`, or else in this table.
    pub fn row(&self, random: &RandomSource, tables: &[Table]) -> Vec<&'static str> {
        let value = |(at, column): (usize, &Column)| match at >= self.key_len && random.percent(15) {
            true => "NULL",
            false => random.pick(column.kind.values),
        };
        let mut row: Vec<&str> = self.columns.iter().enumerate().map(value).collect();
        if let Some(Reference { parent, first, len }) = self.reference {
            match random.any(&tables.get(parent).unwrap_or(self).rows) {
                Some(parent) if random.percent(85) => row[first..first + len].copy_from_slice(&parent[..len]),
                _ if first >= self.key_len => row[first] = "NULL",
                _ => {}
            }
        }
        row
    }

    fn add(&mut self, random: &RandomSource, kind: &'static Type, constrained: bool, options: &str) {
        let number = self.columns.len();
        let name = match random.between(0..=19) {
            0 => format!("`c ``{number}?`"),
            1 => format!("é{number}"),
            2 if number == 1 => "`order`".to_owned(),
            _ => format!("c{number}"),
        };
        self.columns.push(Column { name, kind, constrained, options: options.to_owned() });
    }
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

pub fn names<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    list(columns.into_iter().map(|column| &column.name))
}

/// Parents come before their children.
pub fn generate(random: &RandomSource, dialect: Dialect) -> Vec<Table> {
    let mut tables = Vec::new();
    for _ in 0..random.between(1..=4) {
        let table = table(random, dialect, &tables);
        tables.push(table);
    }
    tables
}

fn table(random: &RandomSource, dialect: Dialect, earlier: &[Table]) -> Table {
    let number = earlier.len();
    let name = match random.between(0..=9) {
        0 => format!("{{other}}.$t{number}"),
        1 => format!("`$t {number}.x`"),
        _ => format!("$t{number}"),
    };
    let (columns, rows, extras) = Default::default();
    let mut table = Table { name, columns, key_len: 0, auto_increment: false, reference: None, rows, extras };

    let parent = match random.between(0..=9) {
        0..=5 if number > 0 => Some(random.between(0..=number - 1)),
        6 | 7 => Some(number),
        _ => None,
    };
    // A child's key may start with its parent's, so that a cascade moves keys.
    let inherited = parent.and_then(|parent| earlier.get(parent)).filter(|_| random.percent(25));
    add_key(&mut table, random, dialect, inherited);
    if let Some(parent) = parent {
        add_reference(&mut table, random, parent, earlier.get(parent), inherited.is_some());
    }
    add_payload(&mut table, random, dialect);
    for _ in 0..random.between(3..=8) {
        let row = table.row(random, earlier);
        table.rows.push(row);
    }
    table
}

fn add_key(table: &mut Table, random: &RandomSource, dialect: Dialect, inherited: Option<&Table>) {
    for column in inherited.map_or(&[][..], Table::key) {
        table.add(random, column.kind, true, " NOT NULL");
    }
    table.auto_increment = inherited.is_none() && random.percent(35);
    if table.auto_increment {
        table.add(random, &INT, true, " NOT NULL AUTO_INCREMENT");
    } else {
        for _ in 0..random.pick(if inherited.is_some() { &[1] } else { &[1, 1, 1, 2, 2, 3] }) {
            let any = random.any(dialect.types().filter(|kind| kind.can_be_key())).unwrap();
            // Without a default of its own, an old server makes a table's first TIMESTAMP update itself.
            let default = if std::ptr::eq(any, &TIMESTAMP) { " NOT NULL DEFAULT '2001-01-01'" } else { " NOT NULL" };
            match random.percent(35) {
                true => table.add(random, &INT, true, " NOT NULL"),
                false => table.add(random, any, true, default),
            }
        }
    }
    table.key_len = table.columns.len();
    let kind = if random.percent(8) { "UNIQUE KEY" } else { "PRIMARY KEY" };
    table.extras.push(format!("{kind} ({})", names(table.key())));
}

/// `target` is `None` for a reference to the table itself.
fn add_reference(table: &mut Table, random: &RandomSource, parent: usize, target: Option<&Table>, in_key: bool) {
    let parent_name = target.unwrap_or(table).name.clone();
    let parent_key = target.unwrap_or(table).key();
    let parent_columns = names(parent_key);
    let kinds = parent_key.iter().map(|column| column.kind).collect::<Vec<_>>();
    let first = if in_key { 0 } else { table.columns.len() };
    let len = kinds.len();
    if !in_key {
        kinds.into_iter().for_each(|kind| table.add(random, kind, true, " NULL"));
    }
    let actions = &["CASCADE", "CASCADE", "RESTRICT", "SET NULL"][..if in_key { 3 } else { 4 }];
    let schema = if parent_name.starts_with("{other}") { "" } else { "{main}." };
    table.extras.push(format!(
        "FOREIGN KEY ({}) REFERENCES {schema}{parent_name} ({parent_columns}) ON DELETE {} ON UPDATE {}",
        names(&table.columns[first..first + len]),
        random.pick(actions),
        random.pick(actions),
    ));
    table.reference = Some(Reference { parent, first, len });
}

fn add_payload(table: &mut Table, random: &RandomSource, dialect: Dialect) {
    table.add(random, &INT, false, random.pick(&[" NULL", " DEFAULT 7"]));
    let counter = table.columns.last().unwrap().name.clone();
    for _ in 0..random.between(0..=4) {
        let kind = random.any(dialect.types()).unwrap();
        let unique = kind.class != Class::Opaque && random.percent(20);
        let invisible = dialect.has_invisible_columns() && random.percent(8);
        table.add(random, kind, unique, if invisible { " NULL INVISIBLE" } else { " NULL" });
        let name = &table.columns.last().unwrap().name;
        if unique && kind.class == Class::Long {
            table.extras.push(format!("UNIQUE ({name}(3))"));
        } else if unique {
            table.extras.push(format!("UNIQUE ({name}{})", random.maybe(30, &format!(", {counter}"))));
        } else if kind.can_be_key() && random.percent(20) {
            table.extras.push(format!("INDEX ({name})"));
        }
    }
    if random.percent(25) {
        table.add(random, &TIMESTAMP, false, " NULL DEFAULT CURRENT_TIMESTAMP(3) ON UPDATE CURRENT_TIMESTAMP(3)");
    }
    if random.percent(30) {
        let storage = random.pick(&["VIRTUAL", "STORED"]);
        let unique = random.maybe(15, " UNIQUE");
        table.extras.insert(0, format!("doubled BIGINT AS ({counter} * 2) {storage}{unique}"));
    }
    let in_unique_key = table.extras.iter().any(|extra| extra.contains("UNIQUE") && extra.contains(&counter));
    table.columns.iter_mut().filter(|column| column.name == counter).for_each(|it| it.constrained = in_unique_key);
}
