//! What a reader is told of single devices. Reading writes nothing.

use anyhow::{Result, ensure};
use avow_appraisal::appraiser::{Comparison, reported_release};
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;
use avow_appraisal::verdict::Coverage;
use avow_appraisal::{Appraiser, Verdict};
use avow_host::binary::Hex;

use super::releases::is_new_release;
use super::{FaultMarkers, Gateway, SubmodulePath, find_device, load_appraiser, not_approvable};
use crate::model::{DeviceId, Enrolment, Standing};
use crate::state::{AppraisalContext, DeviceState};
use crate::store::Transaction;

/// All that is known of one device.
pub(crate) struct DeviceReport {
    pub(crate) device: Enrolment,
    pub(crate) standing: Standing,
    /// On its last evidence, however old that is.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) software: Option<Comparison>,
    /// Why the latest round brought no evidence, if so.
    pub(crate) last_error: Option<String>,
}

/// The software in the last evidence of a device, or of one of its submodules.
pub(crate) struct PartReport {
    /// `DEVICE` or `DEVICE/SUBMODULE`.
    pub(crate) path: String,
    pub(crate) instance_id: Hex,
    pub(crate) software: Comparison,
    /// Whether that is a release, approved or not.
    pub(crate) runs_release: bool,
    /// Why it cannot be approved as a release, if so.
    pub(crate) obstacle: Option<String>,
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
        let mut standing = state.standing(
            device.name.clone(),
            device.instance_id.clone(),
            device.model.clone(),
            device.labels.clone(),
            self.now,
        );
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
            let (rollback, last_error) = (state.rollback.clone(), state.last_error.clone());
            let standing = view.standing(&device, state);
            let Some(evidence) = view.store.evidence(id)? else {
                return Ok(DeviceReport { device, standing, verdict: None, software: None, last_error });
            };
            let (nonce_key, now) = (view.nonce_key, view.now);
            let (appraiser, _) = view.appraisers()?;
            let (verdict, _) =
                AppraisalContext { device: &device, appraiser, nonce_key }.appraise(&evidence, Some(&rollback), now);
            let software = appraiser.compare(&device.attester(), &evidence.token, verdict.release(), &rollback, now);
            Ok(DeviceReport { device, standing, verdict: Some(verdict), software, last_error })
        })
    }

    /// One for each part of the device that has signed a list of software.
    pub(crate) fn part_reports(&mut self, report: &DeviceReport) -> Result<Vec<PartReport>> {
        let now = self.now();
        self.read(|view| {
            let (id, root) = find_device(view, &format!("id:{}", report.device.instance_id))?;
            let Some(evidence) = view.evidence(id)? else { return Ok(Vec::new()) };
            let state = view.device_state(id)?;
            let is_current = state.validity.is_some_and(|validity| validity.is_current(now));
            let (appraiser, releases, mut parts) = (load_appraiser(view)?, view.releases()?, Vec::new());
            for target in SubmodulePath::all_in(id, &root) {
                let (part, Some(token)) = (target.part(), target.extract(&evidence.token)) else { continue };
                let matched = report.verdict.as_ref().and_then(|verdict| release_of(verdict, &part.instance_id.0));
                let Some(software) = appraiser.compare(&part.attester(), &token, matched, &state.rollback, now) else {
                    continue;
                };
                let approvable = || {
                    ensure!(!root.revoked, "the device is revoked");
                    ensure!(root.address.is_some() || is_current, "it has pushed no evidence lately");
                    ensure!(root.address.is_none() || report.last_error.is_none(), "it does not answer");
                    let release =
                        reported_release(&part.attester(), &token, target.freshness(&evidence.nonce), "…", now)
                            .map_err(not_approvable)?;
                    release.check()?;
                    is_new_release(&release, &releases)
                };
                let obstacle = approvable().err().map(|error| format!("{error:#}"));
                parts.push(PartReport {
                    path: target.path(),
                    instance_id: part.instance_id.clone(),
                    software,
                    runs_release: matched.is_some(),
                    obstacle,
                });
            }
            Ok(parts)
        })
    }
}

/// The release that the device or submodule with this instance ID runs.
fn release_of<'a>(verdict: &'a Verdict, instance_id: &[u8]) -> Option<&'a str> {
    if verdict.instance_id() == Some(instance_id) {
        return verdict.release();
    }
    verdict.submodules().find_map(|(_, part)| release_of(part, instance_id))
}
