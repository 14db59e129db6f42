//! Full authentication with `caching_sha2_password` or `sha256_password` when only one leg is secure.
//!
//! Over TLS, and for the first also over a Unix socket, these plugins send the password as it is. Otherwise they encrypt
//! it with the server's RSA key. Client and server each go by their own leg, so where the legs differ the proxy
//! translates. It holds the password only while it does.

use std::sync::Arc;

use bytes::Bytes;
use rsa::pkcs8::{DecodePublicKey, EncodePublicKey, LineEnding};
use rsa::{PrivateKey, PublicKey};
use sha1::Sha1;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;

use super::connection::Connection;
use super::error::{Error, Result};
use super::leg::Transport;
use super::login::MAX_LOGIN_BYTES;
use crate::wire::error_code::HANDSHAKE_ERROR;

pub(super) const CACHING_SHA2: &[u8] = b"caching_sha2_password";
pub(super) const SHA256: &[u8] = b"sha256_password";

/// The length of what a key of 1,024 bits encrypts to. No database has a smaller key.
const MIN_CIPHERTEXT_BYTES: usize = 128;

/// The size of the key that MySQL makes for itself.
const KEY_BITS: usize = 2048;

/// The proxy's own RSA key, made when a login first needs it and never stored.
#[derive(Default)]
pub struct Keys(OnceCell<Arc<PrivateKey>>);

impl Keys {
    async fn get(&self) -> Result<Arc<PrivateKey>> {
        let make = async || {
            let key = spawn_blocking(|| PrivateKey::new(&mut rand::rng(), KEY_BITS)).await.map_err(failed)?;
            key.map(Arc::new).map_err(failed)
        };
        self.0.get_or_try_init(make).await.cloned()
    }
}

/// What a client sends when it is asked for its password.
#[derive(Debug, PartialEq, Eq)]
enum Answer {
    NoPassword,
    /// The password as it is, and a zero byte.
    Password,
    KeyRequest,
    /// The password, encrypted with a key that the client was configured with or has kept from an earlier login.
    Ciphertext,
}

impl Answer {
    /// Tells the kinds apart by their form, as not every client counts a Unix socket as secure.
    fn of(answer: &[u8], key_request: &[u8]) -> Self {
        match answer {
            [] | [0] => Self::NoPassword,
            _ if answer == key_request => Self::KeyRequest,
            // One ciphertext in 700 has its only zero at the end, but none is text.
            [text @ .., 0] if !text.contains(&0) => {
                let is_text = answer.len() < MIN_CIPHERTEXT_BYTES || str::from_utf8(text).is_ok();
                if is_text { Self::Password } else { Self::Ciphertext }
            }
            _ => Self::Ciphertext,
        }
    }
}

/// Turns the client's `answer` to the database's `prompt` into what the database expects on its leg.
pub(super) async fn translate(keys: &Keys, connection: &mut Connection, prompt: &[u8], answer: Bytes) -> Result<Bytes> {
    let (key_request, secure): (&[u8], &[Transport]) = match (&connection.challenge.plugin[..], prompt) {
        (CACHING_SHA2, [0x01, 0x04]) => (&[2], &[Transport::Tls, Transport::Unix]),
        (SHA256, [0xfe, ..]) => (&[1], &[Transport::Tls]),
        _ => return Ok(answer),
    };
    let client_is_secure = secure.contains(&connection.client.transport());
    let database_is_secure = secure.contains(&connection.backend.transport());
    match (Answer::of(&answer, key_request), database_is_secure) {
        (Answer::NoPassword, _) => Ok(answer),
        (Answer::Password, false) if client_is_secure => encrypt(connection, key_request, &answer).await,
        (_, false) => Ok(answer),
        // Over TLS no client encrypts, so this may be a long password in an old character set.
        (Answer::Ciphertext, true) if connection.client.transport() == Transport::Tls => Ok(answer),
        (Answer::Password, true) if client_is_secure => Ok(answer),
        (Answer::KeyRequest, true) => {
            let encrypted = send_key(keys, connection).await?;
            decrypt(keys, connection, encrypted).await
        }
        // A client may keep the key that it got at its login, and use it unasked when it changes user.
        (Answer::Ciphertext | Answer::Password, true) => decrypt(keys, connection, answer).await,
    }
}

async fn encrypt(connection: &mut Connection, key_request: &[u8], password: &[u8]) -> Result<Bytes> {
    connection.backend.send(key_request).await?;
    let reply = connection.backend.read_payload(MAX_LOGIN_BYTES).await?;
    let pem = reply.strip_prefix(&[0x01]).and_then(|pem| str::from_utf8(pem).ok());
    let key = pem.and_then(|pem| PublicKey::from_public_key_pem(pem.trim_end_matches('\0')).ok());
    let key = key.ok_or_else(|| failed("the database gave no RSA key"))?;
    Ok(key.oaep_encrypt::<Sha1>(&mask(password, &connection.challenge.nonce)).map_err(failed)?.into())
}

/// Gives the client the proxy's public key, and returns its answer.
async fn send_key(keys: &Keys, connection: &mut Connection) -> Result<Bytes> {
    let pem = keys.get().await?.to_public_key().to_public_key_pem(LineEnding::LF).map_err(failed)?;
    connection.client.queue(&[&[0x01], pem.as_bytes()]);
    connection.client.read_payload(MAX_LOGIN_BYTES).await
}

/// Recovers a password that was encrypted with the proxy's key.
async fn decrypt(keys: &Keys, connection: &mut Connection, encrypted: Bytes) -> Result<Bytes> {
    let key = keys.get().await?;
    let masked = spawn_blocking(move || key.oaep_decrypt::<Sha1>(&encrypted)).await.map_err(failed)?;
    let masked = masked.map_err(|_| {
        Error::fatal(
            HANDSHAKE_ERROR,
            "the client did not encrypt its password with the proxy's key, and the database does not use its own over \
             TLS or a socket; let the client request the key, or use TLS to the proxy",
        )
    })?;
    Ok(mask(&masked, &connection.challenge.nonce).into())
}

/// Ties a password to one login. It is its own inverse.
fn mask(password: &[u8], nonce: &[u8]) -> Vec<u8> {
    password.iter().zip(nonce.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect()
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::fatal(HANDSHAKE_ERROR, format_args!("cannot pass the password on: {cause}; use TLS on both legs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_are_told_apart() {
        let ending_in_zero = |byte, length| [vec![byte; length], vec![0]].concat();
        for (answer, expected) in [
            (vec![], Answer::NoPassword),
            (vec![0], Answer::NoPassword),
            (vec![2], Answer::KeyRequest),
            (vec![2, 0], Answer::Password),
            (b"caf\xe9\0".to_vec(), Answer::Password),
            (ending_in_zero(b'x', 255), Answer::Password),
            (ending_in_zero(0xe9, 255), Answer::Ciphertext),
            (vec![b'x'; 256], Answer::Ciphertext),
            (b"a\0b\0".to_vec(), Answer::Ciphertext),
        ] {
            assert_eq!(Answer::of(&answer, &[2]), expected, "{}", answer.escape_ascii());
        }
    }
}
