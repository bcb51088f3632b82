//! What the store needs besides rounds.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Recorder;
use crate::gateway::{Ledger, PASS_INTERVALS, Report, Setback};
use crate::model::Event;
use crate::policy::Policy;
use crate::store::CLOCK_SLACK;
use crate::time::{Clock, Time};

/// Anyone can call, and must not wear out the disk by it.
const NOTE_STRANGERS_EVERY: Duration = Duration::from_secs(5);
const FORGET_NONCES_EVERY: Duration = Duration::from_secs(10);
const AGE_HISTORY_EVERY: Duration = Duration::from_secs(3600);

/// Also true when the clock has been set back.
fn is_due(last: &mut Time, period: Duration, now: Time) -> bool {
    let is_due = !(*last..*last + period).contains(&now);
    *last = if is_due { now } else { *last };
    is_due
}

impl Recorder {
    /// Fails if the last write did.
    pub(in crate::daemon) fn check(&self) -> Result<()> {
        self.failure.iter().try_for_each(|failure| anyhow::bail!("{failure}"))
    }

    pub(in crate::daemon) fn is_failing(&self) -> bool {
        self.failure.is_some()
    }

    pub(in crate::daemon) fn has_caught_up(&self) -> bool {
        !self.is_failing() && self.urgent.is_empty()
    }

    /// Adopts a changed policy file once it has been the same at two looks, so that a half-saved one never applies.
    pub(super) fn follow_policy(&mut self, clock: impl Clock) -> Result<Vec<Event>> {
        let found = Policy::read(&self.gateway.dir).map_err(|error| format!("{error:#}"));
        let (seen, is_settled) = &mut self.policy_seen;
        match found {
            _ if found != *seen => (*seen, *is_settled) = (found, false),
            Ok(Some(text)) if self.share.is_none() => return self.gateway.adopt_policy(&text, clock),
            _ if std::mem::replace(is_settled, true) => {}
            Ok(_) => {
                let warning = self.gateway.check_policy_file().unwrap_or_else(|error| Some(format!("{error:#}")));
                warning.iter().for_each(|warning| tracing::warn!("{warning}"));
            }
            Err(error) => tracing::error!("{error}; the last good policy still holds"),
        }
        Ok(Vec::new())
    }

    /// Complains of a failing store once, and keeps its passes from counting until it has caught up.
    pub(in crate::daemon) fn note_outcome(&mut self, outcome: &Result<()>) {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match (&failure, &self.failure) {
            (Some(now), before) => {
                self.gateway.setbacks.note(Setback::Behind);
                if before.as_ref() != Some(now) {
                    tracing::error!(
                        "{now}; until then, no device is trusted{}",
                        if self.share.is_some() { " here" } else { "" }
                    );
                }
            }
            (None, Some(_)) => {
                self.gateway.setbacks.clear(Setback::Behind);
                tracing::info!("the store works again");
            }
            (None, None) => {}
        }
        self.share.iter().for_each(|share| share.membership.note_writing(failure.is_none(), Instant::now()));
        self.failure = failure;
    }

    pub(in crate::daemon) fn tidy(&mut self, now: Time) -> Result<()> {
        // Another process has lost a finding, and we cannot know whose.
        if !self.is_failing() && self.gateway.setbacks.need_making_up() {
            self.gateway.store.write(|store| store.end_passes(now))?;
            (self.recorded, self.gathered, self.lapses) = Default::default();
            self.gateway.setbacks.clear_all();
        }
        if self.is_failing() {
            return Ok(());
        }
        if self.strangers.has_any() && is_due(&mut self.strangers_noted_at, NOTE_STRANGERS_EVERY, now) {
            self.gateway.store.write(|store| store.note_strangers(&self.strangers.take()))?;
        }
        if self.share.is_some()
            && self.serving_since.is_some()
            && is_due(&mut self.nonces_forgotten_at, FORGET_NONCES_EVERY, now)
        {
            let expired = now.back(self.gateway.config.nonce_lifetime() + CLOCK_SLACK);
            self.gateway.store.write(|store| store.forget_nonces_until(expired, Time::now()))?;
        }
        let age = self.gateway.config.retention().age;
        let period = AGE_HISTORY_EVERY.min(age);
        if is_due(&mut self.history_aged_at, period, now) {
            // A clock that jumps ahead must not take the history with it.
            self.history_clock = now.min(self.history_clock + 2 * period);
            self.gateway.store.write(|store| store.forget_events_before(self.history_clock.back(age)))?;
        }
        Ok(())
    }
}

/// Makes those devices unreachable that have had three intervals to push, and never have.
pub(super) fn give_up_on_silent(ledger: &mut Ledger<'_>, serving_since: Time, interval: Duration) -> Result<()> {
    let mut silent = Vec::new();
    for (id, enrolled_at, own_interval) in ledger.store.awaited()? {
        let deadline = enrolled_at.max(serving_since) + own_interval.unwrap_or(interval) * PASS_INTERVALS;
        silent.extend((deadline <= ledger.now).then_some(id));
    }
    let report = Report::Silence("it has no address, and has never pushed evidence".into(), ledger.now);
    ledger.store.with_each(&silent, |id| ledger.record(id, &report).map(drop))
}
