//! How to connect to a database.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::ClientConfig;
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};

use crate::clock::Clock;
use crate::config::DatabaseUrl;
use crate::tls;

/// All that it takes to connect.
pub(crate) struct Database {
    pub(crate) url: DatabaseUrl,
    /// Stands for this process among the verifiers, and names its connections.
    pub(crate) run_id: String,
    pub(super) tls: ClientConfig,
    /// It is kept in line with the database's.
    pub(super) clock: Clock,
}

impl Database {
    /// Reads the files that the URL names. Nothing is contacted.
    pub(crate) fn load(url: &DatabaseUrl, clock: &Clock) -> Result<Self> {
        let uses_tls = url.config.get_ssl_mode() == SslMode::Require;
        let roots = if uses_tls { tls::authorities(url.root_certificates.as_deref())? } else { Vec::new() };
        ensure!(!uses_tls || !roots.is_empty(), "there is no certificate to trust; add ?sslrootcert=FILE to the URL");
        let builder = tls::client_trusting(roots)?;
        let tls = match &url.identity {
            Some((certificate, key)) => builder
                .with_client_auth_cert(tls::certificates(certificate)?, tls::private_key(key)?)
                .with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?,
            None => builder.with_no_client_auth(),
        };
        Ok(Self { url: url.clone(), run_id: hex::encode(rand::random::<[u8; 8]>()), tls, clock: clock.clone() })
    }

    pub(super) fn config(&self) -> Config {
        let (mut config, seconds) = (self.url.config.clone(), Duration::from_secs);
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(seconds(2)));
        config.tcp_user_timeout(config.get_tcp_user_timeout().copied().unwrap_or(seconds(10)));
        config.keepalives_idle(seconds(5)).keepalives_interval(seconds(1));
        // A standby may lag, and so still trust what has been revoked.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite).application_name(format!("avow {}", self.run_id));
        config
    }
}
