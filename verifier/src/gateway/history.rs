//! What has happened to a device.

use anyhow::Result;

use super::{Gateway, Ledger, find_device};
use crate::model::{Enrolment, Event, EventKind, State};
use crate::store::{DeviceId, Dossier};
use crate::time::Time;

pub(super) fn event(kind: EventKind, time: Time, device: &Enrolment, previous: State, dossier: &Dossier) -> Event {
    Event {
        id: 0,
        time,
        kind,
        device: device.name.clone(),
        instance_id: device.instance_id.clone(),
        model: device.model.clone(),
        address: device.address.as_ref().map(ToString::to_string),
        source: dossier.source.clone(),
        state: Some(dossier.state),
        previous,
        release: dossier.release.clone(),
        reasons: dossier.reasons.clone(),
        nonce: None,
    }
}

impl Ledger<'_> {
    /// Tells receivers of alerts to drop what they hold under the device's name and address.
    pub(super) fn log_removal(&mut self, id: DeviceId, device: &Enrolment) -> Result<()> {
        let dossier = self.store.dossier(id)?;
        let event = event(EventKind::Removed, self.now, device, dossier.state, &dossier);
        self.log(id, Event { state: None, release: None, reasons: Vec::new(), ..event }, None)
    }

    /// Tells them the state that goes with a new name.
    pub(super) fn log_arrival(&mut self, id: DeviceId, device: &Enrolment) -> Result<()> {
        let dossier = self.store.dossier(id)?.at(self.now);
        self.log(id, event(EventKind::State, self.now, device, dossier.state, &dossier), None)
    }
}

impl Gateway {
    /// The events of a device that is or was enrolled, oldest first.
    pub(crate) fn history(&mut self, device: &str) -> Result<Vec<Event>> {
        self.store.read(|view| match find_device(view, device) {
            Ok((id, _)) => view.history(id),
            Err(unknown) => view.history(view.removed_device(device)?.ok_or(unknown)?),
        })
    }
}
