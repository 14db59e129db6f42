//! Which messages the other end of a link can read, so that proxies and coordinators of two releases work together.
//!
//! Postcard keeps no names and skips no fields. So a released message never changes: a new one is a variant appended
//! to its enum, and goes only to a peer whose revision has it.

use hyper::header::{HeaderMap, HeaderName, HeaderValue};

/// The set of messages that a release knows. Each revision has all those of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u32);

impl Revision {
    /// The first release, which sends no header.
    pub const FIRST: Self = Self(1);
    /// Adds table settings, and reports of local commits and of missing undo records.
    pub const SECOND: Self = Self(2);
    /// What this build knows.
    pub const CURRENT: Self = Self::SECOND;

    /// Carries the sender's revision, in the upgrade request and in its response.
    pub const HEADER: HeaderName = HeaderName::from_static("rowback-link-revision");

    /// Returns the newest revision that both this build and the sender of `headers` know.
    pub fn agreed_with(headers: &HeaderMap) -> Self {
        let offered = headers.get(Self::HEADER).and_then(|value| value.to_str().ok()?.parse().ok());
        offered.map_or(Self::FIRST, Self).clamp(Self::FIRST, Self::CURRENT)
    }
}

impl From<Revision> for HeaderValue {
    fn from(revision: Revision) -> Self {
        revision.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn agreed_with(offer: &'static str) -> Revision {
        Revision::agreed_with(&HeaderMap::from_iter([(Revision::HEADER, HeaderValue::from_static(offer))]))
    }

    #[test]
    fn both_ends_settle_on_the_older_revision() {
        assert_eq!(Revision::agreed_with(&HeaderMap::new()), Revision::FIRST);
        assert_eq!(agreed_with("2"), Revision::SECOND);
        assert_eq!(agreed_with("99"), Revision::CURRENT);
        assert_eq!(agreed_with("0"), Revision::FIRST);
        assert_eq!(agreed_with("two"), Revision::FIRST);
    }
}
