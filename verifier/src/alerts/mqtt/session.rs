//! One connection to a broker. It is MQTT 5 where the broker has that, since only there is a denied publish an error.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use rumqttc::v5::mqttbytes::v5::{ConnectReturnCode, PubAckReason};
use rumqttc::{NetworkOptions, TlsConfiguration, Transport, v5};

use crate::alerts::explain_certificate;

const KEEP_ALIVE: Duration = Duration::from_secs(30);
const REQUESTS_AT_ONCE: usize = 4;

#[derive(Clone)]
pub(super) struct Broker {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) tls: Option<Arc<rustls::ClientConfig>>,
    pub(super) client_id: String,
    /// The user and the password.
    pub(super) credentials: Option<(String, String)>,
    /// Where the broker is to retain `offline` once the connection is gone.
    pub(super) will_topic: Option<String>,
    pub(super) timeout: Duration,
}

pub(super) struct Session {
    link: Link,
    timeout: Duration,
}

enum Link {
    Version5(v5::Client, Box<v5::Connection>),
    Version3(rumqttc::Client, Box<rumqttc::Connection>),
}

#[derive(PartialEq)]
enum Packet {
    Connected,
    Published,
    Other,
}

/// A broker that has only MQTT 3.1.1 says so, or answers in a form that is not version 5's, or hangs up.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct MayLackVersion5(String);

impl Broker {
    fn transport(&self) -> Transport {
        self.tls.clone().map_or(Transport::Tcp, |config| Transport::Tls(TlsConfiguration::Rustls(config)))
    }

    fn network(&self) -> NetworkOptions {
        let mut network = NetworkOptions::new();
        network.set_connection_timeout(self.timeout.as_secs().max(1)).set_tcp_nodelay(true);
        network
    }

    fn version_5(&self) -> Link {
        let mut options = v5::MqttOptions::new(&self.client_id, &self.host, self.port);
        options.set_keep_alive(KEEP_ALIVE).set_transport(self.transport());
        options.set_connection_timeout(self.timeout.as_secs().max(1)).set_network_options(self.network());
        if let Some(topic) = &self.will_topic {
            options.set_last_will(v5::mqttbytes::v5::LastWill::new(
                topic,
                "offline",
                v5::mqttbytes::QoS::AtLeastOnce,
                true,
                None,
            ));
        }
        if let Some((user, password)) = &self.credentials {
            options.set_credentials(user, password);
        }
        let (client, connection) = v5::Client::new(options, REQUESTS_AT_ONCE);
        Link::Version5(client, connection.into())
    }

    fn version_3(&self) -> Link {
        let mut options = rumqttc::MqttOptions::new(&self.client_id, &self.host, self.port);
        options.set_keep_alive(KEEP_ALIVE).set_transport(self.transport()).set_max_packet_size(1024, 16 << 20);
        if let Some(topic) = &self.will_topic {
            options.set_last_will(rumqttc::LastWill::new(topic, "offline", rumqttc::QoS::AtLeastOnce, true));
        }
        if let Some((user, password)) = &self.credentials {
            options.set_credentials(user, password);
        }
        let (client, mut connection) = rumqttc::Client::new(options, REQUESTS_AT_ONCE);
        connection.eventloop.set_network_options(self.network());
        Link::Version3(client, connection.into())
    }

    pub(super) fn connect(&self) -> Result<Session> {
        let attempt = |link: Link| {
            let mut session = Session { link, timeout: self.timeout };
            session.wait_for(&Packet::Connected).map(|()| session)
        };
        match attempt(self.version_5()) {
            Err(error) if error.is::<MayLackVersion5>() => attempt(self.version_3()).inspect(|_| {
                tracing::warn!("the broker at {} lacks MQTT 5, so it cannot tell when it denies a message", self.host);
            }),
            outcome => outcome,
        }
    }
}

impl Session {
    /// Returns once the broker has accepted it.
    pub(super) fn publish(&mut self, topic: &str, payload: Vec<u8>, retain: bool) -> Result<()> {
        match &self.link {
            Link::Version5(client, _) => client.try_publish(topic, v5::mqttbytes::QoS::AtLeastOnce, retain, payload)?,
            Link::Version3(client, _) => client.try_publish(topic, rumqttc::QoS::AtLeastOnce, retain, payload)?,
        }
        self.wait_for(&Packet::Published).map_err(|error| error.context(format!("cannot publish to {topic}")))
    }

    /// Sends the pings, and notices a lost connection.
    pub(super) fn keep_alive(&mut self) -> Result<()> {
        while self.receive(Duration::from_millis(5))?.is_some() {}
        Ok(())
    }

    fn wait_for(&mut self, awaited: &Packet) -> Result<()> {
        let deadline = Instant::now() + self.timeout;
        loop {
            match self.receive(deadline.saturating_duration_since(Instant::now()))? {
                None => bail!("it did not answer in time"),
                Some(packet) if packet == *awaited => return Ok(()),
                Some(_) => {}
            }
        }
    }

    fn receive(&mut self, timeout: Duration) -> Result<Option<Packet>> {
        match &mut self.link {
            Link::Version5(_, connection) => connection.recv_timeout(timeout).ok().map(read_version_5).transpose(),
            Link::Version3(_, connection) => {
                Ok(match connection.recv_timeout(timeout).ok().transpose().map_err(explain_certificate)? {
                    Some(rumqttc::Event::Incoming(rumqttc::Incoming::ConnAck(_))) => Some(Packet::Connected),
                    Some(rumqttc::Event::Incoming(rumqttc::Incoming::PubAck(_))) => Some(Packet::Published),
                    other => other.map(|_| Packet::Other),
                })
            }
        }
    }
}

fn read_version_5(event: Result<v5::Event, v5::ConnectionError>) -> Result<Packet> {
    use v5::ConnectionError::{ConnectionRefused, MqttState};
    match event {
        Ok(v5::Event::Incoming(v5::Incoming::ConnAck(_))) => Ok(Packet::Connected),
        Ok(v5::Event::Incoming(v5::Incoming::PubAck(answer))) => match answer.reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => Ok(Packet::Published),
            PubAckReason::NotAuthorized => {
                Err(anyhow!("the broker denies it (NotAuthorized); let this user write there in its ACL"))
            }
            reason => Err(anyhow!("the broker refuses it ({reason:?})")),
        },
        Ok(_) => Ok(Packet::Other),
        Err(
            error @ (MqttState(_)
            | ConnectionRefused(
                ConnectReturnCode::UnsupportedProtocolVersion | ConnectReturnCode::RefusedProtocolVersion,
            )),
        ) => Err(MayLackVersion5(error.to_string()).into()),
        Err(error) => Err(explain_certificate(error)),
    }
}
