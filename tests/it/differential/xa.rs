//! The same rules in modes xa and auto.

use super::case::Transaction;
use super::hold_to_the_rules;

/// A prepared branch hides its rows from later ones, so each global transaction becomes one local transaction.
fn holds_in_mode(mode: &str) {
    let flags = ["--mode", mode];
    let tally =
        hold_to_the_rules(5, &flags, |case| case.transactions_mut().for_each(Transaction::merge_local_transactions));
    assert_eq!(tally.refused(), 0);
}

#[test]
fn the_rules_hold_in_mode_xa() {
    holds_in_mode("xa");
}

#[test]
fn the_rules_hold_in_mode_auto() {
    holds_in_mode("auto");
}
