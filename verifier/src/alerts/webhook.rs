use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::hmac;
use ureq::Agent;
use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

use super::https::TlsConnector;
use super::{Alert, Sink, explain_certificate, read_secret, slack};
use crate::config::AlertFormat;
use crate::model::Event;
use crate::tls;

/// An HTTP server, which gets each event as a signed POST, or each burst as a chat message.
pub(super) struct Webhook {
    agent: Agent,
    url: Uri,
    key: Option<hmac::Key>,
    format: AlertFormat,
}

impl Webhook {
    pub(super) fn new(url: &str, alert: &Alert, dir: &Path) -> Result<Self> {
        let url = url.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let url = url.context("write the webhook like https://ops.example/avow")?;
        ensure!(
            alert.secret_file.is_some() || alert.format == AlertFormat::Slack,
            "a webhook needs a secret_file; for a chat channel, write format = \"slack\" instead"
        );
        let secret = alert.secret_file.as_ref().map(|path| read_secret(&dir.join(path))).transpose()?;
        let is_long = secret.as_ref().is_none_or(|secret| secret.len() >= 16);
        ensure!(is_long, "the secret can be guessed; make one with `openssl rand -hex 32`");
        let config = Agent::config_builder()
            .timeout_global(Some(alert.timeout()))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .user_agent(concat!("avow-verifier/", env!("CARGO_PKG_VERSION")))
            .build();
        let (tcp, resolver) = (().chain(TcpConnector::default()), DefaultResolver::default());
        let agent = match alert.tls(dir, url.scheme_str() == Some("https"))? {
            Some(tls) => Agent::with_parts(config, tcp.chain(TlsConnector(tls)), resolver),
            None => Agent::with_parts(config, tcp, resolver),
        };
        let key = secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
        Ok(Self { agent, url, key, format: alert.format })
    }

    fn post(&self, body: &[u8]) -> Result<()> {
        let mut request = self.agent.post(&self.url).content_type("application/json");
        if let Some(key) = &self.key {
            request = request.header("Avow-Signature", format!("sha256={}", hex::encode(hmac::sign(key, body))));
        }
        let status = request.send(body).map_err(explain_certificate)?.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}

impl Sink for Webhook {
    fn label(&self) -> String {
        let kind = if self.format == AlertFormat::Slack { "chat" } else { "webhook" };
        format!("the {kind} at {}", tls::bare_host(self.url.host().unwrap_or_default()))
    }

    fn takes_bursts(&self) -> bool {
        self.format == AlertFormat::Slack
    }

    fn deliver(&mut self, events: &[Event]) -> Result<()> {
        match self.format {
            AlertFormat::Json => events.iter().try_for_each(|event| self.post(&serde_json::to_vec(event)?)),
            AlertFormat::Slack => self.post(slack::message(events).to_string().as_bytes()),
        }
    }
}
