//! `branch_barrier` and `outbox_send`, which write rows in the client's own local transaction.
//!
//! Under an xid those rows are captured like the client's own, and so are undone with them.

use super::failure::{Failure, Fallible};
use super::flight::{self, text_of};
use super::local::autocommits;
use super::request::{Request, Via};
use super::write::Write;
use super::{Global, Mode};
use crate::plan::{Cause, Refused, Sql};
use crate::proxy::connection::{Connection, Reply};
use crate::proxy::outbox::{self, MAX_PAYLOAD_BYTES};
use crate::sql::{self, Statement};
use crate::types::{Gid, Owner, Xid, quote};
use crate::wire::Status;
use crate::wire::command::Query;

/// A branch is confirmed or cancelled, never both, so the two calls share this row.
const END: &str = "end";

impl Global {
    /// Whether the participant's own SQL should run.
    pub(super) async fn barrier(
        &mut self,
        connection: &mut Connection,
        xid: Option<&Xid>,
        [gid, branch, op]: [Option<String>; 3],
    ) -> Fallible<bool> {
        let name = |text: Option<String>| {
            let fault = "a gid and a branch_id are 1 to 128 characters of A-Z, a-z, 0-9 and . _ - : @ + =";
            text.unwrap_or_default().parse::<Gid>().map_err(|_| Failure::bad_argument(fault))
        };
        let (gid, branch, op) = (name(gid)?, name(branch)?, op.unwrap_or_default());
        let (own_row, earlier_row) = match &*op {
            "try" | "action" | "msg" => (Some(&*op), None),
            "confirm" => (Some(END), None),
            "cancel" => (Some(END), Some("try")),
            "compensate" => (Some(END), Some("action")),
            "check" => (None, Some("msg")),
            _ => return Err(Failure::bad_argument("op is try, confirm, cancel, action, compensate, msg or check")),
        };
        self.load_state(connection).await?;
        if autocommits(connection) {
            return Err(Failure::cannot_join(
                "branch_barrier must share a local transaction with the SQL that it guards; send BEGIN first",
            ));
        }
        let table = format!("{}.rowback_barrier", quote(self.shared.database.schema()));
        let insert = |row: &str| {
            format!(
                "INSERT IGNORE INTO {table} (gid,branch_id,op,written_by,created) VALUES ('{gid}','{branch}','{row}','{op}',UTC_TIMESTAMP(6))"
            )
        };
        // The call's own row comes last, so that a call which fails half-way can be repeated in the same local transaction.
        let mut came = true;
        if let Some(row) = earlier_row {
            // Taking the earlier call's row finds out whether it came, and keeps it from coming later.
            came = !self.insert(connection, xid, &insert(row)).await? && {
                let this = format!("gid='{gid}' AND branch_id='{branch}' AND op='{row}'");
                let read = format!("SELECT written_by FROM {table} WHERE {this} LIMIT 1 LOCK IN SHARE MODE");
                let read = self.encoded(connection, &read).await?;
                flight::rows(connection, &read).await?.iter().flatten().any(|cell| text_of(cell) == row)
            };
        }
        let Some(row) = own_row else { return Ok(came) };
        Ok(self.insert(connection, xid, &insert(row)).await? && came)
    }

    /// Returns the message's gid.
    pub(super) async fn outbox_send(
        &mut self,
        connection: &mut Connection,
        xid: Option<&Xid>,
        [url, payload, limit]: [Option<String>; 3],
    ) -> Fallible<Gid> {
        let payload = payload.ok_or_else(|| Failure::bad_argument("the payload is NULL; give '' to send none"))?;
        let (url, gid) = (url.unwrap_or_default(), Gid::random());
        crate::net::participant_url(&url).map_err(|fault| Failure::bad_argument(format_args!("the URL {fault}")))?;
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(Failure::bad_argument(format_args!("a payload is at most {MAX_PAYLOAD_BYTES} bytes")));
        }
        let limit = limit.map(|limit| limit.parse::<u32>()).transpose();
        let limit = limit.map_err(|_| Failure::bad_argument("retry_limit must be a whole number"))?;
        let or_null = |value: Option<String>| value.unwrap_or_else(|| "NULL".into());
        let (schema, own) = (quote(self.shared.database.schema()), or_null(xid.map(|xid| format!("'{xid}'"))));
        let [url, payload] = [url, payload].map(hex::encode);
        let values = format!(
            "{},'{gid}',{own},X'{url}',X'{payload}',{}",
            outbox::new_id(),
            or_null(limit.map(|limit| limit.to_string()))
        );
        let insert =
            format!("INSERT INTO {schema}.rowback_outbox (id,gid,xid,url,payload,retry_limit) VALUES ({values})");
        self.insert(connection, xid, &insert).await?;
        self.shared.outbox_written.notify_one();
        Ok(gid)
    }

    async fn encoded(&mut self, connection: &mut Connection, sql: &str) -> Fallible<Vec<u8>> {
        let mut text = Sql::new(self.load_state(connection).await?.dialect.charset);
        Ok(text.push(sql).finish()?.into())
    }

    /// Whether the row was new.
    async fn insert(&mut self, connection: &mut Connection, xid: Option<&Xid>, sql: &str) -> Fallible<bool> {
        let (state, query) = (
            self.load_state(connection).await?,
            Query::new(&self.encoded(connection, sql).await?, connection.capabilities()),
        );
        let reply = if let Some(xid) = xid {
            if self.shared.settings.mode != Mode::At {
                self.enter_xa(connection, xid, true).await?;
            }
            let (statement, _) = Statement::first(query.sql(), state.dialect);
            let request = Request { statement: &statement, via: Via::Query(&query), edited: false, more: false };
            let parsed = sql::parse(&statement, 64)?;
            let written = self
                .write(
                    connection,
                    Write { request, parsed: &parsed, state: &state, owner: &Owner::Transaction(xid.clone()) },
                )
                .await;
            self.bind(connection, xid.clone());
            written?.0
        } else {
            connection.send_query(query.sql());
            let reply = connection.read_result(0).await?;
            self.local.wrote_plainly |= connection.status().has(Status::IN_TRANSACTION);
            reply
        };
        match reply {
            Reply::Err(cause) if matches!(cause.code, 1044 | 1142 | 1143 | 1146) => {
                let remedy = "run rowback init, and grant this account INSERT and SELECT on that table";
                Err(Refused::new(format!("its row cannot be stored ({cause})"), remedy).of(Cause::Setup).into())
            }
            Reply::Err(cause) => Err(Failure::Error(cause)),
            reply => Ok(matches!(reply, Reply::Ok(ok) if ok.affected_rows > 0)),
        }
    }
}
