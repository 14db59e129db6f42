//! Opens one connection, and explains a failure.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use mysql_async::Error::{Driver, Io, Server};
use mysql_async::{Conn, DriverError, IoError, OptsBuilder, SslOpts};
use rustls::CertificateError;

use super::error::root_cause;
use super::{Backend, Error, SslMode};
use crate::types::lock;
use crate::wire::error_code;

const MAX_PACKET_BYTES: usize = 1 << 30;

/// The backends without an `ssl-mode` whose last login needed TLS. Trying the other way first would make every new
/// connection a failed login, which servers log, delay and count against the account.
static NEEDED_TLS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Logs in with the proxy's own account.
pub async fn dial(backend: &Backend) -> Result<Conn, Error> {
    if backend.ssl_mode() == SslMode::Automatic {
        return dial_either_way(backend).await;
    }
    let tls = tls(backend)?;
    let mut dialled = Conn::new(options(backend).ssl_opts(tls.clone())).await;
    // mysql_async's switch for skipping the name check has no effect with this rustls. So `verify-ca` dials again and
    // asks for a name that the certificate has; its authority is checked both times.
    if let Some(name) = dialled.as_ref().err().filter(|_| backend.ssl_mode() == SslMode::VerifyCa).and_then(own_name) {
        let tls = tls.map(|tls| tls.with_danger_tls_hostname_override(Some(name)));
        dialled = Conn::new(options(backend).ssl_opts(tls)).await;
    }
    dialled.map_err(|error| explain(backend, error))
}

/// Logs in with or without TLS, whichever the database accepts.
async fn dial_either_way(backend: &Backend) -> Result<Conn, Error> {
    let attempt = |with_tls: bool| Conn::new(options(backend).ssl_opts(with_tls.then(unverified)));
    let name = backend.to_string();
    let needed_tls = lock(&NEEDED_TLS).contains(&name);
    let first = match attempt(needed_tls).await {
        Err(error) if may_want_tls(&error) && !needed_tls => error,
        Err(error @ Driver(DriverError::NoClientSslFlagFromServer)) => error,
        outcome => return outcome.map_err(|error| explain(backend, error)),
    };
    match attempt(!needed_tls).await {
        Ok(conn) => {
            match needed_tls {
                true => lock(&NEEDED_TLS).remove(&name),
                false => lock(&NEEDED_TLS).insert(name),
            };
            Ok(conn)
        }
        Err(Driver(DriverError::NoClientSslFlagFromServer)) => Err(explain(backend, first)),
        Err(second) => Err(match explain(backend, second) {
            // Either the password is wrong, or the account needs the TLS that failed.
            Error::Tls { reason, .. } if is_denial(&first) => {
                let detail = format!(" without TLS, and TLS failed ({reason})");
                Error::Login { user: backend.user().to_owned(), detail }
            }
            other => other,
        }),
    }
}

/// Tells whether the login might succeed over TLS. An account's `REQUIRE SSL` is refused as a wrong password is.
fn may_want_tls(error: &mysql_async::Error) -> bool {
    is_denial(error) || matches!(error, Server(server) if server.code == error_code::SECURE_TRANSPORT_REQUIRED)
}

fn is_denial(error: &mysql_async::Error) -> bool {
    matches!(error, Server(server) if server.code == error_code::ACCESS_DENIED_ERROR)
}

fn unverified() -> SslOpts {
    SslOpts::default().with_danger_accept_invalid_certs(true)
}

fn tls_error(error: &mysql_async::Error) -> Option<&rustls::Error> {
    let Io(IoError::Io(io)) = error else { return None };
    io.get_ref()?.downcast_ref()
}

/// A name of the certificate that was refused for its names, which rustls gives as `DnsName("x")` or `IpAddress(x)`.
fn own_name(error: &mysql_async::Error) -> Option<String> {
    let rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }) =
        tls_error(error)?
    else {
        return None;
    };
    let name = presented.iter().find_map(|name| name.strip_prefix("DnsName(").or(name.strip_prefix("IpAddress(")))?;
    Some(name.trim_matches(['"', ')']).replace('*', "any"))
}

fn tls(backend: &Backend) -> Result<Option<SslOpts>, Error> {
    Ok(match backend.ssl_mode() {
        SslMode::Automatic | SslMode::Disabled => None,
        SslMode::Required => Some(unverified()),
        mode => {
            let roots = match backend.ssl_ca() {
                Some(path) => vec![std::fs::read(path).map_err(|error| {
                    Error::Setup(format!("cannot read {} ({error}); correct ssl-ca in --backend", path.display()))
                })?],
                None => rustls_native_certs::load_native_certs().certs.iter().map(|root| root.to_vec()).collect(),
            };
            let tls = SslOpts::default().with_root_certs(roots.into_iter().map(Into::into).collect());
            Some(tls.with_disable_built_in_roots(true).with_danger_skip_domain_validation(mode == SslMode::VerifyCa))
        }
    })
}

fn options(backend: &Backend) -> OptsBuilder {
    OptsBuilder::default()
        .ip_or_hostname(backend.host())
        .tcp_port(backend.port())
        .socket(backend.socket().map(|path| path.to_string_lossy()))
        .prefer_socket(false)
        .user(Some(backend.user()))
        .pass(backend.password())
        .db_name(Some(backend.schema()))
        .tcp_keepalive(Some(Duration::from_secs(30)))
        .max_allowed_packet(Some(MAX_PACKET_BYTES))
        .wait_timeout(Some(600))
}

fn explain(backend: &Backend, error: mysql_async::Error) -> Error {
    let address = backend.address();
    let reason = root_cause(&error);
    let user = backend.user().to_owned();
    let schema = backend.schema().to_owned();
    match &error {
        Server(server) => match server.code {
            error_code::ACCESS_DENIED_ERROR | error_code::ACCESS_DENIED_NO_PASSWORD_ERROR => {
                Error::Login { user, detail: String::new() }
            }
            error_code::BAD_DB_ERROR => Error::UnknownSchema { schema },
            error_code::DBACCESS_DENIED_ERROR => Error::Setup(format!(
                "'{user}' may not use the schema '{schema}', or it does not exist; \
                 check its name, and grant SELECT, INSERT, UPDATE, DELETE and TRIGGER on it"
            )),
            _ => error.into(),
        },
        Driver(DriverError::UnknownAuthPlugin { name }) => {
            let detail = format!(
                " (it asks for {name:.40?}, which the proxy's own account cannot use; MySQL may do so for an unknown user too)"
            );
            Error::Login { user, detail }
        }
        Io(IoError::Tls(_)) | Driver(DriverError::NoClientSslFlagFromServer) => Error::Tls { address, reason },
        _ if tls_error(&error).is_some() => Error::Tls { address, reason },
        _ => Error::Unreachable { address, reason },
    }
}
