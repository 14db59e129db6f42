//! The packets of a login. They are patched, not rebuilt, so that whatever else they hold passes through.

use super::encoding::Reader;
use super::{Capabilities, Malformed};

/// The server's first packet.
#[derive(Debug, Clone)]
pub struct Greeting {
    pub server: Server,
    pub connection_id: u32,
    pub capabilities: Capabilities,
    pub challenge: Challenge,
    payload: Vec<u8>,
    capabilities_at: usize,
}

/// Which kind of server this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    MySql,
    MariaDb,
}

/// The kind and version of a server, from its greeting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Server {
    pub flavor: Flavor,
    /// Major, minor and patch.
    pub version: (u16, u16, u16),
}

impl Server {
    fn from_version(text: &str, capabilities: Capabilities) -> Self {
        let mariadb = text.contains("MariaDB") || !capabilities.has(Capabilities::MYSQL);
        // MariaDB 10 puts this before its version, for the sake of old replicas.
        let text = text.strip_prefix("5.5.5-").unwrap_or(text);
        let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
        let mut next = || numbers.next().unwrap_or(0);
        Self { flavor: if mariadb { Flavor::MariaDb } else { Flavor::MySql }, version: (next(), next(), next()) }
    }
}

/// The authentication plugin in use, and the random bytes that the server chose for it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Challenge {
    pub plugin: Vec<u8>,
    pub nonce: Vec<u8>,
}

impl Challenge {
    /// Reads a request to switch plugins.
    pub fn from_switch(payload: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        reader.u8()?;
        let plugin = reader.terminated()?.to_vec();
        Ok(Self { plugin, nonce: reader.rest().strip_suffix(&[0]).unwrap_or(reader.rest()).to_vec() })
    }
}

impl Greeting {
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        if reader.u8()? != 10 {
            return Err(Malformed("the greeting is not that of MySQL's protocol 10"));
        }
        let version = String::from_utf8_lossy(reader.terminated()?);
        let connection_id = reader.u32()?;
        let mut nonce = reader.take(9)?[..8].to_vec();
        let capabilities_at = payload.len() - reader.rest().len();
        let low = reader.uint(2)?;
        reader.take(3)?;
        let mut capabilities = Capabilities(low | reader.uint(2)? << 16);
        let nonce_bytes = usize::from(reader.u8()?);
        reader.take(6)?;
        let extended = reader.uint(4)?;
        if !capabilities.has(Capabilities::MYSQL) {
            capabilities.0 |= extended << 32;
        }
        let tail = reader.take(nonce_bytes.saturating_sub(8).max(13))?;
        nonce.extend_from_slice(&tail[..tail.len() - 1]);
        let plugin = reader.terminated().unwrap_or(reader.rest()).to_vec();
        Ok(Self {
            server: Server::from_version(&version, capabilities),
            connection_id,
            capabilities,
            challenge: Challenge { plugin, nonce },
            payload: payload.to_vec(),
            capabilities_at,
        })
    }

    /// The same greeting with other capabilities.
    pub fn offering(&self, capabilities: Capabilities) -> Vec<u8> {
        let mut payload = self.payload.clone();
        let at = self.capabilities_at;
        let flags = capabilities.0.to_le_bytes();
        payload[at..at + 2].copy_from_slice(&flags[..2]);
        payload[at + 5..at + 7].copy_from_slice(&flags[2..4]);
        payload[at + 14..at + 18].copy_from_slice(&flags[4..]);
        payload
    }
}

/// The client's answer to the greeting. It has no `Debug`, as it may hold a password.
pub struct Response {
    pub capabilities: Capabilities,
    payload: Vec<u8>,
}

impl Response {
    /// The length of the fixed part, which alone is a request to start TLS.
    pub const FIXED_BYTES: usize = 32;

    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        let mut capabilities = Capabilities(reader.uint(4)?);
        if !capabilities.has(Capabilities::PROTOCOL_41) {
            return Err(Malformed("the client does not speak protocol 4.1"));
        }
        reader.take(24)?;
        let extended = reader.uint(4)?;
        if !capabilities.has(Capabilities::MYSQL) {
            capabilities.0 |= extended << 32;
        }
        Ok(Self { capabilities, payload: payload.to_vec() })
    }

    /// A login as `user` with no password.
    pub fn without_password(user: &str, plugin: &[u8]) -> Self {
        let capabilities = Capabilities::MYSQL
            .with(Capabilities::PROTOCOL_41)
            .with(Capabilities::SECURE_CONNECTION)
            .with(Capabilities::PLUGIN_AUTH);
        let mut fixed = [0; Self::FIXED_BYTES];
        fixed[8] = 33; // utf8_general_ci
        Self { capabilities, payload: [&fixed, user.as_bytes(), &[0, 0], plugin, &[0]].concat() }
    }

    /// The same response with other capabilities.
    pub fn asking(&self, capabilities: Capabilities) -> Vec<u8> {
        let mut payload = self.payload.clone();
        let flags = capabilities.0.to_le_bytes();
        payload[..4].copy_from_slice(&flags[..4]);
        payload[28..32].copy_from_slice(&flags[4..]);
        payload
    }
}
