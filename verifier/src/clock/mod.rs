//! The wall clock, for what is stored and shown. Timers use the transport's monotonic clock instead.
//!
//! Nothing else in the verifier reads the system's time: each part is handed a [`Clock`].

mod parse;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use avow_appraisal::time::Time;

pub(crate) use self::parse::{parse_end, parse_fixed_end, parse_since, parse_start, parse_until};

/// Clones tell the same time.
#[derive(Debug, Clone)]
pub(crate) struct Clock(Source);

#[derive(Debug, Clone)]
enum Source {
    /// With how many milliseconds a shared database's clock is ahead of this machine's. That is at most a second.
    System(Arc<AtomicI64>),
    /// With the time that was last set.
    Manual(Arc<AtomicI64>),
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self(Source::System(Arc::default()))
    }

    /// A clock that stands until it is [set](Self::set), for the simulator and for tests.
    pub(crate) fn manual(time: Time) -> Self {
        Self(Source::Manual(Arc::new(time.0.into())))
    }

    pub(crate) fn now(&self) -> Time {
        match &self.0 {
            Source::System(correction) => Time(machine_time().0 + correction.load(Ordering::Relaxed)),
            Source::Manual(time) => Time(time.load(Ordering::Relaxed)),
        }
    }

    /// Sets a manual clock.
    pub(crate) fn set(&self, time: Time) {
        if let Source::Manual(current) = &self.0 {
            current.store(time.0, Ordering::Relaxed);
        }
    }

    /// Follows a database's clock, which gave `reading` between the [`machine_time`]s `before` and `after`.
    /// Verifiers could not otherwise tell which of two challenges was the later.
    pub(crate) fn follow(&self, reading: Time, before: Time, after: Time) {
        if let Source::System(correction) = &self.0 {
            correction.fetch_max(reading.0 - after.0, Ordering::Relaxed);
            correction.fetch_min(reading.0 - before.0, Ordering::Relaxed);
        }
    }
}

/// This machine's time, with no correction. It serves to compare this machine's clock with a database's.
pub(crate) fn machine_time() -> Time {
    SystemTime::now().into()
}

/// The present on both clocks.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) instant: avow_transport::Instant,
    pub(crate) time: Time,
}
