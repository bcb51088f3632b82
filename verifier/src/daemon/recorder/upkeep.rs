//! What the store needs besides rounds.

use std::time::Duration;

use anyhow::Result;

use super::Recorder;
use crate::gateway::{Ledger, PASS_INTERVALS, Report, setback};
use crate::time::Time;

/// Anyone can call, and must not wear out the disk by it.
const NOTE_STRANGERS_EVERY: Duration = Duration::from_secs(5);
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

    /// Complains of a failing store once, and keeps its passes from counting until it has caught up.
    pub(in crate::daemon) fn note_outcome(&mut self, outcome: &Result<()>) {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match (&failure, &self.failure) {
            (Some(now), before) => {
                setback::BEHIND.set(&self.gateway.dir);
                if before.as_ref() != Some(now) {
                    tracing::error!("{now}; until then, no device is trusted");
                }
            }
            (None, Some(_)) => {
                setback::BEHIND.clear(&self.gateway.dir);
                tracing::info!("the store works again");
            }
            (None, None) => {}
        }
        self.failure = failure;
    }

    pub(in crate::daemon) fn tidy(&mut self, now: Time) -> Result<()> {
        // Another process has lost a finding, and we cannot know whose.
        if !self.is_failing() && setback::is_marked(&self.gateway.dir) {
            self.gateway.store.write(|store| store.end_passes(now))?;
            (self.recorded, self.gathered, self.lapses) = Default::default();
            setback::clear_all(&self.gateway.dir);
        }
        if self.is_failing() {
            return Ok(());
        }
        if self.strangers.has_any() && is_due(&mut self.strangers_noted_at, NOTE_STRANGERS_EVERY, now) {
            self.gateway.store.write(|store| store.note_strangers(&self.strangers.take()))?;
        }
        let age = self.gateway.config.retention().age;
        if is_due(&mut self.history_aged_at, AGE_HISTORY_EVERY.min(age), now) {
            self.gateway.store.write(|store| store.forget_events_before(now.back(age)))?;
        }
        Ok(())
    }
}

/// Makes those devices unreachable that have had three intervals to push, and never have.
pub(super) fn give_up_on_silent(ledger: &mut Ledger<'_>, serving_since: Time, interval: Duration) -> Result<()> {
    for (id, enrolled_at, own_interval) in ledger.store.awaited()? {
        if enrolled_at.max(serving_since) + own_interval.unwrap_or(interval) * PASS_INTERVALS <= ledger.now {
            ledger.record(id, &Report::Silence("it has no address, and has never pushed evidence".into()))?;
        }
    }
    Ok(())
}
