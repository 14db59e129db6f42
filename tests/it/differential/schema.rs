//! Generates tables and their first rows.
//!
//! In generated SQL, the `$` of `$t` and `$s` stands for a prefix that makes names unique to one run, and `{other}` for
//! the second schema.

use super::generated;
use super::random::RandomSource;
use super::types::{Class, Dialect, INT, TIMESTAMP, Type};

pub struct Table {
    /// As SQL names it.
    pub name: String,
    /// The columns that can be written. The key's come first.
    pub columns: Vec<Column>,
    pub key_len: usize,
    /// Whether the key is declared. If not, its columns hold duplicates and NULLs, and merely serve to find rows.
    pub keyed: bool,
    /// Whether a foreign key can refer to the key.
    can_be_parent: bool,
    pub auto_increment: bool,
    pub reference: Option<Reference>,
    /// The episode's first rows, less those that the server turns away as duplicates.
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

    /// Whether it has no unique key of any kind.
    pub fn is_heap(&self) -> bool {
        !self.keyed && !self.extras.iter().any(|extra| extra.contains("UNIQUE"))
    }

    pub fn is_auto_increment(&self, column: &Column) -> bool {
        self.auto_increment && std::ptr::eq(column, &self.columns[0])
    }

    /// What to ORDER BY so that only identical rows tie.
    pub fn total_order(&self, prefix: &str, direction: &str) -> String {
        let term = |column: &Column| {
            let name = format!("{prefix}{}", column.name);
            match column.kind.class {
                _ if self.keyed => format!("{name}{direction}"),
                Class::Text | Class::Opaque => format!("HEX({name}){direction}"),
                Class::Long => format!("CRC32({name}){direction}"),
                // Zero has two signs.
                _ if ["FLOAT", "DOUBLE"].contains(&column.kind.sql) => format!("{name}{direction}, ATAN2({name}, -1)"),
                _ => format!("{name}{direction}"),
            }
        };
        list(if self.keyed { self.key() } else { &self.columns }.iter().map(term))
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
        let value = |(at, column): (usize, &Column)| match (at >= self.key_len || !self.keyed) && random.percent(15) {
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
    // MySQL 8.4 crashes when a key's change cascades from a row that has an index on a virtual column or an expression.
    let parents: Vec<_> = tables.iter().filter_map(|table| Some(table.reference.as_ref()?.parent)).collect();
    for parent in parents.into_iter().filter(|_| !dialect.mariadb) {
        tables[parent].extras.retain(|extra| !extra.starts_with("UNIQUE ((") && !extra.ends_with("VIRTUAL UNIQUE"));
    }
    tables
}

/// Chooses new first rows for every table.
pub fn choose_rows(random: &RandomSource, tables: &mut [Table]) {
    for number in 0..tables.len() {
        let (earlier, rest) = tables.split_at_mut(number);
        let table = &mut rest[0];
        table.rows.clear();
        for _ in 0..random.between(4..=9) {
            let duplicate = random.any(&table.rows).filter(|_| !table.keyed && random.percent(35)).cloned();
            let row = duplicate.unwrap_or_else(|| table.row(random, earlier));
            table.rows.push(row);
        }
    }
}

fn table(random: &RandomSource, dialect: Dialect, earlier: &[Table]) -> Table {
    let number = earlier.len();
    let name = match random.between(0..=9) {
        0 => format!("{{other}}.$t{number}"),
        1 => format!("`$t {number}.x`"),
        _ => format!("$t{number}"),
    };
    let (columns, rows, extras) = Default::default();
    let keyed = random.percent(80);
    let mut table = Table {
        name,
        columns,
        key_len: 0,
        keyed,
        can_be_parent: keyed,
        auto_increment: false,
        reference: None,
        rows,
        extras,
    };

    let parent = match random.between(0..=9) {
        0..=5 => random.any((0..number).filter(|&parent| earlier[parent].can_be_parent)),
        6 => Some(number),
        _ => None,
    };
    // A child's key may start with its parent's, so that a cascade moves keys.
    let inherited = parent.and_then(|parent| earlier.get(parent)).filter(|_| random.percent(25));
    add_key(&mut table, random, dialect, inherited);
    if let Some(parent) = parent.filter(|&parent| parent < number || table.can_be_parent) {
        add_reference(&mut table, random, parent, earlier.get(parent), inherited.is_some());
    }
    add_payload(&mut table, random, dialect);
    table
}

fn add_key(table: &mut Table, random: &RandomSource, dialect: Dialect, inherited: Option<&Table>) {
    for column in inherited.map_or(&[][..], Table::key) {
        table.add(random, column.kind, true, if table.keyed { " NOT NULL" } else { " NULL" });
    }
    table.auto_increment = table.keyed && inherited.is_none() && random.percent(30);
    if table.auto_increment {
        table.add(random, &INT, true, " NOT NULL AUTO_INCREMENT");
    } else {
        for _ in 0..random.pick(if inherited.is_some() { &[1] } else { &[1, 1, 1, 2, 2, 3] }) {
            let any = random.any(dialect.types().filter(|kind| kind.can_be_key())).unwrap();
            let kind = if random.percent(30) { &INT } else { any };
            let options = if table.keyed || random.percent(40) { not_null(random, kind) } else { " NULL".to_owned() };
            table.add(random, kind, true, &options);
        }
    }
    table.key_len = table.columns.len();
    let mut columns = names(table.key());
    if table.key()[table.key_len - 1].kind.class == Class::Text && random.percent(15) {
        columns += "(2)";
        table.can_be_parent = false;
    }
    match table.keyed {
        true => table.extras.push(format!("{} ({columns})", if random.percent(8) { "UNIQUE" } else { "PRIMARY KEY" })),
        false => table.extras.extend(random.percent(50).then(|| format!("INDEX ({columns})"))),
    }
}

/// NOT NULL, with or without a default.
fn not_null(random: &RandomSource, kind: &Type) -> String {
    let default = match random.between(0..=9) {
        0..=4 if std::ptr::eq(kind, &TIMESTAMP) => "CURRENT_TIMESTAMP(3)",
        0..=2 if kind.sql == "DATETIME" => "CURRENT_TIMESTAMP",
        // Without a default of its own, an old server makes a table's first TIMESTAMP update itself.
        _ if std::ptr::eq(kind, &TIMESTAMP) => kind.values[0],
        0..=2 => kind.values[0],
        3 if kind.sql == "INT" => "(5 / 2)",
        3 if kind.class == Class::Text => "(1 + 2)",
        _ => return " NOT NULL".to_owned(),
    };
    format!(" NOT NULL DEFAULT {default}")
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
    let counter_at = table.columns.len();
    table.add(random, &INT, false, random.pick(&[" NULL", " DEFAULT 7"]));
    let counter = table.columns[counter_at].name.clone();
    for _ in 0..random.between(0..=4) {
        let kind = random.any(dialect.types()).unwrap();
        let unique = kind.class != Class::Opaque && random.percent(if table.keyed { 25 } else { 6 });
        let options = match random.between(0..=19) {
            0 if dialect.has_invisible_columns() => " NULL INVISIBLE".to_owned(),
            // A unique key of NOT NULL columns would be the table's key.
            1..=5 if kind.can_be_key() && (table.keyed || !unique) => not_null(random, kind),
            _ => " NULL".to_owned(),
        };
        table.add(random, kind, unique, &options);
        let name = &table.columns.last().unwrap().name;
        if unique && (kind.class == Class::Long || kind.class == Class::Text && random.percent(35)) {
            table.extras.push(format!("UNIQUE ({name}(3))"));
        } else if unique {
            table.extras.push(format!("UNIQUE ({name}{})", random.maybe(30, &format!(", {counter}"))));
        } else if kind.can_be_key() && random.percent(20) {
            table.extras.push(format!("INDEX ({name})"));
        }
    }
    // Only these columns can be sources: a foreign key that cascades may not change one.
    for at in counter_at..table.columns.len() {
        if random.percent(if at == counter_at { 15 } else { 40 })
            && let Some(column) = generated::generate(random, dialect, table, &table.columns[at], &counter)
        {
            table.columns[at].constrained |= column.unique;
            table.extras.push(column.definition);
        }
    }
    if random.percent(25) {
        table.add(random, &TIMESTAMP, false, " NULL DEFAULT CURRENT_TIMESTAMP(3) ON UPDATE CURRENT_TIMESTAMP(3)");
    }
    // Any write computes a stored column anew, and may so change a unique key that the write does not name.
    let recomputed = table.extras.iter().any(|extra| extra.ends_with("STORED UNIQUE"));
    table.columns.iter_mut().for_each(|column| column.constrained |= recomputed);
    let in_unique_key = table.extras.iter().any(|extra| extra.contains("UNIQUE") && extra.contains(&counter));
    table.columns[counter_at].constrained |= in_unique_key;
}
