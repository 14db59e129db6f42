//! The one HTTP/1.1 client, on hyper-util's connection pool.
//!
//! [`Client`] sends the requests, and its [`Connector`] opens the connections. [`CoordinatorClient`] is a `Client` that
//! is set up for a coordinator, with its token and with advice in its errors.

mod client;
mod connector;
mod coordinator;

use url::{Position, Url};

pub use self::client::{Client, Error, Options, read_body};
pub use self::connector::{ConnectError, Connector, Trust};
pub use self::coordinator::{Access, CoordinatorClient, Failure, body, error_message};

/// Returns the scheme, host and port of `url`. It holds no credentials, so it is fit for messages.
pub fn address(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort])
}
