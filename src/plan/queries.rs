//! The queries that read a table's rows in the form of its layout, and the condition that pins a statement to rows.

use std::collections::BTreeSet;

use super::builder::Sql;
use super::layout::Layout;
use super::lock_names::{Extra, LockSpec};
use super::row::{Key, Row, pick};
use crate::schema::{self, Kind};
use crate::sql::Charset;
use crate::types::quote;

/// Keys per query. MariaDB turns lists of 1,000 values into subqueries.
const BATCH: usize = 400;

/// Rows per query, where a key has a prefix or an expression.
const SCAN_BATCH: usize = 200;

/// Which index a query reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Index {
    /// That of the row key. A scan, which the optimizer likes for small tables, would lock every row.
    RowKey,
    /// Whichever the optimizer likes.
    Any,
}

impl Layout {
    /// Appends the select list of a row. `column` gives the SQL for a place, or `None` to leave it `NULL`. Functional
    /// key parts are `NULL` too, unless `expressions` is set.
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

    /// Makes a `column` for `cells` that gives each wanted column under this qualifier.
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

    /// Starts a query for whole rows, up to its `WHERE`.
    pub fn select_rows(&self, charset: Charset, index: Index) -> Sql {
        let mut sql = Sql::new(charset);
        self.cells(sql.push("SELECT "), self.qualified(&Sql::new(charset), |_| true), true);
        self.source(&mut sql, index);
        sql
    }

    /// Starts a side read for rows with only their key filled in, up to its `WHERE`.
    pub fn select_keys(&self, index: Index) -> Sql {
        let mut sql = Sql::new(Charset::UTF8);
        let bare = sql.emptied();
        self.cells(sql.push("SELECT "), self.qualified(&bare, |place| self.key.contains(&place)), false);
        self.source(&mut sql, index);
        sql
    }

    /// Appends `FROM … WHERE`.
    pub fn source(&self, sql: &mut Sql, index: Index) {
        sql.push(" FROM ").push(&self.table.name.quoted());
        if let Some(name) = self.table.unique_keys[0].index.as_ref().filter(|_| index == Index::RowKey) {
            sql.push(&format!(" FORCE INDEX ({})", quote(name)));
        }
        sql.push(" WHERE ");
    }

    /// Appends a condition that the row has one of these keys. A key of `NULL`s is an outer join's missing row.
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

    /// Makes queries for the rows whose columns at `places` hold one of `tuples`. `select` ends with its `WHERE`.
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

    /// Makes side reads for the rows with these keys.
    pub fn key_lookups<'k>(&self, keys: impl IntoIterator<Item = &'k Key>) -> Vec<Sql> {
        self.lookups(&self.select_keys(Index::RowKey), &self.key, keys, "")
    }

    /// Makes side reads for the keys of the rows that share a unique value with one of these.
    pub fn duplicate_lookups(&self, rows: &[Row], tail: &str) -> Vec<Sql> {
        let select = self.select_keys(Index::Any);
        let mut queries = Vec::new();
        for (key, spec) in self.table.unique_keys.iter().zip(self.unique_keys()) {
            let rows: Vec<_> = rows.iter().filter(|row| spec.key(row).is_some()).collect();
            if let Some(places) = spec.places().filter(|_| spec.parts.iter().all(|part| part.prefix.is_none())) {
                let tuples: Vec<_> = rows.iter().map(|row| pick(row, &places)).collect();
                queries.extend(self.lookups(&select, &places, &tuples, tail));
                continue;
            }
            for batch in rows.chunks(SCAN_BATCH) {
                let mut sql = select.clone();
                sql.join(batch, " OR ", |sql, row| self.compare_as_indexed(sql, key, spec, row)).push(tail);
                queries.push(sql);
            }
        }
        queries
    }

    /// Appends a condition that compares a key's prefixes and expressions as its index does. It may take a scan.
    fn compare_as_indexed(&self, sql: &mut Sql, key: &schema::Key, spec: &LockSpec, row: &Row) {
        sql.join(key.parts.iter().zip(&spec.parts), " AND ", |sql, (indexed, part)| {
            let Some(place) = part.place else {
                let expression = indexed.expression.as_deref().unwrap_or("NULL");
                let value = hex::encode(row[part.cell].as_deref().unwrap_or_default());
                sql.push(&format!("{}=X'{value}'", expression_cell(expression)));
                return;
            };
            let column = self.column(place);
            let mut value = sql.emptied();
            value.literal(&column.kind, &row[place]);
            let cut = |text: &str| part.prefix.map_or(text.into(), |length| format!("LEFT({text},{length})"));
            sql.push(&cut(&quote(&column.name))).push("=").wrap(&cut("\0"), &value);
        });
    }
}

/// Returns a template for a string's weight under its collation. `WEIGHT_STRING` alone would keep the trailing spaces
/// that a padding collation ignores, and the characters that weigh the same.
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

/// Returns the SQL for what a functional key part compares: a string's weight, or any other value.
fn expression_cell(expression: &str) -> String {
    format!("IF(CHARSET({expression})='binary',CAST({expression} AS BINARY),WEIGHT_STRING(RTRIM({expression})))")
}
