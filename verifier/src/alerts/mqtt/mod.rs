//! A broker, which retains each device's latest event and whether those can be relied on.

mod session;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use ureq::http::Uri;

use self::session::{Broker, Session};
use super::{Alert, Sink, read_secret};
use crate::model::{Event, EventKind};
use crate::tls;

pub(super) struct Mqtt {
    broker: Broker,
    topic: String,
    /// What `status` says while all is well.
    best_status: &'static str,
    /// Dropped at any error, so that the next attempt starts afresh.
    session: Option<Session>,
    /// What `status` has last been told in this session.
    status: Option<&'static str>,
}

/// A name as one level of a topic, which can be no wildcard.
fn level(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    name.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

impl Mqtt {
    pub(super) fn new(url: &str, alert: &Alert, dir: &Path, identity: &str) -> Result<Self> {
        let is_bare = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("mqtt" | "mqtts")) && uri.path().len() <= 1 && !url.contains('@')
        };
        let url = url
            .parse()
            .ok()
            .filter(is_bare)
            .context("write the broker like mqtts://broker.example:8883, with no path or user")?;
        let (is_tls, topic) = (url.scheme_str() == Some("mqtts"), alert.topic.clone().unwrap_or("avow".into()));
        let is_valid =
            (1..=256).contains(&topic.len()) && !topic.contains(|c: char| "+#$".contains(c) || c.is_control());
        ensure!(is_valid, "the topic must have 1 to 256 bytes, and none of + # $");
        ensure!(alert.username.is_some() || alert.password_file.is_none(), "password_file needs a username");
        let password = alert.password_file.as_ref().map(|path| read_secret(&dir.join(path))).transpose()?;
        let broker = Broker {
            host: tls::bare_host(url.host().unwrap_or_default()).into(),
            port: url.port_u16().unwrap_or(if is_tls { 8883 } else { 1883 }),
            tls: alert.tls(dir, is_tls)?,
            // With the same ID, a new run takes over the old connection, whose last will could otherwise come late.
            client_id: format!("avow{}", hex::encode(&Sha256::digest(identity)[..8])),
            credentials: alert.username.clone().map(|user| (user, password.unwrap_or_default())),
            will_topic: Some(format!("{topic}/status")),
            timeout: alert.timeout(),
        };
        // A retained `trusted` that may be minutes old must not read as current.
        let best_status = if alert.after.is_some() { "delayed" } else { "online" };
        Ok(Self { broker, topic, best_status, session: None, status: None })
    }

    fn state_topic(&self, event: &Event) -> String {
        format!("{}/devices/{}/state", self.topic, level(&event.device))
    }

    fn with_session(&mut self, work: impl FnOnce(&mut Session) -> Result<()>) -> Result<()> {
        let mut session = self.session.take().context("not connected")?;
        work(&mut session)?;
        self.session = Some(session);
        Ok(())
    }
}

impl Sink for Mqtt {
    fn label(&self) -> String {
        format!("the broker at {}", self.broker.host)
    }

    fn retains_states(&self) -> bool {
        true
    }

    fn connect(&mut self) -> Result<bool> {
        if self.session.is_some() {
            return Ok(false);
        }
        self.session = Some(self.broker.connect()?);
        self.status = None;
        // The broker may have restarted, and lost what it retained.
        Ok(true)
    }

    fn deliver(&mut self, events: &[Event]) -> Result<()> {
        for event in events {
            let payload = if event.kind == EventKind::Removed { Vec::new() } else { serde_json::to_vec(event)? };
            let topic = self.state_topic(event);
            self.with_session(|session| session.publish(&topic, payload, true))?;
        }
        Ok(())
    }

    fn test(&mut self, event: Event) -> Result<()> {
        // A running verifier must keep its connection, and its status.
        let client_id = format!("avow{:016x}", rand::random::<u64>());
        let mut session = Broker { client_id, will_topic: None, ..self.broker.clone() }.connect()?;
        session.publish(&self.state_topic(&event), serde_json::to_vec(&event)?, false)
    }

    fn disconnect(&mut self) {
        // The broker then publishes the last will.
        self.session = None;
    }

    fn rest(&mut self, is_current: bool) -> Result<()> {
        self.with_session(Session::keep_alive)?;
        let (topic, status) = (format!("{}/status", self.topic), if is_current { self.best_status } else { "offline" });
        if self.status.replace(status) != Some(status) {
            self.with_session(|session| session.publish(&topic, status.into(), true))?;
        }
        Ok(())
    }
}
