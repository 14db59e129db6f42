//! The gateway, between raw sockets: the test is both the caller and the service.

mod other_routes;
mod required;
mod transactions;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100)";
const ORDER: &str = "POST /orders?a=1 HTTP/1.1\r\nHost: shop\r\nContent-Length: 2\r\n\r\n{}";

struct Front {
    stack: Stack,
    gateway: Process,
    service: TcpListener,
}

/// One end of a connection.
struct Wire(TcpStream);

impl Wire {
    async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    /// Reads up to and including `end`.
    async fn until(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            let byte = finishes(end, self.0.read_u8()).await;
            text.push(byte.unwrap_or_else(|error| panic!("{error} before {end:?} in {text:?}")).into());
        }
        text
    }

    async fn head(&mut self) -> String {
        self.until("\r\n\r\n").await
    }

    /// The status and the outcome of the next answer.
    async fn verdict(&mut self) -> String {
        let head = self.head().await;
        format!("{} {}", &head[9..12], header(&head, "rowback-outcome").unwrap_or("-"))
    }
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().filter_map(|line| line.split_once(": ")).find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|it| it.1)
}

impl Front {
    async fn start(flags: &[&str]) -> Self {
        let stack = Stack::start().await;
        let service = TcpListener::bind("127.0.0.1:0").await.unwrap();
        stack.setup(TABLE).await;
        let upstream = format!("http://{}", service.local_addr().unwrap());
        // The first coordinator is not there.
        let coordinators = format!("http://{},{}", Port::free().address(), stack.api.url);
        let args = ["gateway", "--upstream", &upstream, "--route", "POST /orders", "--coordinator", &coordinators];
        Self { gateway: Process::start(&[&args, flags].concat()).await, stack, service }
    }

    async fn call(&self, request: &str) -> Wire {
        let mut caller = Wire(TcpStream::connect(self.gateway.port.address()).await.unwrap());
        caller.send(request).await;
        caller
    }

    async fn serve(&self) -> (Wire, String) {
        let mut service = Wire(finishes("a request", self.service.accept()).await.unwrap().0);
        let head = service.head().await;
        (service, head)
    }

    /// An order that the service has written under its xid, and not yet answered.
    async fn order(&self) -> (Wire, Wire, String) {
        let caller = self.call(ORDER).await;
        let (mut service, head) = self.serve().await;
        assert_eq!(service.until("}").await, "{}");
        let xid = header(&head, "rowback-xid").unwrap().to_owned();
        self.stack.connect(0).await.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = n - 1")).await;
        (caller, service, xid)
    }

    async fn ends_with(&self, n: &str) {
        self.stack.settle().await;
        assert_eq!(self.stack.value("SELECT n FROM t").await, n);
    }
}

fn answer(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}
