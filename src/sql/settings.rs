//! MariaDB's `SET STATEMENT … FOR`, which its drivers put before a statement to give it a timeout or a row limit.
//!
//! Settings that cannot affect capture are like an optimizer hint: they stay in the statement's text, and are not among
//! its tokens. A statement with any other setting keeps `SET` as its verb, and is refused.

use std::ops::Range;

use super::{Statement, TokenKind};

/// The settings that end a statement which takes or waits too long.
const TIMEOUTS: &[&str] = &["innodb_lock_wait_timeout", "lock_wait_timeout", "max_statement_time"];

/// The settings that only cut a result short, fail a statement, or size a buffer.
const LIMITS: &[&str] = &[
    "bulk_insert_buffer_size",
    "join_buffer_size",
    "max_join_size",
    "net_read_timeout",
    "net_write_timeout",
    "read_buffer_size",
    "read_rnd_buffer_size",
    "sort_buffer_size",
    "sql_big_selects",
    "sql_safe_updates",
    "sql_select_limit",
    "tmp_disk_table_size",
    "tmp_memory_table_size",
    "tmp_table_size",
];

/// The seconds that a statement gives to each of [`TIMEOUTS`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timeouts([Option<f64>; TIMEOUTS.len()]);

impl Timeouts {
    /// Lists those that are given, as `name=value`.
    pub fn assignments(&self) -> impl Iterator<Item = String> {
        TIMEOUTS.iter().zip(self.0).filter_map(|(name, seconds)| Some(format!("{name}={}", seconds?)))
    }
}

/// The harmless `SET STATEMENT … FOR` before a statement's first token, or several of them.
#[derive(Clone, Default)]
pub(super) struct Settings {
    /// Where they lie in the text; empty if there are none.
    pub offsets: Range<usize>,
    pub timeouts: Timeouts,
}

impl Statement<'_> {
    /// Returns the timeouts that its `SET STATEMENT` gives.
    pub fn timeouts(&self) -> Timeouts {
        self.settings.timeouts
    }

    /// Takes harmless settings out of the tokens.
    pub(super) fn set_settings_aside(&mut self) {
        let mut verb = 0;
        let mut timeouts = Timeouts::default();
        while let Some(after) = self.harmless_settings(verb, &mut timeouts) {
            verb = after;
        }
        if verb == 0 {
            return;
        }
        let offsets = self.offsets(&(0..verb));
        // A copy of the statement starts with these bytes, which must not hold one end of an executable comment.
        if !self.text[offsets.clone()].contains(&b'*') {
            self.drop_tokens_before(verb);
            self.settings = Settings { offsets, timeouts };
        }
    }

    /// Reads one `SET STATEMENT … FOR` of harmless settings with plain values, and returns the place after it.
    fn harmless_settings(&self, mut at: usize, timeouts: &mut Timeouts) -> Option<usize> {
        (self.dialect.server.mariadb && self.eat(&mut at, &["SET", "STATEMENT"])).then_some(())?;
        loop {
            let name = self.name(at).ok()?.to_lowercase();
            let value = at + 2;
            let is_plain = matches!(self.kind(value)?, TokenKind::Number | TokenKind::Word | TokenKind::Variable);
            (self.is_any(at + 1, &["=", ":="]) && is_plain).then_some(())?;
            match TIMEOUTS.iter().position(|timeout| *timeout == name) {
                Some(place) => {
                    let seconds = str::from_utf8(self.token(value)).ok().and_then(|text| text.parse::<f64>().ok());
                    timeouts.0[place] = seconds.filter(|seconds| *seconds <= f64::from(u32::MAX));
                }
                None => LIMITS.contains(&&*name).then_some(())?,
            }
            at = value + 1;
            if !self.eat(&mut at, &[","]) {
                return (self.eat(&mut at, &["FOR"]) && at < self.span().end).then_some(at);
            }
        }
    }
}
