//! The conditions that find rows by their cells, and the one that pins a statement to rows.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use super::builder::Sql;
use super::layout::Layout;
use super::lock_names::LockSpec;
use super::queries::expression_cell;
use super::row::{Key, Packed, Row, pick};
use crate::schema::{self, Cell, Kind};
use crate::types::quote;

/// Keys per query. MariaDB turns lists of 1,000 values into subqueries.
const BATCH: usize = 400;

/// Rows per query, where a key has a prefix or an expression.
const SCAN_BATCH: usize = 200;

/// A longer value of a keyless table is sought by its hash.
const MAX_SPELLED_BYTES: usize = 256;

impl Layout {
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
        let is_integer = |place: usize| !self.is_keyless && matches!(self.column(place).kind, Kind::Integer { .. });
        sql.push("IF((").join(&self.key, ",", |sql, &place| {
            let bytes = format!("CONCAT(X'00',{})", self.column(place).kind.read("\0"));
            let cell = match self.is_keyless {
                true => format!("IFNULL({bytes},X'01')"),
                false if is_integer(place) => "\0".into(),
                false => bytes,
            };
            sql.wrap(&cell, &column(place));
        });
        // A list of none is no SQL, and a constant in its place would let the server skip the statement's counts.
        let none = vec![None; self.key.len()];
        sql.push(") IN ((").join(keys.iter().chain(keys.is_empty().then_some(&none)), "),(", |sql, key| {
            sql.join(self.key.iter().zip(key), ",", |sql, (&place, cell)| match cell {
                Some(bytes) if !is_integer(place) => _ = sql.push(&format!("X'00{}'", hex::encode(bytes))),
                None if self.is_keyless && !keys.is_empty() => _ = sql.push("X'01'"),
                _ => _ = sql.literal(&self.column(place).kind, cell),
            });
        });
        sql.push("))");
        if !self.is_keyless && keys.first().is_some_and(|key| key[0].is_none()) {
            sql.wrap(" OR \0 IS NULL", &column(self.key[0]));
        }
        sql.push(",1,0)");
    }

    /// Whether `lookups` finds a value of these columns in every session. A date may be one that the `sql_mode`
    /// rejects, a `CHAR` may be padded, and so on.
    pub fn is_easily_found(&self, places: &[usize]) -> bool {
        let is_plain = |&place: &usize| {
            let kind = &self.column(place).kind;
            matches!(kind, Kind::Integer { .. } | Kind::Bytes { .. } | Kind::Text { fixed: false, .. })
        };
        self.is_keyless && places == self.key || places.iter().all(is_plain)
    }

    /// Makes queries for the rows whose columns at `places` hold one of `tuples`. `select` ends with its `WHERE`.
    pub fn lookups<'t>(
        &self,
        select: &Sql,
        places: &[usize],
        tuples: impl IntoIterator<Item = &'t Key>,
        tail: &str,
    ) -> Vec<Sql> {
        let by_bytes = self.is_keyless && places == self.key;
        let tuples: Vec<_> = tuples.into_iter().collect();
        let lookup = |batch: &[&Key]| {
            let mut sql = select.clone();
            let is_list = !by_bytes && places.len() == 1 && self.is_easily_found(places);
            if is_list && batch.iter().all(|tuple| tuple[0].is_some()) {
                let column = self.column(places[0]);
                sql.push(&quote(&column.name)).push(" IN (");
                sql.join(batch, ",", |sql, tuple| _ = sql.literal(&column.kind, &tuple[0])).push(")");
            } else {
                // Spelled out, since a list of rows is not searched through an index by every server and type.
                sql.join(batch, " OR ", |sql, tuple| {
                    sql.join(places.iter().zip(*tuple), " AND ", |sql, (&place, cell)| match by_bytes {
                        true => self.has_bytes(sql, place, cell),
                        false => self.equals(sql, place, cell),
                    });
                });
            }
            sql.push(tail);
            sql
        };
        tuples.chunks(BATCH).map(lookup).collect()
    }

    /// Appends a condition that a column equals a cell, as its index compares them.
    fn equals(&self, sql: &mut Sql, place: usize, cell: &Cell) {
        let column = self.column(place);
        let name = quote(&column.name);
        let is_seconds = |text: &&str| {
            text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') && text.parse().is_ok_and(|at: f64| at > 0.0)
        };
        let seconds = cell.as_deref().and_then(|bytes| str::from_utf8(bytes).ok()).filter(is_seconds);
        match (&column.kind, seconds) {
            _ if cell.is_none() => sql.push(&name).push("<=>NULL"),
            // In the hour that comes twice, a local time names only the earlier moment. So a range leads to the later.
            (Kind::Timestamp { .. }, Some(at)) => {
                let margin = format!("IF(UNIX_TIMESTAMP(FROM_UNIXTIME({at}))={at},0,10800)");
                let range = format!("FROM_UNIXTIME({at}-{margin}) AND FROM_UNIXTIME({at}+{margin})");
                sql.push(&format!("{name} BETWEEN {range} AND UNIX_TIMESTAMP({name})={at}"))
            }
            (kind, _) => sql.push(&name).push("=").literal(kind, cell),
        };
    }

    /// Appends a condition that a column has exactly the bytes of a cell, in any session. An index can serve it where a
    /// plain comparison is sure to agree.
    fn has_bytes(&self, sql: &mut Sql, place: usize, cell: &Cell) {
        let column = self.column(place);
        let Some(bytes) = cell else { return self.equals(sql, place, cell) };
        let read = column.kind.read(&quote(&column.name));
        if bytes.len() > MAX_SPELLED_BYTES {
            sql.push(&format!("UNHEX(SHA2({read},256))=X'{}'", hex::encode(Sha256::digest(bytes))));
            return;
        }
        let compares_plainly = match column.kind {
            Kind::Integer { .. } => return self.equals(sql, place, cell),
            Kind::Text { fixed, pads, length, .. } => {
                !fixed || pads || bytes.is_ascii() && bytes.len() as u64 == length
            }
            // Geometries are among the longest, and have no order.
            Kind::Bytes { length, .. } => length < u32::MAX.into(),
            Kind::Decimal { .. } | Kind::Address(_) => true,
            _ => false,
        };
        // MariaDB can take the literal of an empty string for `NULL`.
        if compares_plainly && !bytes.is_empty() {
            self.equals(sql, place, cell);
            sql.push(" AND ");
        }
        sql.push(&format!("{read}=X'{}'", hex::encode(bytes)));
    }

    /// Makes queries for the rows that share a unique value with one of these. `select` ends with its `WHERE`.
    pub fn duplicate_lookups(&self, select: &Sql, rows: &[Packed], tail: &str) -> Vec<Sql> {
        let mut queries = Vec::new();
        for (key, spec) in self.table.unique_keys.iter().zip(self.unique_keys()) {
            let rows = rows.iter().map(Packed::unpack).filter(|row| spec.key(row).is_some());
            if let Some(places) = spec.places().filter(|_| spec.parts.iter().all(|part| part.prefix.is_none())) {
                let tuples: BTreeSet<_> = rows.map(|row| pick(&row, &places)).collect();
                queries.extend(self.lookups(select, &places, &tuples, tail));
                continue;
            }
            let mut rows = rows.peekable();
            while rows.peek().is_some() {
                let mut sql = select.clone();
                let batch = rows.by_ref().take(SCAN_BATCH);
                sql.join(batch, " OR ", |sql, row| self.compare_as_indexed(sql, key, spec, &row)).push(tail);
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
