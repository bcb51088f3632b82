//! `[[event]]`: what happens, when, and to whom.

use std::time::Duration;

use anyhow::Result;
use avow_host::config::{ByName, Named};
use avow_host::duration::exact;
use serde::Deserialize;
use toml::Spanned;

use super::values::{Share, Span, Version, Within, choice};
use super::{Group, Source};

choice!(Action "event" {
    ModifiedFirmware "modified-firmware",
    Replay "replay",
    Clone "clone",
    Relay "relay",
    Rollback "rollback",
    MixedRelease "mixed-release",
    Debug "debug",
    AppDebug "app-debug",
    ForgedAnswers "forged-answers",
    ManInTheMiddle "man-in-the-middle",
    Flood "flood",
    Approve "approve",
    Rollout "rollout",
    Revoke "revoke",
    Partition "partition",
    PowerCut "power-cut",
    VerifierRestart "verifier-restart",
    RevokeDevice "revoke-device",
    ReplayedRequest "replayed-request",
    HeldRequest "held-request",
    SwappedKey "swapped-key",
    StolenPsk "stolen-psk",
    FalseVerifier "false-verifier",
    LateRevocation "late-revocation",
});

impl Action {
    /// Whether it makes a device unfit for `trusted`. A device has one such fault at a time.
    pub(crate) fn is_fault(self) -> bool {
        self <= Self::AppDebug
    }

    /// Whether it is an attempt to get a secret or a certificate that must be refused.
    pub(crate) fn is_credential_attack(self) -> bool {
        self >= Self::ReplayedRequest
    }

    pub(crate) fn names_release(self) -> bool {
        self.keys().0.contains(&"release")
    }

    /// The keys that it needs besides `do` and `at`, and those that it may have too.
    fn keys(self) -> (&'static [&'static str], &'static [&'static str]) {
        match self {
            Self::Rollback | Self::MixedRelease => (&["release"], &["share", "group", "over", "for"]),
            Self::Rollout => (&["release"], &["share", "group", "over"]),
            Self::Approve | Self::Revoke => (&["release"], &[]),
            Self::Flood => (&["rate"], &["for"]),
            Self::PowerCut => (&["for"], &[]),
            Self::VerifierRestart => (&[], &["for"]),
            _ if self >= Self::RevokeDevice => (&[], &["share", "group", "over"]),
            _ => (&[], &["share", "group", "over", "for"]),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Event {
    pub(crate) action: Action,
    pub(crate) at: Duration,
    /// Its devices are struck at random moments within this time.
    pub(crate) over: Duration,
    pub(crate) lasts: Option<Duration>,
    pub(crate) share: f64,
    pub(crate) group: Option<usize>,
    pub(crate) release: Version,
    /// Datagrams a second.
    pub(crate) rate: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawEvent {
    #[serde(rename = "do")]
    action: Spanned<ByName<Action>>,
    pub(super) at: Spanned<Span>,
    over: Option<Spanned<Span>>,
    #[serde(rename = "for")]
    lasts: Option<Spanned<Span>>,
    share: Option<Spanned<Share>>,
    group: Option<Spanned<String>>,
    release: Option<Spanned<Version>>,
    rate: Option<Spanned<Within<1, 100_000>>>,
}

fn place<T>(value: &Option<Spanned<T>>) -> Option<Spanned<()>> {
    value.as_ref().map(|value| Spanned::new(value.span(), ()))
}

fn value<T: Copy>(raw: &Option<Spanned<T>>) -> Option<T> {
    raw.as_ref().map(|raw| *raw.get_ref())
}

impl RawEvent {
    /// `earlier` holds the events that come before it in time.
    pub(super) fn check(&self, source: Source, end: Duration, groups: &[Group], earlier: &[Event]) -> Result<Event> {
        self.check_keys(source)?;
        let find_group = |name: &Spanned<String>| {
            groups.iter().position(|group| group.name == *name.get_ref()).ok_or_else(|| {
                let known = groups.iter().map(|group| &*group.name).collect::<Vec<_>>().join(", ");
                source.error_at(name, format!("unknown group {:?}; choose one of {known}", name.get_ref()))
            })
        };
        let event = Event {
            action: self.action.get_ref().0,
            at: self.at.get_ref().0,
            over: value(&self.over).unwrap_or_default().0,
            lasts: value(&self.lasts).map(|span| span.0),
            share: value(&self.share).map_or(1.0, |share| share.0),
            group: self.group.as_ref().map(find_group).transpose()?,
            release: value(&self.release).unwrap_or(Version::FIRST),
            rate: value(&self.rate).map_or(1, |rate| rate.0),
        };
        if event.at >= end {
            return Err(source.error_at(&self.at, format!("the run has ended by then; its duration is {}", exact(end))));
        }
        if let Some(over) = self.over.as_ref().filter(|_| event.at + event.over > end) {
            return Err(
                source.error_at(over, format!("this reaches past the run's duration of {}; shorten it", exact(end)))
            );
        }
        let Some(raw) = &self.release else { return Ok(event) };
        let has_had = |action: Action| earlier.iter().any(|one| (one.action, one.release) == (action, event.release));
        let is_known = groups.iter().any(|group| group.release == event.release)
            || has_had(Action::Approve)
            || has_had(Action::Rollout);
        let problem = match event.action {
            Action::Approve | Action::Rollout if has_had(Action::Revoke) => "is revoked by then; name another",
            Action::Revoke | Action::Rollback | Action::MixedRelease if !is_known => {
                "is not known by then; give it to a group, or approve it in an earlier event"
            }
            _ => return Ok(event),
        };
        Err(source.error_at(raw, format!("release {} {problem}", event.release)))
    }

    fn check_keys(&self, source: Source) -> Result<()> {
        let action = self.action.get_ref().0;
        let ((needed, allowed), name) = (action.keys(), action.label());
        let places = [
            ("over", place(&self.over)),
            ("for", place(&self.lasts)),
            ("share", place(&self.share)),
            ("group", place(&self.group)),
            ("release", place(&self.release)),
            ("rate", place(&self.rate)),
        ];
        for (key, place) in &places {
            match place {
                None if needed.contains(key) => {
                    return Err(source.error_at(&self.action, format!("{name} needs `{key}`")));
                }
                Some(place) if !needed.contains(key) && !allowed.contains(key) => {
                    let keys = [&["at"], needed, allowed].concat().join(", ");
                    return Err(source.error_at(place, format!("{name} takes no `{key}`, only {keys}")));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
