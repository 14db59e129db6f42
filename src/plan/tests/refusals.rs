//! The refusals that depend on a table's settings or on the session.

use crate::plan::fixtures::Session;
use crate::plan::{Cause, Error, Plan};

/// Returns the kind of the statement's refusal, or `None` if it has a plan.
fn refusal(session: &Session, sql: &str) -> Option<Cause> {
    session.with(sql, |input, tables| match Plan::of_write(input, tables) {
        Ok(_) => None,
        Err(Error::Refused(refused) | Error::Retry(refused)) => Some(refused.kind),
    })
}

#[test]
fn a_trigger_refuses_the_writes_that_it_or_their_undo_would_fire() {
    let mut session = Session::default();
    session.table("account").triggers.delete = true;
    assert_eq!(refusal(&session, "UPDATE account SET cents = 0"), None);
    assert_eq!(refusal(&session, "UPDATE account SET mail = ''"), Some(Cause::Trigger));
    assert_eq!(refusal(&session, "INSERT INTO account () VALUES ()"), Some(Cause::Trigger));
    assert_eq!(refusal(&session, "DELETE FROM account"), Some(Cause::Trigger));
}

#[test]
fn hidden_triggers_refuse_only_writes_under_an_xid() {
    let mut session = Session::default();
    session.table("stock").triggers.hidden = true;
    assert_eq!(refusal(&session, "DELETE FROM stock"), Some(Cause::Setup));
    session.policy = None;
    assert_eq!(refusal(&session, "DELETE FROM stock"), None);
}

#[test]
fn a_table_that_follows_the_time_zone_is_written_only_in_utc() {
    let mut session = Session::default();
    session.table("stock").follows_time_zone = true;
    assert_eq!(refusal(&session, "DELETE FROM stock"), None);
    session.variables.in_utc = false;
    assert_eq!(refusal(&session, "DELETE FROM stock"), Some(Cause::Statement));
}

#[test]
fn sql_auto_is_null_refuses_only_a_test_of_the_auto_increment_column() {
    let mut session = Session::default();
    session.variables.null_finds_last_id = true;
    for (filter, is_refused) in [
        ("id IS NULL", true),
        ("ISNULL(id)", true),
        ("ISNULL(_rowid)", true),
        ("id IN (SELECT id FROM stock WHERE mail IS NULL)", true),
        ("other.mail IS NULL AND id IN (SELECT id FROM stock)", true),
        ("mail IS NULL", false),
        ("ISNULL(mail)", false),
        ("id IN (SELECT id FROM stock) AND account.mail IS NULL", false),
    ] {
        let sql = format!("UPDATE account SET cents = 0 WHERE {filter}");
        assert_eq!(refusal(&session, &sql), is_refused.then_some(Cause::Statement), "{filter}");
    }
}

#[test]
fn a_qualifier_matches_in_another_case_only_where_the_server_folds_names() {
    let mut session = Session::default();
    assert_eq!(refusal(&session, "UPDATE stock SET STOCK.count = 0"), Some(Cause::Statement));
    session.variables.folds_table_names = true;
    assert_eq!(refusal(&session, "UPDATE stock SET STOCK.count = 0"), None);
}
