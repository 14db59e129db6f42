//! The names of tables and other database objects.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A table's name as the server spells it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub table: String,
}

impl TableName {
    /// Returns the name as SQL, with each part in backticks.
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.table))
    }

    /// Returns a form that is equal for all spellings that the server takes for one table.
    pub fn folded(&self, lower_case_table_names: u8) -> Self {
        match lower_case_table_names {
            0 => self.clone(),
            _ => Self { schema: self.schema.to_lowercase(), table: self.table.to_lowercase() },
        }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.table)
    }
}

/// Puts an identifier in backticks, which every `sql_mode` accepts.
pub fn quote(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}

/// Returns whether two spellings name one column, index or routine.
pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || (!a.is_ascii() && a.to_lowercase() == b.to_lowercase())
}
