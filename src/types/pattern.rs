//! Table names as operators write them in flags and settings.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{TableName, quote};

/// The longest identifier that the servers allow.
const MAX_CHARS: usize = 64;
const EVERY_TABLE: &str = "*";
const QUOTES: [char; 3] = ['`', '"', '\''];

/// `schema.table` in any letter case, or `schema.*` for all of a schema's tables.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TablePattern {
    /// In lower case, as `table` is.
    schema: String,
    table: String,
}

/// Why a text is no table name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidPattern {
    #[error("name the schema too, as in shop.orders or `shop`.`orders`")]
    Unqualified,
    #[error("a quote in the table's name is not closed")]
    Unclosed,
    #[error("there is text after the table's name; write SCHEMA.TABLE")]
    TrailingText,
    #[error("the name of a schema or table has at most {MAX_CHARS} characters, and no control character")]
    NotAnIdentifier,
}

impl TablePattern {
    /// Returns the pattern that names just this table.
    pub fn of(name: &TableName) -> Self {
        Self { schema: name.schema.to_lowercase(), table: name.table.to_lowercase() }
    }

    /// Returns `schema.*` for this pattern's schema.
    pub fn whole_schema(&self) -> Self {
        Self { schema: self.schema.clone(), table: EVERY_TABLE.into() }
    }

    /// Returns whether it is `schema.*`.
    pub fn is_whole_schema(&self) -> bool {
        self.table == EVERY_TABLE
    }

    /// Returns the schema's name in lower case.
    pub fn schema(&self) -> &str {
        &self.schema
    }

    /// Reads one pattern, which ends at one of `separators` outside quotes. Also returns what follows it.
    fn read<'t>(text: &'t str, separators: &[char]) -> Result<(Self, &'t str), InvalidPattern> {
        table_name(text, separators).map(|(name, rest)| (Self::of(&name), rest))
    }
}

/// Returns `schema.table` without quotes and spaces around its parts, or the text itself if it is no such name.
pub fn unquoted(text: &str) -> String {
    table_name(text, &[]).map_or_else(|_| text.to_owned(), |(name, _)| name.to_string())
}

/// Reads `schema.table`, which ends at one of `separators` outside quotes. Also returns what follows it.
fn table_name<'t>(text: &'t str, separators: &[char]) -> Result<(TableName, &'t str), InvalidPattern> {
    let (schema, rest) = identifier(text, &[separators, &['.']].concat())?;
    let rest = rest.strip_prefix('.').ok_or(InvalidPattern::Unqualified)?;
    let (table, rest) = identifier(rest, separators)?;
    if !rest.is_empty() && !rest.starts_with(separators) {
        return Err(InvalidPattern::TrailingText);
    }
    Ok((TableName { schema, table }, rest))
}

/// Reads a name that is in quotes or ends at one of `ends`. Also returns what follows it.
fn identifier<'t>(text: &'t str, ends: &[char]) -> Result<(String, &'t str), InvalidPattern> {
    let text = text.trim_start();
    let (name, rest) = match text.chars().next().filter(|first| QUOTES.contains(first)) {
        Some(mark) => unquote(&text[1..], mark)?,
        None => {
            let (name, rest) = text.split_at(text.find(ends).unwrap_or(text.len()));
            (name.trim_end().to_owned(), rest)
        }
    };
    if name.is_empty() {
        return Err(InvalidPattern::Unqualified);
    }
    if name.chars().count() > MAX_CHARS || name.contains(char::is_control) {
        return Err(InvalidPattern::NotAnIdentifier);
    }
    Ok((name, rest.trim_start()))
}

/// Reads up to the closing quote. A doubled one stands for itself.
fn unquote(mut text: &str, mark: char) -> Result<(String, &str), InvalidPattern> {
    let mut name = String::new();
    loop {
        let (part, rest) = text.split_once(mark).ok_or(InvalidPattern::Unclosed)?;
        name.push_str(part);
        let Some(rest) = rest.strip_prefix(mark) else { return Ok((name, rest)) };
        name.push(mark);
        text = rest;
    }
}

impl FromStr for TablePattern {
    type Err = InvalidPattern;

    fn from_str(text: &str) -> Result<Self, InvalidPattern> {
        Self::read(text, &[]).map(|(pattern, _)| pattern)
    }
}

impl TryFrom<String> for TablePattern {
    type Error = InvalidPattern;

    fn try_from(text: String) -> Result<Self, InvalidPattern> {
        text.parse()
    }
}

impl From<TablePattern> for String {
    fn from(pattern: TablePattern) -> Self {
        pattern.to_string()
    }
}

impl fmt::Display for TablePattern {
    /// Quotes only the names that need it, so that the text reads back as the same pattern.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |name: &str| {
            let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "_$-*".contains(letter));
            if is_plain { name.to_owned() } else { quote(name) }
        };
        write!(f, "{}.{}", spell(&self.schema), spell(&self.table))
    }
}

/// The value of a flag: patterns with commas between them.
#[derive(Clone, Debug)]
pub struct TablePatterns(pub Vec<TablePattern>);

impl FromStr for TablePatterns {
    type Err = InvalidPattern;

    fn from_str(mut text: &str) -> Result<Self, InvalidPattern> {
        let mut patterns = Vec::new();
        loop {
            let (pattern, rest) = TablePattern::read(text, &[','])?;
            patterns.push(pattern);
            let Some(rest) = rest.strip_prefix(',') else { return Ok(Self(patterns)) };
            text = rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(schema: &str, table: &str) -> TablePattern {
        TablePattern::of(&TableName { schema: schema.into(), table: table.into() })
    }

    #[test]
    fn the_ordinary_spellings_name_one_table() {
        for text in ["shop.orders", "`shop`.`orders`", r#""shop"."orders""#, " SHOP . Orders\n", "'shop'.`ORDERS`"] {
            assert_eq!(text.parse(), Ok(pattern("shop", "orders")), "{text}");
        }
        assert_eq!("`a.b`.`c``d, e`".parse(), Ok(pattern("a.b", "c`d, e")));
        assert_eq!("my-shop.Order Lines".parse(), Ok(pattern("my-shop", "order lines")));
    }

    #[test]
    fn a_list_is_split_only_outside_quotes() {
        let TablePatterns(found) = "a.b, `c,d`.`e,f` ,`g`.*".parse().unwrap();
        assert_eq!(found, [pattern("a", "b"), pattern("c,d", "e,f"), pattern("g", "h").whole_schema()]);
        assert_eq!("orders,shop.stock".parse::<TablePatterns>().unwrap_err(), InvalidPattern::Unqualified);
    }

    #[test]
    fn what_is_no_name_is_an_error() {
        let error = |text: &str| text.parse::<TablePattern>().unwrap_err();
        for text in ["", "orders", "shop.", ".orders", "`shop.orders`", "shop.``"] {
            assert_eq!(error(text), InvalidPattern::Unqualified, "{text}");
        }
        assert_eq!(error("shop.`orders"), InvalidPattern::Unclosed);
        assert_eq!(error("shop.`orders`.id"), InvalidPattern::TrailingText);
        assert_eq!(error("shop.a\nb"), InvalidPattern::NotAnIdentifier);
        assert_eq!(error(&format!("shop.{}", "x".repeat(65))), InvalidPattern::NotAnIdentifier);
    }

    proptest::proptest! {
        #[test]
        fn a_pattern_reads_back_from_its_text(text in r#"[aZİΣé.,*`"' ]{0,12}"#) {
            if let Ok(pattern) = text.parse::<TablePattern>() {
                assert_eq!(pattern.to_string().parse(), Ok(pattern));
            }
        }
    }
}
