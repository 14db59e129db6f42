//! The functions that the proxy answers itself, and the xid that `global_join` gives a session.

use super::client::Client;
use super::error::{Error, Result};
use super::request::Request;
use super::transaction::Transaction;
use super::{arguments, commit, participant};
use crate::proxy::connection::Reply;
use crate::sql::{Call, Function};
use crate::types::{Acquire, Holding, Owner, Refusal, Status, Xid};
use crate::wire::{Cell, Column};

/// Runs a call of one of rowback's functions, and gives the client its value as a row. Returns whether it succeeded.
pub async fn answer(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    joined: &mut Option<Xid>,
    request: Request<'_>,
    call: &Call,
    tag: Option<Xid>,
) -> Result<bool> {
    let (names, count) = usage(call.function);
    if !count.contains(&call.arguments.len()) {
        return Err(Error::bad_argument(format_args!("write SELECT {}({names})", call.function.name())));
    }
    if client.server.diagnostics.is_needed_by(request.statement) {
        client.query_variables().await?;
    }
    let mut values = [None, None, None];
    for (value, span) in values.iter_mut().zip(&call.arguments) {
        *value = arguments::evaluate(client, request, span).await?;
    }
    let value = run(client, transaction, joined, call.function, values, tag).await?;
    let cell = match column(call) {
        Column::Integer(_) => Cell::Integer((value == "1").into()),
        Column::Text(_) => Cell::Text(value.as_bytes()),
    };
    let reply = Reply::Rows(client.connection.result_set(&[column(call)], &[&[cell]]));
    if matches!(call.function, Function::Barrier | Function::Outbox) {
        client.server.diagnostics.note_one_row(&reply, request.statement.dialect.server.mariadb);
    }
    request.answer(client.connection, reply).await
}

/// Returns the one column of a call's result.
pub fn column(call: &Call) -> Column<'_> {
    if call.function == Function::Barrier { Column::Integer(&call.label) } else { Column::Text(&call.label) }
}

/// Returns the names of a function's parameters, and how many arguments it takes.
fn usage(function: Function) -> (&'static str, std::ops::RangeInclusive<usize>) {
    match function {
        Function::Begin => ("[timeout_ms [, name]]", 0..=2),
        Function::Leave => ("", 0..=0),
        Function::Barrier => ("gid, branch_id, op", 3..=3),
        Function::Outbox => ("url, payload [, retry_limit]", 2..=3),
        _ => ("xid", 1..=1),
    }
}

/// Runs a function, and returns its value.
async fn run(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    joined: &mut Option<Xid>,
    function: Function,
    values: [Option<String>; 3],
    tag: Option<Xid>,
) -> Result<String> {
    let xid = || values[0].as_deref().unwrap_or_default().parse::<Xid>().map_err(Error::unknown_xid);
    let link = &client.context.link;
    Ok(match function {
        Function::Begin => {
            let [timeout_ms, name, _] = values;
            let timeout_ms = timeout_ms.map(|text| text.parse()).transpose();
            let timeout_ms =
                timeout_ms.map_err(|_| Error::bad_argument("timeout_ms must be a whole number of milliseconds"))?;
            link.begin(timeout_ms, name).await.map_err(Error::nothing_done)?.to_string()
        }
        Function::Join => {
            let xid = xid()?;
            check_join(joined, transaction, &xid)?;
            let owner = Owner::Transaction(xid.clone());
            let is_active = Acquire { owner, locks: Vec::new(), holding: Holding::Nothing, wait_ms: 0 };
            link.acquire(is_active).await.map_err(|refusal| Error::nothing_done(refusal).about(&xid))?;
            *joined = Some(xid);
            "joined".into()
        }
        Function::Leave => {
            leave(joined, transaction, None);
            "left".into()
        }
        Function::Status => match xid() {
            Ok(xid) => link.status(&xid).await.map_err(Error::nothing_done)?.to_string(),
            Err(_) => Status::Unknown.to_string(),
        },
        Function::Commit => {
            let xid = xid()?;
            if transaction.xid() == Some(&xid) && transaction.has_changed_rows() {
                return Err(Error::cannot_join("this connection's own branch is still open; send COMMIT first"));
            }
            decided(joined, transaction, &xid, link.commit(&xid).await.map(|()| Status::Committed))?
        }
        Function::Rollback => {
            let xid = xid()?;
            // Its row locks could stand in the way, and it can no longer commit.
            if transaction.xid() == Some(&xid) && (transaction.holds_global_locks() || transaction.has_changed_rows()) {
                commit::roll_back(client, transaction).await?;
            }
            decided(joined, transaction, &xid, link.rollback(&xid).await)?
        }
        Function::Barrier => {
            let xid = choose_xid(joined, transaction, tag)?;
            u8::from(Box::pin(participant::barrier(client, transaction, xid.as_ref(), values)).await?).to_string()
        }
        Function::Outbox => {
            let xid = choose_xid(joined, transaction, tag)?;
            Box::pin(participant::outbox_send(client, transaction, xid.as_ref(), values)).await?.to_string()
        }
    })
}

/// Returns the xid of a statement: its tag's if it has one, or else its local transaction's, or the joined one.
pub fn choose_xid(joined: &Option<Xid>, transaction: &Transaction, tag: Option<Xid>) -> Result<Option<Xid>> {
    match tag {
        Some(tag) => check_join(joined, transaction, &tag).map(|()| Some(tag)),
        None => Ok(transaction.xid().or(joined.as_ref()).cloned()),
    }
}

/// Checks that neither the connection nor its local transaction is tied to anything but `xid`.
fn check_join(joined: &Option<Xid>, transaction: &Transaction, xid: &Xid) -> Result<()> {
    if joined.as_ref().is_some_and(|joined| joined != xid) {
        return Err(Error::cannot_join("this connection has joined another xid; call global_leave() first"));
    }
    transaction.check_join(xid)
}

/// Leaves this xid, or any. A branch that has changed rows stays in its xid until it ends.
fn leave(joined: &mut Option<Xid>, transaction: &mut Transaction, xid: Option<&Xid>) {
    let is_meant = |own: &Xid| xid.is_none_or(|xid| xid == own);
    joined.take_if(|own| is_meant(own));
    if !transaction.has_changed_rows() && transaction.xid().is_some_and(is_meant) {
        transaction.take_branch();
    }
}

/// Leaves an xid that has been decided, and returns its status.
/// The connection stays joined while the outcome is not known, so that its writes cannot turn plain unnoticed.
fn decided(
    joined: &mut Option<Xid>,
    transaction: &mut Transaction,
    xid: &Xid,
    answer: std::result::Result<Status, Refusal>,
) -> Result<String> {
    if !matches!(answer, Err(Refusal::Unreachable { .. } | Refusal::NoAnswer { .. } | Refusal::Invalid { .. })) {
        leave(joined, transaction, Some(xid));
    }
    answer.map(|status| status.to_string()).map_err(|refusal| Error::Coordinator(refusal).about(xid))
}
