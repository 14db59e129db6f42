//! Column types, each with a few awkward values. Few, so that keys collide and predicates match.

/// What the server understands.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub mariadb: bool,
    pub version: (u16, u16, u16),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Number,
    Text,
    /// Can be a key, but has no arithmetic.
    Other,
    /// Can be a key only by a prefix.
    Long,
    /// Is never a key or compared.
    Opaque,
}

pub struct Type {
    pub sql: &'static str,
    pub class: Class,
    pub values: &'static [&'static str],
}

impl Type {
    pub fn can_be_key(&self) -> bool {
        matches!(self.class, Class::Number | Class::Text | Class::Other)
    }

    /// Whether an index and a scan can find different rows for one condition. In the hour that comes twice, an index
    /// finds one of the two moments, and a scan both.
    pub fn depends_on_plan(&self) -> bool {
        self.sql.starts_with("TIMESTAMP")
    }
}

const fn of(sql: &'static str, class: Class, values: &'static [&'static str]) -> Type {
    Type { sql, class, values }
}

use Class::{Long, Number, Opaque, Other, Text};

pub static INT: Type = of("INT", Number, &["1", "2", "3", "4", "5", "6", "7", "8", "9", "12", "20", "-1"]);

pub static TIMESTAMP: Type = of(
    "TIMESTAMP(3)",
    Other,
    &[
        "'1971-01-01 00:00:01'",
        "'2024-03-31 02:30:00.5'",
        // Stored in UTC, these two are both the third in the zone whose hour comes twice.
        "'2024-10-27 00:30:00'",
        "'2024-10-27 01:30:00'",
        "'2024-10-27 02:30:00'",
        "'2037-12-31 23:59:59.999'",
        "0",
    ],
);

/// Every path at which generated JSON holds a scalar.
pub const JSON_PATHS: &[&str] = &["$", "$.p", "$.s", "$.a[0]", "$[0]", "$[1]"];

/// No two of these print alike, so their text orders them.
const DOCUMENTS: &[&str] = &[
    "'null'",
    r#"'{"p": 1.0, "a": [1e2, "é"], "s": "pending"}'"#,
    "'18446744073709551615'",
    "JSON_ARRAY(1.50, 2)",
    "JSON_OBJECT('p', 12345.67, 's', 'not yet sent')",
    "JSON_OBJECT('p', DATE '2020-01-02', 'a', JSON_ARRAY(TIMESTAMP '2020-01-02 03:04:05'))",
    "JSON_ARRAY(CAST(5 AS UNSIGNED), NOW())",
];

const WORDS: &[&str] =
    &["'a'", "'A'", "'a '", "'é'", "''", "'it''s'", r"'b\\c'", "'x_y'", "'?'", "'ß'", "'ss'", "'/*z*/'", "'1'", "'01'"];
const BYTES: &[&str] = &["x''", "x'00'", "x'0000'", "x'FF'", "x'C328'", "x'275C'", "x'61'", "x'41'", "x'6120'"];

static COMMON: &[Type] = &[
    of("TINYINT", Number, &["-128", "-1", "0", "1", "2", "3", "127"]),
    of("SMALLINT(5) UNSIGNED ZEROFILL", Number, &["0", "1", "2", "42", "300", "65535"]),
    of("MEDIUMINT", Number, &["-8388608", "0", "1", "2", "3", "8388607"]),
    of("BIGINT", Number, &["-9223372036854775808", "0", "1", "9007199254740992", "9007199254740993"]),
    of("BIGINT UNSIGNED", Number, &["0", "1", "9223372036854775808", "18446744073709551614", "18446744073709551615"]),
    of("DECIMAL(30, 10)", Number, &["0", "-0.0000000001", "1.5", "1.50", "2", "12345678901234567890.0123456789"]),
    of("FLOAT", Number, &["0e0", "0.1e0", "0.5e0", "16777216e0", "16777218e0", "-3.4e38", "1.17549435e-38"]),
    of("DOUBLE", Number, &["0e0", "-0e0", "0.1e0", "0.30000000000000004e0", "1.7976931348623157e308", "5e-324"]),
    of("FLOAT(7, 2)", Number, &["0", "0.1", "1.25", "-99999.99", "3.14159"]),
    of("BIT(1)", Other, &["0", "1"]),
    of("BIT(64)", Other, &["0", "1", "39", "256", "18446744073709551615"]),
    of("YEAR", Other, &["0", "1901", "2000", "2024", "2155"]),
    of(
        "DATE",
        Other,
        &["'1000-01-01'", "'2024-02-29'", "'9999-12-31'", "'0000-00-00'", "'2023-02-31'", "'2020-00-00'"],
    ),
    of("TIME(6)", Other, &["'-838:59:59'", "'-00:00:00.000001'", "'00:00:00'", "'12:00:00.5'", "'838:59:59'"]),
    of("DATETIME", Other, &["'1000-01-01 00:00:00'", "'2024-03-31 02:30:00'", "'2024-01-01'", "'0000-00-00 00:00:00'"]),
    of("DATETIME(6)", Other, &["'2024-01-01 00:00:00.000001'", "'2024-01-01'", "'9999-12-31 23:59:59.999999'"]),
    of("ENUM('b', 'a', '', '2', 'it''s')", Other, &["'a'", "'b'", "''", "'2'", "'it''s'", "'none'"]),
    of("SET('x', 'y', '1')", Other, &["''", "'x'", "'y,x'", "'1'", "'x,y,1'"]),
    of("CHAR(8)", Text, WORDS),
    of("VARCHAR(5)", Text, &["'0.667'", "'0.666'", "'2.5'", "'3'", "'ab'", "'ab c'", "'2023-'"]),
    of("VARCHAR(20)", Text, &["'2024-02-29'", "'2021-02-30'", "'2020-00-00'", "'0000-00-00'", "'20240229'", "'7'"]),
    of("VARCHAR(12)", Text, WORDS),
    of("VARCHAR(12) COLLATE utf8mb4_bin", Text, &["'a'", "'A'", "'a '", "'🎁'", "'🎈'", "''", "'é'"]),
    of("VARCHAR(12) COLLATE utf8mb4_unicode_ci", Text, WORDS),
    of("VARCHAR(12) CHARACTER SET latin1", Text, WORDS),
    of("VARCHAR(12) CHARACTER SET utf16", Text, WORDS),
    of("VARCHAR(12) CHARACTER SET sjis", Text, &["'a'", "'A'", "'表'", "'ソ'", "'能a'", "''"]),
    of("BINARY(4)", Other, &["x'00000000'", "x'FF000000'", "x'275C2700'", "x'61626364'", "x'41424344'", "x'61'"]),
    of("VARBINARY(12)", Other, BYTES),
    of("TEXT", Long, &["''", "'a'", "'🎁 é'", "'; -- #'", "REPEAT('long ', 3000)"]),
    of("MEDIUMBLOB", Long, &["x''", "x'00FF'", "x'C328'", "REPEAT(x'00275C', 30000)"]),
    of("JSON", Opaque, DOCUMENTS),
    of("GEOMETRY", Opaque, &["POINT(0.1, -2)", "ST_GeomFromText('LINESTRING(0 0, 1 2)', 4326)"]),
];

static MARIADB: &[Type] = &[
    of("INET6", Other, &["'::'", "'::1'", "'2001:db8::ff'", "'::ffff:192.0.2.1'"]),
    of(
        "UUID",
        Other,
        &[
            "'00000000-0000-0000-0000-000000000000'",
            "'123e4567-e89b-12d3-a456-426614174000'",
            "'f81d4fae-7dec-41d0-a765-00a0c91e6bf6'",
        ],
    ),
    of("VARCHAR(12) COLLATE utf8mb4_general_nopad_ci", Text, WORDS),
    of("CHAR(9) COLLATE utf8mb4_nopad_bin", Text, &["'a'", "'ab'", "'ab c'", "'a  b'", "'A'", "''"]),
];

/// How the types start that are chosen more often, since the server converts the most for them.
const FAVOURED: &[&str] = &["ENUM", "DATE", "TIMESTAMP", "VARCHAR(5)", "VARCHAR(20)", "JSON"];

const SQL_MODES: &[&str] = &[
    "",
    "",
    "",
    "ALLOW_INVALID_DATES",
    "STRICT_ALL_TABLES,ALLOW_INVALID_DATES",
    "NO_ZERO_DATE,NO_ZERO_IN_DATE",
    "TRADITIONAL",
    "ANSI",
    "NO_BACKSLASH_ESCAPES",
    "NO_AUTO_VALUE_ON_ZERO",
    "NO_UNSIGNED_SUBTRACTION,ERROR_FOR_DIVISION_BY_ZERO",
    "PAD_CHAR_TO_FULL_LENGTH,HIGH_NOT_PRECEDENCE",
];

impl Dialect {
    pub fn types(self) -> impl Iterator<Item = &'static Type> {
        let own = if self.mariadb && self.version >= (10, 7, 0) { MARIADB } else { &[] };
        let all = COMMON.iter().chain([&INT, &TIMESTAMP]).chain(own);
        let favoured = all.clone().filter(|kind| FAVOURED.iter().any(|start| kind.sql.starts_with(start)));
        all.chain(favoured.clone()).chain(favoured)
    }

    pub fn sql_modes(self) -> impl Iterator<Item = &'static str> {
        let own: &[&str] = match self.mariadb {
            true => &["TIME_ROUND_FRACTIONAL", "EMPTY_STRING_IS_NULL", "SIMULTANEOUS_ASSIGNMENT"],
            false if self.version >= (8, 0, 0) => &["TIME_TRUNCATE_FRACTIONAL"],
            false => &[],
        };
        SQL_MODES.iter().chain(own).copied()
    }

    pub fn has_functional_keys(self) -> bool {
        !self.mariadb && self.version >= (8, 0, 13)
    }

    pub fn has_invisible_columns(self) -> bool {
        self.mariadb || self.version >= (8, 0, 23)
    }

    pub fn has_row_alias(self) -> bool {
        !self.mariadb && self.version >= (8, 0, 19)
    }
}
