//! The login.

use std::io;

use mysql_common::scramble::{scramble_native, scramble_sha256};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::errors::{ER_ACCESS_DENIED_ERROR, ER_CON_COUNT_ERROR, ER_HANDSHAKE_ERROR};
use super::packet::{self, Stream};
use super::{MAX_CONNECTIONS, Rules, SqlError, VERSION};
use crate::wire::handshake::Response;
use crate::wire::{Capabilities, OkPacket, Status};

const NATIVE: &[u8] = b"mysql_native_password";
const SHA2: &[u8] = b"caching_sha2_password";
/// The capabilities of this port, but for TLS.
pub const OFFERED: Capabilities = Capabilities::MYSQL
    .with(Capabilities::CONNECT_WITH_DB)
    .with(Capabilities::PROTOCOL_41)
    .with(Capabilities::SECURE_CONNECTION)
    .with(Capabilities::PLUGIN_AUTH);
const UTF8MB4: u8 = 45;
const SWITCH_PLUGIN: u8 = 0xfe;
const SHA2_SCRAMBLE_BYTES: usize = 32;
const SHA2_SUCCEEDED: &[u8] = &[1, 3];

type Nonce = [u8; 20];

/// A client that has logged in. It holds a slot until it is dropped.
pub struct Login<'a> {
    pub stream: Box<dyn Stream>,
    /// The name that the client gave. Any is accepted.
    pub user: String,
    /// The password that the client knew, if the port has any.
    pub password: Option<String>,
    _slot: SemaphorePermit<'a>,
}

/// A client during its login, and the number of the next packet.
struct Exchange {
    stream: Box<dyn Stream>,
    sequence: u8,
}

impl Exchange {
    async fn send(&mut self, payload: &[u8]) -> io::Result<()> {
        packet::write(&mut self.stream, self.sequence, payload).await?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(())
    }

    async fn receive(&mut self) -> io::Result<Vec<u8>> {
        let (sequence, payload) = packet::read(&mut self.stream).await?;
        self.sequence = sequence;
        self.check(payload).await
    }

    async fn check<T>(&mut self, outcome: Result<T, SqlError>) -> io::Result<T> {
        match outcome {
            Ok(value) => Ok(value),
            Err(failure) => Err(packet::refuse(&mut self.stream, self.sequence, failure).await),
        }
    }
}

/// Greets a client, checks its password and takes one of `slots`. A client that is refused has been told why.
pub async fn log_in<'a>(stream: impl Stream + 'static, rules: &Rules, slots: &'a Semaphore) -> io::Result<Login<'a>> {
    let nonce: Nonce = std::array::from_fn(|_| rand::random_range(b'%'..=b'~'));
    let mut client = Exchange { stream: Box::new(stream), sequence: 0 };
    client.send(&greeting(OFFERED.with_if(Capabilities::SSL, rules.tls.is_some()), &nonce)).await?;
    let mut response = client.receive().await?;
    if let Some(tls) = rules.tls.as_ref().map(|tls| tls.borrow().clone()) {
        let asks = Response::parse(&response).is_ok_and(|response| response.capabilities.has(Capabilities::SSL));
        let plain =
            || SqlError::new(ER_ACCESS_DENIED_ERROR, "this port speaks only TLS; start the shell with --ssl-ca");
        client.check(asks.then_some(()).ok_or_else(plain)).await?;
        client.stream = Box::new(tls.accept(client.stream).await?);
        response = client.receive().await?;
    }
    let garbled = || SqlError::new(ER_HANDSHAKE_ERROR, "the login is malformed; use a client of MySQL 4.1 or later");
    let HandshakeResponse { user, mut proof, plugin } =
        client.check(parse_handshake_response(&response).ok_or_else(garbled)).await?;
    // A client keeps its own plugin where it can: MySQL 9 may lack the native one.
    let sha2 = plugin == SHA2;
    if !plugin.is_empty() && plugin != NATIVE {
        client.send(&[&[SWITCH_PLUGIN][..], if sha2 { SHA2 } else { NATIVE }, &[0], &nonce, &[0]].concat()).await?;
        proof = client.receive().await?;
    }
    let known = rules.passwords.as_ref().map(|passwords| {
        let fits = |password: &&String| blake3::hash(&scramble(password, &nonce, sha2)) == blake3::hash(&proof);
        let wrong = || SqlError::new(ER_ACCESS_DENIED_ERROR, "access denied; give the coordinator's --admin-password");
        passwords.borrow().iter().find(fits).cloned().ok_or_else(wrong)
    });
    let password = client.check(known.transpose()).await?;
    let full =
        |_| SqlError::new(ER_CON_COUNT_ERROR, format_args!("{MAX_CONNECTIONS} admin sessions are open; close one"));
    let slot = client.check(slots.try_acquire().map_err(full)).await?;
    if sha2 && proof.len() == SHA2_SCRAMBLE_BYTES {
        client.send(SHA2_SUCCEEDED).await?;
    }
    client.send(&OkPacket { status: Status::AUTOCOMMIT, ..OkPacket::default() }.encode(OFFERED)).await?;
    Ok(Login { stream: client.stream, user, password, _slot: slot })
}

fn greeting(capabilities: Capabilities, nonce: &Nonce) -> Vec<u8> {
    let flags = capabilities.0.to_le_bytes();
    let id = rand::random::<u16>();
    let status = Status::AUTOCOMMIT.0;
    let fields: [&[u8]; _] = [
        &[10],
        VERSION.as_bytes(),
        &[0],
        &u32::from(id).to_le_bytes(),
        &nonce[..8],
        &[0],
        &flags[..2],
        &[UTF8MB4],
        &status.to_le_bytes(),
        &flags[2..4],
        &[nonce.len() as u8 + 1],
        &[0; 10],
        &nonce[8..],
        &[0],
        NATIVE,
        &[0],
    ];
    fields.concat()
}

/// What a client's handshake response says.
struct HandshakeResponse<'a> {
    user: String,
    proof: Vec<u8>,
    plugin: &'a [u8],
}

fn parse_handshake_response(response: &[u8]) -> Option<HandshakeResponse<'_>> {
    fn terminated(bytes: &[u8]) -> (&[u8], &[u8]) {
        memchr::memchr(0, bytes).map_or((bytes, &[]), |end| (&bytes[..end], &bytes[end + 1..]))
    }
    let capabilities = Response::parse(response).ok()?.capabilities;
    let (user, rest) = terminated(response.get(Response::FIXED_BYTES..)?);
    let (&length, rest) = rest.split_first()?;
    let (proof, rest) = rest.split_at_checked(length.into())?;
    let rest = if capabilities.has(Capabilities::CONNECT_WITH_DB) { terminated(rest).1 } else { rest };
    let plugin = if capabilities.has(Capabilities::PLUGIN_AUTH) { terminated(rest).0 } else { &[] };
    Some(HandshakeResponse { user: String::from_utf8_lossy(user).into(), proof: proof.into(), plugin })
}

/// Returns what a client that knows `password` sends.
fn scramble(password: &str, nonce: &Nonce, sha2: bool) -> Vec<u8> {
    let scrambled = match sha2 {
        true => scramble_sha256(nonce, password.as_bytes()).map(Vec::from),
        false => scramble_native(nonce, password.as_bytes()).map(Vec::from),
    };
    // Only the empty password has none, and the settings allow no such password.
    scrambled.unwrap_or_default()
}
