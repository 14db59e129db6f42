//! SQL that predicts what a column would store for an expression, and SQL that materializes an expression for it.
//!
//! Predictions are used to find rows and to name locks early. A wrong one leaves a row unfound, which the affected-rows
//! check gives away. Where it cannot, `certain` says whether a prediction may be trusted.

use bytes::Bytes;

use super::builder::Sql;
use super::certain::is_predictable;
use crate::schema::{Cell, Column, Kind};

/// Returns the lowest and the highest value of an integer type.
pub fn integer_range(bits: u8, unsigned: bool) -> (i128, i128) {
    if unsigned { (0, (1 << bits) - 1) } else { (-(1 << (bits - 1)), (1 << (bits - 1)) - 1) }
}

/// Returns the SQL of a column's default.
pub fn default(column: &Column) -> &str {
    column.default.as_deref().unwrap_or(if column.auto_increment { "0" } else { "NULL" })
}

/// Returns the literal of an `ENUM` or `SET` label.
fn label(text: &str) -> String {
    format!("_utf8mb4 X'{}'", hex::encode(text))
}

/// Returns a template for `Sql::wrap` that converts a value as the column would. `Kind::read` can read its result.
pub fn stored(column: &Column) -> String {
    // Without strict mode, NULL becomes the type's zero.
    let or_zero =
        |value: &str, zero: &str| if column.nullable { value.into() } else { format!("IFNULL({value},{zero})") };
    let bytes = or_zero("CAST(\0 AS BINARY)", "X''");
    let as_label = "CONVERT(\0 USING utf8mb4)";
    match &column.kind {
        &Kind::Integer { bits, unsigned } => {
            let (low, high) = integer_range(bits, unsigned);
            format!("LEAST(GREATEST({},{low}),{high})", or_zero("CAST(\0 AS DECIMAL(65,0))", "0"))
        }
        Kind::Decimal { precision, scale } => or_zero(&format!("CAST(\0 AS DECIMAL({precision},{scale}))"), "0"),
        Kind::Float { scale: Some(scale), .. } => format!("ROUND((\0)*1e0,{scale})"),
        Kind::Float { .. } => "(\0)*1e0".into(),
        Kind::Bit => "CAST(\0 AS UNSIGNED)".into(),
        Kind::Year => {
            let year = "CAST(\0 AS UNSIGNED)";
            format!("{year}+IF({year} BETWEEN 1 AND 69,2000,IF({year} BETWEEN 70 AND 99,1900,0))")
        }
        // A date that is copied from another row may be one that the session's mode would not cast.
        Kind::Date => "IFNULL(CAST(\0 AS DATE),\0)".into(),
        Kind::DateTime { digits } => format!("IFNULL(CAST(\0 AS DATETIME({digits})),\0)"),
        Kind::Time { digits } => format!("CAST(\0 AS TIME({digits}))"),
        Kind::Timestamp { digits } => format!("CAST(\0 AS DATETIME({digits}))"),
        Kind::Enum { labels } => {
            let labels: Vec<_> = labels.iter().map(|text| label(text)).collect();
            let number = format!("FIELD({as_label},{})", labels.join(","));
            format!("IF(CHARSET(\0)='binary' OR {number}=0,CAST(\0 AS UNSIGNED),{number})")
        }
        Kind::Set { labels } => {
            let bit = |(place, text): (usize, &String)| format!("(FIND_IN_SET({},{as_label})>0)<<{place}", label(text));
            let bits: Vec<_> = labels.iter().enumerate().map(bit).collect();
            format!("IF(CHARSET(\0)='binary',CAST(\0 AS UNSIGNED),{})", bits.join("|"))
        }
        Kind::Text { charset, collation, length, .. } => {
            let text = or_zero(&format!("CONVERT(\0 USING {charset})"), &format!("CONVERT('' USING {charset})"));
            format!("LEFT({text},{length}) COLLATE {collation}")
        }
        Kind::Bytes { length, fixed: true } => format!("CAST({bytes} AS BINARY({length}))"),
        Kind::Bytes { length, .. } => format!("LEFT({bytes},{length})"),
        Kind::Json => "CAST(\0 AS JSON)".into(),
        Kind::Address(name) => format!("CAST(\0 AS {name})"),
    }
}

/// Finishes a prediction where SQL cannot: not every server can cast to `FLOAT`.
pub fn rounded(kind: &Kind, cell: Cell) -> Cell {
    let single = |bytes: &Bytes| std::str::from_utf8(bytes).ok()?.parse::<f64>().ok().map(|value| value as f32);
    match (kind, cell.as_ref().and_then(single)) {
        (Kind::Float { double: false, .. }, Some(value)) => Some(format!("{:e}", f64::from(value)).into()),
        _ => cell,
    }
}

/// Returns a template that evaluates an expression once, to bytes that `push_materialized` makes a literal of. Storing
/// that literal in the column does what storing the expression would have, truncation errors included.
pub fn materialize(kind: &Kind) -> String {
    match kind {
        Kind::Text { charset, .. } => format!("CAST(CONVERT(\0 USING {charset}) AS BINARY)"),
        Kind::Bytes { .. } => "CAST(\0 AS BINARY)".into(),
        Kind::Float { .. } => "CAST((\0)*1e0 AS BINARY)".into(),
        // The column takes a number's value and a string's bytes, as `HEX` does.
        Kind::Bit => "CAST(CONV(CONCAT('0',HEX(\0)),16,10) AS BINARY)".into(),
        _ => "CAST(CONVERT(\0 USING utf8mb4) AS BINARY)".into(),
    }
}

/// Returns a template like that of `materialize`, for a column of a result, which may be read several times. It also
/// keeps what a number's text loses: the digits of a `FLOAT`, the value of a `BIT`, and that a `DOUBLE` rounds to even.
/// Where the column takes the same characters differently by their type, a tag leads them: `number:`, or the character
/// set of a string.
pub fn materialize_column(kind: &Kind) -> String {
    // Without CONCAT, MariaDB reads the number right through the conversion.
    let text = "CONCAT(CONVERT(\0 USING latin1))";
    let lossy = format!("CAST(\0 AS DECIMAL(65,30))<>CAST({text} AS DECIMAL(65,30)) OR HEX({text})='00'");
    let (differs, number) = match kind {
        Kind::Integer { .. } => {
            let number = "CAST(ROUND(\0) AS DECIMAL(65,0))";
            // The smallest BIGINT has no absolute value as an integer.
            (format!("{lossy} OR (ABS(\0*1e0)<1e15 AND {number}<>CAST(\0 AS DECIMAL(65,0)))"), number.to_owned())
        }
        Kind::Decimal { scale, .. } => (lossy, format!("CAST(\0 AS DECIMAL(65,{scale}))")),
        Kind::Text { charset, .. } => {
            let own = "CONCAT(CHARSET(\0),':',CAST(\0 AS BINARY))";
            // The character set of a number is `binary` too, but its digits are not yet wide characters.
            return match ["ucs2", "utf16", "utf16le", "utf32"].contains(&&charset[..]) {
                true => format!("IF(CHARSET(\0)='binary',CONCAT('{charset}:',{}),{own})", materialize(kind)),
                false => own.into(),
            };
        }
        Kind::Year | Kind::Enum { .. } | Kind::Set { .. } => {
            let is_number = "CHARSET(\0)='binary' AND HEX(\0)<>HEX(CAST(\0 AS BINARY))";
            return format!(
                "CONCAT(CAST(IF({is_number},_ascii'number:',_ascii'utf8mb4:') AS BINARY),{})",
                materialize(kind)
            );
        }
        _ => return materialize(kind),
    };
    format!("IF(CHARSET(\0)='binary' AND ({differs}),CAST({number} AS BINARY),{})", materialize(kind))
}

/// Appends a literal of what `materialize_column` gave. Returns whether a prediction from it is what the server stores.
pub fn push_materialized_column(kind: &Kind, cell: &Cell, sql: &mut Sql) -> bool {
    let (Kind::Text { .. } | Kind::Year | Kind::Enum { .. } | Kind::Set { .. }, Some(bytes)) = (kind, cell) else {
        push_materialized(kind, cell, sql);
        return is_predictable(kind, cell.as_deref());
    };
    let tag = &bytes[..bytes.iter().take_while(|byte| byte.is_ascii_alphanumeric()).count()];
    let text = bytes.get(tag.len() + 1..).unwrap_or_default();
    if tag == b"number" && is_whole(text) {
        sql.push_bytes(text);
        return is_predictable(kind, Some(text));
    }
    let charset = if tag == b"number" { b"utf8mb4" } else { tag };
    sql.push("_").push_bytes(charset).push(" X'").push(&hex::encode(text)).push("'");
    // As a string, 0 is the year 2000, unless it has four digits.
    let zero_year = *kind == Kind::Year && text.len() != 4 && text.iter().all(|byte| b"-0".contains(byte));
    tag != b"number" && !zero_year && is_predictable(kind, Some(text))
}

/// Whether the bytes are the digits of a whole number.
fn is_whole(bytes: &[u8]) -> bool {
    !bytes.is_empty() && bytes.iter().all(u8::is_ascii_digit)
}

/// Appends a literal of what `materialize` gave.
pub fn push_materialized(kind: &Kind, cell: &Cell, sql: &mut Sql) {
    let is_label = |labels: &[String], bytes: &[u8]| labels.iter().any(|label| label.as_bytes() == bytes);
    match (kind, cell) {
        (Kind::Text { .. } | Kind::Bytes { .. } | Kind::Float { .. } | Kind::Bit, _) | (_, None) => {
            sql.literal(kind, cell)
        }
        (Kind::Integer { .. } | Kind::Year, Some(bytes)) if is_whole(bytes) => sql.literal(kind, cell),
        (Kind::Enum { labels } | Kind::Set { labels }, Some(bytes)) if is_whole(bytes) && !is_label(labels, bytes) => {
            sql.literal(kind, cell)
        }
        (_, Some(bytes)) => sql.push("_utf8mb4 X'").push(&hex::encode(bytes)).push("'"),
    };
}
