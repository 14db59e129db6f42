//! Which plain writes wait for global locks in `strict` mode.

use std::collections::HashSet;

use super::client::Client;
use super::error::Result;
use crate::plan::Refused;
use crate::schema::Storage;
use crate::sql::{Parsed, Statement, TableRef, Unsupported};
use crate::types::{LockMode, LockModes, TableName};

/// Statements that may write rows that rowback cannot name. Schema changes and administration pass.
const OPAQUE: &[&str] = &["CALL", "EXECUTE", "LOAD", "INSERT", "REPLACE", "UPDATE", "DELETE", "WITH"];

/// Whether the statement must take global locks. It is refused if it should and cannot.
pub async fn must_lock(
    client: &mut Client<'_>,
    statement: &Statement<'_>,
    parsed: &std::result::Result<Parsed, Unsupported>,
) -> Result<bool> {
    let modes = client.context.link.lock_modes();
    if !modes.any_strict() {
        return Ok(false);
    }
    let variables = client.variables().await?;
    let references: Vec<&TableRef> = match parsed {
        Ok(Parsed::Insert(insert)) => vec![&insert.table],
        Ok(Parsed::Change(change)) => change.from.tables.iter().collect(),
        Err(cause) if statement.is_any(0, OPAQUE) || statement.is_compound() || statement.wraps_a_write() => {
            return refuse_if_strict(statement, &modes, cause).map(|()| false);
        }
        _ => return Ok(false),
    };
    let instance = client.instance().await?;
    let catalog = instance.catalog();
    catalog.refresh().await?;
    let name = |reference: &&TableRef| {
        let schema = reference.schema.as_ref().or(variables.for_plan.schema.as_ref())?;
        Some(TableName { schema: schema.clone(), table: reference.table.clone() })
    };
    let strict = |name: &TableName| modes.of(&name.to_string()) == LockMode::Strict;
    let mut pending: Vec<_> = references.iter().filter_map(name).collect();
    let rules = client.context.tables.current();
    let mut seen = HashSet::new();
    while let Some(name) = pending.pop() {
        let Some(table) = catalog.table(&name).await?.filter(|_| seen.insert(name)) else { continue };
        if table.storage == Storage::View {
            return Err(refusal(&Unsupported("it may write through a view")).into());
        }
        // No global transaction can have locked a row of any other table.
        if table.storage == Storage::InnoDb && table.database.is_some() {
            if (strict(&table.name) && rules.undoes(&table)) || table.parents.iter().any(|key| strict(&key.parent)) {
                return Ok(true);
            }
            pending.extend(table.children.iter().map(|key| key.child.clone()));
        }
    }
    Ok(false)
}

/// Refuses a statement whose rows cannot be named. Where only some tables are strict, a statement that does not name one passes.
fn refuse_if_strict(statement: &Statement, modes: &LockModes, cause: &Unsupported) -> Result<()> {
    let text = String::from_utf8_lossy(statement.text).to_lowercase();
    let words: HashSet<_> =
        text.split(|character: char| !character.is_alphanumeric() && !"_$".contains(character)).collect();
    let named = |(table, mode): (&String, &LockMode)| {
        *mode == LockMode::Strict
            && table.split_once('.').is_some_and(|(_, name)| words.contains(&*name.to_lowercase()))
    };
    if modes.default == LockMode::Strict || modes.tables.iter().any(named) {
        return Err(refusal(cause).into());
    }
    Ok(())
}

fn refusal(cause: &Unsupported) -> Refused {
    let cause = format!("the lock mode is strict and {cause}");
    Refused::new(cause, "use plain INSERT, UPDATE and DELETE, or set the lock mode to on")
}
