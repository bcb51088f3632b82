//! What a reader is told of single devices. Reading writes nothing.

use anyhow::Result;
use avow_appraisal::appraiser::Comparison;
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;
use avow_appraisal::verdict::Coverage;
use avow_appraisal::{Appraiser, Verdict};

use super::{FaultMarkers, Gateway, find_device, load_appraiser};
use crate::model::{DeviceId, Enrolment, Event, Standing};
use crate::state::{AppraisalContext, DeviceState};
use crate::store::Transaction;

/// All that is known of one device.
pub(crate) struct DeviceReport {
    pub(crate) device: Enrolment,
    pub(crate) standing: Standing,
    /// On its last evidence, however old that is.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) software: Option<Comparison>,
}

/// One moment of the store, with what has happened since and is not written yet: a date that has passed, or a change
/// to `policy.toml`. Those can make a state worse for a reader, and never better.
struct View<'a> {
    store: &'a Transaction<'a>,
    nonce_key: &'a NonceKey,
    fault_markers: &'a FaultMarkers,
    now: Time,
    /// The releases with the policy in force, and with that of the file if it differs. Read when first needed.
    appraisers: Option<(Appraiser, Option<Appraiser>)>,
    file_policy: Option<String>,
}

impl View<'_> {
    fn appraisers(&mut self) -> Result<&(Appraiser, Option<Appraiser>)> {
        Ok(match &mut self.appraisers {
            Some(appraisers) => appraisers,
            unread => {
                let in_force = load_appraiser(self.store)?;
                let by_file = self.file_policy.as_ref().map(|text| in_force.clone().with_policy(text)).transpose()?;
                unread.insert((in_force, by_file))
            }
        })
    }

    fn device_state(&mut self, id: DeviceId, device: &Enrolment) -> Result<DeviceState> {
        let (store, nonce_key, now) = (self.store, self.nonce_key, self.now);
        let mut state = store.device_state(id)?;
        if self.file_policy.is_none() && state.review_at.is_none_or(|date| date > now) {
            return Ok(state);
        }
        let (in_force, by_file) = self.appraisers()?;
        for appraiser in [Some(in_force), by_file.as_ref()].into_iter().flatten() {
            state = state.preview(AppraisalContext { device, appraiser, nonce_key }, store.evidence(id)?, now);
        }
        Ok(state)
    }

    fn standing(&self, device: &Enrolment, state: DeviceState) -> Standing {
        let mut standing =
            state.standing(device.name.clone(), device.instance_id.clone(), device.model.clone(), self.now);
        self.fault_markers.withhold_passes(std::slice::from_mut(&mut standing));
        standing
    }
}

impl Gateway {
    fn view<T>(&mut self, work: impl FnOnce(&mut View<'_>) -> Result<T>) -> Result<T> {
        let file_policy = self.unadopted_policy()?;
        self.store.read(|store| {
            let (nonce_key, fault_markers) = (&self.nonce_key, &self.fault_markers);
            work(&mut View { store, nonce_key, fault_markers, now: self.clock.now(), appraisers: None, file_policy })
        })
    }

    /// Every device's standing at this moment, by name.
    pub fn standings(&mut self) -> Result<Vec<Standing>> {
        self.view(|view| {
            let store = view.store;
            let mut standings = store.standings(view.now)?;
            view.fault_markers.withhold_passes(&mut standings);
            let outdated = match view.file_policy {
                Some(_) => store.devices_appraised_by(None)?,
                None => store.due_for_review(view.now)?,
            };
            store.with_each(&outdated, |id| {
                let Some(device) = store.device(id)? else { return Ok(()) };
                let state = view.device_state(id, &device)?;
                if let Ok(index) = standings.binary_search_by(|standing| standing.name.cmp(&device.name)) {
                    standings[index] = view.standing(&device, state);
                }
                Ok(())
            })?;
            Ok(standings)
        })
    }

    /// The standing of the device with this name or instance ID.
    pub fn standing(&mut self, device: &str) -> Result<Standing> {
        Ok(self.standing_with_evidence(device)?.0)
    }

    /// A device's standing, with the checks that it covers and the nonce of its stored evidence.
    pub(crate) fn standing_with_evidence(&mut self, device: &str) -> Result<(Standing, Coverage, Option<Vec<u8>>)> {
        self.view(|view| {
            let (id, device) = find_device(view.store, device)?;
            let state = view.device_state(id, &device)?;
            let (coverage, nonce) = (state.coverage, view.store.evidence(id)?.map(|evidence| evidence.nonce));
            Ok((view.standing(&device, state), coverage, nonce))
        })
    }

    pub(crate) fn device_report(&mut self, device: &str) -> Result<DeviceReport> {
        self.view(|view| {
            let (id, device) = find_device(view.store, device)?;
            let state = view.device_state(id, &device)?;
            let rollback = state.rollback.clone();
            let standing = view.standing(&device, state);
            let Some(evidence) = view.store.evidence(id)? else {
                return Ok(DeviceReport { device, standing, verdict: None, software: None });
            };
            let (nonce_key, now) = (view.nonce_key, view.now);
            let (appraiser, _) = view.appraisers()?;
            let (verdict, _) =
                AppraisalContext { device: &device, appraiser, nonce_key }.appraise(&evidence, Some(&rollback), now);
            let software = appraiser.compare(&device.attester(), &evidence.token, verdict.release(), now);
            Ok(DeviceReport { device, standing, verdict: Some(verdict), software })
        })
    }

    /// The events of a device that is or was enrolled, oldest first.
    pub(crate) fn history(&mut self, device: &str) -> Result<Vec<Event>> {
        self.store.read(|view| match find_device(view, device) {
            Ok((id, _)) => view.history(id),
            Err(unknown) => view.history(view.removed_device(device)?.ok_or(unknown)?),
        })
    }
}
