//! The statements of the admin SQL port.

use super::errors::{ER_PARSE_ERROR, ER_WRONG_ARGUMENTS};
use clap::ValueEnum;
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};

use super::{SqlError, tables};
use crate::coordinator::TableChange;
use crate::coordinator::api::json::ModeChoice;
use crate::sql::{self, Charset, Dialect, Lexer, TokenKind};
use crate::types::{LockMode, Status, TablePattern, Xid};

/// The most rows in a result.
pub const MAX_ROWS: usize = 10_000;

/// The syntax and meaning of each statement.
pub const HELP: [[&str; 2]; 13] = [
    ["SHOW TRANSACTIONS [status] [LIMIT n]", "The unfinished global transactions, or all with a status, oldest first"],
    ["SHOW TRANSACTION 'xid'", "One global transaction"],
    ["SHOW BRANCHES ['xid'] [LIMIT n]", "The branches of one global transaction, or of all unfinished ones"],
    ["SHOW FLOWS [finished] [LIMIT n]", "The unfinished or the finished TCC, saga and message flows, by gid"],
    ["SHOW LOCKS [LIMIT n]", "The global locks, their holders and their waiters"],
    ["SHOW WAITS", "Who waits for whom, the longest first"],
    ["SHOW PROXIES", "The proxies that are linked"],
    ["SHOW LOCK MODE", "The lock mode, and the tables that have their own"],
    ["SET LOCK MODE off|on|strict|default [FOR schema.table]", "Change it at every proxy"],
    ["SHOW TABLE SETTINGS", "The tables that have settings of their own"],
    [tables::SET_USAGE, "Change one or more of them at every proxy"],
    ["ROLLBACK 'xid'", "Roll a global transaction back, and wait until its rows are restored"],
    ["RETRY 'xid'", "Try a blocked rollback again"],
];

/// What shells and drivers set by themselves, and that means nothing here.
const IDLE_SETTINGS: [&str; 5] = ["names", "character", "autocommit", "character_set_results", "sql_safe_updates"];

/// A parsed statement.
#[derive(Debug, PartialEq)]
pub enum Statement {
    Transactions {
        status: Option<Status>,
        limit: Option<usize>,
    },
    Transaction(Xid),
    Branches {
        xid: Option<Xid>,
        limit: Option<usize>,
    },
    Flows {
        finished: bool,
        limit: Option<usize>,
    },
    Locks {
        limit: Option<usize>,
    },
    Waits,
    Proxies,
    LockMode,
    SetLockMode {
        mode: Option<LockMode>,
        table: Option<String>,
    },
    Tables,
    SetTable {
        table: TablePattern,
        change: TableChange,
    },
    Rollback(Xid),
    Retry(Xid),
    Help,
    /// What a shell's own `help TOPIC` sends.
    HelpTopic,
    /// Variables and functions that describe the server or the session.
    Select(Vec<String>),
    /// A list that a shell asks for, and that has no entries here.
    Empty(&'static str),
    Nothing,
}

/// Tokens that touch are one word, so that `shop.stock`, `USER()` and a bare xid stay whole. Quotes are dropped.
/// Also returns where in `text` each word starts.
fn words(text: &str) -> Result<(Vec<String>, Vec<usize>), SqlError> {
    let dialect = Dialect::new(sql::Server { mariadb: false, version: 80_000 }, "", Charset::UTF8);
    let mut words = Vec::<String>::new();
    let mut open_at = None;
    let mut starts = Vec::new();
    for token in Lexer::new(text.as_bytes(), dialect) {
        let written = text.get(token.start..token.end).unwrap_or_default();
        let word = match (token.kind, written.chars().next()) {
            (TokenKind::Comment | TokenKind::Marker, _) => continue,
            (TokenKind::Unclosed, _) => {
                return Err(SqlError::new(ER_PARSE_ERROR, "a quote or a comment is not closed"));
            }
            (_, Some(quote @ ('\'' | '"' | '`'))) => {
                let inside = written.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote)).unwrap_or_default();
                inside.replace(&format!("{quote}{quote}"), &quote.to_string())
            }
            _ => written.into(),
        };
        let stands_alone = token.kind == TokenKind::String || matches!(written, "," | ";" | "=");
        match words.last_mut().filter(|_| !stands_alone && open_at == Some(token.start)) {
            Some(last) => *last += &word,
            None => {
                words.push(word);
                starts.push(token.start);
            }
        }
        open_at = (!stands_alone).then_some(token.end);
    }
    words.pop_if(|last| last == ";");
    Ok((words, starts))
}

/// Parses one statement. The error for an unknown one suggests the nearest.
pub fn parse(text: &str) -> Result<Statement, SqlError> {
    let (words, starts) = words(text)?;
    let lowered: Vec<String> = words.iter().map(|word| word.to_lowercase()).collect();
    let lowered: Vec<&str> = lowered.iter().map(String::as_str).collect();
    let (rest, limit) = match &lowered[..] {
        [rest @ .., "limit", count] => (rest, Some(limit(count)?)),
        rest => (rest, None),
    };
    let xid = |place: usize| words[place].parse::<Xid>().map_err(|error| SqlError::new(ER_WRONG_ARGUMENTS, error));
    Ok(match (rest, limit) {
        _ if rest.contains(&";") => return Err(SqlError::new(ER_PARSE_ERROR, "send one statement at a time")),
        (["show", "transactions"], _) => Statement::Transactions { status: None, limit },
        (["show", "transactions", word], _) => Statement::Transactions { status: Some(status(word)?), limit },
        (["show", "transaction", _], None) => Statement::Transaction(xid(2)?),
        (["show", "branches"], _) => Statement::Branches { xid: None, limit },
        (["show", "branches", _], _) => Statement::Branches { xid: Some(xid(2)?), limit },
        (["show", "flows"], _) => Statement::Flows { finished: false, limit },
        (["show", "flows", "finished"], _) => Statement::Flows { finished: true, limit },
        (["show", "locks"], _) => Statement::Locks { limit },
        (["show", "waits"], None) => Statement::Waits,
        (["show", "proxies"], None) => Statement::Proxies,
        (["show", "lock", "mode"], None) => Statement::LockMode,
        (["set", "lock", "mode", word] | ["set", "lock", "mode", "=", word], None) => {
            Statement::SetLockMode { mode: mode(word)?, table: None }
        }
        (["set", "lock", "mode", word, "for", _] | ["set", "lock", "mode", "=", word, "for", _], None) => {
            Statement::SetLockMode { mode: mode(word)?, table: words.last().cloned() }
        }
        (["show", "table", "settings"], None) => Statement::Tables,
        (["set", "table", _, ..], None) => {
            // The name is read from the text, where its quotes still tell which dot ends the schema.
            let first = rest.iter().position(|word| *word == "=").map_or(rest.len(), |at| at - 1).max(3);
            let name = text.get(starts[2]..starts.get(first).copied().unwrap_or(text.len())).unwrap_or_default();
            tables::parse_set(name, &rest[first..])?
        }
        (["rollback", _], None) => Statement::Rollback(xid(1)?),
        (["retry", _], None) => Statement::Retry(xid(1)?),
        (["show", "help"] | ["help"], None) => Statement::Help,
        (["help", ..], _) => Statement::HelpTopic,
        (["select", items @ ..], _) if !items.is_empty() && items.iter().all(|item| is_selectable(item)) => {
            Statement::Select(words[1..=items.len()].iter().filter(|word| *word != ",").cloned().collect())
        }
        (["show", "databases"], _) => Statement::Empty("Database"),
        (["show", "tables"], _) => Statement::Empty("Tables"),
        (["show", "warnings"], _) => Statement::Empty("Message"),
        (["set", "session", setting, ..] | ["set", setting, ..], _) if is_idle(setting) => Statement::Nothing,
        _ => return Err(not_understood(rest)),
    })
}

fn is_idle(setting: &str) -> bool {
    IDLE_SETTINGS.contains(&setting.trim_start_matches("@@").trim_start_matches("session."))
}

fn is_selectable(item: &str) -> bool {
    item == "," || item.starts_with("@@") || item.ends_with("()") || item.parse::<u64>().is_ok()
}

fn not_understood(words: &[&str]) -> SqlError {
    let likeness = |usage: &str| {
        let keywords = usage.split(' ').take_while(|word| word.bytes().all(|byte| byte.is_ascii_uppercase()));
        let keywords: Vec<&str> = keywords.collect();
        let typed = words[..keywords.len().min(words.len())].join(" ");
        strsim::normalized_damerau_levenshtein(&keywords.join(" ").to_lowercase(), &typed)
    };
    let nearest = HELP.iter().map(|[usage, _]| (likeness(usage), usage)).max_by(|a, b| a.0.total_cmp(&b.0));
    let hint =
        nearest.filter(|(likeness, _)| *likeness > 0.7).map(|(_, usage)| format!("the nearest is {usage}, and "));
    let message = format!("the admin port has no such statement; {}SHOW HELP lists them", hint.unwrap_or_default());
    SqlError::new(ER_PARSE_ERROR, message)
}

fn limit(word: &str) -> Result<usize, SqlError> {
    let limit = word.parse().ok().filter(|limit| (1..=MAX_ROWS).contains(limit));
    limit.ok_or_else(|| SqlError::new(ER_WRONG_ARGUMENTS, format_args!("LIMIT must be between 1 and {MAX_ROWS}")))
}

fn status(word: &str) -> Result<Status, SqlError> {
    let known = "a status is active, committed, rolling_back, rolled_back, blocked or unknown";
    Status::deserialize(StrDeserializer::<Error>::new(word)).map_err(|_| SqlError::new(ER_WRONG_ARGUMENTS, known))
}

fn mode(word: &str) -> Result<Option<LockMode>, SqlError> {
    let known = "a lock mode is off, on or strict; default drops a table's own";
    ModeChoice::from_str(word, true).map(Into::into).map_err(|_| SqlError::new(ER_WRONG_ARGUMENTS, known))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_comments_and_quotes_do_not_matter_except_in_names() {
        let strict = |table: &str| Statement::SetLockMode { mode: Some(LockMode::Strict), table: Some(table.into()) };
        assert_eq!(parse("/* a */ set Lock MODE 'strict' for Shop.Stock; -- b"), Ok(strict("Shop.Stock")));
        assert_eq!(parse("SET LOCK MODE=strict FOR `a b`.`c``d`"), Ok(strict("a b.c`d")));
        for text in ["ROLLBACK '1e5Ab'", "rollback\"1e5Ab\";", "ROLLBACK 1e5Ab"] {
            assert_eq!(parse(text), Ok(Statement::Rollback("1e5Ab".parse().unwrap())));
        }
    }

    proptest::proptest! {
        #[test]
        fn no_text_panics(text in r#"((show|set|set table|undo|select|lock|mode|limit|retry|for|[ ;,=.'"`\\/*!é@x1-]) ?){0,12}"#) {
            parse(&text).ok();
        }
    }
}
