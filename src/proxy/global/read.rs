//! A locking read under an xid: it takes its rows' global locks, and is then relayed.

use std::time::Duration;

use super::Global;
use super::attempt::{Attempt, Fault, Seen, Wrap};
use super::failure::{Failure, Fallible, error};
use super::local::autocommits;
use super::request::Request;
use super::state::State;
use super::variables::Saved;
use super::wait::Locker;
use crate::executor::{self, Error as Stop};
use crate::plan::{Input, LockingReadPlan};
use crate::proxy::Error;
use crate::proxy::connection::{Connection, Outcome};
use crate::sql::{LockingBlock, OnLocked, Parsed};
use crate::types::{Owner, Refusal, Xid};

impl Global {
    pub(super) async fn locking_read(
        &mut self,
        connection: &mut Connection,
        (request, state): (Request<'_>, &State),
        xid: &Xid,
        blocks: &[LockingBlock],
    ) -> Fallible<Outcome> {
        let seconds = |block: &LockingBlock| {
            if let OnLocked::WaitSeconds(seconds) = block.on_locked { Some(seconds) } else { None }
        };
        let wait = blocks.iter().filter_map(seconds).min().map(|seconds| Duration::from_secs(seconds.min(3600)));
        let (shared, arguments, stays) = (self.shared.clone(), request.arguments()?, !autocommits(connection));
        let policy = self.policy().await?;
        let mut locker = Locker::new(&shared, shared.instance(state).await?, Owner::Transaction(xid.clone()), wait);
        let (holds_rows, shadow) = (self.may_hold_rows(connection, state), &mut self.shadow);
        let mut attempt = Attempt {
            connection,
            locker: &mut locker,
            shadow,
            saved: &Saved::default(),
            request,
            state,
            wrap: Wrap::Nothing,
            start: "",
            holds_rows,
            may_hope: false,
            seen: Seen::default(),
        };
        let input = Input {
            statement: request.statement,
            parsed: &Parsed::Read { locking: blocks.to_vec() },
            variables: &state.settings,
            limits: shared.limits(),
            policy: Some(&policy),
            cautious: false,
        };
        let rewritten = async {
            let tables = executor::load_tables(&mut attempt, &input).await?;
            let plan = LockingReadPlan::new(&input, &tables, stays);
            executor::run_locking_read(&mut attempt, &input, &plan, &arguments).await
        }
        .await;
        self.local.locked_rows |= attempt.holds_rows || (stays && rewritten.is_ok());
        let rewritten = rewritten.map_err(|stop| match stop {
            Stop::Refused(refused) | Stop::Retry(refused) => refused.into(),
            // MySQL has an error of its own for NOWAIT.
            Stop::Io(Fault::Failure(Failure::Coordinator(refusal @ Refusal::LockTimeout { .. })))
                if wait.is_some() && !state.dialect.server.mariadb =>
            {
                Failure::Error(error(3572, b"HY000", refusal))
            }
            Stop::Io(Fault::Failure(Failure::Error(cause))) => {
                locker.own_branch_in_the_way(&cause).unwrap_or(Failure::Error(cause))
            }
            Stop::Io(Fault::Failure(failure)) => failure,
            Stop::Io(_) => Error::OutOfStep("a locking read was treated as a write").into(),
        })?;
        let taken = std::mem::take(&mut locker.taken);
        if stays {
            self.local.keep_locks(taken);
        } else {
            self.store_locks(xid.clone(), taken).await?;
        }
        connection.reword_interruption(&locker.gave_up);
        locker.watch(connection.id(), request.relay(connection, rewritten.as_ref())).await
    }
}
