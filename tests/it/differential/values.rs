//! Generates the values that writes store: of the column's type, of another type, or taken from the session.

use super::schema::{Column, Table};
use super::statement::Writer;
use super::types::Class;

/// Small numbers in many forms. These suit an auto-increment column too, which a large value would exhaust.
const SMALL: &[&str] = &[
    "«2.5e0»",
    "«3.5»",
    "(«4»)",
    "(0.66666666e0)",
    "2e0 / 3",
    "7 / 2",
    "«'3'»",
    "«' 4'»",
    "«'5x'»",
    "«'2.5'»",
    "«'1e1'»",
    "0x02",
    "0x31",
    "b'11'",
    "TRUE",
    "-(-2)",
    "1 + «1»",
    "(SELECT 2)",
    "CAST(6 AS CHAR)",
    "'1' '2'",
];

const OTHER_TYPES: &[&str] = &[
    "CURDATE()",
    "CURTIME()",
    "NOW()",
    "NOW(3)",
    "CURRENT_TIMESTAMP",
    "NOW() - INTERVAL 1 HOUR",
    "FROM_UNIXTIME(1729992600)",
    "DATE '2024-02-29'",
    "TIMESTAMP '2024-01-01 10:00:00.7'",
    "«'2024-01-01 23:59:59.9999996'»",
    "«'24-2-29'»",
    "«20240229»",
    "«1e15»",
    "«0.1e0»",
    "«16777217»",
    "«x'61'»",
    "(x'31')",
    "_latin1 'a'",
    "«'a    '»",
    "«'ab c'»",
    "«'longer than any column of text'»",
    "CONCAT('A', '')",
    "«'🎁'»",
];

/// Values that clauses and rows hand to each other, or that change each time they are evaluated.
const STATEFUL: &[&str] = &[
    "@k",
    "@k",
    "@v",
    "(@k := @k + 1)",
    "(@v := @v + 1)",
    "LAST_INSERT_ID(@k + 2)",
    "FLOOR(1 + RAND(3) * 9)",
    "RAND(7) * 20",
];

/// Changes of a JSON value `@`, at the paths that the dump looks at. MySQL makes some of them in place.
const JSON_CHANGES: &[&str] = &[
    "JSON_SET(@, '$.s', 'paid')",
    "JSON_SET(@, '$.p', 9.99)",
    "JSON_SET(@, '$.p', DATE '2021-03-04')",
    "JSON_REPLACE(@, '$.p', 3, '$[0]', 0.25)",
    "JSON_REPLACE(@, '$.a[0]', TIME '01:02:03')",
    "JSON_REMOVE(@, '$.s')",
];

impl Writer<'_> {
    /// A value of the column's type.
    pub fn value(&self, column: &Column) -> String {
        parameter(self.random.pick(column.kind.values))
    }

    /// Sometimes, and more often in a key, a value that the server has to convert or compute.
    pub fn odd_value(&self, table: &Table, column: &Column, prefix: &str) -> Option<String> {
        let random = self.random;
        if column.kind.class == Class::Opaque || !random.percent(if column.constrained { 18 } else { 6 }) {
            return None;
        }
        Some(match random.between(0..=11) {
            0..=2 => random.pick(STATEFUL).to_owned(),
            3 if self.has_sequence => "NEXTVAL($s)".to_owned(),
            4 if self.erratic => "FLOOR(RAND() * 20)".to_owned(),
            _ if table.is_auto_increment(column) => random.pick(SMALL).to_owned(),
            3..=5 => random.pick(SMALL).to_owned(),
            6 | 7 => format!("{prefix}{}{}", self.comparable_column(table).name, random.maybe(30, " + 7")),
            _ => random.pick(OTHER_TYPES).to_owned(),
        })
    }

    /// A constant of any type, to compare a column with.
    pub fn odd_constant(&self) -> &'static str {
        self.random.pick(self.random.pick(&[SMALL, OTHER_TYPES]))
    }

    /// `column = …`, for an UPDATE or an upsert.
    pub fn assignment(&self, table: &Table, column: &Column, prefix: &str) -> String {
        let random = self.random;
        let name = format!("{prefix}{}", column.name);
        let usual = || match (random.between(0..=11), column.kind.class) {
            (0..=4, Class::Number) => format!("{name} {} «{}»", random.pick(&["+", "-"]), random.pick(&[1, 1, 40])),
            (0..=3, Class::Text | Class::Long) => format!("CONCAT({name}, 'z')"),
            (4, Class::Text) => format!("UPPER({name})"),
            (5, _) => random.pick(&["«NULL»", "DEFAULT", &name]).to_string(),
            (6, Class::Number) if column.kind.sql == "INT" => format!("(@k := {name} + 1)"),
            (0..=8, _) if column.kind.sql == "JSON" => random.pick(JSON_CHANGES).replace('@', &name),
            _ => self.value(column),
        };
        format!("{name} = {}", self.odd_value(table, column, prefix).unwrap_or_else(usual))
    }
}

/// Marks a literal as a parameter. A function call stays as it is.
pub fn parameter(value: &str) -> String {
    if value.ends_with(')') { value.to_owned() } else { format!("«{value}»") }
}
