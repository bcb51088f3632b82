//! Keeps the schedule from starting more rounds than the verifier can finish.

use std::time::Duration;

use avow_appraisal::time::Time;

use super::pace::Pace;

/// Enough rounds to keep one worker busy while the socket's thread sleeps.
const BACKLOG_FOR_A_WORKER: usize = 64;
/// Beyond that, the backlog may be this fraction of the fleet, so that a round waits for a small part of an interval.
const FLEET_FRACTION: usize = 128;
const MOST_APPRAISING: usize = 1024;
/// While this many rounds wait for the writer, only devices with a pass are asked. Their rounds cost it little.
const WRITER_IS_BEHIND: usize = 1024;
/// This many let the schedule go on while a slow disk or another process holds the writer up.
const MOST_WRITING: usize = 32_768;
/// Rounds start at up to this many times the measured capacity. Unless that is in use, it grows by the same factor.
const HEADROOM: f64 = 1.25;
/// The capacity is taken to be at least this share of the demand, so that it is soon found again after a stall.
const LEAST_SHARE: f64 = 0.125;
const SHORTEST_PERIOD: Duration = Duration::from_millis(250);
const BURST: Duration = Duration::from_millis(200);

/// The schedule's rounds that have ended, and are not stored yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub(super) appraising: usize,
    /// Those that the writer has not taken yet.
    pub(super) writing: usize,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Room {
    None,
    RenewalsOnly,
    Any,
}

pub(super) struct Throttle {
    workers: usize,
    room: Room,
    period: Duration,
    /// When the present period began, and how many rounds had been appraised by then.
    period_start: (Time, u64),
    /// Whether the workers have had work all through this period.
    is_saturated: bool,
    /// Rounds a second. The backlog alone would stop the schedule too late where devices take long to answer.
    capacity: f64,
    pace: Pace,
}

impl Throttle {
    pub(super) fn new(interval: Duration, workers: usize) -> Self {
        Self {
            workers,
            room: Room::Any,
            period: (interval / 16).max(SHORTEST_PERIOD),
            period_start: Default::default(),
            is_saturated: false,
            capacity: f64::INFINITY,
            pace: Pace::default(),
        }
    }

    /// `ended` is how many rounds have ended in all, and `demand` how many a second the intervals of `devices` ask for.
    pub(super) fn measure(&mut self, now: Time, backlog: Backlog, ended: u64, devices: usize, demand: f64) {
        let limit = (devices / FLEET_FRACTION).min(MOST_APPRAISING).max(BACKLOG_FOR_A_WORKER * self.workers);
        // A round that waits for longer than a period is stored after the pass that it was to renew has ended.
        let limit = limit.min((self.capacity * self.period.as_secs_f64()).ceil() as usize);
        self.room = if backlog.appraising >= limit || backlog.writing >= MOST_WRITING {
            Room::None
        } else if backlog.writing >= WRITER_IS_BEHIND {
            Room::RenewalsOnly
        } else {
            Room::Any
        };
        self.is_saturated &= backlog.appraising > 0;
        let elapsed = now - self.period_start.0;
        if elapsed < self.period {
            return;
        }
        let appraised = ended.saturating_sub(backlog.appraising as u64);
        let has_backlog = backlog.appraising >= (limit / 2).min(devices / 16).max(1);
        // A period that is much too long holds a pause, which says nothing of the capacity.
        if self.is_saturated && has_backlog && elapsed < 2 * self.period {
            let measured = appraised.saturating_sub(self.period_start.1) as f64 / elapsed.as_secs_f64();
            self.capacity = measured.max(demand * LEAST_SHARE).max(1.0);
        } else {
            self.capacity *= HEADROOM;
        }
        self.period_start = (now, appraised);
        self.is_saturated = has_backlog;
    }

    pub(super) fn room(&self) -> Room {
        self.room
    }

    pub(super) fn next_start(&self) -> Time {
        self.pace.next_start()
    }

    pub(super) fn count_start(&mut self, now: Time) {
        self.pace.count(now, self.capacity * HEADROOM, BURST);
    }
}
