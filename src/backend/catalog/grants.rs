//! What the proxy's account may do, from `SHOW GRANTS`, which includes its active roles.
//!
//! `information_schema` leaves out what an account may not see and does not say so. Only its grants tell a table
//! without triggers from one whose triggers are hidden.

use crate::backend::{Error, Fields, Lease};
use crate::types::TableName;
use crate::wire::error_code;

/// What the proxy's account needs on a table to undo writes to it.
const TO_RESTORE: [&str; 4] = ["SELECT", "INSERT", "UPDATE", "DELETE"];

/// The privileges of one account.
pub struct Grants(Vec<Grant>);

struct Grant {
    /// MySQL's partial revokes take a global privilege away in one schema.
    revoked: bool,
    privileges: Vec<String>,
    /// `None` is `*`.
    schema: Option<String>,
    table: Option<String>,
}

impl Grants {
    /// Reads the privileges of the lease's account.
    pub async fn load(lease: &mut Lease<'_>) -> Result<Self, Error> {
        Ok(match lease.rows("SHOW GRANTS").await {
            // The server runs with `--skip-grant-tables`.
            Err(error) if error.code() == Some(error_code::OPTION_PREVENTS_STATEMENT) => {
                Self::parse(["GRANT ALL PRIVILEGES ON *.*"])
            }
            rows => Self::parse(rows?.iter().map(|row| row.text(0))),
        })
    }

    fn parse(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(lines.into_iter().filter_map(|line| Grant::parse(line.as_ref())).collect())
    }

    /// Returns whether the account holds `privilege` on `*.*`.
    pub fn global(&self, privilege: &str) -> bool {
        self.0.iter().any(|grant| grant.schema.is_none() && grant.gives(privilege))
    }

    /// Returns the privileges that the account lacks to undo writes to the table.
    pub fn lacking_to_restore(&self, name: &TableName) -> Vec<&'static str> {
        TO_RESTORE.into_iter().filter(|privilege| !self.on(name, privilege)).collect()
    }

    /// Returns whether the account holds `privilege` on the whole table.
    pub fn on(&self, name: &TableName, privilege: &str) -> bool {
        let on_schemas = || self.0.iter().filter(|grant| grant.table.is_none());
        let here = |grant: &&Grant| grant.schema.as_ref() == Some(&name.schema);
        let revoked = on_schemas().filter(here).any(|grant| grant.revoked && grant.names(privilege));
        let on_table = |grant: &Grant| grant.table.as_ref() == Some(&name.table) && grant.gives(privilege);
        if (self.global(privilege) && !revoked) || self.0.iter().filter(here).any(on_table) {
            return true;
        }
        // Of several patterns that match, the server applies one: an exact one if there is any.
        let schema: Vec<char> = name.schema.chars().collect();
        let matches = |pattern: &String| like(&pattern.chars().collect::<Vec<_>>(), &schema);
        let (exact, loose): (Vec<_>, Vec<_>) = on_schemas()
            .filter(|grant| !grant.revoked && grant.schema.as_ref().is_some_and(matches))
            .partition(|grant| grant.schema.as_ref().is_some_and(|pattern| pattern.replace('\\', "") == name.schema));
        if exact.is_empty() {
            !loose.is_empty() && loose.iter().all(|grant| grant.gives(privilege))
        } else {
            exact.iter().any(|grant| grant.gives(privilege))
        }
    }
}

impl Grant {
    fn parse(line: &str) -> Option<Self> {
        let (verb, rest) = line.split_once(' ')?;
        let mut privileges = Vec::new();
        let mut word = String::new();
        let mut quoted = false;
        let mut in_columns = false;
        let mut object = None;
        for (at, c) in rest.char_indices() {
            quoted ^= c == '`';
            in_columns = if quoted { in_columns } else { c == '(' || (in_columns && c != ')') };
            let outside = !quoted && !in_columns;
            if outside && rest[at..].starts_with(" ON ") {
                object = Some(&rest[at + 4..]);
                break;
            } else if outside && c == ',' {
                privileges.push(std::mem::take(&mut word).trim().to_owned());
            } else {
                word.push(c);
            }
        }
        privileges.push(word.trim().to_owned());
        let (schema, rest) = identifier(object?)?;
        let (table, _) = identifier(rest.strip_prefix('.')?)?;
        Some(Self { revoked: verb == "REVOKE", privileges, schema, table })
    }

    fn names(&self, privilege: &str) -> bool {
        self.privileges.iter().any(|held| held == privilege || held == "ALL PRIVILEGES")
    }

    fn gives(&self, privilege: &str) -> bool {
        !self.revoked && self.names(privilege)
    }
}

/// Splits off `*` or a name in backticks.
fn identifier(text: &str) -> Option<(Option<String>, &str)> {
    if let Some(rest) = text.strip_prefix('*') {
        return Some((None, rest));
    }
    let mut pieces = Vec::new();
    let mut rest = text;
    while let Some(inside) = rest.strip_prefix('`') {
        let (piece, after) = inside.split_once('`')?;
        pieces.push(piece);
        rest = after;
    }
    (!pieces.is_empty()).then(|| (Some(pieces.join("`")), rest))
}

fn like(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        (['%', rest @ ..], _) => (0..=text.len()).any(|skipped| like(rest, &text[skipped..])),
        (['_', rest @ ..], [_, text @ ..]) => like(rest, text),
        (['\\', wanted, rest @ ..] | [wanted, rest @ ..], [found, text @ ..]) => wanted == found && like(rest, text),
        (_, []) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(lines: &[&str], schema: &str, privilege: &str) -> bool {
        Grants::parse(lines).on(&TableName { schema: schema.into(), table: "t".into() }, privilege)
    }

    #[test]
    fn a_privilege_comes_from_the_server_the_schema_or_the_table() {
        assert!(holds(&["GRANT ALL PRIVILEGES ON *.* TO `u`@`%`"], "shop", "TRIGGER"));
        assert!(holds(&["GRANT SELECT, TRIGGER ON `sh``op`.* TO `u`@`%`"], "sh`op", "TRIGGER"));
        assert!(holds(&["GRANT TRIGGER ON `shop`.`t` TO `u`@`%`"], "shop", "TRIGGER"));
        assert!(!holds(&["GRANT TRIGGER ON `shop`.`other` TO `u`@`%`", "GRANT `role` TO `u`"], "shop", "TRIGGER"));
    }

    #[test]
    fn columns_routines_and_revokes_give_nothing() {
        let columns = ["GRANT SELECT (`a`, `, UPDATE, ON `), DELETE ON `shop`.`t` TO `u`@`%`"];
        assert_eq!(["SELECT", "UPDATE", "DELETE"].map(|p| holds(&columns, "shop", p)), [false, false, true]);
        assert!(!holds(&["GRANT ALL PRIVILEGES ON PROCEDURE `shop`.`t` TO `u`@`%`"], "shop", "SELECT"));
        let partial = ["GRANT TRIGGER ON *.* TO `u`@`%`", "REVOKE TRIGGER ON `shop`.* FROM `u`@`%`"];
        assert_eq!(["shop", "other"].map(|schema| holds(&partial, schema, "TRIGGER")), [false, true]);
    }

    #[test]
    fn an_exact_schema_hides_a_pattern() {
        let lines = ["GRANT TRIGGER ON `shop\\_%`.* TO `u`@`%`", "GRANT SELECT ON `shop\\_1`.* TO `u`@`%`"];
        assert_eq!(["shop_1", "shop_2", "shopx2"].map(|s| holds(&lines, s, "TRIGGER")), [false, true, false]);
    }
}
