//! What the services share of networking: the HTTP client, the accept loop, TLS, sockets and the status port.

pub mod accept;
pub mod http;
pub mod probes;
mod socket;
pub mod tls;
mod url;

pub use self::socket::Socket;
pub use self::url::participant_url;
