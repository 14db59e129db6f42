//! The admin SQL port's statements about table settings.

use clap::ValueEnum;

use super::SqlError;
use super::errors::{ER_PARSE_ERROR, ER_WRONG_ARGUMENTS};
use super::statement::Statement;
use crate::coordinator::TableChange;
use crate::types::Undo;

/// The syntax of `SET TABLE`, for help and errors.
pub const SET_USAGE: &str =
    "SET TABLE schema.table undo = on|off|default, allow_triggers = true|false, require_xid = true|false";

/// Reads `SET TABLE`. `name` is as it was written, and `assignments` are the words after it, in lower case.
pub fn parse_set(name: &str, assignments: &[&str]) -> Result<Statement, SqlError> {
    let table = name.parse().map_err(|error| SqlError::new(ER_WRONG_ARGUMENTS, error))?;
    let usage = || SqlError::new(ER_PARSE_ERROR, format_args!("write one or more settings as in {SET_USAGE}"));
    let mut change = TableChange::default();
    for assignment in assignments.split(|word| *word == ",") {
        match assignment {
            ["undo", "=", value] => change.undo = Some(Undo::from_str(value, true).map_err(|_| usage())?),
            ["allow_triggers", "=", value] => change.allow_triggers = Some(value.parse().map_err(|_| usage())?),
            ["require_xid", "=", value] => change.require_xid = Some(value.parse().map_err(|_| usage())?),
            _ => return Err(usage()),
        }
    }
    Ok(Statement::SetTable { table, change })
}
