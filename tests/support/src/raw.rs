//! A client that sends whatever bytes a test wants, and records every packet that it gets. It shares no code with the
//! proxy, and logs in only to accounts without a password.

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::finishes;

pub const FULL: usize = 0xff_ffff;

pub const FOUND_ROWS: u64 = 1 << 1;
pub const COMPRESS: u64 = 1 << 5;
pub const LOCAL_FILES: u64 = 1 << 7;
pub const MULTI_STATEMENTS: u64 = 1 << 16;
pub const SESSION_TRACK: u64 = 1 << 23;
pub const DEPRECATE_EOF: u64 = 1 << 24;
pub const OPTIONAL_METADATA: u64 = 1 << 25;
pub const QUERY_ATTRIBUTES: u64 = 1 << 27;
pub const PROGRESS: u64 = 1 << 32;
pub const BULK: u64 = 1 << 34;
pub const EXTENDED_METADATA: u64 = 1 << 35;
pub const CACHE_METADATA: u64 = 1 << 36;

/// The oldest and the newest way to speak, and a mixture. A server is asked only for what it offers.
pub const STYLES: [u64; 3] = [
    0,
    DEPRECATE_EOF | SESSION_TRACK | QUERY_ATTRIBUTES | PROGRESS | EXTENDED_METADATA | CACHE_METADATA,
    FOUND_ROWS | SESSION_TRACK | CACHE_METADATA,
];

/// Connect with db, protocol 4.1, transactions, secure connection, multi-results of both kinds, plugins.
const BASIC: u64 = 1 << 3 | 1 << 9 | 1 << 13 | 1 << 15 | 0b111 << 17;

const UTF8MB4: u8 = 45;

pub type Payload = Vec<u8>;

pub struct Raw {
    stream: BufReader<TcpStream>,
    sequence: u8,
    /// What the greeting offers, and after the login what was agreed.
    pub capabilities: u64,
    pub connection_id: u32,
    /// A line for each packet since the login.
    pub transcript: Vec<String>,
}

impl Raw {
    /// Connects and reads nothing.
    pub async fn dial(host: &str, port: u16) -> Self {
        let stream = TcpStream::connect((host, port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream: BufReader::new(stream), sequence: 0, capabilities: 0, connection_id: 0, transcript: Vec::new() }
    }

    pub async fn greeted(host: &str, port: u16) -> Self {
        let mut raw = Self::dial(host, port).await;
        let greeting = raw.read().await;
        assert_eq!(greeting[0], 10, "{}", greeting.escape_ascii());
        let rest = &greeting[greeting.iter().position(|&byte| byte == 0).unwrap() + 1..];
        raw.connection_id = u32::from_le_bytes(rest[..4].try_into().unwrap());
        raw.capabilities =
            u64::from_le_bytes([&rest[13..15], &rest[18..20], &rest[27..31]].concat().try_into().unwrap());
        raw
    }

    /// Asks for those of `wanted` that are on offer.
    pub fn response(&mut self, user: &str, schema: &str, wanted: u64) -> Payload {
        self.capabilities &= BASIC | wanted;
        let flags = self.capabilities.to_le_bytes();
        let names = format!("{user}\0\0{schema}\0mysql_native_password\0");
        [&flags[..4], &[0, 0, 0, 0x40, UTF8MB4], &[0; 19], &flags[4..], names.as_bytes()].concat()
    }

    pub async fn try_log_in(&mut self, user: &str, schema: &str, wanted: u64) -> Payload {
        let response = self.response(user, schema, wanted);
        self.write(&response).await;
        let verdict = self.verdict().await;
        self.transcript.clear();
        verdict
    }

    pub async fn log_in(mut self, user: &str, schema: &str, wanted: u64) -> Self {
        assert_ok(&self.try_log_in(user, schema, wanted).await);
        self
    }

    pub async fn change_user(&mut self, user: &str, schema: &str) -> Payload {
        self.send(
            &[format!("\x11{user}\0\0{schema}\0").as_bytes(), &[UTF8MB4, 0], b"mysql_native_password\0"].concat(),
        )
        .await;
        let lines = self.transcript.len();
        let verdict = self.verdict().await;
        // The dialogue holds random bytes.
        self.transcript.drain(lines..self.transcript.len() - 1);
        verdict
    }

    async fn verdict(&mut self) -> Payload {
        loop {
            match self.read().await {
                switch if switch[0] == 0xfe => self.write(&[]).await,
                verdict => return verdict,
            }
        }
    }

    pub fn has(&self, flag: u64) -> bool {
        self.capabilities & flag != 0
    }

    pub async fn write_bytes(&mut self, bytes: &[u8]) {
        finishes("a write", self.stream.write_all(bytes)).await.unwrap();
    }

    pub async fn shut_down(&mut self) {
        self.stream.shutdown().await.unwrap();
    }

    /// Continues the current exchange.
    pub async fn write(&mut self, payload: &[u8]) {
        let packets = frame(payload, self.sequence);
        self.sequence = self.sequence.wrapping_add((payload.len() / FULL + 1) as u8);
        self.write_bytes(&packets).await;
    }

    /// Starts an exchange.
    pub async fn send(&mut self, command: &[u8]) {
        self.sequence = 0;
        self.write(command).await;
    }

    /// `None` once the connection is closed.
    pub async fn try_read(&mut self) -> Option<Payload> {
        let mut payload = Vec::new();
        let mut header = [0; 4];
        loop {
            finishes("a packet", self.stream.read_exact(&mut header)).await.ok()?;
            let start = payload.len();
            let length = u32::from_le_bytes(header) as usize & FULL;
            payload.resize(start + length, 0);
            finishes("a packet", self.stream.read_exact(&mut payload[start..])).await.ok()?;
            self.sequence = header[3].wrapping_add(1);
            let packet = &payload[start..];
            let hash = if length > 200 { blake3::hash(packet).to_string() } else { String::new() };
            self.transcript.push(format!(
                "#{} {length} {} {hash}",
                header[3],
                packet[..length.min(200)].escape_ascii()
            ));
            if length < FULL {
                return Some(payload);
            }
        }
    }

    pub async fn read(&mut self) -> Payload {
        self.try_read().await.expect("the connection is open")
    }

    /// Reads up to an EOF or ERR packet, and returns the rows and that packet.
    pub async fn rows(&mut self) -> (Vec<Payload>, Payload) {
        let mut rows = Vec::new();
        loop {
            match self.read().await {
                end if end[0] >= 0xfe && end.len() < FULL => return (rows, end),
                row => rows.push(row),
            }
        }
    }

    /// Reads the whole reply to a query or an execution.
    pub async fn results(&mut self) -> Results {
        let mut results = Results::default();
        loop {
            let mut end = self.read().await;
            if end.starts_with(&[0xff; 3]) {
                self.transcript.pop();
                continue;
            }
            let mut out_params = false;
            if !matches!(end[0], 0 | 0xff) {
                let cached = self.has(CACHE_METADATA) && end[1] == 0;
                let separator = self.definitions(if cached { 0 } else { end[0].into() }).await;
                out_params = separator.as_ref().is_some_and(|eof| eof[4] & 0x10 != 0);
                let rows;
                (rows, end) = match separator {
                    Some(eof) if eof[3] & 0x40 != 0 => (Vec::new(), eof),
                    _ => self.rows().await,
                };
                results.rows.extend(rows);
            }
            results.count += 1;
            if end[0] == 0xff || (self.status(&end) & 8 == 0 && !out_params) {
                return Results { end, ..results };
            }
        }
    }

    async fn definitions(&mut self, count: u16) -> Option<Payload> {
        for _ in 0..count {
            self.read().await;
        }
        if self.has(DEPRECATE_EOF) { None } else { Some(self.read().await) }
    }

    /// The low byte of the flags in an OK or EOF packet.
    pub fn status(&self, end: &[u8]) -> u8 {
        let width = |first| [3, 4, 9].get(usize::from(first).wrapping_sub(0xfc)).copied().unwrap_or(1);
        let old_eof = end[0] == 0xfe && !self.has(DEPRECATE_EOF);
        let second = 1 + width(end[1]);
        end[if old_eof { 3 } else { second + width(end[second]) }]
    }

    pub fn query_command(&self, sql: impl AsRef<[u8]>) -> Payload {
        [if self.has(QUERY_ATTRIBUTES) { &[3, 0, 1][..] } else { &[3] }, sql.as_ref()].concat()
    }

    pub async fn query(&mut self, sql: impl AsRef<[u8]>) -> Results {
        self.send(&self.query_command(sql)).await;
        self.results().await
    }

    /// The one short value that `sql` selects.
    pub async fn value(&mut self, sql: &str) -> String {
        let results = self.query(sql).await;
        assert_eq!(results.rows.len(), 1, "{sql}: {}", results.end.escape_ascii());
        String::from_utf8_lossy(&results.rows[0][1..]).into_owned()
    }

    /// Sends a command whose reply is one packet.
    pub async fn ask(&mut self, command: &[u8]) -> Payload {
        self.send(command).await;
        self.read().await
    }

    pub async fn prepare(&mut self, sql: &str) -> u32 {
        self.send(&[b"\x16", sql.as_bytes()].concat()).await;
        self.prepared().await
    }

    pub async fn prepared(&mut self) -> u32 {
        let reply = self.read().await;
        assert_ok(&reply);
        // Ids differ from one connection to the next.
        *self.transcript.last_mut().unwrap() = format!("prepared {:?}", &reply[5..]);
        for count in [&reply[7..9], &reply[5..7]].map(|count| u16::from_le_bytes([count[0], count[1]])) {
            if count > 0 {
                self.definitions(count).await;
            }
        }
        u32::from_le_bytes(reply[1..5].try_into().unwrap())
    }

    /// An execution with up to eight parameters, none NULL.
    pub fn execute_command(&self, id: u32, params: &[Param], with_types: bool) -> Payload {
        let mut command = on(0x17, id, &[0, 1, 0, 0, 0]);
        if !params.is_empty() {
            command.extend(self.has(QUERY_ATTRIBUTES).then_some(params.len() as u8));
            command.extend([0, with_types.into()]);
        }
        for param in params.iter().filter(|_| with_types) {
            command.extend([if matches!(param, Param::Int(_)) { 0x03 } else { 0xfc }, 0]);
            command.extend(self.has(QUERY_ATTRIBUTES).then_some(0));
        }
        for param in params {
            match param {
                Param::Int(number) => command.extend(number.to_le_bytes()),
                Param::Blob(data) => command.extend([&[0xfe][..], &(data.len() as u64).to_le_bytes(), data].concat()),
                Param::SentAhead => {}
            }
        }
        command
    }

    pub async fn execute(&mut self, id: u32, params: &[Param<'_>], with_types: bool) -> Results {
        self.send(&self.execute_command(id, params, with_types)).await;
        self.results().await
    }
}

pub enum Param<'a> {
    Int(i32),
    Blob(&'a [u8]),
    /// A blob that went as long data.
    SentAhead,
}

#[derive(Default)]
pub struct Results {
    pub count: usize,
    /// Those of all results.
    pub rows: Vec<Payload>,
    /// The last OK, EOF or ERR packet.
    pub end: Payload,
}

/// A command on a prepared statement.
pub fn on(code: u8, id: u32, rest: &[u8]) -> Payload {
    [&[code][..], &id.to_le_bytes(), rest].concat()
}

pub fn frame(payload: &[u8], sequence: u8) -> Vec<u8> {
    let mut packets = Vec::new();
    for number in 0..=payload.len() / FULL {
        let packet = &payload[number * FULL..payload.len().min((number + 1) * FULL)];
        packets.extend(&packet.len().to_le_bytes()[..3]);
        packets.push(sequence.wrapping_add(number as u8));
        packets.extend_from_slice(packet);
    }
    packets
}

#[track_caller]
pub fn assert_ok(payload: &[u8]) {
    assert!(matches!(payload[0], 0 | 0xfe), "{}", payload.escape_ascii());
}

#[track_caller]
pub fn assert_error(payload: &[u8], code: u16) {
    assert!(payload.starts_with(&[0xff, code as u8, (code >> 8) as u8]), "not {code}: {}", payload.escape_ascii());
}
