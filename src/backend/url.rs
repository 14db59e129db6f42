//! Where a database is, and the proxy's own account there.

use std::ffi::OsStr;
use std::fmt;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::builder::{TypedValueParser, ValueParserFactory};
use percent_encoding::percent_decode_str;

const DEFAULT_PORT: u16 = 3306;

/// A parsed `mysql://user:password@host:port/schema?option=value`. It never prints its password.
#[derive(Clone, PartialEq, Eq)]
pub struct Backend {
    user: String,
    password: Option<String>,
    host: String,
    port: u16,
    schema: String,
    socket: Option<PathBuf>,
    ssl_mode: SslMode,
    ssl_ca: Option<PathBuf>,
}

/// Whether connections to the database use TLS, and how they check its certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SslMode {
    /// The default. A client's connection uses TLS if the client does, and the proxy's own if the database demands it.
    /// Either accepts any certificate.
    Automatic,
    Disabled,
    /// Encrypts, and accepts any certificate.
    Required,
    /// Checks who signed the certificate, but not whom it names.
    VerifyCa,
    VerifyIdentity,
}

/// Why a text is no backend URL. No variant quotes the URL: in one that is malformed, any part may belong to the
/// password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidBackend {
    #[error("the URL must start with mysql://, as in mysql://user:password@host:3306/schema")]
    Scheme,
    #[error("the URL names no user; write mysql://user:password@host:3306/schema")]
    User,
    #[error("the URL's host is missing or malformed; write a name, an IPv4 address, or an IPv6 address in brackets")]
    Host,
    #[error("the URL's port must be a number from 1 to 65535")]
    Port,
    #[error("the URL must end in one schema, as in mysql://user:password@host:3306/schema")]
    Schema,
    #[error("the URL has an unknown, empty or repeated option; the options are socket, ssl-mode and ssl-ca")]
    Option,
    #[error("the URL's ssl-mode must be disabled, required, verify-ca or verify-identity")]
    SslMode,
    #[error("the URL's ssl-ca would be ignored; use it with ssl-mode=verify-ca or ssl-mode=verify-identity")]
    UnusedCa,
    #[error("the URL's ssl-mode=verify-ca needs ssl-ca=FILE, since a public authority signs for anyone")]
    MissingCa,
    #[error("a Unix socket needs no TLS; remove socket, or ssl-mode and ssl-ca, from the URL")]
    TlsOnSocket,
    #[error("the URL is not UTF-8 once its %XX escapes are decoded; write a literal % as %25")]
    Encoding,
    #[error("it is unclear where the URL's password ends; write each @ in the password and the options as %40")]
    Ambiguous,
}

impl Backend {
    /// Returns the user name of the proxy's own account.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Returns that account's password, unless it is empty.
    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }

    /// Returns the host: a name or an IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// Returns the TCP port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Returns the schema that holds rowback's tables.
    pub fn schema(&self) -> &str {
        &self.schema
    }

    /// Returns the Unix socket. If there is one, it is dialled in place of the host and port.
    pub fn socket(&self) -> Option<&Path> {
        self.socket.as_deref()
    }

    /// Returns how connections use TLS.
    pub fn ssl_mode(&self) -> SslMode {
        self.ssl_mode
    }

    /// Returns the file of the only authorities to trust. Without it, the system's are trusted.
    pub fn ssl_ca(&self) -> Option<&Path> {
        self.ssl_ca.as_deref()
    }

    /// Returns what is dialled, for messages.
    pub fn address(&self) -> String {
        self.socket.as_ref().map_or_else(|| self.host_and_port(), |path| path.display().to_string())
    }

    fn host_and_port(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    fn parse(account: &str, place: &str) -> Result<Self, InvalidBackend> {
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        if user.is_empty() {
            return Err(InvalidBackend::User);
        }
        let (place, options) = place.split_once('?').unwrap_or((place, ""));
        let (address, schema) = place.split_once('/').ok_or(InvalidBackend::Schema)?;
        if schema.is_empty() || schema.contains(['/', '@', '#']) {
            return Err(InvalidBackend::Schema);
        }
        let [socket, mode, ca] = parse_options(options)?;
        let (host, port) = parse_address(if address.is_empty() && socket.is_some() { "localhost" } else { address })?;
        let ssl_mode = parse_ssl_mode(mode.as_deref(), ca.is_some())?;
        if socket.is_some() && !matches!(ssl_mode, SslMode::Automatic | SslMode::Disabled) {
            return Err(InvalidBackend::TlsOnSocket);
        }
        Ok(Self {
            user: decode(user)?,
            password: Some(decode(password)?).filter(|password| !password.is_empty()),
            host: host.into(),
            port,
            schema: decode(schema)?,
            socket: socket.map(PathBuf::from),
            ssl_mode,
            ssl_ca: ca.map(PathBuf::from),
        })
    }
}

fn decode(text: &str) -> Result<String, InvalidBackend> {
    percent_decode_str(text).decode_utf8().map(Into::into).map_err(|_| InvalidBackend::Encoding)
}

fn parse_address(address: &str) -> Result<(&str, u16), InvalidBackend> {
    let (host, port) = if let Some(rest) = address.strip_prefix('[') {
        rest.split_once(']').filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok()).ok_or(InvalidBackend::Host)?
    } else {
        let (host, port) = address.split_at(address.rfind(':').unwrap_or(address.len()));
        if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) {
            return Err(InvalidBackend::Host);
        }
        (host, port)
    };
    if port.is_empty() {
        return Ok((host, DEFAULT_PORT));
    }
    let port = port.strip_prefix(':').and_then(|digits| digits.parse().ok()).filter(|&port| port != 0);
    Ok((host, port.ok_or(InvalidBackend::Port)?))
}

fn parse_options(options: &str) -> Result<[Option<String>; 3], InvalidBackend> {
    let mut values = [None, None, None];
    for option in options.split('&').filter(|option| !option.is_empty()) {
        let (name, value) = option.split_once('=').ok_or(InvalidBackend::Option)?;
        let place = ["socket", "ssl-mode", "ssl-ca"].iter().position(|known| *known == name);
        if value.is_empty() || values[place.ok_or(InvalidBackend::Option)?].replace(decode(value)?).is_some() {
            return Err(InvalidBackend::Option);
        }
    }
    Ok(values)
}

fn parse_ssl_mode(mode: Option<&str>, has_ca: bool) -> Result<SslMode, InvalidBackend> {
    // MySQL's own clients spell these VERIFY_CA and so on.
    match (mode.map(|mode| mode.to_ascii_lowercase().replace('_', "-")).as_deref(), has_ca) {
        (None, false) => Ok(SslMode::Automatic),
        (Some("disabled"), false) => Ok(SslMode::Disabled),
        (Some("required"), false) => Ok(SslMode::Required),
        (Some("disabled" | "required"), true) => Err(InvalidBackend::UnusedCa),
        (Some("verify-ca"), true) => Ok(SslMode::VerifyCa),
        (Some("verify-ca"), false) => Err(InvalidBackend::MissingCa),
        (None, true) | (Some("verify-identity"), _) => Ok(SslMode::VerifyIdentity),
        (Some(_), _) => Err(InvalidBackend::SslMode),
    }
}

impl FromStr for Backend {
    type Err = InvalidBackend;

    /// A password may hold any raw character, so each `@` is tried as its end, and exactly one must do.
    fn from_str(url: &str) -> Result<Self, InvalidBackend> {
        let (scheme, rest) = url.trim().split_once("://").ok_or(InvalidBackend::Scheme)?;
        if !scheme.eq_ignore_ascii_case("mysql") && !scheme.eq_ignore_ascii_case("mariadb") {
            return Err(InvalidBackend::Scheme);
        }
        let mut outcome = Err(InvalidBackend::User);
        for (at, _) in rest.match_indices('@') {
            match (&outcome, Self::parse(&rest[..at], &rest[at + 1..])) {
                (Ok(_), Ok(_)) => return Err(InvalidBackend::Ambiguous),
                (Ok(_), Err(_)) => {}
                (Err(_), next) => outcome = next,
            }
        }
        outcome
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mysql://{}@{}/{}", self.user, self.host_and_port(), self.schema)?;
        self.socket.as_ref().map_or(Ok(()), |path| write!(f, "?socket={}", path.display()))
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Backend({self}, {:?})", self.ssl_mode)
    }
}

/// Stands in for clap's own parser, which repeats a value that it rejects.
#[derive(Clone)]
pub struct BackendParser;

impl ValueParserFactory for Backend {
    type Parser = BackendParser;

    fn value_parser() -> BackendParser {
        BackendParser
    }
}

impl TypedValueParser for BackendParser {
    type Value = Backend;

    fn parse_ref(&self, _: &clap::Command, flag: Option<&clap::Arg>, url: &OsStr) -> Result<Backend, clap::Error> {
        url.to_str().ok_or(InvalidBackend::Encoding).and_then(str::parse).map_err(|error| {
            let flag = flag.and_then(clap::Arg::get_long).unwrap_or("backend");
            clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("invalid --{flag}: {error}\n"))
        })
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn parse(url: &str) -> Backend {
        url.parse().unwrap()
    }

    #[test]
    fn every_part_is_read_and_decoded() {
        let backend = parse("mysql://a%40b:p%3A%2Fw@[::1]:3307/my%20shop?ssl-mode=VERIFY_CA&ssl-ca=/etc/ca.pem\n");
        assert_eq!((backend.user(), backend.password(), backend.schema()), ("a@b", Some("p:/w"), "my shop"));
        assert_eq!((backend.host(), backend.port(), &*backend.address()), ("::1", 3307, "[::1]:3307"));
        assert_eq!((backend.ssl_mode(), backend.ssl_ca()), (SslMode::VerifyCa, Some(Path::new("/etc/ca.pem"))));

        let plain = parse("mysql://root@localhost/shop");
        assert_eq!((plain.password(), plain.port(), plain.ssl_mode()), (None, 3306, SslMode::Automatic));
        assert_eq!(parse("mysql://root@localhost/shop?ssl-mode=disabled").ssl_mode(), SslMode::Disabled);
        assert_eq!(parse("mysql://root@/shop?socket=/run/my@1.sock").address(), "/run/my@1.sock");
        assert_eq!(parse("mysql://root@localhost/shop?ssl-ca=ca.pem").ssl_mode(), SslMode::VerifyIdentity);
    }

    #[test]
    fn a_password_may_hold_raw_special_characters() {
        for password in ["p@ss", "a/b?c#d", "x:y@z/w", "100%", "@@", "[é] &=", "a@b/c?d"] {
            let backend = parse(&format!("mysql://app:{password}@localhost:1/shop"));
            assert_eq!((backend.password(), backend.host(), backend.schema()), (Some(password), "localhost", "shop"));
        }
    }

    #[test]
    fn each_mistake_is_named() {
        use InvalidBackend::*;
        for (url, expected) in [
            ("postgres://u@localhost/s", Scheme),
            ("localhost:3306", Scheme),
            ("mysql://localhost/s", User),
            ("mysql://:p@localhost/s", User),
            ("mysql://u@/s", Host),
            ("mysql://u@::1/s", Host),
            ("mysql://u@localhost:0/s", Port),
            ("mysql://u@localhost:65536/s", Port),
            ("mysql://u@localhost", Schema),
            ("mysql://u@localhost/", Schema),
            ("mysql://u@localhost/s?tls=1", Option),
            ("mysql://u@localhost/s?socket=a&socket=b", Option),
            ("mysql://u@localhost/s?ssl-mode=preferred", SslMode),
            ("mysql://u@localhost/s?ssl-mode=required&ssl-ca=f", UnusedCa),
            ("mysql://u@localhost/s?ssl-mode=verify-ca", MissingCa),
            ("mysql://u@localhost/s?socket=a&ssl-mode=required", TlsOnSocket),
            ("mysql://u:%ff@localhost/s", Encoding),
            ("mysql://u:p@localhost/s?socket=/a@localhost/c", Ambiguous),
        ] {
            assert_eq!(url.parse::<Backend>(), Err(expected), "{url}");
        }
    }

    #[test]
    fn the_password_is_never_printed() {
        #[derive(Debug, Parser)]
        struct Flags {
            #[arg(long)]
            backend: Backend,
        }
        let flags = |url| Flags::try_parse_from(["rowback", "--backend", url]);

        let good = flags("mysql://app:hunter2@localhost/shop").unwrap();
        assert_eq!(good.backend.to_string(), "mysql://app@localhost:3306/shop");
        assert!(!format!("{good:?}").contains("hunter2"));
        let bad = flags("mysql://app:hunter2@localhost:x/shop").unwrap_err().to_string();
        assert_eq!(bad, "error: invalid --backend: the URL's port must be a number from 1 to 65535\n");
    }
}
