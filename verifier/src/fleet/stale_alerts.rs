//! Receivers of alerts have been told what happened after a backup. A restore must take that back.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::StateTransaction;
use crate::model::{Event, EventKind};
use crate::store::Transaction;

/// The latest event of each enrolled device that has one.
pub(super) fn latest_events(store: &Transaction<'_>) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for device in store.devices()? {
        if let Some((id, _)) = store.device_named(&device.name)? {
            events.extend(store.latest_change(id)?);
        }
    }
    Ok(events)
}

fn removal(last: &Event, time: Time) -> Event {
    Event {
        time,
        kind: EventKind::Removed,
        state: None,
        previous: last.state.unwrap_or(last.previous),
        previous_labels: None,
        release: None,
        reasons: Vec::new(),
        nonce: None,
        ..last.clone()
    }
}

impl StateTransaction<'_> {
    /// Queues every device's state for each receiver again. `told` are the latest events of the replaced store.
    pub(super) fn correct_receivers(&mut self, told: &[Event]) -> Result<()> {
        self.store.restart_sinks()?;
        for last in told {
            let id = self.store.device_named(&last.device)?.map(|(id, _)| id);
            let restored = id.map(|id| self.store.latest_change(id)).transpose()?.flatten();
            match id.zip(restored) {
                // Either the device is gone, or it is pending and has no state to tell.
                None => self.announce_without_device(&removal(last, self.now))?,
                // A receiver that chooses by label must learn that the device has lost a label.
                Some((id, restored)) if restored.labels != last.labels => {
                    self.update(id, |device, now| device.announce_labels(&last.labels, now))?;
                }
                Some(_) => {}
            }
        }
        Ok(())
    }
}
