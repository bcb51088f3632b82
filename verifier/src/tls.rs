//! Certificates and keys in PEM, for every use of TLS.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme,
    SupportedProtocolVersion,
};

pub(crate) type Certificates = Vec<CertificateDer<'static>>;

pub(crate) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn read_pem(path: &Path) -> Result<String> {
    let is_der = matches!(files::read_past(path, 2)?[..], [0x30, 0x81..=0x83, ..]);
    ensure!(!is_der, "{} is in DER or PKCS #12; convert it to PEM with `openssl`", path.display());
    files::read_lossy(path)
}

pub(crate) fn certificates(path: &Path) -> Result<Certificates> {
    let found: Certificates = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes())
        .collect::<Result<_, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!found.is_empty(), "{} has no certificate; name a file with one or more, in PEM", path.display());
    Ok(found)
}

pub(crate) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes()).ok();
    key.with_context(|| format!("{} has no private key; name a file with one in PEM, with no password", path.display()))
}

/// Those in the file, or else the system's.
pub(crate) fn authorities(file: Option<&Path>) -> Result<Certificates> {
    file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
}

/// A client that trusts the authorities, and a server whose own certificate is one of them.
pub(crate) fn client_trusting(authorities: Certificates) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.clone());
    let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build()?;
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let verifier = Arc::new(SelfSignedVerifier { usual, authorities });
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth().into())
}

pub(crate) fn client_with_versions(
    authorities: Certificates,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    Ok(ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions)?.with_root_certificates(roots))
}

/// `openssl req -x509` marks a self-signed certificate as an authority's, and webpki takes none of those from a server.
#[derive(Debug)]
struct SelfSignedVerifier {
    usual: Arc<WebPkiServerVerifier>,
    authorities: Certificates,
}

impl ServerCertVerifier for SelfSignedVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.usual.verify_server_cert(own, intermediates, name, ocsp, now) {
            // webpki has checked its dates by then, and not yet its name.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(cause)))
                if format!("{cause:?}").contains("CaUsedAsEndEntity") =>
            {
                if !self.authorities.contains(own) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                verify_server_name(&ParsedCertificate::try_from(own)?, name).map(|()| ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, own, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, own, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// The host of a URL as TLS names it: an IPv6 address has no brackets.
pub(crate) fn bare_host(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches(']')
}
