//! Reads a column from its row in `information_schema.columns`, which MySQL and MariaDB fill differently.

use crate::backend::{Fields, string};
use crate::schema::{Cell, Column, Kind};
use crate::types::quote;

/// What `parse` reads, in its order.
pub const FIELDS: &str = "column_name, data_type, column_type, is_nullable, extra, column_default, \
    generation_expression, character_maximum_length, numeric_precision, numeric_scale, datetime_precision, \
    character_set_name, collation_name";

/// Reads one column. Fails with a phrase for `Storage::Other` when its type is not known.
pub fn parse(row: &[Cell], mariadb: bool) -> Result<Column, String> {
    let name = row.text(0);
    let extra = row.text(4).to_ascii_lowercase();
    let kind = kind(row).ok_or_else(|| format!("has a column, {name}, of the unknown type {}", row.text(1)))?;
    let expression = |sql: String| if mariadb { sql } else { mysql_expression(&sql) };
    let generated = row.optional(6).filter(|sql| !sql.is_empty()).map(expression);
    let default = match row.optional(5) {
        None => None,
        Some(sql) if mariadb => (sql != "NULL").then(|| match labels(&sql).as_slice() {
            [value] if sql.starts_with('\'') && sql.ends_with('\'') => constant(&name, &kind, value, mariadb),
            _ => sql,
        }),
        Some(sql) if extra.contains("default_generated") => Some(expression(sql)),
        Some(value) => Some(constant(&name, &kind, &value, mariadb)),
    };
    Ok(Column {
        nullable: row.text(3) == "YES",
        auto_increment: extra.contains("auto_increment"),
        invisible: extra.contains("invisible"),
        auto_updated: extra.contains("on update"),
        is_virtual: generated.is_some() && extra.contains("virtual"),
        name,
        kind,
        generated,
        default,
    })
}

fn kind(row: &[Cell]) -> Option<Kind> {
    let name = row.text(1).to_ascii_lowercase();
    let full = row.text(2);
    let integer = |bits| Kind::Integer { bits, unsigned: full.contains("unsigned") };
    let digits = row.parsed(10).unwrap_or(0);
    Some(match &*name {
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" => integer(64),
        "decimal" => Kind::Decimal { precision: row.parsed(8)?, scale: row.parsed(9)? },
        "float" | "double" => Kind::Float { double: name == "double", scale: row.parsed(9) },
        "bit" => Kind::Bit,
        "year" if full != "year(2)" => Kind::Year,
        "date" => Kind::Date,
        "time" => Kind::Time { digits },
        "datetime" => Kind::DateTime { digits },
        "timestamp" => Kind::Timestamp { digits },
        "enum" => Kind::Enum { labels: labels(&full) },
        "set" => Kind::Set { labels: labels(&full) },
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => {
            let collation = row.optional(12)?;
            let pads = !collation.contains("_nopad_") && !collation.contains("_0900_");
            Kind::Text { charset: row.optional(11)?, collation, length: row.parsed(7)?, fixed: name == "char", pads }
        }
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => {
            Kind::Bytes { length: row.parsed(7)?, fixed: name == "binary" }
        }
        "geometry" | "point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon"
        | "geometrycollection" | "geomcollection" => Kind::GEOMETRY,
        "vector" => Kind::Bytes { length: u32::MAX.into(), fixed: false },
        "json" => Kind::Json,
        "uuid" | "inet4" | "inet6" => Kind::Address(name),
        _ => return None,
    })
}

/// The values of the string literals in `sql`.
fn labels(sql: &str) -> Vec<String> {
    let mut labels = Vec::new();
    let mut chars = sql.chars().peekable();
    while chars.any(|c| c == '\'') {
        let mut label = String::new();
        while let Some(c) = chars.next() {
            label.push(match c {
                '\'' if chars.next_if_eq(&'\'').is_none() => break,
                '\\' => match chars.next() {
                    Some('0') => '\0',
                    Some('n') => '\n',
                    Some('r') => '\r',
                    Some('Z') => '\x1a',
                    other => other.unwrap_or(c),
                },
                _ => c,
            });
        }
        labels.push(label);
    }
    labels
}

/// The SQL for a default that the server shows as `value`.
fn constant(column: &str, kind: &Kind, value: &str, mariadb: bool) -> String {
    // Both servers show `?` for what three-byte UTF-8 cannot hold, and MySQL cuts binary values at a zero byte.
    let garbled = match kind {
        Kind::Bytes { .. } => !value.is_empty() && (!mariadb || value.contains('?') || !value.is_ascii()),
        _ => value.contains('?'),
    };
    match kind {
        _ if garbled => format!("DEFAULT({})", quote(column)),
        Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float { .. } | Kind::Bit | Kind::Year => value.into(),
        // It is shown in the loader's time zone, which is UTC.
        Kind::Timestamp { .. } if !value.starts_with("0000") => {
            format!("FROM_UNIXTIME(TIMESTAMPDIFF(MICROSECOND,'1970-01-01',{})*0.000001)", string(value))
        }
        _ => string(value),
    }
}

/// Returns the SQL of a stored expression. MySQL escapes one once more, and shows its UTF-8 bytes as if they were
/// Latin-1.
pub fn mysql_expression(shown: &str) -> String {
    let mut sql = String::new();
    let mut chars = shown.chars();
    while let Some(c) = chars.next() {
        sql.push(if c == '\\' { chars.next().unwrap_or(c) } else { c });
    }
    let bytes: Option<Vec<u8>> = sql.chars().map(|c| u8::try_from(c).ok()).collect();
    bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or(sql)
}
