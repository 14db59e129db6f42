//! Certificates, keys and authorities.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::files::{Live, fixed, text, watch};

/// The flags that name a certificate chain and its key, for messages.
pub type Flags = [&'static str; 2];

/// Returns the cryptography that every TLS connection uses.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads the certificates in a PEM file, and fails if it has none. `setting` names the file in messages.
pub fn certificates(path: &Path, setting: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let read = || anyhow::Ok(CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect::<Result<_, _>>()?);
    let certificates: Vec<_> =
        read().with_context(|| format!("cannot read PEM certificates from {setting} {}", path.display()))?;
    ensure!(!certificates.is_empty(), "{setting} {} holds no PEM certificate", path.display());
    Ok(certificates)
}

/// Makes an acceptor that presents a certificate chain, and follows changes to its files.
pub fn acceptor(cert: &Path, key: &Path, [cert_flag, key_flag]: Flags) -> anyhow::Result<Live<TlsAcceptor>> {
    let paths = [cert, key];
    let cert = cert.to_owned();
    let key = key.to_owned();
    watch(cert_flag, &paths, move || {
        // The parser's own message can quote a line of the key.
        let parsed = PrivateKeyDer::from_pem_slice(text::read(&key).context(key_flag)?.as_bytes()).ok();
        let key = parsed.with_context(|| format!("{key_flag} {} holds no unencrypted PEM key", key.display()))?;
        presenting(certificates(&cert, cert_flag)?, key)
            .with_context(|| format!("{key_flag} must be the key of the first certificate in {cert_flag}"))
    })
}

/// Makes a key and a certificate for the loopback names, which are never stored. They encrypt, and prove no identity.
pub fn self_signed_acceptor() -> anyhow::Result<Live<TlsAcceptor>> {
    let key = rcgen::KeyPair::generate()?;
    let mut certificate = rcgen::CertificateParams::new(["localhost", "127.0.0.1", "::1"].map(String::from))?;
    certificate.distinguished_name.push(rcgen::DnType::CommonName, "rowback self-signed certificate");
    let chain = vec![certificate.self_signed(&key)?.der().clone()];
    Ok(fixed(presenting(chain, PrivateKeyDer::Pkcs8(key.serialize_der().into()))?))
}

fn presenting(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<TlsAcceptor, rustls::Error> {
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    Ok(Arc::new(config).into())
}

/// Makes a connector that trusts the authorities in a file and follows its changes, or else trusts the system's.
pub fn connector(authorities: Option<&Path>, flag: &'static str) -> anyhow::Result<Live<TlsConnector>> {
    let Some(authorities) = authorities else { return Ok(fixed(system_connector()?)) };
    let path = authorities.to_owned();
    watch(flag, &[authorities], move || {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(&path, flag)? {
            roots.add(certificate).with_context(|| format!("{flag} {} holds a damaged certificate", path.display()))?;
        }
        Ok(connector_with_roots(roots)?)
    })
}

/// Makes a connector that trusts the system's authorities.
pub(super) fn system_connector() -> Result<TlsConnector, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    connector_with_roots(roots)
}

fn connector_with_roots(roots: RootCertStore) -> Result<TlsConnector, rustls::Error> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}
