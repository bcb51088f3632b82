//! Tells whether the verifier is overloaded: it stays behind, and runs fewer rounds than its intervals ask for.
//!
//! One that catches up after a pause is behind too, but runs more. One that is paused again and again is overloaded.

use std::time::Duration;

use avow_appraisal::time::Time;

use crate::model::Overload;

const REPEAT_EVERY: Duration = Duration::from_secs(600);
/// A smaller excess is not worth a warning.
const NOTABLE: f64 = 1.1;
/// A verifier that is behind looks at its schedule all the time, so a longer gap means that it was stopped.
const PAUSE: Duration = Duration::from_secs(1);

/// How the schedule stands once all the rounds that could start have started.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    CaughtUp,
    /// Devices are due, and wait for the limit on how fast rounds start.
    Paced,
    Behind,
}

#[derive(Default)]
pub(super) struct OverloadMonitor {
    window: Duration,
    observed_at: Time,
    /// How long it has been running as fast as it can.
    behind_for: Duration,
    /// When the last pause ended, unless it has caught up since.
    resumed_at: Option<Time>,
    /// Whether it has caught up in the present window.
    has_caught_up: bool,
    /// How much of the present window has passed, and how many rounds have started in it.
    elapsed: Duration,
    started: usize,
    overload: Option<Overload>,
    slipped: Duration,
    warned_at: Option<Time>,
}

impl OverloadMonitor {
    pub(super) fn new(interval: Duration) -> Self {
        Self { window: (interval / 2).clamp(Duration::from_secs(2), Duration::from_secs(30)), ..Self::default() }
    }

    pub(super) fn behind_for(&self) -> Duration {
        self.behind_for
    }

    pub(super) fn overload(&self) -> Option<Overload> {
        self.overload
    }

    /// The time by which overload has stretched the intervals in all.
    pub(super) fn slipped(&self) -> Duration {
        self.slipped
    }

    /// `started` rounds have just begun. `demand` is how many a second the intervals ask for.
    pub(super) fn observe(&mut self, now: Time, started: usize, progress: Progress, demand: f64) {
        let last = std::mem::replace(&mut self.observed_at, now);
        let step = now - last;
        if progress != Progress::Behind {
            self.behind_for = Duration::ZERO;
        } else if step < PAUSE {
            self.behind_for += step;
        }
        if progress == Progress::CaughtUp {
            self.has_caught_up = true;
            self.resumed_at = None;
        } else if step >= PAUSE && self.resumed_at.replace(now).is_none_or(|resumed| last - resumed >= PAUSE) {
            return;
        }
        self.elapsed += step;
        self.started += started;
        if self.elapsed < self.window {
            return;
        }
        let factor = demand * self.elapsed.as_secs_f64() / self.started.max(1) as f64;
        let is_overloaded = !std::mem::take(&mut self.has_caught_up) && factor >= NOTABLE;
        if is_overloaded {
            self.slipped += self.elapsed.mul_f64(1.0 - 1.0 / factor);
        }
        self.overload = is_overloaded.then(|| Overload::new(factor));
        self.elapsed = Duration::ZERO;
        self.started = 0;
        self.log(now);
    }

    fn log(&mut self, now: Time) {
        let Some(overload) = self.overload else {
            if self.warned_at.take().is_some() {
                tracing::info!("the verifier keeps to its schedule again");
            }
            return;
        };
        if self.warned_at.is_none_or(|at| now - at >= REPEAT_EVERY) {
            self.warned_at = Some(now);
            tracing::warn!("the verifier {overload}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each stretch has its seconds, the rounds in each of them, and whether they leave others waiting. 100 are due in one.
    fn after(stretches: &[(i64, usize, bool)]) -> Vec<Option<Overload>> {
        let (mut monitor, mut now) = (OverloadMonitor::new(Duration::from_secs(10)), Time(0));
        let mut seen = Vec::new();
        for &(seconds, rate, is_behind) in stretches {
            let end = Time(now.0 + 1000 * seconds);
            while rate > 0 && now < end {
                now = Time(now.0 + 100);
                monitor.observe(now, rate / 10, if is_behind { Progress::Behind } else { Progress::CaughtUp }, 100.0);
                seen.push(monitor.overload());
            }
            now = end;
        }
        seen.dedup();
        seen
    }

    #[test]
    fn too_few_rounds_are_an_overload_until_it_has_caught_up() {
        let seen = after(&[(10, 100, false), (20, 20, true), (10, 100, false)]);
        assert_eq!(seen, [None, Some(Overload::new(5.0)), None]);
    }

    #[test]
    fn a_verifier_that_hardly_runs_between_its_pauses_is_overloaded() {
        for pause in [800, 1500] {
            let mut monitor = OverloadMonitor::new(Duration::from_secs(4));
            for turn in 0..10 {
                monitor.observe(Time(turn * pause), 20, Progress::Paced, 100.0);
            }
            assert_eq!(monitor.overload(), Some(Overload::new(pause as f64 / 200.0)));
        }
    }

    #[test]
    fn a_pause_is_no_overload_even_while_catching_up_from_another() {
        assert_eq!(after(&[(10, 100, false), (15, 0, true), (3, 150, true), (15, 0, true), (30, 150, true)]), [None]);
    }
}
