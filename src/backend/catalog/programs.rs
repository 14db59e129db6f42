//! Reads the stored code that the proxy's account can see.

use crate::backend::{Error, Fields, Lease, string};
use crate::schema::{Cell, Program, Programs};
use crate::types::{TableName, quote};

const FUNCTIONS: &str = "SELECT routine_schema, routine_name, IF(routine_body='SQL', routine_definition, NULL), \
    sql_mode FROM information_schema.routines WHERE routine_type='FUNCTION' AND routine_schema<>'sys'";
/// The server stores a view's text in the default `sql_mode`.
const VIEWS: &str = "SELECT table_schema, table_name, view_definition, '' FROM information_schema.views \
    WHERE table_schema<>'sys'";

/// Reads every stored function and view.
pub async fn load(lease: &mut Lease<'_>) -> Result<Programs, Error> {
    let mut functions: Vec<_> = lease.rows(FUNCTIONS).await?.iter().map(|row| program(row)).collect();
    for function in &mut functions {
        if function.body.as_ref().is_some_and(|body| body.contains(['\'', '"'])) {
            function.body = source(lease, function).await?;
        }
    }
    let views = lease.rows(VIEWS).await?.iter().map(|row| program(row)).collect();
    Ok(Programs { functions, views })
}

fn program(row: &[Cell]) -> Program {
    let body = row.optional(2).filter(|body| !body.is_empty());
    Program { schema: row.text(0), name: row.text(1), body, sql_mode: row.text(3) }
}

/// `information_schema` drops the escapes in a body's strings, after which code could pass for a string.
async fn source(lease: &mut Lease<'_>, function: &Program) -> Result<Option<String>, Error> {
    let show = format!("SHOW CREATE FUNCTION {}.{}", quote(&function.schema), quote(&function.name));
    let statement = match lease.rows(&show).await {
        Err(Error::Server { .. }) => return Ok(None),
        rows => rows?.first().map(|row| row.text(2)).unwrap_or_default(),
    };
    // The body starts a line, and is unchanged up to its first string or character set introducer.
    let opening = function.body.as_ref().and_then(|body| body.split(['\'', '"', '_']).next()).unwrap_or_default();
    Ok(statement.find(&format!("\n{opening}")).map(|at| statement[at + 1..].into()))
}

/// Stored code that is read only when an XA branch meets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Code {
    /// Those of a table.
    Triggers,
    Procedure,
    View,
}

/// Reads a table's triggers, a procedure or a view. The body of a trigger or a procedure is its whole `CREATE`
/// statement. One that cannot be read, or is not there, has none.
pub async fn load_code(lease: &mut Lease<'_>, kind: Code, name: &TableName) -> Result<Vec<Program>, Error> {
    let schema = string(&name.schema);
    let table = string(&name.table);
    let queries = match kind {
        Code::Procedure => vec![format!("SHOW CREATE PROCEDURE {}", name.quoted())],
        Code::View => {
            let this = format!("table_schema={schema} AND table_name={table}");
            vec![format!("SELECT table_name, '', view_definition FROM information_schema.views WHERE {this}")]
        }
        Code::Triggers => {
            let this = format!("event_object_schema={schema} AND event_object_table={table}");
            let names =
                lease.rows(&format!("SELECT trigger_name FROM information_schema.triggers WHERE {this}")).await?;
            names
                .iter()
                .map(|row| format!("SHOW CREATE TRIGGER {}.{}", quote(&name.schema), quote(&row.text(0))))
                .collect()
        }
    };
    let mut programs = Vec::new();
    for query in queries {
        let row = match lease.rows(&query).await {
            Err(Error::Server { .. }) => None,
            rows => rows?.pop(),
        };
        let (sql_mode, body) = row.map(|row| (row.text(1), row.optional(2))).unwrap_or_default();
        let body = body.filter(|body| !body.is_empty());
        programs.push(Program { schema: name.schema.clone(), name: name.table.clone(), body, sql_mode });
    }
    Ok(programs)
}
