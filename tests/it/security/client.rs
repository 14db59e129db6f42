//! An HTTP client that sends exactly what it is told to, over TLS if asked.

use std::io;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::support::{Port, finishes};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone)]
pub struct Client {
    address: String,
    tls: Option<TlsConnector>,
    headers: Vec<String>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub text: String,
    pub json: Value,
}

impl Answer {
    /// The status, and the error's code if there is one.
    pub fn gist(&self) -> String {
        format!("{} {}", self.status, self.json["error"]["code"].as_str().unwrap_or_default()).trim().into()
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(finishes("an answer", stream.read_u8()).await?.into());
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        finishes("a body", stream.read_exact(&mut body)).await?;
        let text = String::from_utf8_lossy(&body).into();
        let json = serde_json::from_slice(&body).unwrap_or_default();
        Ok(Self { status: head[9..12].parse().unwrap(), head, text, json })
    }
}

impl Client {
    pub fn new(port: &Port) -> Self {
        Self { address: port.address(), tls: None, headers: vec![format!("Host: {}", port.address())] }
    }

    pub fn trusting(self, authority: &str) -> Self {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority).unwrap()).unwrap();
        #[expect(deprecated, reason = "the product's provider")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
        Self { tls: Some(Arc::new(config).into()), ..self }
    }

    /// Adds `Name: value`, in place of any header of that name.
    pub fn with(&self, header: &str) -> Self {
        let mut client = self.clone();
        client.headers.retain(|old| old.split(':').next() != header.split(':').next());
        client.headers.push(header.into());
        client
    }

    pub fn showing(&self, token: &str) -> Self {
        self.with(&format!("Authorization: Bearer {token}"))
    }

    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect(&self.address).await?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect("127.0.0.1".try_into().unwrap(), stream).await?),
            None => Box::new(stream),
        })
    }

    /// `request` is a method, a path, and perhaps a body, with a space between them.
    pub async fn ask_on(&self, stream: &mut Box<dyn Stream>, request: &str) -> io::Result<Answer> {
        let mut parts = request.splitn(3, ' ');
        let [method, path, body] = std::array::from_fn(|_| parts.next().unwrap_or_default());
        let headers = self.headers.join("\r\n");
        let length = body.len();
        let request = format!("{method} {path} HTTP/1.1\r\n{headers}\r\nContent-Length: {length}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;
        Answer::read(stream).await
    }

    pub async fn ask(&self, request: &str) -> Answer {
        self.ask_on(&mut self.connect().await.unwrap(), request).await.unwrap()
    }

    pub async fn gist(&self, request: &str) -> String {
        self.ask(request).await.gist()
    }

    pub async fn begin(&self) -> String {
        let answer = self.ask(r#"POST /v1/transactions {"timeout_ms": 600000}"#).await;
        answer.json["xid"].as_str().unwrap_or_else(|| panic!("{answer:?}")).into()
    }
}
