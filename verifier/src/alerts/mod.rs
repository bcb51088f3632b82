//! Tells others of events. Each sink reads them from the store at its own pace, so none can slow attestation.

mod dispatcher;
mod filter;
mod hook;
mod https;
mod mqtt;
mod sink_lease;
mod slack;
mod webhook;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::files;
use sha2::{Digest, Sha256};

pub(crate) use self::dispatcher::AlertDispatchers;
use avow_host::key::Key;

use crate::config::{Alert, AlertFormat};
use crate::fleet::Gateway;
use crate::model::{Event, EventKind, State};
use crate::tls;

pub(crate) trait Sink: Send {
    /// What logs call it. A URL's path can be a secret, so it is left out.
    fn label(&self) -> String;

    /// Returns once the receiver has the events.
    fn deliver(&mut self, events: &[Event]) -> Result<()>;

    /// Whether it makes one message of the events that come close together.
    fn takes_bursts(&self) -> bool {
        false
    }

    /// Whether the receiver keeps each device's latest event for others to read.
    fn retains_states(&self) -> bool {
        false
    }

    /// Delivers an event of which nothing is to be kept, perhaps while a verifier runs.
    fn test(&mut self, event: Event) -> Result<()> {
        self.deliver(&[event])
    }

    /// Prepares for deliveries. Returns true if the receiver should be reminded of every device's state.
    fn connect(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Called when no deliveries can follow for now.
    fn disconnect(&mut self) {}

    /// Called while nothing waits, and when events turn out to be late. `is_current` says whether states are being
    /// kept up to date.
    fn rest(&mut self, _is_current: bool) -> Result<()> {
        Ok(())
    }
}

impl Alert {
    /// Stands for the receiver, so that its place among the events survives a restart.
    fn name(&self, gateway: &Gateway) -> String {
        let mut target = serde_json::json!([self.command, self.webhook, self.mqtt, self.topic]).to_string();
        // One address may have several alerts that each choose other devices, but a broker's topic has one writer.
        if self.mqtt.is_none() && (self.states.is_some() || !self.labels.is_empty()) {
            target += &serde_json::json!([self.states, self.labels]).to_string();
        }
        // Names may be alike, and then one of two verifiers would leave its machine untold.
        let place = || {
            let (machine, dir) = (std::fs::read_to_string("/etc/machine-id"), gateway.dir().canonicalize());
            format!("{} {} {}", gateway.config().name(), machine.unwrap_or_default(), dir.unwrap_or_default().display())
        };
        let verifier = if self.per_verifier { place() } else { String::new() };
        hex::encode(&Sha256::digest(target + &verifier)[..8])
    }

    /// A client that trusts its `ca_file`, or else the system's authorities. None unless `is_tls`.
    fn tls(&self, dir: &Path, is_tls: bool) -> Result<Option<Arc<rustls::ClientConfig>>> {
        if !is_tls {
            ensure!(self.ca_file.is_none(), "ca_file goes with https:// or mqtts://");
            return Ok(None);
        }
        let found = tls::authorities(self.ca_file.as_ref().map(|name| dir.join(name)).as_deref())?;
        ensure!(!found.is_empty(), "there is no certificate to trust; give the authority's, in PEM, as ca_file");
        tls::client_trusting(found).map(Some)
    }

    fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(10))
    }

    /// `identity` is the same for whoever delivers to it, and differs from that of any other store or sink.
    fn sink(&self, dir: &Path, identity: &str) -> Result<Box<dyn Sink>> {
        let is_for_mqtt = self.topic.is_some() || self.username.is_some() || self.password_file.is_some();
        ensure!(self.mqtt.is_some() || !is_for_mqtt, "topic, username and password_file go with mqtt");
        let is_for_webhook = self.secret_file.is_some() || self.format == AlertFormat::Slack;
        ensure!(self.webhook.is_some() || !is_for_webhook, "secret_file and format go with webhook");
        ensure!(
            self.states.as_ref().is_none_or(|states| !states.is_empty()),
            "states is empty; list some, or leave it out for all"
        );
        Ok(match (&self.command, &self.webhook, &self.mqtt) {
            (Some(command), None, None) => Box::new(hook::Hook::new(command, self, dir)?),
            (None, Some(url), None) => Box::new(webhook::Webhook::new(url, self, dir)?),
            (None, None, Some(url)) => Box::new(mqtt::Mqtt::new(url, self, dir, identity)?),
            _ => bail!("give it one of command, webhook and mqtt"),
        })
    }
}

/// Checks the settings and reads the files that they name. Nothing is contacted.
pub(crate) fn sinks(gateway: &mut Gateway) -> Result<Vec<Box<dyn Sink>>> {
    let (dir, gateway_key) =
        (std::path::absolute(gateway.dir())?, Key::Public(gateway.result_keys().get().first()).to_text());
    let (gateway, alerts) = (&*gateway, &gateway.config().alerts);
    let sink = |(index, alert): (usize, &Alert)| {
        let is_new = alerts[..index].iter().all(|other| other.name(gateway) != alert.name(gateway));
        let sink = if is_new {
            alert.sink(&dir, &(gateway_key.clone() + &alert.name(gateway)))
        } else {
            Err(anyhow!("it repeats an earlier one; remove it"))
        };
        sink.with_context(|| format!("[[alert]] number {} in verifier.toml", index + 1))
    };
    alerts.iter().enumerate().map(sink).collect()
}

/// An event about no device. It is `pending` and has no address, so a receiver finds nothing to act on.
pub(crate) fn test_event(now: Time) -> Event {
    Event {
        id: 0,
        time: now,
        kind: EventKind::Test,
        device: "avow-test".into(),
        instance_id: Hex(Vec::new()),
        model: None,
        labels: Default::default(),
        previous_labels: None,
        renamed_to: None,
        address: None,
        source: None,
        state: Some(State::Pending),
        previous: State::Pending,
        release: None,
        reasons: Vec::new(),
        nonce: None,
    }
}

/// Adds the remedy, if it is the server's certificate that was refused.
fn explain_certificate(error: impl std::fmt::Display) -> anyhow::Error {
    match error.to_string() {
        text if text.contains("UnknownIssuer") => {
            anyhow!("{text}; give the server's certificate, or its authority's, as ca_file")
        }
        text if text.contains("certificate") => {
            anyhow!("{text}; it must be in date, and name this host in its subjectAltName")
        }
        text => anyhow!(text),
    }
}

/// How many events wait for each alert. None if it has never run.
pub(crate) fn undelivered(gateway: &mut Gateway) -> Result<Vec<Option<i64>>> {
    let names = names(gateway);
    gateway.read(|view| names.iter().map(|name| view.undelivered(name)).collect())
}

fn names(gateway: &Gateway) -> Vec<String> {
    gateway.config().alerts.iter().map(|alert| alert.name(gateway)).collect()
}

/// The text of a file, without the line end that an editor adds.
fn read_secret(path: &Path) -> Result<String> {
    let secret = files::read_text(path)?.trim_end_matches('\n').to_string();
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(secret)
}
