//! Runs the state machine on what is stored, and writes the outcome back.
//!
//! Whatever changes an enrolment, a release or the policy appraises the stored evidence again in the same transaction.
//! So no reader sees a state that rests on withdrawn grounds.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::Appraiser;
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;

use super::revocation::CertificatesInDoubt;
use crate::model::{Actor, AuditEntry, DeviceId, Event, EventKind, ReasonKey, Span};
use crate::state::{AppraisalContext, DeviceState, Renewal, Transition, pass_lifetime};
use crate::store::Transaction;

pub(crate) struct StateTransaction<'a> {
    pub(super) store: &'a Transaction<'a>,
    nonce_key: &'a NonceKey,
    pub(super) now: Time,
    /// Read when it is first needed.
    appraiser: Option<Appraiser>,
    /// The first device that this transaction has enrolled.
    pub(super) first_enrolled: Option<DeviceId>,
    /// The devices that have got a reboot in their history, and those that have got any other event.
    rebooted: Vec<DeviceId>,
    changed: Vec<DeviceId>,
    /// The changes of state that have been made.
    transitions: Vec<Event>,
    /// None for what the verifier does by itself.
    pub(super) actor: Option<Actor>,
    /// The entries for the audit log, until they are written.
    pub(super) logged: Vec<AuditEntry>,
    pub(super) in_doubt: CertificatesInDoubt,
}

/// The releases and the policy that are in force.
pub(crate) fn load_appraiser(store: &Transaction<'_>) -> Result<Appraiser> {
    Ok(store
        .releases()?
        .into_iter()
        .fold(Appraiser::default(), Appraiser::with_release)
        .with_policy(&store.policy()?)?)
}

impl<'a> StateTransaction<'a> {
    pub(super) fn new(store: &'a Transaction<'a>, nonce_key: &'a NonceKey, now: Time) -> Self {
        Self {
            store,
            nonce_key,
            now,
            appraiser: None,
            first_enrolled: None,
            rebooted: Vec::new(),
            changed: Vec::new(),
            transitions: Vec::new(),
            actor: None,
            logged: Vec::new(),
            in_doubt: CertificatesInDoubt::new(),
        }
    }

    pub(crate) fn store(&self) -> &'a Transaction<'a> {
        self.store
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// The changes of state since the last call.
    pub(crate) fn take_transitions(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.transitions)
    }

    /// Runs `steps` on one device, and stores what they have changed. None if the device is gone.
    pub(crate) fn update<T>(
        &mut self,
        id: DeviceId,
        steps: impl FnOnce(&mut Transition<'_>, Time) -> T,
    ) -> Result<Option<T>> {
        let Some(device) = self.store.device(id)? else { return Ok(None) };
        let appraiser = match &mut self.appraiser {
            Some(appraiser) => appraiser,
            unread => unread.insert(load_appraiser(self.store)?),
        };
        let before = self.store.device_state(id)?;
        let context = AppraisalContext { device: &device, appraiser, nonce_key: self.nonce_key };
        let mut transition = Transition::new(context, before.clone(), self.store.evidence(id)?);
        let value = steps(&mut transition, self.now);

        if let Some(evidence) = transition.evidence.as_ref().filter(|_| transition.has_new_evidence) {
            self.store.put_evidence(id, evidence)?;
        }
        if transition.state != before {
            self.store.put_device_state(id, &transition.state)?;
        }
        add_spans(self.store, id, &before, transition.events.iter().map(|(event, _)| event))?;
        for (event, token) in transition.events {
            if event.kind == EventKind::Removed {
                self.store.add_former_identity(id, &event)?;
            }
            self.store.add_event(id, &event, token.as_deref())?;
            match event.kind {
                EventKind::Reboot => self.rebooted.push(id),
                _ => self.changed.push(id),
            }
            if event.kind == EventKind::State {
                if event.previous.is_pass() {
                    self.doubt_certificates(id, event.state);
                }
                self.transitions.push(event);
            }
        }
        Ok(Some(value))
    }

    fn update_all(&mut self, ids: &[DeviceId], steps: impl Fn(&mut Transition<'_>, Time)) -> Result<()> {
        self.store.with_each(ids, |id| self.update(id, &steps).map(drop))
    }

    /// Writes down what the passing of time has done to these devices.
    pub(crate) fn advance_all(&mut self, ids: &[DeviceId]) -> Result<()> {
        self.update_all(ids, |device, now| device.advance(now))
    }

    /// Writes renewals, and returns the devices for which other evidence is on record.
    pub(crate) fn renew(&mut self, renewals: impl Iterator<Item = (DeviceId, Renewal)>) -> Result<HashSet<DeviceId>> {
        self.store.renew(renewals, self.now)
    }

    /// Ends every pass, since a failure may have been lost and nobody knows whose it was. Returns their devices.
    pub(crate) fn end_passes(&mut self) -> Result<Vec<DeviceId>> {
        let ids = self.store.valid_after(self.now)?;
        self.update_all(&ids, |device, now| device.end_pass(now))?;
        Ok(ids)
    }

    /// For an event about a name that no state in this store belongs to. No device has the number 0.
    pub(super) fn announce_without_device(&mut self, event: &Event) -> Result<()> {
        self.store.add_event(DeviceId(0), event, None)
    }

    /// Cuts every pass to that of this interval, unless its device has an interval of its own.
    pub(crate) fn shorten_passes(&mut self, interval: Duration) -> Result<()> {
        let lifetime = pass_lifetime(None, interval);
        let ids = self.store.passes_longer_than(lifetime, self.now)?;
        self.update_all(&ids, |device, now| device.shorten_pass(lifetime, now))
    }

    pub(super) fn reappraise(&mut self, id: DeviceId) -> Result<()> {
        self.doubt_certificates(id, None);
        self.update(id, |device, now| device.reappraise(now)).map(drop)
    }

    /// Follows a change to the releases of `model`, or with no model, to the policy.
    pub(crate) fn reappraise_model(&mut self, model: Option<&str>) -> Result<()> {
        self.appraiser = None;
        self.update_all(&self.store.devices_appraised_by(model)?, |device, now| device.reappraise(now))
    }

    /// Lets each device that has got an event keep `count` like it.
    pub(super) fn trim_histories(self, count: u32) -> Result<()> {
        for (devices, of_reboots) in [(&self.changed, false), (&self.rebooted, true)] {
            if !devices.is_empty() {
                self.store.trim_histories(devices, of_reboots, count, self.store.last_delivered()?)?;
            }
        }
        Ok(())
    }
}

/// Records each span that these events end, for reports.
fn add_spans<'a>(
    store: &Transaction<'_>,
    device: DeviceId,
    before: &'a DeviceState,
    events: impl Iterator<Item = &'a Event>,
) -> Result<()> {
    let (mut since, mut open) =
        (before.since, (before.state, before.release.as_deref(), ReasonKey::list(&before.reasons)));
    for event in events.filter(|event| event.kind != EventKind::Reboot && event.renamed_to.is_none()) {
        let next = event.state.map(|state| (state, event.release.as_deref(), ReasonKey::list(&event.reasons)));
        if next.as_ref() != Some(&open) {
            store.add_span(Span {
                device,
                state: open.0,
                since,
                ended: event.time,
                release: open.1,
                causes: &open.2,
            })?;
        }
        if let Some(next) = next {
            since = if next.0 == open.0 { since } else { event.time };
            open = next;
        }
    }
    Ok(())
}
