//! Reads a scenario file. docs/reference/simulation.md describes the format.

mod event;
mod group;
mod link;
mod values;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use avow_host::config;
use avow_transport::DtlsEngine;
use avow_verifier::simulation::{Machine, Settings, check_policy};
use serde::Deserialize;
use toml::Spanned;

use self::event::RawEvent;
pub(crate) use self::event::{Action, Event};
pub(crate) use self::group::Group;
use self::group::RawGroup;
pub(crate) use self::link::Link;
use self::link::RawLink;
pub(crate) use self::values::Version;
use self::values::{Period, Span, Within};

pub(crate) const MAX_DEVICES: u32 = 1_000_000;
/// Two cores of a small server.
const USUAL_ROUNDS_PER_SECOND: NonZeroU32 = NonZeroU32::new(25_000).unwrap();

pub(crate) struct Scenario {
    pub(crate) about: String,
    pub(crate) duration: Duration,
    pub(crate) verifier: Settings,
    pub(crate) policy: String,
    pub(crate) groups: Vec<Group>,
    /// In the order of time.
    pub(crate) events: Vec<Event>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawScenario {
    /// `config::parse` checks it.
    #[serde(rename = "format")]
    _format: Option<u32>,
    #[serde(default)]
    about: String,
    duration: Period,
    #[serde(default)]
    verifier: RawVerifier,
    #[serde(default)]
    link: BTreeMap<String, RawLink>,
    #[serde(default)]
    group: Vec<RawGroup>,
    #[serde(default)]
    event: Vec<RawEvent>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RawVerifier {
    every: Option<Period>,
    timeout: Option<Period>,
    dtls_sessions: Option<Within<1, MAX_DEVICES>>,
    policy: Option<Spanned<String>>,
    rounds_per_second: Option<Within<1, 1_000_000>>,
    sync_time: Option<Span>,
}

/// The text of the file.
#[derive(Clone, Copy)]
struct Source<'a>(&'a str);

impl Source<'_> {
    fn error_at<T>(self, place: &Spanned<T>, what: impl Display) -> anyhow::Error {
        anyhow!("line {}: {what}", self.0.get(..place.span().start).unwrap_or_default().matches('\n').count() + 1)
    }
}

impl Scenario {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (mut raw, source): (RawScenario, _) = (config::parse(text)?, Source(text));
        let RawVerifier { every, timeout, dtls_sessions, policy, rounds_per_second, sync_time } = raw.verifier;
        if let Some(policy) = &policy {
            check_policy(policy.get_ref()).map_err(|error| {
                source.error_at(policy, format!("policy takes the text of a policy.toml, and in that, {error:#}"))
            })?;
        }
        let mut scenario = Self {
            about: raw.about.trim().into(),
            duration: raw.duration.0,
            verifier: Settings {
                every: every.map_or(Duration::from_secs(60), |period| period.0),
                timeout: timeout.map(|period| period.0),
                dtls_sessions: dtls_sessions.and_then(|count| NonZeroUsize::new(count.0 as usize)),
                dtls_engine: DtlsEngine::default(),
                machine: Machine {
                    rounds_per_second: rounds_per_second
                        .and_then(|rate| NonZeroU32::new(rate.0))
                        .unwrap_or(USUAL_ROUNDS_PER_SECOND),
                    sync_time: sync_time.map_or(Duration::from_millis(1), |span| span.0),
                },
            },
            policy: policy.map(Spanned::into_inner).unwrap_or_default(),
            groups: Vec::new(),
            events: Vec::new(),
        };
        ensure!(!raw.group.is_empty(), "it has no devices; add a [[group]] with a name and a count");
        for group in &raw.group {
            if scenario.groups.iter().any(|earlier| earlier.name.to_lowercase() == group.name.get_ref().to_lowercase())
            {
                return Err(source.error_at(&group.name, "an earlier group has this name; choose another"));
            }
            scenario.groups.push(group.check(source, &raw.link, scenario.verifier.every)?);
            if scenario.devices() > MAX_DEVICES {
                return Err(source.error_at(&group.count, format!("a run takes at most {MAX_DEVICES} devices in all")));
            }
        }
        raw.event.sort_by_key(|event| event.at.get_ref().0);
        for event in &raw.event {
            scenario.events.push(event.check(source, scenario.duration, &scenario.groups, &scenario.events)?);
        }
        Ok(scenario)
    }

    /// Whether anything in it asks for a secret or a certificate.
    pub(crate) fn has_credentials(&self) -> bool {
        self.groups.iter().any(|group| group.asks)
            || self.events.iter().any(|event| event.action.is_credential_attack())
    }

    pub(crate) fn devices(&self) -> u32 {
        self.groups.iter().map(|group| group.count).sum()
    }

    /// Grows or shrinks all groups alike.
    pub(crate) fn resize(&mut self, devices: u32) {
        let (before, mut counted, mut given) = (u64::from(self.devices()), 0, 0);
        for group in &mut self.groups {
            counted += u64::from(group.count);
            group.count = (counted * u64::from(devices) / before) as u32 - given;
            given += group.count;
        }
    }
}
