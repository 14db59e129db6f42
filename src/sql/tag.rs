//! Finds the xid in a statement's comments.
//!
//! The documented forms are `/*xid='…'*/`, among other sqlcommenter keys or alone, and `/*+ XID('…') */`. They take any
//! value. An xid that a coordinator issued counts in every comment however it is spelt, because a tag that is overlooked
//! lets a write escape its transaction.

use memchr::memmem;

use super::{Dialect, Statement};
use crate::types::{InvalidXid, Xid};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TagError {
    #[error("the tag holds no xid: {0}")]
    Invalid(#[from] InvalidXid),
    #[error("the query has tags with two different xids; keep one")]
    Two,
    #[error("a comment with an xid stands alone between two semicolons; put it in a statement, or first in the query")]
    Detached,
    #[error("a tag in the text of PREPARE or EXECUTE IMMEDIATE cannot join; send the statement itself")]
    InDynamicSql,
}

/// What the comments that were read so far say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tag {
    /// An xid in a documented form. It wins over the others, which may be there for a log.
    Documented(Xid),
    /// An issued xid in any other form.
    Mentioned(Xid),
    /// Different issued xids, none of them in a documented form.
    Ambiguous,
}

impl Tag {
    /// Combines two findings. Fails if both are in a documented form and differ.
    fn merge(self, other: Self) -> Result<Self, TagError> {
        match (self, other) {
            (first, second) if first == second => Ok(first),
            (Self::Documented(_), Self::Documented(_)) => Err(TagError::Two),
            (tag @ Self::Documented(_), _) | (_, tag @ Self::Documented(_)) => Ok(tag),
            _ => Ok(Self::Ambiguous),
        }
    }

    fn into_xid(self) -> Result<Xid, TagError> {
        match self {
            Self::Documented(xid) | Self::Mentioned(xid) => Ok(xid),
            Self::Ambiguous => Err(TagError::Two),
        }
    }
}

/// The places just after each `xid` that is a word of its own.
fn keys(text: &[u8]) -> impl Iterator<Item = usize> {
    let in_word = |at: usize| text[at].is_ascii_alphanumeric() || b"_-.%'".contains(&text[at]);
    memchr::memchr2_iter(b'x', b'X', text)
        .filter(move |&at| text.get(at..at + 3).is_some_and(|word| word.eq_ignore_ascii_case(b"xid")))
        .filter(move |&at| at == 0 || !in_word(at - 1))
        .map(|at| at + 3)
}

pub(super) fn has_issued_xid(text: &[u8]) -> bool {
    Xid::issued_in(text).next().is_some()
}

/// A quick test, with no false negatives, that spares untagged queries the lexer.
pub fn may_hold_tag(query: &[u8]) -> bool {
    let has_block = memchr::memchr_iter(b'*', query).any(|at| at > 0 && query[at - 1] == b'/');
    if has_block {
        return keys(query).next().is_some() || has_issued_xid(query);
    }
    has_issued_xid(query) && (memchr::memchr(b'#', query).is_some() || memmem::find(query, b"--").is_some())
}

/// The values of the documented forms in a comment, quoted or not.
fn documented_values(comment: &[u8]) -> impl Iterator<Item = &[u8]> {
    // Prose and commented-out SQL, such as `AND xid = 'a'`, are not among them.
    let is_key = |&at: &usize| {
        let before = comment[..at - 3].trim_ascii_end();
        before.starts_with(b"/*") && before.last().is_some_and(|byte| b"*+,;')".contains(byte))
    };
    keys(comment).filter(is_key).filter_map(|at| {
        let [b'=' | b'(', rest @ ..] = comment[at..].trim_ascii_start() else { return None };
        match rest.trim_ascii_start() {
            [quote @ (b'\'' | b'"'), value @ ..] => value.split(|byte| byte == quote).next(),
            bare => bare.split(|byte| b",)* \t\r\n".contains(byte)).next(),
        }
    })
}

fn tags_in(comment: &[u8]) -> impl Iterator<Item = Result<Tag, InvalidXid>> {
    let documented = |value| str::from_utf8(value).map_err(|_| InvalidXid)?.parse().map(Tag::Documented);
    documented_values(comment).map(documented).chain(Xid::issued_in(comment).map(Tag::Mentioned).map(Ok))
}

impl Statement<'_> {
    /// Returns the xid that this statement runs under, given its own comments and the tag of its query.
    pub fn tag(&self, of_query: Option<Tag>) -> Result<Option<Xid>, TagError> {
        if self.has_tag_in_dynamic_sql() {
            return Err(TagError::InDynamicSql);
        }
        self.tag_within(|_| true, of_query)?.map(Tag::into_xid).transpose()
    }

    /// Adds to `known` the comments whose offsets `counts` accepts.
    fn tag_within(&self, counts: impl Fn(usize) -> bool, mut known: Option<Tag>) -> Result<Option<Tag>, TagError> {
        let comments = self.comments.iter().filter(|comment| counts(comment.start));
        for tag in comments.flat_map(|comment| tags_in(&self.text[comment.start..comment.end])) {
            known = Some(match known {
                Some(known) => known.merge(tag?)?,
                None => tag?,
            });
        }
        Ok(known)
    }

    fn mentions_xid(&self) -> bool {
        self.comments.iter().any(|comment| has_issued_xid(&self.text[comment.start..comment.end]))
    }

    /// Whether the server would run one of this statement's strings as SQL, and drop a comment with an xid from it.
    fn has_tag_in_dynamic_sql(&self) -> bool {
        let is_dynamic = self.is(0, "PREPARE") || self.are(0, &["EXECUTE", "IMMEDIATE"]);
        if !is_dynamic || !may_hold_tag(self.text) {
            return false;
        }
        let source = self.span().take_while(|&at| !self.is(at, "USING"));
        let sql: String = source.filter_map(|at| self.string(at)).collect();
        Statement::all(sql.as_bytes(), self.dialect).any(|statement| statement.mentions_xid())
    }

    /// Returns the tag at either end of a query, which covers all its statements.
    pub fn query_tag(query: &[u8], dialect: Dialect) -> Result<Option<Tag>, TagError> {
        let mut leading = None;
        let mut trailing = Ok(None);
        let mut begun = false;
        // An empty statement has mentioned an xid; and a real one has followed it, so it is not at the end.
        let mut alone = false;
        let mut detached = false;
        for statement in Statement::all_heads(query, dialect) {
            if !begun {
                let start = statement.tokens.first().map_or(usize::MAX, |token| token.start());
                leading = statement.tag_within(|at| at < start, leading)?;
                begun = !statement.is_empty();
            }
            if let Some(last) = statement.tokens.last() {
                let last_start = statement.remainder().map_or(last.start(), |remainder| remainder.last_start);
                trailing = statement.tag_within(|at| at > last_start, leading.clone());
                detached = alone;
            } else {
                trailing = trailing.and_then(|known| statement.tag_within(|_| true, known));
                alone |= statement.mentions_xid();
            }
        }
        match trailing {
            Ok(None) if detached => Err(TagError::Detached),
            tag => tag,
        }
    }
}
