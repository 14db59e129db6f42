//! One of a connection's two sockets, with its buffers.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::error::{Error, Result, Side};
use crate::wire::error_code;
use crate::wire::frame::{self, HEADER_BYTES, Header};

/// Reads double in size while they fill the buffer, up to this.
const MAX_READ_BYTES: usize = 128 * 1024;

/// An idle connection frees a buffer that has held more than this.
const IDLE_BYTES: usize = 2 * 1024;

/// Finds a peer whose machine has vanished, and whose transaction would otherwise hold its row locks for hours.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

/// A byte stream of any transport.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Io for T {}

/// A byte stream, and what carries it.
pub struct Socket {
    pub io: Box<dyn Io>,
    pub transport: Transport,
}

/// What carries a leg. The authentication plugins treat each differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Unix,
    Tls,
}

impl From<UnixStream> for Socket {
    fn from(stream: UnixStream) -> Self {
        Self { io: Box::new(stream), transport: Transport::Unix }
    }
}

impl TryFrom<TcpStream> for Socket {
    type Error = io::Error;

    fn try_from(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        Ok(Self { io: Box::new(stream), transport: Transport::Tcp })
    }
}

/// The proxy's connection to the client or to the database, with buffers and packet numbers.
pub struct Leg {
    socket: Socket,
    side: Side,
    /// Read and not yet consumed.
    pub input: BytesMut,
    output: BytesMut,
    /// The number of the next packet in the current exchange, in either direction.
    pub sequence: u8,
    read_bytes: usize,
    input_grew: bool,
    output_grew: bool,
    unflushed: bool,
}

impl Leg {
    /// Makes a leg with empty buffers.
    pub fn new(socket: Socket, side: Side) -> Self {
        let input = BytesMut::new();
        let output = BytesMut::new();
        let read_bytes = first_read_bytes(side);
        Self {
            socket,
            side,
            input,
            output,
            sequence: 0,
            read_bytes,
            input_grew: false,
            output_grew: false,
            unflushed: false,
        }
    }

    pub fn transport(&self) -> Transport {
        self.socket.transport
    }

    /// Gives the socket to `upgrade` and goes on with the one that it returns. No input may be buffered.
    pub async fn secure<F>(&mut self, upgrade: impl FnOnce(Box<dyn Io>) -> F) -> io::Result<()>
    where
        F: Future<Output = io::Result<Box<dyn Io>>>,
    {
        let plain = std::mem::replace(&mut self.socket.io, Box::new(tokio::io::empty()));
        self.socket = Socket { io: upgrade(plain).await?, transport: Transport::Tls };
        Ok(())
    }

    /// Queues the payload that `pieces` make together.
    pub fn queue(&mut self, pieces: &[&[u8]]) {
        self.sequence = frame::put_payload(&mut self.output, self.sequence, pieces);
        self.output_grew |= self.output.len() > IDLE_BYTES;
    }

    /// Queues a payload that starts an exchange.
    pub fn queue_command(&mut self, pieces: &[&[u8]]) {
        self.sequence = 0;
        self.queue(pieces);
    }

    /// How many bytes wait to be written.
    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    /// Queues a payload, and writes all that is queued.
    pub async fn send(&mut self, payload: &[u8]) -> Result<()> {
        self.queue(&[payload]);
        self.flush().await
    }

    /// Writes what is queued and then `packets`, straight from where they are.
    pub async fn forward(&mut self, packets: &[u8]) -> Result<()> {
        self.flush().await?;
        self.socket.io.write_all(packets).await.map_err(|error| Error::Io(self.side, error))?;
        self.unflushed = true;
        self.flush().await
    }

    /// Writes all that is queued.
    pub async fn flush(&mut self) -> Result<()> {
        poll_fn(|context| self.poll_flush(context)).await
    }

    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<()>> {
        let side = self.side;
        while !self.output.is_empty() {
            let written = ready!(Pin::new(&mut self.socket.io).poll_write(context, &self.output));
            match written.map_err(|error| Error::Io(side, error))? {
                0 => return Poll::Ready(Err(Error::HungUp(side))),
                count => self.output.advance(count),
            }
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.socket.io).poll_flush(context)).map_err(|error| Error::Io(side, error))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Tells the peer that nothing more will be sent. It can still be read from.
    pub async fn shut_down(&mut self) {
        // A peer that cannot be told is gone already.
        let _ = self.flush().await;
        let _ = self.socket.io.shutdown().await;
    }

    /// Sends a last payload and waits for the peer to hang up. Closing a socket with unread input would reset the
    /// connection, and the payload could be lost. The caller bounds the wait.
    pub async fn refuse(&mut self, payload: &[u8]) {
        self.queue(&[payload]);
        self.shut_down().await;
        while self.fill().await.is_ok() {
            self.input.clear();
        }
    }

    /// Reads more input. Cancel-safe.
    pub async fn fill(&mut self) -> Result<()> {
        poll_fn(|context| self.poll_fill(context)).await
    }

    /// Reads more input. It goes on writing meanwhile, so that a long statement batch and its long reply cannot wait
    /// for each other.
    pub fn poll_fill(&mut self, context: &mut Context) -> Poll<Result<()>> {
        if let Poll::Ready(Err(_)) = self.poll_flush(context) {
            // A peer that has stopped reading may have said why. After that, the read fails too.
            self.output.clear();
        }
        let reclaimed = self.input.is_empty() && self.input.try_reclaim(self.read_bytes);
        if !reclaimed && self.spare_bytes() < self.read_bytes / 4 {
            self.input.reserve(self.read_bytes);
        }
        let outcome = ready!(self.poll_read(context));
        if self.spare_bytes() == 0 {
            self.read_bytes = MAX_READ_BYTES.min(2 * self.read_bytes);
        }
        Poll::Ready(outcome)
    }

    /// Reads into whatever room there is, so that watching a peer that should stay silent takes next to no memory.
    pub fn poll_read(&mut self, context: &mut Context) -> Poll<Result<()>> {
        let count = ready!(pin!(self.socket.io.read_buf(&mut self.input)).poll(context));
        self.input_grew |= self.input.len() > IDLE_BYTES;
        Poll::Ready(match count {
            Ok(0) => Err(Error::HungUp(self.side)),
            Ok(_) => Ok(()),
            // TLS reports this for a peer that closes without notice, as most of MySQL's clients do.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::HungUp(self.side)),
            Err(error) => Err(Error::Io(self.side, error)),
        })
    }

    fn spare_bytes(&self) -> usize {
        self.input.capacity() - self.input.len()
    }

    /// Ready once the peer is gone. That can be seen only behind what it has sent, so this reads ahead, and stops
    /// looking once `max_bytes` are buffered.
    pub fn poll_hang_up(&mut self, context: &mut Context, max_bytes: usize) -> Poll<Error> {
        while self.input.len() < max_bytes {
            if let Err(error) = ready!(self.poll_fill(context)) {
                return Poll::Ready(error);
            }
        }
        Poll::Pending
    }

    /// The next header, which stays in the input.
    pub async fn peek_header(&mut self) -> Result<Header> {
        loop {
            match Header::peek(&self.input) {
                Some(header) => return Ok(header),
                None => self.fill().await?,
            }
        }
    }

    /// Reads a payload whose packets are numbered from `self.sequence`. A short one is not copied.
    pub async fn read_payload(&mut self, max_bytes: usize) -> Result<Bytes> {
        let mut joined = Vec::new();
        loop {
            let header = self.peek_header().await?;
            self.admit(header, max_bytes - joined.len(), max_bytes)?;
            self.input.advance(HEADER_BYTES);
            if joined.is_empty() && header.length <= MAX_READ_BYTES {
                while self.input.len() < header.length {
                    self.fill().await?;
                }
                return Ok(self.input.split_to(header.length).freeze());
            }
            let end = joined.len() + header.length;
            while joined.len() < end {
                if self.input.is_empty() {
                    self.fill().await?;
                }
                // A header alone takes no memory. Once a peer has shown that it sends, the room is made in one step.
                if joined.len() >= MAX_READ_BYTES {
                    joined.reserve(end - joined.len());
                }
                let count = self.input.len().min(end - joined.len());
                joined.extend_from_slice(&self.input[..count]);
                self.input.advance(count);
            }
            if !header.is_full() {
                return Ok(joined.into());
            }
        }
    }

    /// Reads one packet and not a byte more, as TLS may start right behind it.
    pub async fn read_packet_exactly(&mut self, max_bytes: usize) -> Result<Vec<u8>> {
        let side = self.side;
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::HungUp(side),
            _ => Error::Io(side, error),
        };
        let mut header = [0; HEADER_BYTES];
        self.socket.io.read_exact(&mut header).await.map_err(failed)?;
        let header = Header::peek(&header).expect("a whole header was read");
        self.admit(header, max_bytes, max_bytes)?;
        let mut payload = vec![0; header.length];
        self.socket.io.read_exact(&mut payload).await.map_err(failed)?;
        Ok(payload)
    }

    /// Counts a packet that has arrived, if it is the next one and fits.
    pub fn admit(&mut self, header: Header, room_bytes: usize, max_bytes: usize) -> Result<()> {
        let expected = std::mem::replace(&mut self.sequence, header.sequence.wrapping_add(1));
        if header.sequence != expected {
            return Err(Error::fatal(
                error_code::NET_PACKETS_OUT_OF_ORDER,
                format_args!("the {} sent packets out of order", self.side),
            ));
        }
        if header.length > room_bytes {
            let side = self.side;
            return Err(Error::fatal(
                error_code::NET_PACKET_TOO_LARGE,
                format_args!("the {side} sent a packet of more than {max_bytes} bytes"),
            ));
        }
        Ok(())
    }

    /// Frees the buffers that a large command or reply has grown.
    pub fn shrink(&mut self) {
        if self.input_grew && self.input.is_empty() {
            self.input = BytesMut::new();
            self.input_grew = false;
            self.read_bytes = first_read_bytes(self.side);
        }
        if self.output_grew && self.output.is_empty() {
            self.output = BytesMut::new();
            self.output_grew = false;
        }
    }
}

fn first_read_bytes(side: Side) -> usize {
    match side {
        Side::Client => 4 * 1024,
        // Servers write in pieces of `net_buffer_length`, which is this by default.
        Side::Database => 16 * 1024,
    }
}
