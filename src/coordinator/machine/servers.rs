//! Two writable servers with one database's identity: a clone, or a failover whose old primary still takes writes.
//!
//! Phase two that is sent to the wrong one finds no undo record and calls the branch finished. Nothing tells which is
//! the right one, so neither gets any while both are linked, and the later one takes no new branches.

use std::collections::BTreeMap;

use crate::coordinator::LinkId;
use crate::types::DatabaseId;

/// Which server each link of each database leads to.
#[derive(Default)]
pub(super) struct Servers(BTreeMap<DatabaseId, BTreeMap<LinkId, Seen>>);

struct Seen {
    /// `None` while it is read-only or out of reach.
    server: Option<String>,
    /// The writable server that was there first. Its proxies going away does not make this one the primary.
    rival: Option<String>,
}

impl Servers {
    /// Notes the writable server that a link leads to now, if any.
    pub fn report(&mut self, database: DatabaseId, link: LinkId, server: Option<String>) {
        let links = self.0.entry(database).or_default();
        if let Some(Seen { server: Some(former), .. }) = links.remove(&link) {
            // That is how a failover ends.
            let still_writable = links.values().any(|seen| seen.server.as_ref() == Some(&former));
            for seen in links.values_mut().filter(|_| !still_writable) {
                seen.rival.take_if(|rival| *rival == former);
            }
        }
        let first = links.values().filter(|seen| seen.rival.is_none()).find_map(|seen| seen.server.clone());
        let rival = first.filter(|first| server.as_ref().is_some_and(|server| server != first));
        if rival.is_some() {
            tracing::error!(%database, first = rival, second = server, "two writable servers have one identity; {REMEDY}");
        }
        links.insert(link, Seen { server, rival });
    }

    /// Drops a link that has ended.
    pub fn leave(&mut self, link: LinkId) {
        self.0.retain(|_, links| {
            links.remove(&link);
            !links.is_empty()
        });
    }

    fn of(&self, database: DatabaseId) -> impl Iterator<Item = &Seen> + Clone {
        self.0.get(&database).into_iter().flat_map(BTreeMap::values)
    }

    fn seen(&self, database: DatabaseId, link: LinkId) -> Option<&Seen> {
        self.0.get(&database)?.get(&link)
    }

    /// The two servers, unless some link can be given phase two.
    fn clash(&self, database: DatabaseId) -> Option<(&str, &str)> {
        let writable = self.of(database).filter_map(|seen| Some((seen.server.as_deref()?, seen.rival.as_deref())));
        let (one, rival) = writable.clone().next()?;
        let other = writable.clone().find(|(server, _)| *server != one).map(|(server, _)| server);
        Some((other.or(rival.filter(|_| writable.clone().all(|(_, rival)| rival.is_some())))?, one))
    }

    /// Returns a writable server of the database.
    pub fn server_of(&self, database: DatabaseId) -> Option<&str> {
        self.of(database).find_map(|seen| seen.server.as_deref())
    }

    /// Returns the writable server that a link leads to.
    pub fn server_at(&self, database: DatabaseId, link: LinkId) -> Option<&str> {
        self.seen(database, link)?.server.as_deref()
    }

    /// Returns whether some link leads to a writable server of the database.
    pub fn is_writable(&self, database: DatabaseId) -> bool {
        self.of(database).any(|seen| seen.server.is_some())
    }

    /// Says of each link whether it may be given phase two.
    pub fn fit(&self, database: DatabaseId) -> impl Fn(LinkId) -> bool {
        let clash = self.clash(database).is_some();
        let any_writable = self.is_writable(database);
        // With no writable server, a failed attempt at least tells the operator why.
        move |link| !clash && (!any_writable || self.seen(database, link).is_some_and(|seen| seen.server.is_some()))
    }

    /// Explains why the database gets no phase two, if two servers claim to be it.
    pub fn trouble(&self, database: DatabaseId) -> Option<String> {
        self.clash(database).map(|(one, other)| explain(database, one, other))
    }

    /// Returns why the link may register no branch.
    pub fn bar(&self, database: DatabaseId, link: LinkId) -> Option<String> {
        let seen = self.seen(database, link)?;
        Some(explain(database, seen.rival.as_deref()?, seen.server.as_deref()?))
    }
}

const REMEDY: &str = "stop the proxies of a copy and run `rowback init --release` on it; after a failover, make the old \
                      primary read-only, or stop it and restart the new one's proxies";

fn explain(database: DatabaseId, one: &str, other: &str) -> String {
    format!("two writable servers, {one} and {other}, both claim to be database {database}; {REMEDY}")
}
