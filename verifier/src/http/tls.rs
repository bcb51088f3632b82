//! The server's certificate. A renewed one is used without a restart.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use crate::fleet::Gateway;
use crate::tls;

pub(super) struct Tls {
    /// The certificate chain and the key.
    paths: [PathBuf; 2],
    modified: [Option<SystemTime>; 2],
    config: Arc<ServerConfig>,
}

impl Tls {
    pub(super) fn configured(gateway: &Gateway) -> Result<Option<Self>> {
        let (dir, config) = (gateway.dir(), gateway.config());
        let paths = match (&config.tls_cert, &config.tls_key) {
            (Some(certificate), Some(key)) => [dir.join(certificate), dir.join(key)],
            (None, None) => return Ok(None),
            _ => bail!("TLS needs both --tls-cert and --tls-key"),
        };
        Ok(Some(Self { modified: modified(&paths), config: load(&paths)?, paths }))
    }

    pub(super) fn acceptor(&mut self) -> TlsAcceptor {
        let modified = modified(&self.paths);
        if std::mem::replace(&mut self.modified, modified) != modified {
            match load(&self.paths) {
                Ok(config) => {
                    self.config = config;
                    tracing::info!("using the new certificate in {}", self.paths[0].display());
                }
                Err(error) => tracing::warn!("{error:#}; the last good certificate is still in use"),
            }
        }
        self.config.clone().into()
    }
}

fn modified(paths: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    paths.each_ref().map(|path| path.metadata().and_then(|file| file.modified()).ok())
}

fn load([chain_path, key_path]: &[PathBuf; 2]) -> Result<Arc<ServerConfig>> {
    let (chain_name, key_name) = (chain_path.display(), key_path.display());
    let mut config = ServerConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(tls::certificates(chain_path)?, tls::private_key(key_path)?)
        .with_context(|| {
            format!("cannot use {key_name} with {chain_name}; it must be the key of the first certificate")
        })?;
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config.into())
}
