//! `branch_barrier` and `outbox_send`, which write rows in the client's own local transaction.
//!
//! Under an xid those rows are captured like the client's own, and so are undone with them.

use super::batch::{self, text_of};
use super::client::Client;
use super::error::{Error, Result, is_denied};
use super::request::{Request, Via};
use super::transaction::Transaction;
use super::write::{self, Write};
use super::{Mode, xa};
use crate::plan::{Cause, Refused, Sql};
use crate::proxy::connection::Reply;
use crate::proxy::outbox::{self, MAX_PAYLOAD_BYTES};
use crate::sql::{self, Statement};
use crate::types::{Gid, Owner, Xid, quote};
use crate::wire::command::Query;
use crate::wire::error_code;

/// A branch is confirmed or cancelled, never both, so the two calls share this row.
const END: &str = "end";

/// The proxy's own statements are not bound by `--max-nesting`.
const MAX_NESTING: usize = 64;

/// Serves `branch_barrier`. Returns whether the participant's own SQL should run.
pub async fn barrier(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    xid: Option<&Xid>,
    [gid, branch, op]: [Option<String>; 3],
) -> Result<bool> {
    let name = |text: Option<String>| {
        let fault = "a gid and a branch_id are 1 to 128 characters of A-Z, a-z, 0-9 and . _ - : @ + =";
        text.unwrap_or_default().parse::<Gid>().map_err(|_| Error::bad_argument(fault))
    };
    let gid = name(gid)?;
    let branch = name(branch)?;
    let op = op.unwrap_or_default();
    let (own_row, earlier_row) = match &*op {
        "try" | "action" | "msg" => (Some(&*op), None),
        "confirm" => (Some(END), None),
        "cancel" => (Some(END), Some("try")),
        "compensate" => (Some(END), Some("action")),
        "check" => (None, Some("msg")),
        _ => return Err(Error::bad_argument("op is try, confirm, cancel, action, compensate, msg or check")),
    };
    client.variables().await?;
    if client.autocommits() {
        return Err(Error::cannot_join(
            "branch_barrier must share a local transaction with the SQL that it guards; send BEGIN first",
        ));
    }
    let table = format!("{}.rowback_barrier", quote(client.context.database.schema()));
    let insert = |row: &str| {
        format!(
            "INSERT IGNORE INTO {table} (gid,branch_id,op,written_by,created) VALUES ('{gid}','{branch}','{row}','{op}',UTC_TIMESTAMP(6))"
        )
    };
    // The call's own row comes last, so that a call which fails half-way can be repeated in the same local transaction.
    let mut came = true;
    if let Some(row) = earlier_row {
        // Taking the earlier call's row finds out whether it came, and keeps it from coming later.
        came = !insert_row(client, transaction, xid, &insert(row)).await? && {
            let this = format!("gid='{gid}' AND branch_id='{branch}' AND op='{row}'");
            let read = format!("SELECT written_by FROM {table} WHERE {this} LIMIT 1 LOCK IN SHARE MODE");
            let read = encoded(client, &read).await?;
            batch::rows(client.connection, &read).await?.iter().flatten().any(|cell| text_of(cell) == row)
        };
    }
    let Some(row) = own_row else { return Ok(came) };
    Ok(insert_row(client, transaction, xid, &insert(row)).await? && came)
}

/// Serves `outbox_send`. Returns the message's gid.
pub async fn outbox_send(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    xid: Option<&Xid>,
    [url, payload, limit]: [Option<String>; 3],
) -> Result<Gid> {
    let payload = payload.ok_or_else(|| Error::bad_argument("the payload is NULL; give '' to send none"))?;
    let url = url.unwrap_or_default();
    let gid = Gid::random();
    crate::net::participant_url(&url).map_err(|fault| Error::bad_argument(format_args!("the URL {fault}")))?;
    if payload.len() > MAX_PAYLOAD_BYTES {
        return Err(Error::bad_argument(format_args!("a payload is at most {MAX_PAYLOAD_BYTES} bytes")));
    }
    let limit = limit.map(|limit| limit.parse::<u32>()).transpose();
    let limit = limit.map_err(|_| Error::bad_argument("retry_limit must be a whole number"))?;
    let or_null = |value: Option<String>| value.unwrap_or_else(|| "NULL".into());
    let schema = quote(client.context.database.schema());
    let own = or_null(xid.map(|xid| format!("'{xid}'")));
    let [url, payload] = [url, payload].map(hex::encode);
    let values = format!(
        "{},'{gid}',{own},X'{url}',X'{payload}',{}",
        outbox::new_id(),
        or_null(limit.map(|limit| limit.to_string()))
    );
    let insert = format!("INSERT INTO {schema}.rowback_outbox (id,gid,xid,url,payload,retry_limit) VALUES ({values})");
    insert_row(client, transaction, xid, &insert).await?;
    client.context.outbox_written.notify_one();
    Ok(gid)
}

/// Returns one of the proxy's statements in the client's character set.
async fn encoded(client: &mut Client<'_>, sql: &str) -> Result<Vec<u8>> {
    let mut text = Sql::new(client.variables().await?.dialect.charset);
    Ok(text.push(sql).finish()?.into())
}

/// Runs the `INSERT` of one row, captured if there is an xid. Returns whether the row was new.
async fn insert_row(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    xid: Option<&Xid>,
    sql: &str,
) -> Result<bool> {
    let variables = client.variables().await?;
    let query = Query::new(&encoded(client, sql).await?, client.connection.capabilities());
    let reply = if let Some(xid) = xid {
        if client.mode() != Mode::At {
            xa::before_data(client, transaction, xid, true).await?;
        }
        let (statement, _) = Statement::first(query.sql(), variables.dialect);
        let write = Write {
            request: Request::new(&statement, Via::Query(&query)),
            parsed: &sql::parse(&statement, MAX_NESTING)?,
            variables: &variables,
            owner: &Owner::Transaction(xid.clone()),
        };
        write::run(client, transaction, write).await?.reply
    } else {
        client.connection.send_query(query.sql());
        let reply = client.connection.read_result(0).await?;
        if client.in_transaction() {
            transaction.note_plain_write();
        }
        reply
    };
    match reply {
        Reply::Err(cause) if is_denied(&cause) || cause.code == error_code::NO_SUCH_TABLE => {
            let remedy = "run rowback init, and grant this account INSERT and SELECT on that table";
            Err(Refused::new(format!("its row cannot be stored ({cause})"), remedy).of(Cause::Setup).into())
        }
        Reply::Err(cause) => Err(Error::Server(cause)),
        reply => Ok(matches!(reply, Reply::Ok(ok) if ok.affected_rows > 0)),
    }
}
