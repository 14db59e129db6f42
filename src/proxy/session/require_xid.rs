//! `require_xid`: plain writes to some tables are refused, so that an xid that was lost on its way fails loudly.
//!
//! This guards against mistakes, not against intent: it goes by the names in a statement's text.

use super::client::Client;
use super::error::{Error, Result};
use crate::plan::TableRules;
use crate::sql::{Parsed, Statement, TableRef, Unsupported};
use crate::types::TableName;

/// Refuses a statement that has no xid, if it writes a table that requires one.
pub async fn check(
    client: &mut Client<'_>,
    statement: &Statement<'_>,
    parsed: &std::result::Result<Parsed, Unsupported>,
) -> Result<()> {
    let variables = client.variables().await?;
    let default = variables.for_plan.schema.as_deref();
    let written = match parsed {
        Ok(Parsed::Insert(insert)) => vec![insert.table.mention()],
        Ok(Parsed::Change(change)) => change.targets().map(TableRef::mention).collect(),
        Err(_) if statement.is_any(0, WRITES) || statement.is_compound() || statement.wraps_a_write() => {
            let pieces = Statement::all_heads(statement.text, statement.dialect);
            pieces.flat_map(|piece| piece.written_tables(client.context.limits().nesting)).collect()
        }
        _ => return Ok(()),
    };
    let rules = client.context.tables.current();
    for (schema, table) in written {
        let Some(schema) = schema.or_else(|| default.map(String::from)) else { continue };
        let name = TableName { schema, table };
        let Some(pattern) = rules.requires_xid(&name) else { continue };
        if !pattern.is_whole_schema() || is_undone(client, &name, &rules).await? {
            return Err(Error::cannot_join(format_args!(
                "this write has no xid, and --require-xid asks for one on {pattern}; \
                 check that the xid reaches the SQL as a tag or by global_join"
            )));
        }
    }
    Ok(())
}

/// Whether an xid would make a difference to the table. Hibernate takes its ids on a connection that has none.
async fn is_undone(client: &mut Client<'_>, name: &TableName, rules: &TableRules) -> Result<bool> {
    let instance = client.instance().await?;
    let catalog = instance.catalog();
    catalog.refresh().await?;
    Ok(catalog.table(name).await?.is_none_or(|table| rules.undoes(&table)))
}

const WRITES: &[&str] = &["LOAD", "INSERT", "REPLACE", "UPDATE", "DELETE", "WITH"];
