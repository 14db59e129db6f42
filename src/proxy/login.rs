//! The handshake. The database checks the login; the proxy passes it on, and settles capabilities and TLS.

use std::time::Duration;

use tokio::time::timeout;

use super::commands::FAREWELL_TIMEOUT;
use super::connection::Connection;
use super::error::{Error, Result, Side};
use super::leg::{Leg, Socket, Transport};
use super::listener::Proxy;
use super::password;
use super::tls::{Acceptor, Connector};
use crate::wire::error_code::{self, HANDSHAKE_ERROR};
use crate::wire::handshake::{Challenge, Greeting, Response};
use crate::wire::{Capabilities, ErrPacket, OkPacket};

/// Connection attributes alone may take 64 KiB.
pub const MAX_LOGIN_BYTES: usize = 128 * 1024;

/// No plugin needs nearly as many packets from the database.
const MAX_ROUNDS: usize = 32;

/// How long the database may take to refuse the login that stands in for a client's abandoned one.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(2);

/// `None` if the database refused the client, which has then been told.
pub async fn log_in(proxy: &Proxy, client: Socket) -> Result<Option<Connection>> {
    let limit = proxy.limits.handshake_timeout();
    let mut client = Leg::new(client, Side::Client);
    let (mut backend, greeting) = match timeout(limit, reach(proxy)).await.unwrap_or_else(|_| Err(silent(proxy))) {
        Ok(reached) => reached,
        Err(error) => {
            timeout(FAREWELL_TIMEOUT, client.refuse(&error.encode_as_greeting())).await.ok();
            return Err(Error::Fatal(error));
        }
    };
    let offered = greeting.capabilities.within(Capabilities::FOLLOWED);
    let response = match within(limit, greet(proxy, &mut client, &greeting, offered)).await {
        Ok(response) => response,
        Err(error) => {
            tokio::join!(tell(&mut client, &error), timeout(ABANDON_TIMEOUT, abandon(proxy, backend, &greeting)))
                .1
                .ok();
            return Err(error);
        }
    };
    // A MariaDB server clears the `MYSQL` flag, and must still see it from the clients that set it.
    let capabilities = response.capabilities.within(offered.with(Capabilities::MYSQL));
    let tls = proxy.upstream.tls(client.transport(), &greeting);
    if let Err(error) = within(limit, respond(proxy, &mut backend, tls, &response, capabilities)).await {
        tell(&mut client, &error).await;
        return Err(error);
    }
    let mut connection = Connection::new((client, backend), greeting, capabilities, proxy.limits.max_packet_bytes());
    match within(limit, authenticate(proxy, &mut connection)).await {
        Ok(accepted) => Ok(accepted.then_some(connection)),
        Err(error) => {
            tell(&mut connection.client, &error).await;
            Err(error)
        }
    }
}

pub async fn change_user(proxy: &Proxy, connection: &mut Connection, command: &[u8]) -> Result<()> {
    connection.backend.queue_command(&[command]);
    within(proxy.limits.handshake_timeout(), authenticate(proxy, connection)).await.map(drop)
}

async fn within<T>(limit: Duration, step: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| {
        Error::fatal(
            error_code::NET_READ_INTERRUPTED,
            format_args!("the login took more than --handshake-timeout-ms ({limit:?})"),
        )
    };
    timeout(limit, step).await.map_err(late)?
}

async fn tell(client: &mut Leg, error: &Error) {
    let payload = match error {
        Error::Fatal(error) => error.encode(),
        Error::HungUp(Side::Client) | Error::Io(Side::Client, _) => return,
        other => ErrPacket::new(HANDSHAKE_ERROR, b"08S01", format!("rowback: bad handshake: {other}")).encode(),
    };
    timeout(FAREWELL_TIMEOUT, client.refuse(&payload)).await.ok();
}

fn unreachable(proxy: &Proxy, cause: impl std::fmt::Display) -> ErrPacket {
    let address = proxy.upstream.address();
    let message = format!(
        "rowback: cannot reach the database at {address}: {cause}; check that it is up, and the proxy's --backend"
    );
    ErrPacket::new(HANDSHAKE_ERROR, b"08S01", message)
}

fn silent(proxy: &Proxy) -> ErrPacket {
    unreachable(proxy, "no greeting came in time")
}

/// Connects to the database and reads its greeting.
async fn reach(proxy: &Proxy) -> std::result::Result<(Leg, Greeting), ErrPacket> {
    let socket = proxy.upstream.dial().await.map_err(|error| unreachable(proxy, error))?;
    let mut backend = Leg::new(socket, Side::Database);
    let payload = backend.read_packet_exactly(MAX_LOGIN_BYTES).await.map_err(|error| unreachable(proxy, error))?;
    if payload.first() == Some(&0xff) {
        return Err(ErrPacket::parse(&payload).unwrap_or_else(|error| unreachable(proxy, error)));
    }
    let greeting = Greeting::parse(&payload).map_err(|error| unreachable(proxy, error))?;
    if proxy.upstream.requires_tls() && !greeting.capabilities.has(Capabilities::SSL) {
        return Err(unreachable(proxy, "it offers no TLS, which the URL's ssl-mode requires"));
    }
    Ok((backend, greeting))
}

/// Returns the TLS to offer to a client, if any.
///
/// A self-signed certificate is offered only where the database offers TLS itself. Clients with default settings rely
/// on that offer: many will not send a password that the database has not cached in any other way.
fn offered_tls<'a>(proxy: &'a Proxy, greeting: &Greeting) -> Option<&'a Acceptor> {
    // Over TLS, a client answers this greeting with its bare password, which is not translated for a plain leg.
    let exposes_password =
        greeting.challenge.plugin == password::SHA256 && proxy.upstream.tls(Transport::Tls, greeting).is_none();
    let follows_database = greeting.capabilities.has(Capabilities::SSL) && !exposes_password;
    proxy.tls.as_ref().filter(|tls| !tls.self_signed || follows_database)
}

/// Greets the client, starts TLS if it asks for that, and returns its response.
async fn greet(proxy: &Proxy, client: &mut Leg, greeting: &Greeting, offered: Capabilities) -> Result<Response> {
    let tls = offered_tls(proxy, greeting);
    client.send(&greeting.offering(offered.with_if(Capabilities::SSL, tls.is_some()))).await?;
    let mut response = Response::parse(&client.read_packet_exactly(MAX_LOGIN_BYTES).await?)?;
    match (tls, response.capabilities.has(Capabilities::SSL)) {
        (Some(tls), true) => {
            client.secure(|io| tls.accept(io)).await.map_err(|error| Error::Io(Side::Client, error))?;
            response = Response::parse(&client.read_payload(MAX_LOGIN_BYTES).await?)?;
        }
        (None, true) => return Err(Error::fatal(HANDSHAKE_ERROR, "this proxy has no TLS; give it --tls-cert")),
        (Some(tls), false) if tls.required && client.transport() == Transport::Tcp => {
            return Err(Error::fatal(
                error_code::SECURE_TRANSPORT_REQUIRED,
                "this proxy requires TLS; turn it on in the client",
            ));
        }
        _ => {}
    }
    Ok(response)
}

/// Sends the response to the database, over `tls` if there is one.
async fn respond(
    proxy: &Proxy,
    backend: &mut Leg,
    tls: Option<&Connector>,
    response: &Response,
    capabilities: Capabilities,
) -> Result<()> {
    let payload = response.asking(capabilities.with_if(Capabilities::SSL, tls.is_some()));
    if let Some(tls) = tls {
        backend.send(&payload[..Response::FIXED_BYTES]).await?;
        backend.secure(|io| tls.connect(io)).await.map_err(|error| {
            proxy.upstream.note_tls_failure(&error);
            let remedy = "check ssl-mode and ssl-ca in the proxy's --backend";
            Error::fatal(HANDSHAKE_ERROR, format_args!("TLS with the database failed: {error}; {remedy}"))
        })?;
    }
    backend.send(&payload).await
}

/// Ends a handshake that the client never answered, such as a load balancer's TCP probe. A database blocks a host after
/// `max_connect_errors` broken handshakes, which would lock out all of this proxy's clients; refused logins do not
/// count toward that.
async fn abandon(proxy: &Proxy, mut backend: Leg, greeting: &Greeting) -> Result<()> {
    let response = Response::without_password("rowback_abandoned_login", &greeting.challenge.plugin);
    let tls = proxy.upstream.tls(Transport::Tcp, greeting);
    respond(proxy, &mut backend, tls, &response, response.capabilities).await?;
    if backend.read_payload(MAX_LOGIN_BYTES).await?.first() == Some(&0xfe) {
        backend.send(&[]).await?;
        backend.read_payload(MAX_LOGIN_BYTES).await?;
    }
    Ok(())
}

/// Relays the plugins' dialogue up to the database's verdict, and returns whether that lets the client in.
async fn authenticate(proxy: &Proxy, connection: &mut Connection) -> Result<bool> {
    for _ in 0..MAX_ROUNDS {
        let prompt = connection.backend.read_payload(MAX_LOGIN_BYTES).await?;
        connection.client.send(&prompt).await?;
        match *prompt {
            [0x00, ..] => {
                connection.note(Some(OkPacket::parse(&prompt, connection.capabilities())?.status));
                return Ok(true);
            }
            [0xff, ..] => {
                connection.note(None);
                return Ok(false);
            }
            [0xfe, _, ..] => connection.challenge = Challenge::from_switch(&prompt)?,
            // caching_sha2_password found the password in its cache, and the verdict follows unasked.
            [0x01, 0x03] if connection.challenge.plugin == password::CACHING_SHA2 => continue,
            _ => {}
        }
        let answer = connection.client.read_payload(MAX_LOGIN_BYTES).await?;
        let answer = password::translate(&proxy.keys, connection, &prompt, answer).await?;
        connection.backend.send(&answer).await?;
    }
    Err(Error::fatal(HANDSHAKE_ERROR, "the authentication plugins' dialogue does not end"))
}
