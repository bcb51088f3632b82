use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::hmac;
use ureq::Agent;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::{Alert, Sink, read_secret};
use crate::model::Event;
use crate::tls;

/// An HTTP server, which gets each event as a signed POST.
pub(super) struct Webhook {
    agent: Agent,
    url: Uri,
    key: hmac::Key,
}

impl Webhook {
    pub(super) fn new(url: &str, alert: &Alert, dir: &Path) -> Result<Self> {
        let url = url.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let url = url.context("write the webhook like https://ops.example/avow")?;
        let secret = read_secret(&dir.join(alert.secret_file.as_deref().unwrap_or(Path::new(""))))?;
        ensure!(secret.len() >= 16, "the secret can be guessed; make one with `openssl rand -hex 32`");
        let authorities = alert.authorities(dir, url.scheme_str() == Some("https"))?;
        let roots: Vec<_> = authorities.iter().map(|authority| Certificate::from_der(authority).to_owned()).collect();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(tls::provider())
            .root_certs(RootCerts::new_with_certs(&roots));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_global(Some(alert.timeout()))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .user_agent(concat!("avow-verifier/", env!("CARGO_PKG_VERSION")));
        Ok(Self { agent: config.build().into(), url, key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()) })
    }
}

impl Sink for Webhook {
    fn label(&self) -> String {
        format!("the webhook at {}", self.url.host().unwrap_or_default())
    }

    fn deliver(&mut self, event: &Event) -> Result<()> {
        let body = serde_json::to_vec(event)?;
        let signature = format!("sha256={}", hex::encode(hmac::sign(&self.key, &body)));
        let request = self.agent.post(&self.url).content_type("application/json").header("Avow-Signature", signature);
        let status = request.send(&body[..])?.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}
