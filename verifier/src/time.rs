//! Wall-clock time, for what is stored and shown. Timers use the transport's monotonic clock instead.

use std::fmt;
use std::ops::{Add, Sub};
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// How many milliseconds a shared database's clock is ahead of this machine's. It is never more than a second.
static CORRECTION: AtomicI64 = AtomicI64::new(0);

/// Milliseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Time(pub(crate) i64);

impl Time {
    pub(crate) fn now() -> Self {
        Self(Self::on_this_machine().0 + CORRECTION.load(Ordering::Relaxed))
    }

    pub(crate) fn on_this_machine() -> Self {
        SystemTime::now().into()
    }

    /// Brings [`Self::now`] into line with a database's clock, which gave `reading` between two of this machine's.
    /// Verifiers could not otherwise tell which of two challenges was the later.
    pub(crate) fn follow(reading: Self, [before, after]: [Self; 2]) {
        CORRECTION.fetch_max(reading.0 - after.0, Ordering::Relaxed);
        CORRECTION.fetch_min(reading.0 - before.0, Ordering::Relaxed);
    }

    pub(crate) fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub(crate) fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// The end of a period as people give it: a date, which counts in full; a moment; or a time from now. UTC is the default.
    pub(crate) fn parse_end(text: &str) -> anyhow::Result<Self> {
        let moment = |text: &str| text.parse::<jiff::Timestamp>().ok().map(|moment| Self(moment.as_millisecond()));
        (moment(text).or_else(|| moment(&format!("{text}T23:59:59Z"))))
            .or_else(|| moment(&format!("{text}Z")))
            .or_else(|| Some(Self::now() + avow_host::duration::parse(text).ok()?))
            .ok_or_else(|| {
                anyhow::anyhow!("write a date, a moment or a time from now: 2027-01-31, 2027-01-31T18:00:00Z or 14d")
            })
    }

    /// The earlier of two times that may each be absent.
    pub(crate) fn earliest(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).min()
    }

    /// `span` before this time.
    pub(crate) fn back(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(to_millis(span)))
    }
}

pub(crate) fn to_millis(span: Duration) -> i64 {
    span.as_millis().try_into().unwrap_or(i64::MAX)
}

/// Zero for a negative number.
pub(crate) fn from_millis(millis: i64) -> Duration {
    Duration::from_millis(millis.try_into().unwrap_or(0))
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::default() + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH + from_millis(time.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(to_millis(duration)))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is the later one.
    fn sub(self, earlier: Self) -> Duration {
        from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_millisecond(self.0) {
            Ok(timestamp) => write!(f, "{timestamp:.0}"),
            Err(_) => write!(f, "{} ms after 1970", self.0),
        }
    }
}

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&jiff::Timestamp::from_millisecond(self.0).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de> serde::Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let timestamp: jiff::Timestamp =
            String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)?;
        Ok(Self(timestamp.as_millisecond()))
    }
}

impl utoipa::ToSchema for Time {}

impl utoipa::PartialSchema for Time {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        use utoipa::openapi::{KnownFormat, ObjectBuilder, SchemaFormat, Type};
        ObjectBuilder::new()
            .schema_type(Type::String)
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
            .into()
    }
}

/// Tells the time when it is needed, since a writer may have waited long for its turn. A time is a clock that stands.
pub(crate) trait Clock: Copy {
    fn read(&self) -> Time;
}

impl Clock for Time {
    fn read(&self) -> Time {
        *self
    }
}

impl<F: Fn() -> Time + Copy> Clock for F {
    fn read(&self) -> Time {
        self()
    }
}

/// The present on both clocks.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) instant: avow_transport::Instant,
    pub(crate) time: Time,
}
