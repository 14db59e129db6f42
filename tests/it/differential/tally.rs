//! Counts what became of the writes.

use std::collections::BTreeMap;
use std::fmt;

use super::reply::Reply;

#[derive(Default)]
pub struct Tally {
    pub transactions: usize,
    /// All that were sent under an xid: writes, reads, and those that begin, end or look back.
    pub statements: usize,
    pub writes: usize,
    /// Those that reported a row.
    pub effective: usize,
    pub errors: BTreeMap<u16, usize>,
    refusals: BTreeMap<String, usize>,
}

impl Tally {
    pub fn refused(&self) -> usize {
        self.refusals.values().sum()
    }

    pub fn count(&mut self, reply: &Reply) {
        match reply {
            Reply::Status { .. } => return,
            Reply::Done { affected, .. } => self.effective += usize::from(*affected > 0),
            Reply::Rows { rows, .. } => self.effective += usize::from(!rows.is_empty()),
            Reply::Error { message, .. } if is_refusal(reply) => *self.refusals.entry(cause(message)).or_default() += 1,
            Reply::Error { code, .. } => *self.errors.entry(*code).or_default() += 1,
        }
        self.writes += 1;
    }

    pub fn add(&mut self, other: Self) {
        self.transactions += other.transactions;
        self.statements += other.statements;
        self.writes += other.writes;
        self.effective += other.effective;
        other.errors.into_iter().for_each(|(code, count)| *self.errors.entry(code).or_default() += count);
        other.refusals.into_iter().for_each(|(cause, count)| *self.refusals.entry(cause).or_default() += count);
    }
}

/// Returns a refusal's message without the words that hold a generated name or a number.
fn cause(message: &str) -> String {
    let varies = |word: &str| word.contains(|c: char| c.is_ascii_digit() || c == '`');
    let mut words: Vec<&str> = message.split(' ').map(|word| if varies(word) { "…" } else { word }).collect();
    words.dedup();
    words.join(" ")
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transactions, statements, writes, effective, errors, refusals } = self;
        let share = 100.0 * self.refused() as f64 / (*writes).max(1) as f64;
        writeln!(
            f,
            "{statements} statements in {transactions} global transactions; {writes} writes, of which {effective} met a row"
        )?;
        writeln!(f, "Errors by code: {errors:?}")?;
        write!(f, "Refused: {} ({share:.2}%)", self.refused())?;
        let mut causes: Vec<_> = refusals.iter().collect();
        causes.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        causes.iter().try_for_each(|(cause, count)| write!(f, "\n{count:8} x {cause}"))
    }
}

pub fn is_refusal(reply: &Reply) -> bool {
    matches!(reply, Reply::Error { code: 1235, message, .. } if message.starts_with("rowback:"))
}
