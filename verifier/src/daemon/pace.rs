//! A limit on how fast rounds start.

use std::time::Duration;

use avow_appraisal::time::Time;

#[derive(Default)]
pub(super) struct Pace {
    /// When the next round may start, in milliseconds. It has a fraction, since many rounds may start in one.
    next: f64,
}

impl Pace {
    pub(super) fn next_start(&self) -> Time {
        Time(self.next as i64)
    }

    /// Counts a round, at `rate` rounds a second. Starts that were not used are kept for `burst`, and two more.
    pub(super) fn count(&mut self, now: Time, rate: f64, burst: Duration) {
        let spacing = 1000.0 / rate;
        self.next = self.next.max(now.back(burst).0 as f64 - 2.0 * spacing) + spacing;
    }
}
