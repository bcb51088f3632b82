//! A new key for an enrolled device.

use std::mem::replace;
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_host::config::{AcceptedProfile, ByName};
use avow_proto::Profile;

use super::{Gateway, Mode, SubmodulePath};
use crate::model::{Action, Device, Effect, Enrolment, FormerKey};

/// How long a replaced key still works, unless the operator says.
pub(crate) const USUAL_GRACE: &str = "7d";

pub(crate) fn parse_grace(text: &str) -> Result<Duration> {
    if matches!(text, "0" | "0s") { Ok(Duration::ZERO) } else { avow_host::duration::parse(text) }
}

impl Gateway {
    /// Replaces a device's key, its holder, its instance ID and any pre-shared key with those of `successor`. The old
    /// ones count too, until `grace` is over.
    pub fn rotate_key(&mut self, device: &str, successor: &Device, grace: Duration) -> Result<Device> {
        Ok(Device(self.rotate(device, &successor.0, None, grace, Mode::Commit)?.0))
    }

    /// `profile` is that of a token which the new key has signed.
    pub(crate) fn rotate(
        &mut self,
        device: &str,
        successor: &Enrolment,
        profile: Option<Profile>,
        grace: Duration,
        mode: Mode,
    ) -> Result<(Enrolment, Effect)> {
        let now = self.now();
        let Enrolment { key, instance_id, encryption_key, key_holder, psk, implementation_id, .. } = successor.clone();
        let rotate = |device: &mut Enrolment| {
            let new_profile = profile.filter(|profile| !device.accepted_profile().accepts(*profile));
            if (&device.key, &device.instance_id) == (&key, &instance_id) {
                ensure!(
                    new_profile.is_none(),
                    "only the profile is new; change that with `device set`, perhaps to psa-any"
                );
                ensure!(
                    psk.is_none() || psk == device.psk,
                    "only the pre-shared key is new; change that with `device set`"
                );
                // Repeating it can only end the period sooner.
                if let Some(former) = &mut device.former_key {
                    former.until = former.until.min(now + grace);
                }
                return Ok(());
            }
            ensure!(
                !device.revoked,
                "{} is revoked; `device remove` it and enrol the new key, or if the old key is still secret, `device reinstate` it first",
                device.name
            );
            ensure!(
                !device.is_on_a_crl(),
                "a CRL lists the certificate of {}; `device remove` it and enrol the new key, or approve a newcomer as its successor",
                device.name
            );
            ensure!(
                encryption_key.is_none() || encryption_key == device.encryption_key,
                "the record has another encryption key; give the device its old encryption.key, and `init` again"
            );
            ensure!(
                implementation_id.zip(device.implementation_id.as_ref()).is_none_or(|(new, old)| new == *old),
                "the new key goes with another implementation ID; `init` with the same model, or first change the enrolled one with `device set`"
            );
            let (key, instance_id) = (replace(&mut device.key, key), replace(&mut device.instance_id, instance_id));
            device.refuses_bound_challenges = successor.refuses_bound_challenges;
            if let Some(joined) = &mut device.joined {
                joined.psk_digest = None;
            }
            let mut until = now + grace;
            // A certificate and an endorsement are about the key, so they outlast a change of the ID alone.
            if key != device.key {
                // No later CRL could end the grace of a certified key, so it gets none.
                if device.certificate.take().is_some() {
                    until = now;
                }
                if let Some(expires) = device.expires.take() {
                    until = until.min(expires);
                }
            } else if let Some(certificate) = &mut device.certificate {
                certificate.is_id_assumed = false;
            }
            let key_holder = Some(replace(&mut device.key_holder, key_holder));
            let psk = psk.and_then(|psk| device.psk.replace(psk)).filter(|old| Some(old) != device.psk.as_ref());
            let profile = new_profile.map(|_| ByName(device.accepted_profile()));
            if let Some(new_profile) = new_profile {
                device.set_profile(AcceptedProfile::Only(new_profile));
            }
            device.former_key =
                Some(FormerKey { key, instance_id, until, key_shared_until: None, key_holder, psk, profile }.into());
            Ok(())
        };
        self.change_in(mode, |tx| {
            let mut target = SubmodulePath::find(tx.store, device)?;
            tx.amend_part(&mut target, Action::DeviceRotateKey, rotate)?;
            Ok(target.part().clone())
        })
    }
}
