//! Tells a device that has pushed what the store now holds of it.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use avow_transport::Response;
use tokio::sync::oneshot;

use super::{Origin, Recorder, Surroundings};
use crate::gateway::Report;
use crate::model::{Enrolment, Reason, State};
use crate::protocol::nonce::Nonce;
use crate::protocol::push::{self, Ticket};
use crate::result::Finding;
use crate::store::{DeviceId, Dossier, Sighting};
use crate::time::Time;

/// A device that waits for its result.
pub(in crate::daemon) struct Caller {
    pub(in crate::daemon) ticket: Ticket,
    pub(in crate::daemon) id: DeviceId,
    pub(in crate::daemon) device: Arc<Enrolment>,
    pub(in crate::daemon) nonce: Nonce,
    /// When the nonce was issued, if it is yet to be spent in the database.
    pub(in crate::daemon) shared_since: Option<Time>,
    pub(in crate::daemon) sighting: Sighting,
}

type Uploader = (DeviceId, oneshot::Sender<Result<Vec<Reason>>>);

impl Recorder {
    /// Takes the reports of pushes, but for those whose nonce another verifier has seen. Returns who awaits a result.
    pub(super) fn admit(&mut self, pushes: Vec<(Box<Report>, Caller)>, around: &mut impl Surroundings) -> Vec<Caller> {
        let nonces: Vec<_> =
            pushes.iter().filter_map(|(_, caller)| Some((caller.shared_since?, caller.nonce))).collect();
        let refusals = match nonces.is_empty() {
            true => Ok(vec![None; pushes.len()]),
            false => {
                self.check().and_then(|()| self.gateway.store.write(|store| store.spend_nonces(&nonces, around.now())))
            }
        };
        let mut callers = Vec::new();
        for (index, (report, caller)) in pushes.into_iter().enumerate() {
            let response = match refusals.as_ref().ok().and_then(|refusals| refusals.get(index)) {
                Some(None) => {
                    self.take_from(Origin::Caller, caller.id, *report);
                    callers.push(caller);
                    continue;
                }
                Some(Some(code)) => {
                    self.gateway.meter.count_refusal(*code);
                    push::refusal(&[code.because("")])
                }
                None => push::unavailable(),
            };
            around.reply((caller.ticket.request, response.repeatable()));
        }
        callers
    }

    /// Call it after the write that follows their reports. Those who came over HTTP get the store's objections.
    pub(super) fn answer(&mut self, callers: &[Caller], uploaders: Vec<Uploader>, around: &mut impl Surroundings) {
        let ids: Vec<_> = callers.iter().map(|caller| caller.id).chain(uploaders.iter().map(|(id, _)| *id)).collect();
        if ids.is_empty() {
            return;
        }
        let mut dossiers = HashMap::new();
        let read = self.check().and_then(|()| {
            self.gateway.store.read(|view| view.dossiers_among(&ids, |id, dossier| _ = dossiers.insert(id, dossier)))
        });
        for caller in callers {
            let dossier = dossiers.get(&caller.id).cloned();
            let response = dossier.and_then(|dossier| self.result_for(caller, dossier, around.now()).ok());
            around.reply((caller.ticket.request, response.unwrap_or_else(push::unavailable)));
        }
        for (id, reply) in uploaders {
            let objections =
                dossiers.get(&id).cloned().map_or_else(|| vec![crate::gateway::unknown_device()], Dossier::objections);
            let _client_gone = reply.send(read.as_ref().map(|()| objections).map_err(|error| anyhow!("{error:#}")));
        }
    }

    fn result_for(&self, caller: &Caller, mut dossier: Dossier, now: Time) -> Result<Response> {
        let Caller { ticket, device, nonce, sighting, .. } = caller;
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
