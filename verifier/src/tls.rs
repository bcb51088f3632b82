//! Certificates and keys in PEM, for every use of TLS.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, SupportedProtocolVersion};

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

pub(crate) fn client_trusting(authorities: Certificates) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    client_with_versions(authorities, rustls::DEFAULT_VERSIONS)
}

pub(crate) fn client_with_versions(
    authorities: Certificates,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    Ok(ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions)?.with_root_certificates(roots))
}
