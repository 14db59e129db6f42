//! The queries that read a table's rows in the form of its layout.

use super::builder::Sql;
use super::layout::Layout;
use super::lock_names::Extra;
use crate::schema::Kind;
use crate::sql::Charset;
use crate::types::quote;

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

    /// Starts a side read whose results differ wherever the rows do, up to its `WHERE`. Each has the cells of its key,
    /// and then a hash of its image. A keyless table gives whole rows.
    pub fn select_digests(&self, index: Index) -> Sql {
        if self.is_keyless {
            return self.select_rows(Charset::UTF8, index);
        }
        let cell = |place: usize| self.column(place).kind.read(&quote(&self.column(place).name));
        let hashed = |place: usize| match self.column(place).kind {
            // The hex digits of a long value could pass `max_allowed_packet`.
            Kind::Text { length: 256.., .. } | Kind::Bytes { length: 256.., .. } | Kind::Json => {
                format!("IFNULL(SHA2({},256),'-')", cell(place))
            }
            _ => format!("IFNULL(HEX({}),'-')", cell(place)),
        };
        let key: Vec<_> = self.key.iter().copied().map(cell).collect();
        let image: Vec<_> = (0..self.columns.len()).map(hashed).collect();
        let mut sql = Sql::new(Charset::UTF8);
        sql.push(&format!("SELECT {},UNHEX(SHA2(CONCAT_WS(',',{}),256))", key.join(","), image.join(",")));
        self.source(&mut sql, index);
        sql
    }

    /// Makes a side read that counts the table's rows, and stops at `most`.
    pub fn count_rows(&self, most: usize) -> Sql {
        let mut sql = Sql::new(Charset::UTF8);
        sql.push(&format!("SELECT COUNT(*) FROM (SELECT 1 FROM {} LIMIT {most}) AS counted", self.table.name.quoted()));
        sql
    }

    /// Appends `FROM … WHERE`.
    pub fn source(&self, sql: &mut Sql, index: Index) {
        sql.push(" FROM ").push(&self.table.name.quoted());
        if let Some(name) = self.table.row_key().and_then(|key| key.index.as_ref()).filter(|_| index == Index::RowKey) {
            sql.push(&format!(" FORCE INDEX ({})", quote(name)));
        }
        sql.push(" WHERE ");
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
pub(super) fn expression_cell(expression: &str) -> String {
    format!("IF(CHARSET({expression})='binary',CAST({expression} AS BINARY),WEIGHT_STRING(RTRIM({expression})))")
}
