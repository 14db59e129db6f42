//! TLS, on either leg.

use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::leg::Io;
use crate::backend::{Backend, SslMode};
use crate::files::Live;
use crate::net::tls::{acceptor, certificates, provider, self_signed_acceptor};

#[derive(clap::Args)]
#[group(id = "tls")]
pub struct Settings {
    /// Offer TLS to clients with this PEM certificate chain, in place of a self-signed certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse TCP clients that do not use TLS
    #[arg(long)]
    tls_required: bool,
    /// Without --tls-cert, offer clients no TLS, even if the database does
    #[arg(long)]
    no_auto_tls: bool,
}

/// TLS toward clients.
pub struct Acceptor {
    inner: Live<TlsAcceptor>,
    pub(super) required: bool,
    /// The certificate is of the proxy's own making.
    pub(super) self_signed: bool,
}

impl Acceptor {
    /// Loads `--tls-cert`, or else makes a certificate. Returns `None` if the settings allow neither.
    pub fn new(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let required = settings.tls_required;
        if let (Some(cert), Some(key)) = (&settings.tls_cert, &settings.tls_key) {
            let inner = acceptor(cert, key, ["--tls-cert", "--tls-key"])?;
            return Ok(Some(Self { inner, required, self_signed: false }));
        }
        ensure!(!required, "--tls-required needs --tls-cert and --tls-key");
        if settings.no_auto_tls {
            return Ok(None);
        }
        let inner = self_signed_acceptor().context("cannot make a certificate; give --tls-cert or --no-auto-tls")?;
        Ok(Some(Self { inner, required, self_signed: true }))
    }

    /// Runs the server's side of the handshake, with the latest certificate.
    pub(super) async fn accept(&self, io: Box<dyn Io>) -> io::Result<Box<dyn Io>> {
        let acceptor = self.inner.borrow().clone();
        Ok(Box::new(acceptor.accept(io).await?))
    }
}

/// TLS toward the database.
pub(super) struct Connector {
    inner: TlsConnector,
    name: ServerName<'static>,
}

impl Connector {
    /// Sets TLS up as the backend's `ssl-mode` says. Returns `None` if that disables it.
    pub(super) fn new(backend: &Backend) -> anyhow::Result<Option<Self>> {
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let algorithms = builder.crypto_provider().signature_verification_algorithms;
        let any_name = |roots| Arc::new(AnyName { roots, algorithms });
        let builder = match backend.ssl_mode() {
            SslMode::Disabled => return Ok(None),
            SslMode::Automatic | SslMode::Required => {
                builder.dangerous().with_custom_certificate_verifier(any_name(None))
            }
            SslMode::VerifyCa => builder.dangerous().with_custom_certificate_verifier(any_name(Some(roots(backend)?))),
            SslMode::VerifyIdentity => builder.with_root_certificates(roots(backend)?),
        };
        let mut config = builder.with_no_client_auth();
        // Some servers built with OpenSSL fail a handshake that offers to resume a session.
        config.resumption = rustls::client::Resumption::disabled();
        let name = match ServerName::try_from(backend.host().to_owned()) {
            // The name is not checked in this mode, and an address is not sent.
            Err(_) if backend.ssl_mode() == SslMode::Automatic => Ipv4Addr::UNSPECIFIED.into(),
            name => name.context("TLS cannot use the host in --backend")?,
        };
        Ok(Some(Self { inner: Arc::new(config).into(), name }))
    }

    /// Runs the client's side of the handshake.
    pub(super) async fn connect(&self, io: Box<dyn Io>) -> io::Result<Box<dyn Io>> {
        Ok(Box::new(self.inner.connect(self.name.clone(), io).await?))
    }
}

/// Tells whether a handshake failed for want of a common TLS version or cipher suite, and so will fail again.
pub(super) fn is_incompatible(error: &io::Error) -> bool {
    use rustls::AlertDescription::{HandshakeFailure, InsufficientSecurity, ProtocolVersion};
    use rustls::Error::{AlertReceived, PeerIncompatible};
    matches!(
        error.get_ref().and_then(|cause| cause.downcast_ref()),
        Some(PeerIncompatible(_) | AlertReceived(HandshakeFailure | InsufficientSecurity | ProtocolVersion))
    )
}

fn roots(backend: &Backend) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match backend.ssl_ca() {
        Some(path) => certificates(path, "ssl-ca")?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    ensure!(!roots.is_empty(), "no certificate authority is usable; name the database's with ssl-ca=FILE in --backend");
    Ok(roots)
}

/// Accepts a certificate whatever name it has: if one of `roots` signed it, or always if there are none.
///
/// With no roots the certificate is not even parsed. Its signature would prove nothing, and rustls cannot read the
/// X.509 version 1 certificates that many databases have.
#[derive(Debug)]
struct AnyName {
    roots: Option<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&certificate, roots, intermediates, now, self.algorithms.all)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.roots {
            Some(_) => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.roots {
            Some(_) => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
