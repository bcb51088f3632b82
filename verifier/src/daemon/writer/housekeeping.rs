//! What the store needs besides rounds.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::Time;

use crate::config::{Retention, policy_file};
use crate::daemon::unknown_callers::UnknownCallers;
use crate::fleet::Gateway;
use crate::model::{Event, Overload};
use crate::state::CLOCK_SLACK;

/// Anyone can call, and must not wear out the disk by it.
const NOTE_UNKNOWN_CALLERS_EVERY: Duration = Duration::from_secs(5);
const FORGET_NONCES_EVERY: Duration = Duration::from_secs(10);
/// Reports take a longer time between two ticks for one in which no verifier ran.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const AGE_HISTORY_EVERY: Duration = Duration::from_secs(3600);
/// A newcomer that has been silent for this long leaves the waiting list.
const NEWCOMERS_KEPT: Duration = Duration::from_secs(30 * 86_400);
/// A revoked certificate is forgotten this long after its end.
const REVOKED_KEPT: Duration = Duration::from_secs(86_400);

pub(super) struct Housekeeping {
    pub(super) unknown_callers: UnknownCallers,
    is_serving: bool,
    /// This verifier's ID among those on a database.
    member_id: Option<String>,
    /// What the store has last been told.
    overload: Option<Overload>,
    unknown_callers_noted_at: Time,
    nonces_forgotten_at: Time,
    history_aged_at: Time,
    /// Follows the wall clock, at no more than twice its proper speed.
    history_clock: Time,
    /// From when this verifier has run without a pause, to its last tick.
    run: Range<Time>,
    run_noted_at: Time,
    policy_watcher: policy_file::Watcher,
    /// The content of the policy's file that has last been looked at for a warning.
    checked_policy: Option<policy_file::Content>,
}

/// Whether `period` has passed since `last`, or the clock has been set back. If so, `last` becomes `now`.
fn is_due(last: &mut Time, period: Duration, now: Time) -> bool {
    if (*last..*last + period).contains(&now) {
        return false;
    }
    *last = now;
    true
}

impl Housekeeping {
    pub(super) fn new(now: Time, is_serving: bool, member_id: Option<String>) -> Self {
        Self {
            member_id,
            overload: None,
            unknown_callers: UnknownCallers::default(),
            is_serving,
            unknown_callers_noted_at: Time::default(),
            nonces_forgotten_at: now,
            history_aged_at: Time::default(),
            history_clock: now,
            run: now..now,
            run_noted_at: Time::default(),
            policy_watcher: policy_file::Watcher::default(),
            checked_policy: None,
        }
    }

    /// Puts a changed `policy.toml` in force, or says once why not. Returns the changes of state.
    pub(super) fn follow_policy_file(&mut self, gateway: &mut Gateway) -> Result<Vec<Event>> {
        let Some(content) = self.policy_watcher.look(gateway.dir(), gateway.now()) else {
            self.checked_policy = None;
            return Ok(Vec::new());
        };
        match &content {
            Ok(Some(text)) if !gateway.is_shared() => return gateway.adopt_policy(text),
            _ if self.checked_policy.as_ref() == Some(&content) => {}
            Ok(_) => {
                if let Some(warning) = gateway.check_policy_file().unwrap_or_else(|error| Some(format!("{error:#}"))) {
                    tracing::warn!("{warning}");
                }
            }
            Err(cause) => tracing::error!(cause, "policy.toml cannot be used; the last good policy still holds"),
        }
        self.checked_policy = Some(content);
        Ok(Vec::new())
    }

    pub(super) fn run(&mut self, gateway: &mut Gateway) -> Result<()> {
        let (clock, now) = (gateway.clock().clone(), gateway.now());
        if self.unknown_callers.has_any() && is_due(&mut self.unknown_callers_noted_at, NOTE_UNKNOWN_CALLERS_EVERY, now)
        {
            gateway.write(|store| store.note_unknown_callers(&self.unknown_callers.take()))?;
        }
        if gateway.is_shared() && self.is_serving && is_due(&mut self.nonces_forgotten_at, FORGET_NONCES_EVERY, now) {
            let expired = now.back(gateway.config().nonce_lifetime() + CLOCK_SLACK);
            gateway.write(|store| store.forget_nonces_until(expired, clock.now()))?;
        }
        let overload = gateway.metrics().overload();
        if overload != self.overload {
            gateway.write(|store| store.set_overload(self.member_id.as_deref(), overload))?;
            self.overload = overload;
        }
        if !(self.run.end.back(CLOCK_SLACK)..self.run.end + LONGEST_PAUSE).contains(&now) {
            self.note_run(gateway)?;
            self.run.start = now;
            self.run_noted_at = Time::default();
        }
        self.run.end = now;
        let note_every = gateway.config().interval().clamp(Duration::from_secs(10), Duration::from_secs(60));
        if is_due(&mut self.run_noted_at, note_every, now) {
            self.note_run(gateway)?;
        }
        let Retention { age, report_age, .. } = gateway.config().retention();
        let period = AGE_HISTORY_EVERY.min(age);
        if is_due(&mut self.history_aged_at, period, now) {
            // A clock that jumps ahead must not take the history with it.
            self.history_clock = now.min(self.history_clock + 2 * period);
            gateway.write(|store| {
                store.forget_events_before(self.history_clock.back(age))?;
                store.forget_newcomers_before(self.history_clock.back(NEWCOMERS_KEPT))?;
                store.forget_revoked_before(self.history_clock.back(REVOKED_KEPT))?;
                store.forget_spans_before(self.history_clock.back(report_age))
            })?;
        }
        Ok(())
    }

    /// Tells reports until when a verifier ran. A power cut that takes this back only widens their gap.
    pub(super) fn note_run(&self, gateway: &mut Gateway) -> Result<()> {
        gateway.write_without_syncing(|store| store.put_run(self.run.start, self.run.end))
    }
}
