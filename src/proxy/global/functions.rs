//! The functions that the proxy answers itself.

use super::Global;
use super::failure::{Failure, Fallible};
use super::request::Request;
use crate::plan::Argument;
use crate::proxy::connection::Connection;
use crate::sql::{Call, Function, Parsed, Span, Statement, TokenKind};
use crate::types::{Acquire, Holding, Owner, Refusal, Status, Xid};

/// The text around three copies of an expression.
const AS_UTF8: [&str; 4] = [
    "SELECT IF(CHARSET((",
    "))='binary',CAST((",
    ") AS BINARY),CAST(CONVERT((",
    ") USING utf8mb4) AS BINARY)) AS v LIMIT 1",
];

/// Whether the database would print it as it is written.
fn is_plain_number(token: &[u8]) -> bool {
    token.iter().all(u8::is_ascii_digit) && (token == b"0" || !token.starts_with(b"0"))
}

fn usage(function: Function) -> (&'static str, std::ops::RangeInclusive<usize>) {
    match function {
        Function::Begin => ("[timeout_ms [, name]]", 0..=2),
        Function::Leave => ("", 0..=0),
        Function::Barrier => ("gid, branch_id, op", 3..=3),
        Function::Outbox => ("url, payload [, retry_limit]", 2..=3),
        _ => ("xid", 1..=1),
    }
}

impl Global {
    /// The function's result.
    pub(super) async fn call(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        call: &Call,
        tag: Option<Xid>,
    ) -> Fallible<String> {
        let (names, count) = usage(call.function);
        if !count.contains(&call.arguments.len()) {
            return Err(Failure::bad_argument(format_args!("write SELECT {}({names})", call.function.name())));
        }
        if self.shadow.is_needed_by(request.statement) {
            self.read_state(connection).await?;
        }
        let mut values = Vec::new();
        for argument in &call.arguments {
            values.push(self.argument(connection, request, argument).await?);
        }
        let all = std::array::from_fn(|at| values.get_mut(at).and_then(Option::take));
        let [first, second, _] = all.clone();
        let xid = || first.as_deref().unwrap_or_default().parse::<Xid>().map_err(Failure::unknown_xid);
        let link = self.shared.link.clone();
        Ok(match call.function {
            Function::Begin => {
                let timeout = first.map(|text| text.parse()).transpose();
                let timeout =
                    timeout.map_err(|_| Failure::bad_argument("timeout_ms must be a whole number of milliseconds"))?;
                link.begin(timeout, second).await.map_err(Failure::nothing_done)?.to_string()
            }
            Function::Join => {
                let xid = xid()?;
                self.check_join(&xid)?;
                let owner = Owner::Transaction(xid.clone());
                let is_active = Acquire { owner, locks: Vec::new(), holding: Holding::Nothing, wait_ms: 0 };
                link.acquire(is_active).await.map_err(|refusal| Failure::nothing_done(refusal).about(&xid))?;
                self.joined = Some(xid);
                "joined".into()
            }
            Function::Barrier => {
                let xid = self.xid_of(tag, &Ok(Parsed::Empty))?;
                u8::from(Box::pin(self.barrier(connection, xid.as_ref(), all)).await?).to_string()
            }
            Function::Outbox => {
                let xid = self.xid_of(tag, &Ok(Parsed::Empty))?;
                Box::pin(self.outbox_send(connection, xid.as_ref(), all)).await?.to_string()
            }
            Function::Leave => {
                self.leave(None);
                "left".into()
            }
            Function::Status => match xid() {
                Ok(xid) => link.status(&xid).await.map_err(Failure::nothing_done)?.to_string(),
                Err(_) => Status::Unknown.to_string(),
            },
            Function::Commit => {
                let xid = xid()?;
                if self.has_open_branch(&xid) {
                    return Err(Failure::cannot_join("this connection's own branch is still open; send COMMIT first"));
                }
                self.decided(&xid, link.commit(&xid).await.map(|()| Status::Committed))?
            }
            Function::Rollback => {
                let xid = xid()?;
                // Its row locks could stand in the way, and it can no longer commit.
                if self.local.xid.as_ref() == Some(&xid) && !self.local.locks.is_empty() || self.has_open_branch(&xid) {
                    self.roll_back(connection).await?;
                }
                self.decided(&xid, link.rollback(&xid).await)?
            }
        })
    }

    /// Constants and parameters are read here. Anything else, such as `@xid`, is the database's to evaluate.
    async fn argument(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        span: &Span,
    ) -> Fallible<Option<String>> {
        let statement = request.statement;
        // Some drivers put `_binary` or `N` before their strings, which changes nothing about ASCII.
        let at = span.end.saturating_sub(1);
        let simple = span.len() == 1
            || (span.len() == 2
                && statement.is_constant(span)
                && statement.kind(span.start) == Some(TokenKind::Word)
                && statement.token(at).is_ascii());
        let not_text =
            || Failure::bad_argument("an argument is neither text in the connection's character set nor UTF-8 bytes");
        let utf8 = |bytes: &[u8]| String::from_utf8(bytes.into()).map_err(|_| not_text());
        let text =
            |bytes: &[u8]| statement.dialect.charset.decode(bytes).map(|text| Some(text.into())).ok_or_else(not_text);
        // A subquery or a stored function could write, unseen, and MariaDB evaluates the expression twice.
        let is_harmless = || {
            span.clone().all(|at| statement.parameter(at).is_none() && !statement.is_query(at))
                && !statement.calls_foreign_code(span)
                && !statement.has_effects(span)
        };
        let arguments = request.arguments()?;
        match statement.kind(at).filter(|_| simple) {
            Some(TokenKind::String) => statement.string(at).map(Some).ok_or_else(not_text),
            Some(TokenKind::Number) if is_plain_number(statement.token(at)) => text(statement.token(at)),
            Some(TokenKind::Parameter) => match statement.parameter(at).and_then(|place| arguments.get(place)) {
                // Only reals have an exponent. An integer may be too large for one.
                Some(Argument::Number(number)) if number.contains('e') => {
                    Ok(Some(number.parse::<f64>().map_or(number.clone(), |real| real.to_string())))
                }
                Some(Argument::Number(number)) => Ok(Some(number.clone())),
                Some(Argument::Text(bytes)) => text(bytes),
                Some(Argument::Binary(bytes)) => utf8(bytes).map(Some),
                Some(Argument::Temporal(_)) => Err(Failure::bad_argument("give a date or a time as text")),
                Some(Argument::Null) | None => Ok(None),
            },
            _ if statement.is(span.start, "NULL") && simple => Ok(None),
            _ if !span.is_empty() && is_harmless() => {
                let expression = &statement.text[statement.offsets(span)];
                // Converting bytes that are not UTF-8 would alter them.
                let sql = AS_UTF8.map(str::as_bytes).join(expression);
                let sql = self.shadow.substitute(&Statement::first(&sql, statement.dialect).0).unwrap_or(sql);
                let value = super::flight::rows(connection, &sql).await?.concat().pop().flatten();
                value.map(|bytes| utf8(&bytes)).transpose()
            }
            _ => Err(Failure::bad_argument(
                "give rowback's functions constants, parameters, or expressions that only read variables and call built-in functions",
            )),
        }
    }

    pub(super) fn check_join(&self, xid: &Xid) -> Fallible<()> {
        if self.joined.as_ref().is_some_and(|joined| joined != xid) {
            Err(Failure::cannot_join("this connection has joined another xid; call global_leave() first"))
        } else if self.local.xid.as_ref().is_some_and(|bound| bound != xid) {
            Err(Failure::cannot_join("this local transaction belongs to another xid; commit or roll it back first"))
        } else if self.local.wrote_plainly {
            Err(Failure::cannot_join(
                "this local transaction has already written outside the xid; join before its first write",
            ))
        } else {
            Ok(())
        }
    }

    fn has_open_branch(&self, xid: &Xid) -> bool {
        self.local.xid.as_ref() == Some(xid) && self.has_written()
    }

    fn has_written(&self) -> bool {
        !self.local.branch.is_empty() || self.xa.as_ref().is_some_and(|open| open.has_uncaptured_writes())
    }

    /// Leaves this xid, or any. A branch that has changed rows stays in its xid until it ends.
    fn leave(&mut self, xid: Option<&Xid>) {
        let meant = |own: &mut Xid| xid.is_none_or(|xid| xid == own);
        self.joined.take_if(meant);
        if !self.has_written() && self.local.xid.take_if(meant).is_some() {
            self.local = Default::default();
        }
    }

    /// The connection stays joined while the outcome is not known, so that its writes cannot turn plain unnoticed.
    fn decided(&mut self, xid: &Xid, answer: Result<Status, Refusal>) -> Fallible<String> {
        if !matches!(answer, Err(Refusal::Unreachable { .. } | Refusal::NoAnswer { .. } | Refusal::Invalid { .. })) {
            self.leave(Some(xid));
        }
        answer.map(|status| status.to_string()).map_err(|refusal| Failure::Coordinator(refusal).about(xid))
    }
}
