use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rumqttc::{Client, Connection, Incoming, LastWill, MqttOptions, NetworkOptions, QoS, TlsConfiguration, Transport};
use sha2::{Digest, Sha256};
use ureq::http::Uri;

use super::{Alert, Sink, read_secret};
use crate::model::{Event, EventKind};
use crate::tls;

/// A broker, which retains each device's latest event and whether those can be relied on.
pub(super) struct Mqtt {
    options: MqttOptions,
    topic: String,
    timeout: Duration,
    /// Dropped at any error, so that the next attempt starts afresh.
    session: Option<Session>,
}

struct Session {
    client: Client,
    connection: Connection,
    is_online: Option<bool>,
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
        let port = url.port_u16().unwrap_or(if is_tls { 8883 } else { 1883 });
        // With the same ID, a new run takes over the old connection, whose last will could otherwise come late.
        let id = Sha256::digest(identity);
        let mut options =
            MqttOptions::new(format!("avow{}", hex::encode(&id[..8])), url.host().unwrap_or_default(), port);
        options.set_keep_alive(Duration::from_secs(30)).set_max_packet_size(1024, 16 << 20);
        options.set_last_will(LastWill::new(format!("{topic}/status"), "offline", QoS::AtLeastOnce, true));
        ensure!(alert.username.is_some() || alert.password_file.is_none(), "password_file needs a username");
        if let Some(username) = &alert.username {
            let password = alert.password_file.as_ref().map(|path| read_secret(&dir.join(path))).transpose()?;
            options.set_credentials(username, password.unwrap_or_default());
        }
        let authorities = alert.authorities(dir, is_tls)?;
        if is_tls {
            let config = tls::client_trusting(authorities)?.with_no_client_auth();
            options.set_transport(Transport::Tls(TlsConfiguration::Rustls(config.into())));
        }
        Ok(Self { options, topic, timeout: alert.timeout(), session: None })
    }

    fn publish(&mut self, subtopic: &str, payload: Vec<u8>) -> Result<()> {
        let mut session = self.session.take().context("not connected")?;
        session.client.try_publish(format!("{}/{subtopic}", self.topic), QoS::AtLeastOnce, true, payload)?;
        session.wait_for(self.timeout, |packet| matches!(packet, Incoming::PubAck(_)))?;
        self.session = Some(session);
        Ok(())
    }
}

impl Session {
    fn wait_for(&mut self, timeout: Duration, is_awaited: impl Fn(&Incoming) -> bool) -> Result<()> {
        let deadline = Instant::now() + timeout;
        loop {
            let event = self.connection.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            let event = event.map_err(|_| anyhow!("it did not answer in time"))?.map_err(|error| anyhow!("{error}"))?;
            if matches!(&event, rumqttc::Event::Incoming(packet) if is_awaited(packet)) {
                return Ok(());
            }
        }
    }
}

impl Sink for Mqtt {
    fn label(&self) -> String {
        format!("the broker at {}", self.options.broker_address().0)
    }

    fn wants(&self, kind: EventKind) -> bool {
        kind != EventKind::Reboot
    }

    fn connect(&mut self) -> Result<bool> {
        if self.session.is_some() {
            return Ok(false);
        }
        let (client, mut connection) = Client::new(self.options.clone(), 4);
        let mut network = NetworkOptions::new();
        network.set_connection_timeout(self.timeout.as_secs().max(1)).set_tcp_nodelay(true);
        connection.eventloop.set_network_options(network);
        let mut session = Session { client, connection, is_online: None };
        session.wait_for(self.timeout, |packet| matches!(packet, Incoming::ConnAck(_)))?;
        self.session = Some(session);
        // The broker may have restarted, and lost what it retained.
        Ok(true)
    }

    fn deliver(&mut self, event: &Event) -> Result<()> {
        let payload = if event.kind == EventKind::Removed { Vec::new() } else { serde_json::to_vec(event)? };
        self.publish(&format!("devices/{}/state", level(&event.device)), payload)
    }

    fn disconnect(&mut self) {
        // The broker then publishes the last will.
        self.session = None;
    }

    fn rest(&mut self, is_current: bool) -> Result<()> {
        let mut session = self.session.take().context("not connected")?;
        // This sends the pings, and notices a lost connection.
        while let Ok(event) = session.connection.recv_timeout(Duration::from_millis(5)) {
            event.map_err(|error| anyhow!("{error}"))?;
        }
        let is_news = session.is_online.replace(is_current) != Some(is_current);
        self.session = Some(session);
        if is_news { self.publish("status", if is_current { "online" } else { "offline" }.into()) } else { Ok(()) }
    }
}
