//! The coordinator's end of a proxy's link.

use std::cell::Cell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use super::machine::Input;
use super::server::{Peer, Server, Term};
use super::{Call, LinkId};
use crate::rpc::frame::{Inbox, Outbox};
use crate::rpc::{Reply, Request, Revision, ToCoordinator, ToProxy};

/// The proxy asks its database before it says hello.
const HELLO_WITHIN: Duration = Duration::from_secs(20);
const MAX_NAME_CHARS: usize = 200;

fn shorten(name: String) -> String {
    name.chars().take(MAX_NAME_CHARS).collect()
}

impl Server {
    /// Serves an upgraded connection until it ends.
    pub async fn serve_link(&self, stream: impl AsyncRead + AsyncWrite, address: SocketAddr, revision: Revision) {
        let link = LinkId(self.next_number());
        let (reader, writer) = tokio::io::split(stream);
        let outbox = Arc::new(Outbox::new());
        let hang_up = CancellationToken::new();
        let reason = tokio::select! {
            Err(error) = self.listen(link, address, revision, Inbox::new(reader), &outbox, &hang_up) => format!("{error:#}"),
            error = outbox.write_to(writer) => error.to_string(),
            () = hang_up.cancelled() => "the coordinator hung up".to_owned(),
        };
        let peer = self.with_term(|term| {
            self.step(term, Input::LinkDown(link));
            term.peers.remove(&link)
        });
        self.note_settings_applied();
        match peer {
            Ok(Some(peer)) => tracing::info!(proxy = peer.name, reason, "a proxy's link ended"),
            _ => tracing::debug!(%address, reason, "a link that was not in use ended"),
        }
    }

    async fn listen(
        &self,
        link: LinkId,
        address: SocketAddr,
        revision: Revision,
        mut inbox: Inbox<impl AsyncRead + Unpin>,
        outbox: &Arc<Outbox<ToProxy>>,
        hang_up: &CancellationToken,
    ) -> anyhow::Result<Infallible> {
        let coordinator = self.with_term(|term| term.id)?;
        outbox.send(&ToProxy::Welcome { coordinator });
        let hello = tokio::time::timeout(HELLO_WITHIN, inbox.next()).await.context("no hello")??;
        let ToCoordinator::Hello { database, name, standing, heard } = hello else {
            bail!("the first frame is not a hello")
        };
        let name = format!("{} ({address})", shorten(name));
        self.with_term(|term| {
            anyhow::ensure!(term.id == coordinator, "the store was exchanged since the welcome");
            tracing::info!(proxy = name, %database, ?revision, "a proxy has linked");
            let mut peer = Peer {
                name,
                database,
                revision,
                linked_at_ms: self.now_ms(),
                outbox: outbox.clone(),
                applied_version: None,
                applied_tables: None,
                table_matches: Default::default(),
                inspections: Default::default(),
                position: Cell::default(),
                _hang_up: hang_up.clone().drop_guard(),
            };
            // The modes come last, since the proxy starts to use the link when it has them.
            peer.send_tables(term.tables_version, &term.tables);
            outbox.send(&ToProxy::Modes { version: term.modes_version, modes: term.modes.clone() });
            term.peers.insert(link, peer);
            self.step(term, Input::PositionSeen(standing.position));
            self.step(term, Input::PositionSeen(heard));
            self.step(term, Input::Server(link, database, standing.server.map(shorten)));
            if revision < Revision::SECOND {
                self.step(term, Input::Outdated(link));
            }
            self.step(term, Input::LinkUp(link, database));
            Ok(())
        })??;
        loop {
            let message = inbox.next().await?;
            self.with_term(|term| self.receive(term, link, message))??;
        }
    }

    fn receive(&self, term: &mut Term, link: LinkId, message: ToCoordinator) -> anyhow::Result<()> {
        let peer = term.peers.get_mut(&link).context("the store was opened again")?;
        let input = match message {
            ToCoordinator::Hello { .. } => bail!("a second hello"),
            ToCoordinator::ModesApplied { version } => {
                peer.applied_version = Some(version);
                self.note_settings_applied();
                return Ok(());
            }
            ToCoordinator::TablesApplied { version } => {
                peer.applied_tables = Some(version);
                self.note_settings_applied();
                return Ok(());
            }
            ToCoordinator::TablesMatched(mut matches) => {
                matches.retain(|table, _| term.tables.contains_key(table));
                peer.table_matches = matches;
                self.note_settings_applied();
                return Ok(());
            }
            ToCoordinator::Interrupt { connection_id } => {
                let database = peer.database;
                let others = term.peers.iter().filter(|(other, peer)| **other != link && peer.database == database);
                others.for_each(|(_, peer)| peer.outbox.send(&ToProxy::Interrupt { connection_id }));
                return Ok(());
            }
            ToCoordinator::Inspected { id, inspected } => {
                peer.inspections.remove(&id).map(|caller| caller.send(inspected));
                return Ok(());
            }
            ToCoordinator::Call { id, request } => match Arc::unwrap_or_clone(request) {
                Request::Post(post) => {
                    let outbox = peer.outbox.clone();
                    let server = self.clone();
                    tokio::spawn(async move {
                        let answer = async { server.flows()?.post(post).await }.await.map(|()| Reply::Done);
                        outbox.send(&ToProxy::Answer { id, answer });
                    });
                    return Ok(());
                }
                request => Input::Request(Call { link, id }, request),
            },
            ToCoordinator::Server(server) => Input::Server(link, peer.database, server.map(shorten)),
            ToCoordinator::Cancel { id } => Input::Cancel(Call { link, id }),
            ToCoordinator::Release { guard } => Input::Release { link, guard },
            ToCoordinator::Stalled(owner) => Input::Stalled(owner),
            ToCoordinator::CommittedLocally { xid, branch, server } => {
                Input::CommittedLocally { xid, branch, server: shorten(server) }
            }
            ToCoordinator::BranchRolledBack { work, undone } => Input::BranchRolledBack { link, work, undone },
            ToCoordinator::BranchesCommitted { work, done } => Input::BranchesCommitted { link, work, done },
        };
        self.step(term, input);
        Ok(())
    }
}
