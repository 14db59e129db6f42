//! SQL that predicts what a column would store for an expression.
//!
//! It is right for the values that applications usually give, and makes no attempt at the rest. A prediction says
//! where to look for rows and which global locks to wait for first. It never vouches for images.

use crate::schema::{Column, Kind};

/// Returns the lowest and the highest value of an integer type.
pub fn integer_range(bits: u8, unsigned: bool) -> (i128, i128) {
    if unsigned { (0, (1 << bits) - 1) } else { (-(1 << (bits - 1)), (1 << (bits - 1)) - 1) }
}

/// Whether predictions of this kind are good enough to search by.
pub fn is_predictable(kind: &Kind) -> bool {
    !matches!(
        kind,
        Kind::Float { .. } | Kind::Json | Kind::Text { length: 4096.., .. } | Kind::Bytes { length: 4096.., .. }
    )
}

/// Returns the SQL of a column's default.
pub fn default(column: &Column) -> String {
    match (&column.default, &column.kind) {
        (Some(sql), _) => sql.clone(),
        (None, Kind::Enum { labels }) if !column.nullable => label(labels.first().map_or("", String::as_str)),
        (None, _) => if column.auto_increment { "0" } else { "NULL" }.into(),
    }
}

/// Returns the literal of an `ENUM` or `SET` label.
fn label(text: &str) -> String {
    format!("_utf8mb4 X'{}'", hex::encode(text))
}

/// Returns a template for `Sql::wrap` that gives a value the column's type, as other expressions would see it.
pub fn typed(kind: &Kind) -> String {
    match kind {
        Kind::Integer { .. } => "CAST(\0 AS DECIMAL(65,0))".into(),
        Kind::Decimal { precision, scale } => format!("CAST(\0 AS DECIMAL({precision},{scale}))"),
        Kind::Float { .. } => "(\0)*1e0".into(),
        Kind::Bit | Kind::Year => "CAST(\0 AS UNSIGNED)".into(),
        Kind::Date => "CAST(\0 AS DATE)".into(),
        Kind::Time { digits } => format!("CAST(\0 AS TIME({digits}))"),
        Kind::DateTime { digits } | Kind::Timestamp { digits } => format!("CAST(\0 AS DATETIME({digits}))"),
        Kind::Enum { .. } | Kind::Set { .. } => "CONVERT(\0 USING utf8mb4)".into(),
        Kind::Text { charset, collation, length, .. } => {
            format!("LEFT(CONVERT(\0 USING {charset}),{length}) COLLATE {collation}")
        }
        Kind::Bytes { length, fixed: true } => format!("CAST(\0 AS BINARY({length}))"),
        Kind::Bytes { length, .. } => format!("LEFT(CAST(\0 AS BINARY),{length})"),
        Kind::Json => "CAST(\0 AS JSON)".into(),
        Kind::Address(name) => format!("CAST(\0 AS {name})"),
    }
}

/// Returns a template that makes a `typed` value fit for `Kind::read`, which reads labels as their numbers. It lists
/// the labels, so a query should apply it once for all its rows.
pub fn numbered(kind: &Kind) -> String {
    let found = match kind {
        Kind::Enum { labels } => {
            let labels = labels.iter().map(|text| label(text)).collect::<Vec<_>>().join(",");
            format!("NULLIF(FIELD(CAST(\0 AS BINARY),{labels}),0),NULLIF(FIELD(\0,{labels}),0)")
        }
        Kind::Set { labels } => {
            let bit = |(place, text): (usize, &String)| format!("(FIND_IN_SET({},\0)>0)<<{place}", label(text));
            format!("NULLIF({},0)", labels.iter().enumerate().map(bit).collect::<Vec<_>>().join("|"))
        }
        _ => return "(\0)".into(),
    };
    format!("COALESCE({found},CAST(\0 AS UNSIGNED))")
}
