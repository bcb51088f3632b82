//! Whether the receivers of alerts keep up.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::{Time, from_millis};

use super::Gateway;
use crate::model::{ReceiverNote, ReceiverStatus};
use crate::store::MOST_UNDELIVERED;

/// A receiver is behind once an event has waited this much longer than it is meant to.
const PATIENCE: Duration = Duration::from_secs(30);

impl Gateway {
    /// The receivers of all verifiers on the store, as far as those have run.
    pub(crate) fn receivers(&mut self) -> Result<Vec<ReceiverStatus>> {
        let (notes, last) = self.read(|view| Ok((view.receiver_notes()?, view.last_event()?)))?;
        let status = |(ReceiverNote { number, label, delay, failure }, delivered, oldest): (_, i64, Option<Time>)| {
            let is_late = oldest.is_some_and(|oldest| oldest + from_millis(delay) + PATIENCE < self.now());
            let events_behind = (last - delivered).max(0);
            let is_losing_events = events_behind > MOST_UNDELIVERED;
            ReceiverStatus {
                number,
                to: label,
                events_behind,
                oldest,
                is_behind: is_late || failure.is_some(),
                failure,
                is_losing_events,
            }
        };
        let mut receivers: Vec<_> = notes.into_iter().map(status).collect();
        receivers.sort_by_key(|receiver| receiver.number);
        Ok(receivers)
    }
}
