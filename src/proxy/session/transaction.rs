//! The state of a session's local transaction: outside any xid, an AT branch, or inside an XA transaction.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Mode;
use super::error::{Error, Result};
use super::large::rows_cost;
use super::xa::XaTransaction;
use crate::executor::BranchChanges;
use crate::plan::TablePolicy;
use crate::types::{Lock, Why, Xid};

/// A session's local transaction. Between transactions it is `Plain`.
pub enum Transaction {
    /// It belongs to no global transaction.
    Plain(Plain),
    /// It belongs to a global transaction, and commits at once with an undo record.
    At(Branch),
    /// It belongs to a global transaction and runs inside an XA transaction, so it can also be prepared.
    Xa(XaBranch),
}

/// What is known of a local transaction outside any xid.
#[derive(Default)]
pub struct Plain {
    /// It has written, so it can no longer join a global transaction.
    has_written: bool,
    may_hold_row_locks: bool,
    /// The XA transaction that it still runs in, having left its xid.
    xa: Option<XaTransaction>,
}

/// What a local transaction has done under its xid.
pub struct Branch {
    xid: Xid,
    changes: BranchChanges,
    /// The first `merged_locks` of them differ from each other. The rest may repeat any.
    global_locks: Vec<Lock>,
    merged_locks: usize,
    /// A failed statement leaves its row locks too.
    may_hold_row_locks: bool,
    /// The table settings as of its first write or locking read.
    policy: Option<TablePolicy>,
}

/// A branch and the XA transaction that it runs in.
pub struct XaBranch {
    branch: Branch,
    xa: XaTransaction,
}

impl Default for Transaction {
    fn default() -> Self {
        Self::Plain(Plain::default())
    }
}

impl Transaction {
    /// Returns the xid that it belongs to until it ends.
    pub fn xid(&self) -> Option<&Xid> {
        self.branch().map(|branch| &branch.xid)
    }

    /// Returns what it has done under its xid, if it has one.
    pub fn branch(&self) -> Option<&Branch> {
        match self {
            Self::Plain(_) => None,
            Self::At(branch) | Self::Xa(XaBranch { branch, .. }) => Some(branch),
        }
    }

    /// Returns the row changes of its captured writes, if it has an xid.
    pub fn changes_mut(&mut self) -> Option<&mut BranchChanges> {
        match self {
            Self::Plain(_) => None,
            Self::At(branch) | Self::Xa(XaBranch { branch, .. }) => Some(&mut branch.changes),
        }
    }

    /// Returns the XA transaction that it runs in.
    pub fn xa(&self) -> Option<&XaTransaction> {
        match self {
            Self::Plain(plain) => plain.xa.as_ref(),
            Self::At(_) => None,
            Self::Xa(branch) => Some(&branch.xa),
        }
    }

    /// Notes a write under `xid` that has no images, so that its XA transaction will be prepared.
    pub fn note_uncaptured_write(&mut self, xid: &Xid, why: Why, tables: BTreeSet<Arc<str>>) {
        self.join(xid);
        if let Self::Xa(branch) = self {
            branch.xa.note_uncaptured(why, tables);
        }
    }

    /// Whether it runs in an XA transaction that was started for `xid`, and so could be prepared as a branch of it.
    pub fn is_xa_of(&self, xid: &Xid) -> bool {
        self.xa().is_some_and(|xa| xa.xid() == xid)
    }

    /// Whether its commit is an `XA PREPARE`.
    pub fn will_prepare(&self, mode: Mode) -> bool {
        let Self::Xa(XaBranch { branch, xa }) = self else { return false };
        xa.has_uncaptured_writes() || (mode == Mode::Xa && !branch.changes.is_empty())
    }

    /// Whether it has changed rows under its xid.
    pub fn has_changed_rows(&self) -> bool {
        self.branch().is_some_and(|branch| !branch.changes.is_empty())
            || self.xa().is_some_and(XaTransaction::has_uncaptured_writes)
    }

    /// Estimates the memory that its branch takes, up to and during its commit.
    pub fn memory_bytes(&self) -> usize {
        self.branch().map_or(0, |branch| rows_cost(branch.global_locks.len(), branch.changes.bytes()))
    }

    /// Whether its statements have taken global locks.
    pub fn holds_global_locks(&self) -> bool {
        self.branch().is_some_and(|branch| !branch.global_locks.is_empty())
    }

    /// Whether ending it takes more than the client's own `COMMIT`.
    pub fn needs_proxy_to_end(&self) -> bool {
        self.has_changed_rows() || self.holds_global_locks() || self.xa().is_some()
    }

    /// Whether it has written outside any xid.
    pub fn has_plain_writes(&self) -> bool {
        matches!(self, Self::Plain(Plain { has_written: true, .. }))
    }

    /// Whether its statements may have locked rows in the database.
    pub fn may_hold_row_locks(&self) -> bool {
        match self {
            Self::Plain(plain) => plain.may_hold_row_locks,
            Self::At(branch) | Self::Xa(XaBranch { branch, .. }) => branch.may_hold_row_locks,
        }
    }

    /// Notes that a statement may have locked rows in the database.
    pub fn note_row_locks(&mut self) {
        match self {
            Self::Plain(plain) => plain.may_hold_row_locks = true,
            Self::At(branch) | Self::Xa(XaBranch { branch, .. }) => branch.may_hold_row_locks = true,
        }
    }

    /// Sets what is known of a transaction outside any xid, after statements that were only relayed.
    pub fn note_plain(&mut self, has_written: bool, may_hold_row_locks: bool) {
        if let Self::Plain(plain) = self {
            plain.has_written = has_written;
            plain.may_hold_row_locks = may_hold_row_locks;
        }
    }

    /// Notes a write outside any xid, in a transaction that stays open.
    pub fn note_plain_write(&mut self) {
        self.note_plain(true, self.may_hold_row_locks());
    }

    /// Checks that its next statement may run under `xid`.
    pub fn check_join(&self, xid: &Xid) -> Result<()> {
        if self.xid().is_some_and(|own| own != xid) {
            Err(Error::cannot_join("this local transaction belongs to another xid; commit or roll it back first"))
        } else if self.has_plain_writes() {
            Err(Error::cannot_join(
                "this local transaction has already written outside the xid; join before its first write",
            ))
        } else {
            Ok(())
        }
    }

    /// Makes it a branch of `xid`, unless it is a branch already, and returns that.
    pub fn join(&mut self, xid: &Xid) -> &mut Branch {
        if let Self::Plain(plain) = self {
            let branch = Branch {
                xid: xid.clone(),
                changes: Default::default(),
                global_locks: Vec::new(),
                merged_locks: 0,
                may_hold_row_locks: plain.may_hold_row_locks,
                policy: None,
            };
            *self = match plain.xa.take() {
                Some(xa) => Self::Xa(XaBranch { branch, xa }),
                None => Self::At(branch),
            };
        }
        match self {
            Self::At(branch) | Self::Xa(XaBranch { branch, .. }) => branch,
            Self::Plain(_) => unreachable!("it has just become a branch"),
        }
    }

    /// Notes that `XA START` has succeeded, which also makes it a branch of that transaction's xid.
    pub fn enter_xa(&mut self, xa: XaTransaction) {
        self.join(&xa.xid().clone());
        if let Some(branch) = self.take_branch() {
            *self = Self::Xa(XaBranch { branch, xa });
        }
    }

    /// Takes the branch out. What remains is `Plain`, inside the same XA transaction if there is one.
    pub fn take_branch(&mut self) -> Option<Branch> {
        let (branch, xa) = match std::mem::take(self) {
            Self::Plain(plain) => (None, plain.xa),
            Self::At(branch) => (Some(branch), None),
            Self::Xa(XaBranch { branch, xa }) => (Some(branch), Some(xa)),
        };
        *self = Self::Plain(Plain { xa, ..Plain::default() });
        branch
    }

    /// Forgets everything, as when the transaction has ended. Returns the XA transaction that it ran in.
    pub fn reset(&mut self) -> Option<XaTransaction> {
        match std::mem::take(self) {
            Self::Plain(plain) => plain.xa,
            Self::At(_) => None,
            Self::Xa(branch) => Some(branch.xa),
        }
    }
}

impl Branch {
    pub fn xid(&self) -> &Xid {
        &self.xid
    }

    /// Returns the net row changes of its captured writes.
    pub fn changes(&self) -> &BranchChanges {
        &self.changes
    }

    pub fn changes_mut(&mut self) -> &mut BranchChanges {
        &mut self.changes
    }

    /// Returns the table settings that it goes by, once a write or a locking read has fixed them.
    pub fn policy(&self) -> Option<&TablePolicy> {
        self.policy.as_ref()
    }

    /// Fixes the table settings that it goes by, unless they are fixed already.
    pub fn fix_policy(&mut self, policy: &TablePolicy) {
        self.policy.get_or_insert_with(|| policy.clone());
    }

    /// Adds global locks that a statement has taken. An exclusive one replaces a shared one.
    pub fn add_locks(&mut self, locks: Vec<Lock>) {
        if self.global_locks.is_empty() {
            self.global_locks = locks
        } else {
            self.global_locks.extend(locks)
        }
        if self.global_locks.len() > 2 * self.merged_locks {
            self.merge_locks();
        }
    }

    fn merge_locks(&mut self) {
        self.global_locks.sort_unstable_by_key(|lock| (lock.key.0, lock.shared));
        self.global_locks.dedup_by_key(|lock| lock.key);
        self.merged_locks = self.global_locks.len();
    }

    /// Takes it apart for its commit: its xid, its row changes and its global locks.
    pub fn into_parts(mut self) -> (Xid, BranchChanges, Vec<Lock>) {
        self.merge_locks();
        (self.xid, self.changes, self.global_locks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn xid(text: &str) -> Xid {
        text.parse().unwrap()
    }

    #[test]
    fn a_transaction_joins_one_xid_and_only_before_a_plain_write() {
        let mut transaction = Transaction::default();
        transaction.note_row_locks();
        transaction.join(&xid("a"));
        assert!(matches!(transaction, Transaction::At(_)) && transaction.may_hold_row_locks());
        assert!(transaction.check_join(&xid("a")).is_ok());
        assert!(matches!(transaction.check_join(&xid("b")), Err(Error::CannotJoin(_))));

        transaction.reset();
        assert!(transaction.check_join(&xid("b")).is_ok());
        transaction.note_plain_write();
        assert!(matches!(transaction.check_join(&xid("b")), Err(Error::CannotJoin(_))));
    }

    #[test]
    fn a_branch_registers_each_lock_once_in_its_stronger_mode() {
        let lock =
            |key, shared| Lock { key: crate::types::LockKey([key; 16]), shared, table: "s.t".into(), label: "".into() };
        let mut transaction = Transaction::default();
        for locks in [vec![lock(1, true), lock(2, false), lock(3, true)], vec![lock(1, false), lock(2, true)]] {
            transaction.join(&xid("a")).add_locks(locks);
        }
        assert_eq!(transaction.take_branch().unwrap().into_parts().2, [lock(1, false), lock(2, false), lock(3, true)]);
    }

    #[test]
    fn an_xa_transaction_outlasts_its_xid_and_can_be_prepared_for_no_other() {
        let mut transaction = Transaction::default();
        transaction.enter_xa(XaTransaction::named(xid("a"), |_, _| "name".into()));
        assert_eq!(transaction.take_branch().map(|branch| branch.xid), Some(xid("a")));
        assert!(transaction.xid().is_none() && transaction.needs_proxy_to_end());

        transaction.join(&xid("b"));
        assert!(matches!(transaction, Transaction::Xa(_)));
        assert!(transaction.is_xa_of(&xid("a")) && !transaction.is_xa_of(&xid("b")));
        assert!(transaction.reset().is_some() && !transaction.needs_proxy_to_end());
    }
}
