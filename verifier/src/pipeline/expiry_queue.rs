//! Which passes are about to end. The store is searched once an interval, however many devices fall silent.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use avow_appraisal::time::Time;

use crate::model::DeviceId;

/// Passes that end within this time of each other are ended in one write.
const QUIET_TIME: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct ExpiryQueue {
    /// The time that `ends` covers.
    period: Range<Time>,
    ends: BTreeSet<(Time, DeviceId)>,
    quiet_until: Time,
}

impl ExpiryQueue {
    /// Also true when the clock has been set back.
    pub(super) fn is_outdated(&self, now: Time) -> bool {
        !self.period.contains(&now)
    }

    /// Begins a period of `length`. Every pass that ends in it must then be noted.
    pub(super) fn begin(&mut self, now: Time, length: Duration) {
        *self = Self { period: now..now + length, ..Self::default() };
    }

    pub(super) fn note(&mut self, end: Time, id: DeviceId) {
        if end < self.period.end {
            self.ends.insert((end, id));
        }
    }

    /// The devices whose passes have ended, unless they have been renewed.
    pub(super) fn due(&self, now: Time) -> Vec<DeviceId> {
        let ended = self.ends.iter().take_while(|(end, _)| now >= self.quiet_until.max(*end));
        ended.map(|(_, id)| *id).collect()
    }

    /// Call it once those that are due have been dealt with.
    pub(super) fn forget_due(&mut self, now: Time) {
        self.ends = self.ends.split_off(&(now, DeviceId(i64::MAX)));
        self.quiet_until = now + QUIET_TIME;
    }
}
