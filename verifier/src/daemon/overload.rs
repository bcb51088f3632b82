//! Tells the operator when the verifier cannot keep to its schedule.

use std::time::Duration;

use avow_host::duration::exact;
use avow_transport::Instant;

const REPEAT_EVERY: Duration = Duration::from_secs(600);
/// A smaller stretch is not worth a warning.
const NOTABLE: f64 = 1.1;

pub(super) struct OverloadMonitor {
    interval: Duration,
    /// When the present window began, and how far the schedule had slipped by then.
    window: (Instant, Duration),
    warned_at: Option<Instant>,
    /// The turns of this window that were given up, so that others keep their passes.
    pub(super) skipped: u64,
}

impl OverloadMonitor {
    pub(super) fn new(interval: Duration) -> Self {
        Self { interval, window: Default::default(), warned_at: None, skipped: 0 }
    }

    /// `slipped` is how long the schedule has been held back in all.
    pub(super) fn observe(&mut self, now: Instant, slipped: Duration) {
        let elapsed = now - self.window.0;
        if elapsed < self.interval.clamp(Duration::from_secs(2), Duration::from_secs(30)) {
            return;
        }
        let kept = elapsed.saturating_sub(slipped - self.window.1).max(elapsed / 1000);
        let stretch = elapsed.div_duration_f64(kept);
        self.window = (now, slipped);
        let skipped = match std::mem::take(&mut self.skipped) {
            0 => String::new(),
            count => format!(", and {count} with no pass were left out"),
        };
        if stretch < NOTABLE {
            if self.warned_at.take().is_some() {
                tracing::info!("the verifier keeps to its schedule again");
            }
        } else if self.warned_at.is_none_or(|at| now - at >= REPEAT_EVERY) {
            self.warned_at = Some(now);
            tracing::warn!(
                "the verifier is overloaded: each device waits {stretch:.1} times the interval of {}{skipped}; raise --every, \
                 or give it more processor time",
                exact(self.interval)
            );
        }
    }
}
