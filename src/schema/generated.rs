//! Which generated columns another session may compute otherwise.
//!
//! A rollback cannot assign a generated column: the server computes it again, under the rollback's own time zone,
//! `sql_mode` and other settings.

use super::{Column, Kind, Table};
use crate::types::quote;

/// Functions and operators whose result depends on no setting, as long as their arguments are not dates or times.
const SETTLED: &str = "abs and between case ceil ceiling char_length character_length coalesce concat concat_ws crc32 \
    else floor greatest hex if ifnull in isnull json_contains json_extract json_length json_type json_unquote lcase \
    least left length lower ltrim md5 mod not nullif octet_length or replace reverse right round rtrim sha sha1 sha2 \
    sign substr substring substring_index then trim ucase unhex upper when xor";

/// A piece of an expression as the server prints it. Constants are left out.
#[derive(Debug, PartialEq, Eq)]
enum Token {
    /// In lower case.
    Word(String),
    /// A place in `Table::columns`.
    Column(usize),
    Symbol(char),
}

impl Table {
    /// Returns a condition on the table's bare columns, for the proxy's own sessions. It is true of a row that stores
    /// other generated values than such a session computes, and that a rollback therefore could not restore. The server
    /// answers it with an error where the computation itself fails. `None` if no stored column depends on the session.
    pub fn recomputation_check(&self) -> Option<String> {
        let stored = self.columns.iter().filter(|column| !column.is_virtual && self.depends_on_session(column));
        let checks: Vec<_> = stored.filter_map(|column| Some(holds(column, column.generated.as_ref()?))).collect();
        (!checks.is_empty()).then(|| format!("(NOT ({}))", checks.join(" AND ")))
    }

    /// Lists the columns to assign so that the server computes a generated `column` again. There are none unless it
    /// depends on the session, since it cannot differ otherwise while they are the same.
    pub fn recomputed_by<'t>(&'t self, column: &'t Column) -> impl Iterator<Item = &'t Column> {
        let sources = if self.depends_on_session(column) { self.with_sources(column, |_| true) } else { Vec::new() };
        sources.into_iter().filter(|source| source.generated.is_none())
    }

    /// Returns whether `column` is virtual, and may read differently in another time zone.
    pub fn is_computed_in_time_zone(&self, column: &Column) -> bool {
        self.with_sources(column, |source| source.is_virtual).iter().filter(|column| column.is_virtual).any(|column| {
            let sql = column.generated.as_deref().unwrap_or_default();
            is_timestamp(column) || self.converts_time_zone(&self.tokens(sql))
        })
    }

    /// Returns whether an expression over the table's columns may come out differently in another time zone.
    pub fn reads_time_zone(&self, sql: &str) -> bool {
        let tokens = self.tokens(sql);
        self.converts_time_zone(&tokens) || self.columns_in(&tokens).any(|column| self.is_computed_in_time_zone(column))
    }

    fn converts_time_zone(&self, tokens: &[Token]) -> bool {
        use Token::{Symbol, Word};
        // The seconds of a `TIMESTAMP` are the same everywhere.
        let reads_seconds_at = |start: usize| {
            matches!(&tokens[start..], [Word(name), Symbol('('), Token::Column(place), Symbol(')'), ..]
                if name == "unix_timestamp" && is_timestamp(&self.columns[*place]))
        };
        tokens.iter().enumerate().any(|(at, token)| match token {
            Word(name) => name == "from_unixtime" || (name == "unix_timestamp" && !reads_seconds_at(at)),
            Token::Column(place) => {
                is_timestamp(&self.columns[*place]) && !at.checked_sub(2).is_some_and(reads_seconds_at)
            }
            Symbol(_) => false,
        })
    }

    /// Whether some setting may change a generated column's value. What is not known to be settled counts.
    fn depends_on_session(&self, column: &Column) -> bool {
        self.with_sources(column, |source| source.is_virtual).iter().any(|column| {
            let Some(sql) = &column.generated else { return false };
            let tokens = self.tokens(sql);
            let subtracts = tokens.contains(&Token::Symbol('-'));
            let unsettled_column = |column: &Column| match column.kind {
                Kind::Text { fixed, .. } => fixed,
                Kind::Integer { unsigned, .. } => unsigned && subtracts,
                Kind::Bit | Kind::Year => subtracts,
                _ => is_temporal(column),
            };
            let unsettled_pair = |pair: &[Token]| match pair {
                [Token::Word(name), Token::Symbol('(')] => !SETTLED.split(' ').any(|settled| settled == name),
                [Token::Word(word), _] => word == "interval",
                _ => false,
            };
            is_temporal(column)
                || tokens.contains(&Token::Symbol('/'))
                || tokens.windows(2).any(unsettled_pair)
                || self.columns_in(&tokens).any(unsettled_column)
        })
    }

    /// Lists `column`, and the `wanted` columns that it is computed from, directly or through one another.
    fn with_sources<'t>(&'t self, column: &'t Column, wanted: fn(&Column) -> bool) -> Vec<&'t Column> {
        let mut found = vec![column];
        let mut next = 0;
        while let Some(column) = found.get(next) {
            let tokens = self.tokens(column.generated.as_deref().unwrap_or_default());
            for source in self.columns_in(&tokens) {
                if wanted(source) && !found.iter().any(|known| known.name == source.name) {
                    found.push(source);
                }
            }
            next += 1;
        }
        found
    }

    fn columns_in<'t>(&'t self, tokens: &[Token]) -> impl Iterator<Item = &'t Column> {
        tokens.iter().filter_map(|token| match token {
            Token::Column(place) => Some(&self.columns[*place]),
            _ => None,
        })
    }

    /// Splits an expression as the server prints it: with names in backticks, and backslashes in strings.
    fn tokens(&self, sql: &str) -> Vec<Token> {
        let is_word = |c: &char| c.is_alphanumeric() || *c == '_';
        let mut tokens = Vec::new();
        let mut chars = sql.chars().peekable();
        while let Some(first) = chars.next() {
            let mut text = String::new();
            match first {
                '\'' | '`' => {
                    while let Some(c) = chars.next().filter(|&c| c != first || chars.next_if_eq(&first).is_some()) {
                        text.extend(if c == '\\' && first == '\'' { chars.next() } else { Some(c) });
                    }
                    tokens.extend(self.column(&text).filter(|_| first == '`').map(Token::Column));
                }
                _ if is_word(&first) => {
                    text.push(first);
                    text.extend(std::iter::from_fn(|| chars.next_if(is_word)));
                    tokens.push(Token::Word(text.to_lowercase()));
                }
                _ if first.is_whitespace() => {}
                _ => tokens.push(Token::Symbol(first)),
            }
        }
        tokens
    }
}

fn is_timestamp(column: &Column) -> bool {
    matches!(column.kind, Kind::Timestamp { .. })
}

fn is_temporal(column: &Column) -> bool {
    matches!(column.kind, Kind::Date | Kind::Time { .. } | Kind::DateTime { .. } | Kind::Timestamp { .. })
}

/// Returns the condition that `column` holds what storing the value of `expression` would give.
fn holds(column: &Column, expression: &str) -> String {
    let name = quote(&column.name);
    let value = format!("({expression})");
    let cast = |to: &str| format!("{name}<=>CAST({value} AS {to})");
    let condition = match &column.kind {
        // A DOUBLE is rounded to the even integer, and every other type away from zero.
        Kind::Integer { .. } | Kind::Bit => format!("{name}<=>ROUND({value}) OR {}", cast("DECIMAL(65,0)")),
        Kind::Year => format!("{name}<=>{value} OR {name}<=>YEAR({value})"),
        Kind::Decimal { precision, scale } => cast(&format!("DECIMAL({precision},{scale})")),
        Kind::Float { double, scale } => {
            let rounded = scale.map_or(value.clone(), |scale| format!("ROUND({value}*1e0,{scale})"));
            format!("{name}*1e0<=>CAST({rounded} AS {})*1e0", if *double { "DOUBLE" } else { "FLOAT" })
        }
        // MySQL rounds to the second when it stores a time of day in a DATE.
        Kind::Date => format!("{} OR {name}<=>DATE(CAST({value} AS DATETIME))", cast("DATE")),
        Kind::Time { digits } => cast(&format!("TIME({digits})")),
        Kind::DateTime { digits } | Kind::Timestamp { digits } => cast(&format!("DATETIME({digits})")),
        Kind::Text { charset, length, .. } => {
            let stored = format!("LEFT(CONVERT({value} USING {charset}),{length})");
            // A quotient is stored with more digits than it prints. Numbers have coercibility 5.
            let number = format!("COERCIBILITY({value})=5 AND {}", cast("DECIMAL(65,30)"));
            format!("{}<=>{} OR {number}", column.kind.read(&name), column.kind.read(&stored))
        }
        Kind::Bytes { length, fixed: true } => cast(&format!("BINARY({length})")),
        Kind::Bytes { length, .. } => format!("CAST({name} AS BINARY)<=>LEFT(CAST({value} AS BINARY),{length})"),
        Kind::Json => cast("JSON"),
        Kind::Enum { .. } | Kind::Set { .. } | Kind::Address(_) => format!("{name}<=>{value}"),
    };
    format!("({condition})")
}
