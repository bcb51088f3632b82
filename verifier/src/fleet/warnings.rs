//! What is allowed, and yet probably a mistake. The commands, the API and `check` all take their words from here.

use std::borrow::Borrow;

use anyhow::Result;
use avow_appraisal::Release;
use avow_appraisal::policy::Policy;

use super::{Gateway, SubmodulePath};
use crate::model::{Enrolment, key_digest};
use crate::store::{EnrolledKey, Transaction};

const SHARED_KEY_EFFECT: &str = "A token that names no device counts for none of them; give each device its own key.";

const ANY_CALLER_EFFECT: &str = "A token then counts whichever software on the device has asked for it; use `device set \
    --client-id` (usually -1), or client_ids in the policy.";

fn trusts_any_caller(device: &Enrolment, policy: &Policy) -> bool {
    device.profile.0.is_psa()
        && device.client_id.is_none()
        && !device.revoked
        && !policy.lists_client_ids(device.model.as_deref())
}

/// For an import, and for `check`.
pub(crate) fn any_caller_warning(
    devices: impl IntoIterator<Item: Borrow<Enrolment>>,
    policy: &Policy,
) -> Option<String> {
    let count = devices.into_iter().filter(|device| trusts_any_caller(device.borrow(), policy)).count();
    (count > 0).then(|| format!("No client ID is enrolled for {count} of the PSA devices. {ANY_CALLER_EFFECT}"))
}

/// The name of the device that has a key, or as `DEVICE/SUBMODULE`, of its submodule.
pub(super) fn holder_name(store: &Transaction<'_>, holder: &EnrolledKey) -> Result<String> {
    let Some(device) = store.device(holder.device)? else { return Ok(hex::encode(&holder.instance_id)) };
    Ok(match device.with_submodules().into_iter().skip(1).find(|part| part.instance_id.0 == holder.instance_id) {
        Some(submodule) => format!("{}/{}", device.name, submodule.name),
        None => device.name.clone(),
    })
}

/// Whether no enrolled device can be of this model.
fn is_unused(store: &Transaction<'_>, model: &str) -> Result<bool> {
    // A device that is enrolled with no model is of the one that its implementation ID spells.
    let may_be_implied = model == "default" || hex::decode(model).is_ok_and(|id| id.len() >= 32);
    let is_used = store.has_model(Some(model))? || (may_be_implied && store.has_model(None)?);
    if is_used {
        return Ok(false);
    }
    // Devices are yet to join by these.
    let is_invited = store.invites()?.iter().any(|invite| invite.terms.model == model);
    Ok(!is_invited && !store.authorities()?.iter().any(|authority| authority.terms.model == model))
}

impl Gateway {
    /// For a device or submodule that has just been enrolled, changed or revoked.
    pub(crate) fn device_warnings(&mut self, device: &str) -> Result<Vec<String>> {
        self.store.read(|view| {
            let target = SubmodulePath::find(view, device)?;
            let (part, mut warnings) = (target.part(), Vec::new());
            let holders = view.key_holders(key_digest(&part.key), None)?;
            let is_twin =
                |holder: &&EnrolledKey| holder.instance_id != part.instance_id.0 && self.clock.now() < holder.until;
            if let Some(twin) = holders.iter().find(is_twin) {
                let twin = holder_name(view, twin)?;
                warnings.push(if part.revoked {
                    format!("{twin} is enrolled with the same key. If the key is no longer secret, revoke that too.")
                } else {
                    format!("{twin} is enrolled with the same key. {SHARED_KEY_EFFECT}")
                });
            }
            if let Some(revoked) = view.revoked_key_holder(key_digest(&part.key))?.filter(|_| !part.revoked)
                && revoked.instance_id != part.instance_id.0
            {
                warnings.push(format!(
                    "{} has this key too, and is revoked. Is the key still secret?",
                    holder_name(view, &revoked)?
                ));
            }
            if !part.revoked && view.is_key_replaced(key_digest(&part.key))? {
                warnings.push("Its key has been replaced before. Is that key still secret?".into());
            }
            if trusts_any_caller(part, &Policy::parse(&view.policy()?)?) {
                warnings.push(format!("It has no client ID enrolled. {ANY_CALLER_EFFECT}"));
            }
            if part.key.is_known_test_key() && !part.revoked {
                warnings.push("Its key is a published test key, so it gets the warning test-key.".into());
            }
            Ok(warnings)
        })
    }

    pub(crate) fn policy_in_force(&mut self) -> Result<Policy> {
        Ok(Policy::parse(&self.store.read(|view| view.policy())?)?)
    }

    /// For an import, and for `check`.
    pub(crate) fn shared_key_warning(&mut self) -> Result<Option<String>> {
        let now = self.now();
        let (shared, revoked) =
            self.store.read(|view| Ok((view.count_shared_keys(now)?, view.count_revoked_keys_in_use(now)?)))?;
        let mut warning = format!("{shared} devices each have the same key as another. {SHARED_KEY_EFFECT}");
        if revoked > 0 {
            warning += &format!(
                " The key of a revoked device still counts for {revoked} of them; if it is no longer secret, revoke those too."
            );
        }
        Ok((shared > 0).then_some(warning))
    }

    /// For a model that has just got a release.
    pub(crate) fn model_warning(&mut self, model: &str) -> Result<Option<String>> {
        let is_unused = self.store.read(|view| is_unused(view, model))?;
        Ok(is_unused.then(|| format!("No enrolled device is of model {model}; check its spelling.")))
    }

    /// One for each section that applies to no device.
    pub(crate) fn policy_warnings(&mut self, policy: &Policy) -> Result<Vec<String>> {
        self.store.read(|view| {
            let models = view.all_models()?;
            let mut warnings = Vec::new();
            for section in policy.models() {
                if !models.iter().any(|model| policy.section_for(model) == Some(section)) && is_unused(view, section)? {
                    warnings.push(format!(
                        "No enrolled device is of model {section}, so its rules apply to none; check its spelling."
                    ));
                }
            }
            Ok(warnings)
        })
    }

    /// For a release that has just been approved or changed.
    pub(crate) fn release_warnings(&mut self, release: &Release) -> Result<Vec<String>> {
        let releases = self.store.read(|view| view.releases())?;
        let mut warnings = same_software_warnings(release, &releases);
        for other in releases.iter().filter(|other| other.model == release.model) {
            warnings.extend(same_software_warnings(other, std::slice::from_ref(release)));
        }
        if !release.is_ending() {
            warnings.extend(self.model_warning(&release.model)?);
            let earlier = releases.iter().rfind(|other| other.model == release.model && other.name != release.name);
            if let Some(earlier) = earlier.filter(|earlier| release.components.len() < earlier.components.len()) {
                warnings
                    .push(format!("It has fewer components than {}; a release must list all of them.", earlier.name));
            }
        }
        Ok(warnings)
    }
}

/// One for each of `others` that ends with `release` against its own entry, since it is the same software.
pub(crate) fn same_software_warnings(release: &Release, others: &[Release]) -> Vec<String> {
    if !release.is_ending() {
        return Vec::new();
    }
    let mut warnings = Vec::new();
    for other in others {
        let ends_later = release.revoked || other.end().is_none() || other.end() > release.end();
        if other.name != release.name && !other.revoked && ends_later && other.ends_with(release) {
            let (name, ended) = (&other.name, &release.name);
            warnings.push(format!(
                "Release {name} is the same software as {ended}, so it ends too. To keep it, `release reinstate` or `release remove` {ended}."
            ));
        }
    }
    warnings
}
