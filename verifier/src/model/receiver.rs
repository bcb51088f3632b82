//! How the receivers of alerts are doing.

use std::fmt;

use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a dispatcher keeps in the store about its receiver, for commands and other verifiers to show.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReceiverNote {
    #[serde(default)]
    pub(crate) number: usize,
    pub(crate) label: String,
    /// For how many milliseconds it lets each event wait on purpose.
    pub(crate) delay: i64,
    pub(crate) failure: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct ReceiverStatus {
    /// The place of its `[[alert]]` in its verifier's settings, from 1 on.
    pub(crate) number: usize,
    /// Such as "the webhook at ops.example".
    pub(crate) to: String,
    /// How many events it has yet to look at.
    pub(crate) events_behind: i64,
    /// The time of the first of them.
    pub(crate) oldest: Option<Time>,
    /// Why the last delivery failed, if it did.
    pub(crate) failure: Option<String>,
    /// Whether deliveries fail, or an event is more than 30 s late.
    #[serde(rename = "behind")]
    pub(crate) is_behind: bool,
    /// Whether so many events wait that the oldest are no longer kept for it.
    #[serde(rename = "losing_events")]
    pub(crate) is_losing_events: bool,
}

impl fmt::Display for ReceiverStatus {
    /// Says what is wrong with one that is behind.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "alert {}: ", self.number)?;
        match (self.events_behind, self.oldest) {
            (1, Some(oldest)) => write!(f, "{} is behind by 1 event, from {oldest}", self.to)?,
            (count, Some(oldest)) => write!(f, "{} is behind by {count} events, the oldest from {oldest}", self.to)?,
            (_, None) => write!(f, "{} cannot be alerted", self.to)?,
        }
        if self.is_losing_events {
            write!(f, ", and those beyond the last million are being dropped")?;
        }
        match &self.failure {
            Some(failure) => write!(f, ": {failure}"),
            None => write!(f, "; it is slow, or no verifier is running"),
        }
    }
}
