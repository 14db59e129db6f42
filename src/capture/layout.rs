//! Which columns of a table an image holds, and the queries that read images.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::locks::{self, LockSpec};
use super::{Cause, Refused, Row, Sql};
use crate::schema::{Cell, Column, Kind, Storage, Table};
use crate::sql::Charset;
use crate::types::quote;

/// The cells of a row key. Two keys that differ in bytes differ here, whatever their collation says.
pub type Key = Vec<Cell>;

/// Keys per query. MariaDB turns lists of 1,000 values into subqueries.
const BATCH: usize = 400;

/// A row that is read with a layout holds its image, and then what only its locks need.
#[derive(Debug)]
pub struct Layout {
    pub table: Arc<Table>,
    /// `schema.table`
    pub label: Arc<str>,
    /// The table's columns that the image holds.
    pub columns: Vec<usize>,
    /// The places in the image of the row key.
    pub key: Vec<usize>,
    /// The row key's lock comes first.
    pub locks: Vec<LockSpec>,
    pub extras: Vec<Extra>,
}

/// A cell that names a lock where the stored bytes cannot.
#[derive(Debug, PartialEq, Eq)]
pub enum Extra {
    /// A string's weight under its collation.
    Weight { place: usize, prefix: Option<u32> },
    /// A functional key part.
    Expression(String),
}

impl Layout {
    pub fn new(table: Arc<Table>) -> Result<Self, Refused> {
        let name = &table.name;
        match &table.storage {
            Storage::InnoDb => {}
            Storage::View => {
                return Err(Refused::new(format!("{name} is a view"), "use its tables directly").of(Cause::Table));
            }
            Storage::Other(why) => {
                return Err(Refused::new(format!("{name} {why}"), "use a plain InnoDB table").of(Cause::Table));
            }
        }
        let keyless = || {
            let remedy = "add one, or a unique key of NOT NULL columns; but if it hands out ids, which a rollback must \
                          not take back, use rowback tables set --undo off";
            Refused::new(format!("{name} has no primary key"), remedy).of(Cause::Table)
        };
        let row_key = table.row_key().filter(|key| key.index.is_some()).ok_or_else(keyless)?;
        let uninitialised = format!("the schema {} is not initialised", name.schema);
        let database =
            table.database.ok_or_else(|| Refused::new(uninitialised, "run rowback init on it").of(Cause::Setup))?;
        let keyed = locks::keyed_columns(&table);
        // The undo checks every imaged column, and so notices a row that was written in another time zone.
        let imaged = |column: &usize| {
            table.columns[*column].generated.is_none() || keyed.contains(column) || table.follows_time_zone
        };
        let columns: Vec<_> = (0..table.columns.len()).filter(imaged).collect();
        let key = row_key.parts.iter().filter_map(|part| columns.binary_search(&part.column?).ok()).collect();
        let mut layout =
            Self { label: name.to_string().into(), table, columns, key, locks: Vec::new(), extras: Vec::new() };
        locks::specify(&mut layout, database);
        Ok(layout)
    }

    pub fn column(&self, place: usize) -> &Column {
        &self.table.columns[self.columns[place]]
    }

    /// Where the image holds this column of the table.
    pub fn place(&self, column: usize) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    pub fn place_of(&self, name: &str) -> Option<usize> {
        self.place(self.table.column(name)?)
    }

    pub fn places_of(&self, names: &[String]) -> Vec<usize> {
        names.iter().filter_map(|name| self.place_of(name)).collect()
    }

    pub fn auto_increment(&self) -> Option<usize> {
        (0..self.columns.len()).find(|&place| self.column(place).auto_increment)
    }

    /// Whether some lock is named by the column at this place.
    pub fn is_keyed(&self, place: usize) -> bool {
        self.locks.iter().flat_map(|spec| &spec.parts).any(|part| part.place == Some(place))
    }

    /// How many cells a row has.
    pub fn width(&self) -> usize {
        self.columns.len() + self.extras.len()
    }

    pub fn image<'r>(&self, row: &'r Row) -> &'r [Cell] {
        &row[..self.columns.len()]
    }

    pub fn key_of(&self, row: &Row) -> Key {
        pick(row, &self.key)
    }

    /// The select list of a row. `column` gives the SQL for a place of the image, or `None` to leave it `NULL`.
    pub fn cells(&self, sql: &mut Sql, column: impl Fn(usize) -> Option<Sql>, expressions: bool) {
        let cell = |sql: &mut Sql, place, template: String| match column(place) {
            Some(column) => _ = sql.wrap(&template, &column),
            None => _ = sql.push("NULL"),
        };
        sql.join(0..self.columns.len(), ",", |sql, place| cell(sql, place, self.column(place).kind.read("\0")));
        for extra in &self.extras {
            sql.push(",");
            match extra {
                &Extra::Weight { place, prefix } => cell(sql, place, weight(&self.column(place).kind, prefix)),
                Extra::Expression(expression) if expressions => _ = sql.push(&expression_cell(expression)),
                Extra::Expression(_) => _ = sql.push("NULL"),
            }
        }
    }

    /// `column` for `cells`: each wanted column under this qualifier.
    pub fn qualified<'s>(
        &'s self,
        qualifier: &'s Sql,
        wanted: impl Fn(usize) -> bool + 's,
    ) -> impl Fn(usize) -> Option<Sql> + 's {
        move |place| {
            let mut sql = qualifier.clone();
            sql.push(&quote(&self.column(place).name));
            wanted(place).then_some(sql)
        }
    }

    /// `SELECT` of whole rows, or of rows with only their key filled in, up to its `WHERE`.
    pub fn select(&self, charset: Charset, whole: bool, by_key: bool) -> Sql {
        let (mut sql, bare) = (Sql::new(charset), Sql::new(charset));
        sql.push("SELECT ");
        self.cells(&mut sql, self.qualified(&bare, |place| whole || self.key.contains(&place)), whole);
        self.source(&mut sql, by_key);
        sql
    }

    /// `FROM … WHERE`
    pub fn source(&self, sql: &mut Sql, by_key: bool) {
        sql.push(" FROM ").push(&self.table.name.quoted());
        // A scan, which the optimizer likes for small tables, would lock every row.
        if let Some(index) = self.table.unique_keys[0].index.as_ref().filter(|_| by_key) {
            sql.push(&format!(" FORCE INDEX ({})", quote(index)));
        }
        sql.push(" WHERE ");
    }

    /// A condition that the row has one of these keys. A key of `NULL`s stands for an outer join's missing row.
    ///
    /// It compares the cells themselves, so it holds for every type and mode. No index can serve it, so it leaves the
    /// statement's plan, and with that the order of its rows, as they were.
    pub fn pin(&self, sql: &mut Sql, qualifier: &Sql, keys: &BTreeSet<Key>) {
        let column = |place: usize| {
            let mut column = qualifier.clone();
            column.push(&quote(&self.column(place).name));
            column
        };
        let is_integer = |place: usize| matches!(self.column(place).kind, Kind::Integer { .. });
        sql.push("IF((").join(&self.key, ",", |sql, &place| {
            let cell = if is_integer(place) {
                "\0".into()
            } else {
                format!("CONCAT(X'00',{})", self.column(place).kind.read("\0"))
            };
            sql.wrap(&cell, &column(place));
        });
        // A list of none is no SQL, and a constant in its place would let the server skip the statement's counts.
        let none = vec![None; self.key.len()];
        sql.push(") IN ((").join(keys.iter().chain(keys.is_empty().then_some(&none)), "),(", |sql, key| {
            sql.join(self.key.iter().zip(key), ",", |sql, (&place, cell)| match cell {
                Some(bytes) if !is_integer(place) => _ = sql.push(&format!("X'00{}'", hex::encode(bytes))),
                _ => _ = sql.literal(&self.column(place).kind, cell),
            });
        });
        sql.push("))");
        if keys.first().is_some_and(|key| key[0].is_none()) {
            sql.wrap(" OR \0 IS NULL", &column(self.key[0]));
        }
        sql.push(",1,0)");
    }

    /// Whether a literal finds a value of these columns in every session. A date may be one that the `sql_mode`
    /// rejects, a time may be ambiguous in the time zone, and so on.
    pub fn is_easily_found(&self, places: &[usize]) -> bool {
        places.iter().all(|&place| {
            matches!(
                self.column(place).kind,
                Kind::Integer { .. } | Kind::Bytes { .. } | Kind::Text { fixed: false, .. }
            )
        })
    }

    /// Queries for the rows whose columns at `places` hold one of `tuples`. `select` comes from `Layout::select`.
    pub fn lookups<'t>(
        &self,
        select: &Sql,
        places: &[usize],
        tuples: impl IntoIterator<Item = &'t Key>,
        tail: &str,
    ) -> Vec<Sql> {
        let tuples: Vec<_> = tuples.into_iter().collect();
        let lookup = |batch: &[&Key]| {
            let mut sql = select.clone();
            // Spelled out, since a list of rows is not searched through an index by every server and type.
            sql.join(batch, " OR ", |sql, tuple| {
                sql.join(places.iter().zip(*tuple), " AND ", |sql, (&place, cell)| {
                    sql.push(&quote(&self.column(place).name)).push("=").literal(&self.column(place).kind, cell);
                });
            });
            sql.push(tail);
            sql
        };
        let listed = |batch: &[&Key]| {
            let mut sql = select.clone();
            let column = self.column(places[0]);
            sql.push(&quote(&column.name))
                .push(" IN (")
                .join(batch, ",", |sql, tuple| _ = sql.literal(&column.kind, &tuple[0]));
            sql.push(")").push(tail);
            sql
        };
        tuples
            .chunks(BATCH)
            .map(|batch| if places.len() == 1 && self.is_easily_found(places) { listed(batch) } else { lookup(batch) })
            .collect()
    }
}

pub fn pick(row: &Row, places: &[usize]) -> Key {
    places.iter().map(|&place| row[place].clone()).collect()
}

/// `WEIGHT_STRING` keeps the trailing spaces that a padding collation ignores, and the characters that weigh the same.
fn weight(kind: &Kind, prefix: Option<u32>) -> String {
    /// The weight of a value much longer than this could pass `max_allowed_packet`, and be `NULL`.
    const LONGEST: u32 = 65_535;
    let Kind::Text { charset, collation, length, fixed, pads } = kind else { return "NULL".into() };
    let prefix = prefix.or((*length > LONGEST.into()).then_some(LONGEST));
    let value = prefix.map_or("\0".into(), |length| format!("LEFT(\0,{length})"));
    // MariaDB's weights of several levels differ for some equal values. The first level errs only towards waiting.
    let levels = (collation.contains("_uca1400_") && !collation.ends_with("_ai_ci")) || collation.ends_with("_w2");
    let weigh = |text: String| format!("WEIGHT_STRING({text}{})", if levels { " LEVEL 1" } else { "" });
    if *pads {
        let space = weigh(format!("CONVERT(' ' USING {charset}) COLLATE {collation}"));
        format!("TRIM(TRAILING {space} FROM {})", weigh(format!("RTRIM({value})")))
    } else {
        weigh(if *fixed { format!("RTRIM({value})") } else { value })
    }
}

/// What a functional key part compares: a string's weight, or any other value.
pub fn expression_cell(expression: &str) -> String {
    format!("IF(CHARSET({expression})='binary',CAST({expression} AS BINARY),WEIGHT_STRING(RTRIM({expression})))")
}
