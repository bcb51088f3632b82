use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use avow_host::files;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::Alert;

pub(super) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

/// The authorities in the alert's `ca_file`, or else the system's. There are none without TLS.
pub(super) fn authorities(alert: &Alert, dir: &Path, is_tls: bool) -> Result<Vec<CertificateDer<'static>>> {
    ensure!(is_tls || alert.ca_file.is_none(), "ca_file goes with https:// or mqtts://");
    let found = match &alert.ca_file {
        Some(path) => CertificateDer::pem_slice_iter(files::read_text(&dir.join(path))?.as_bytes())
            .collect::<Result<_, _>>()
            .with_context(|| format!("{} is not valid PEM", path.display()))?,
        None if is_tls => rustls_native_certs::load_native_certs().certs,
        None => Vec::new(),
    };
    ensure!(!is_tls || !found.is_empty(), "there is no certificate to trust; give the authority's, in PEM, as ca_file");
    Ok(found)
}
