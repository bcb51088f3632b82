//! Tells a device that has pushed what the store now holds of it.

use std::sync::Arc;

use anyhow::Result;
use avow_transport::Response;

use super::Recorder;
use crate::model::{Enrolment, Reason, State};
use crate::nonce::Nonce;
use crate::push::{self, Ticket};
use crate::result::Finding;
use crate::store::{DeviceId, Sighting};
use crate::time::Time;

/// A device that waits for its result.
pub(in crate::daemon) struct Caller {
    pub(in crate::daemon) ticket: Ticket,
    pub(in crate::daemon) id: DeviceId,
    pub(in crate::daemon) device: Arc<Enrolment>,
    pub(in crate::daemon) nonce: Nonce,
    pub(in crate::daemon) sighting: Sighting,
}

impl Recorder {
    /// Call it after the write that follows the caller's report.
    pub(super) fn answer(&mut self, caller: &Caller, now: Time) -> Response {
        if self.is_failing() {
            push::unavailable()
        } else {
            self.result_for(caller, now).unwrap_or_else(|_| push::unavailable())
        }
    }

    /// For evidence that came over HTTP: what the store holds against its device. Call it after the write, too.
    pub(super) fn objections(&mut self, id: DeviceId) -> Result<Vec<Reason>> {
        self.check()?;
        Ok(self.gateway.store.read(|view| view.objections(id))?.unwrap_or_else(|| vec![push::unknown_device()]))
    }

    fn result_for(&mut self, Caller { ticket, id, device, nonce, sighting }: &Caller, now: Time) -> Result<Response> {
        let mut dossier = self.gateway.store.read(|view| view.dossier(*id))?;
        let is_on_record = dossier.fingerprint == Some(sighting.fingerprint);
        // The renewal may still be waiting for its batch.
        dossier.pass = if is_on_record { Some(sighting.pass) } else { dossier.pass };
        let dossier = dossier.at(now);
        if dossier.state == State::Untrusted {
            return Ok(push::refusal(&dossier.reasons));
        }
        let Some(pass) = dossier.pass.filter(|_| is_on_record && dossier.state.is_pass()) else {
            return Ok(push::unavailable());
        };
        let finding = Finding {
            heading: None,
            device: Some(&device.name),
            instance_id: Some(&device.instance_id.0),
            tier: dossier.state.tier(),
            release: dossier.release.as_deref(),
            reasons: &dossier.reasons,
            coverage: dossier.coverage,
            nonce: Some(nonce),
            expires: pass.expires_at,
        };
        Ok(ticket.response(self.issuer.sign(&finding, now, ticket.wants_jwt)?, now, pass.expires_at))
    }
}
