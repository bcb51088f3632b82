//! What happened to devices in a period.

use std::ops::Range;
use std::sync::Arc;

use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Labels, State};

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Report)]
pub(crate) struct PeriodReport {
    pub(crate) since: Time,
    pub(crate) until: Time,
    /// It covers the devices that have these labels and this model now, or had them when they were removed.
    pub(crate) labels: Labels,
    pub(crate) model: Option<String>,
    /// The parts of the period about which less is known, oldest first.
    pub(crate) gaps: Vec<Gap>,
    /// By name.
    pub(crate) devices: Vec<DevicePeriod>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum GapCause {
    /// The record does not reach back that far.
    NoRecord,
    /// No verifier ran, so nothing was checked and passes ran out.
    NoVerifier,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Gap {
    pub(crate) from: Time,
    pub(crate) until: Time,
    pub(crate) cause: GapCause,
}

impl Gap {
    /// The milliseconds that it shares with `period`.
    pub(crate) fn overlap(&self, period: &Range<Time>) -> i64 {
        (self.until.min(period.end).0 - self.from.max(period.start).0).max(0)
    }
}

impl std::fmt::Display for Gap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let what = match self.cause {
            GapCause::NoRecord => "there is no record: it is older than report_age, or than the store's upgrade",
            GapCause::NoVerifier => "no verifier ran, so a device that reads unreachable or pending then was not asked",
        };
        write!(f, "From {} to {}, {what}.", self.from, self.until)
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct DevicePeriod {
    pub(crate) name: String,
    #[schema(value_type = String)]
    pub(crate) instance_id: Hex,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
    /// Whether it has been removed since.
    pub(crate) removed: bool,
    pub(crate) seconds: Seconds,
    /// Those that its evidence showed, in the order in which it first did.
    #[schema(value_type = Vec<String>)]
    pub(crate) releases: Vec<Text>,
    pub(crate) incidents: Vec<Incident>,
}

/// The states and `no_record` add up to the time for which the device was enrolled.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
pub(crate) struct Seconds {
    pub(crate) trusted: f64,
    pub(crate) warning: f64,
    pub(crate) untrusted: f64,
    pub(crate) unreachable: f64,
    pub(crate) pending: f64,
    pub(crate) no_record: f64,
    /// The part of its time in the states in which no verifier ran.
    pub(crate) no_verifier: f64,
}

impl Seconds {
    pub(crate) const NAMES: [&str; 7] =
        ["trusted", "warning", "untrusted", "unreachable", "pending", "no_record", "no_verifier"];

    /// In the order of [`Self::NAMES`].
    pub(crate) fn values(self) -> [f64; 7] {
        [self.trusted, self.warning, self.untrusted, self.unreachable, self.pending, self.no_record, self.no_verifier]
    }
}

/// An unbroken time as `untrusted` or as `unreachable`. It may have begun before the period.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Incident {
    pub(crate) state: State,
    pub(crate) from: Time,
    /// Null if it lasted to the end of the period.
    pub(crate) until: Option<Time>,
    /// Reason codes, each perhaps with `:` and its subject.
    #[serde(serialize_with = "each_line")]
    #[schema(value_type = Vec<String>)]
    pub(crate) causes: Text,
}

fn each_line<S: serde::Serializer>(text: &Text, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(text.0.lines())
}

/// A text that many entries share.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Text(pub(crate) Arc<str>);

impl Serialize for Text {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}
