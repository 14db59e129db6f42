//! etcd's messages as its gateway spells them: bytes in base64, 64-bit numbers in strings, and defaults left out.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Returns bytes in base64.
pub fn text(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(from)?).map_err(Error::custom)
}

fn number<'de, D: Deserializer<'de>>(from: D) -> Result<i64, D::Error> {
    String::deserialize(from)?.parse().map_err(Error::custom)
}

/// One key with its value.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    pub version: i64,
    #[serde(deserialize_with = "number")]
    pub lease: i64,
}

/// The answer to a read.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Range {
    pub kvs: Vec<Entry>,
    pub more: bool,
}

/// The answer to a transaction.
#[derive(Deserialize)]
pub struct Outcome {
    pub header: Header,
    #[serde(default)]
    pub succeeded: bool,
    #[serde(default)]
    responses: Vec<Response>,
}

/// What etcd says of itself in each answer.
#[derive(Deserialize)]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: i64,
}

#[derive(Deserialize)]
struct Response {
    response_range: Option<Range>,
}

impl Outcome {
    /// Returns what the transaction read.
    pub fn into_range(self) -> Range {
        self.responses.into_iter().find_map(|response| response.response_range).unwrap_or_default()
    }
}

/// A lease that was granted or renewed.
#[derive(Deserialize)]
pub struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: i64,
    /// Zero once it has expired.
    #[serde(rename = "TTL", default, deserialize_with = "number")]
    pub seconds: i64,
}

/// The one message of a stream.
#[derive(Deserialize)]
pub struct Streamed<T> {
    pub result: T,
}

/// The answer to a login.
#[derive(Deserialize)]
pub struct Token {
    pub token: String,
}
