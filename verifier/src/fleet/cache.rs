//! Finds the device that a token names.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use avow_appraisal::envelope::UnverifiedIdentity;
use avow_appraisal::rollback::RollbackState;
use avow_appraisal::{Appraiser, Reason, ReasonCode};

use super::{Gateway, load_appraiser};
use crate::model::{DeviceId, Enrolment};
use crate::store::{Store, Transaction};

/// As many as keep their keys in parsed form.
const MOST_CACHED: usize = 20_000;

/// Whom a token names. Nothing has been verified.
pub(crate) enum DeviceLookup {
    Enrolled(DeviceId, Arc<Enrolment>),
    /// With the instance ID, if it has one of a sensible length.
    Unknown(Option<Vec<u8>>),
    Unreadable(Reason),
}

fn look_up_token(
    token: &[u8],
    find: impl FnMut(&[u8]) -> Result<Option<(DeviceId, Arc<Enrolment>)>>,
) -> Result<DeviceLookup> {
    look_up_identity(UnverifiedIdentity::by(token), find)
}

/// The device that each token names, in one transaction or one round trip.
pub(crate) fn look_up_uncached(store: &mut Store, tokens: &[&[u8]]) -> Result<Vec<DeviceLookup>> {
    if !store.is_shared() {
        return store.read(|view| {
            let find = |wanted: &[u8]| Ok(view.device_known_as(wanted)?.map(|(id, device)| (id, device.into())));
            tokens.iter().map(|token| look_up_token(token, find)).collect()
        });
    }
    let claims: Vec<_> = tokens.iter().map(|token| UnverifiedIdentity::by(token)).collect();
    let wanted: Vec<_> = claims.iter().flatten().flat_map(UnverifiedIdentity::candidates).collect();
    let found = store.autocommit(|store| store.devices_with(&wanted))?;
    let find = |wanted: &[u8]| Ok(found.by_instance_id.get(wanted).cloned());
    claims.into_iter().map(|claimed| look_up_identity(claimed, find)).collect()
}

fn look_up_identity(
    claimed: Result<UnverifiedIdentity, Reason>,
    mut find: impl FnMut(&[u8]) -> Result<Option<(DeviceId, Arc<Enrolment>)>>,
) -> Result<DeviceLookup> {
    let claimed = match claimed {
        Ok(claimed) => claimed,
        Err(reason) => return Ok(DeviceLookup::Unreadable(reason)),
    };
    for wanted in claimed.candidates() {
        // A submodule's token speaks for nothing without the one around it.
        if let Some((id, device)) = find(wanted)?.filter(|(_, device)| device.has_instance_id(wanted)) {
            return Ok(DeviceLookup::Enrolled(id, device));
        }
    }
    Ok(DeviceLookup::Unknown(claimed.candidates().last().filter(|id| id.len() <= 64).map(Vec::from)))
}

/// What has been read of the enrolments, releases and policy. It holds only until any of them changes.
#[derive(Default)]
pub(super) struct AppraisalCache {
    /// None until something has been read.
    revision: Option<i64>,
    appraiser: Arc<Appraiser>,
    /// Empty on a database, since one of several verifiers holds no devices but its share.
    devices: HashMap<Vec<u8>, (DeviceId, Arc<Enrolment>)>,
}

impl AppraisalCache {
    fn refresh(&mut self, store: &Transaction<'_>) -> Result<()> {
        let revision = Some(store.revision()?);
        if self.revision != revision {
            *self = Self { revision, appraiser: load_appraiser(store)?.into(), devices: HashMap::new() };
        }
        Ok(())
    }

    fn device_with(
        &mut self,
        store: &Transaction<'_>,
        instance_id: &[u8],
    ) -> Result<Option<(DeviceId, Arc<Enrolment>)>> {
        if let Some(cached) = self.devices.get(instance_id) {
            return Ok(Some(cached.clone()));
        }
        let Some((id, device)) = store.device_known_as(instance_id)? else { return Ok(None) };
        let found = (id, Arc::new(device));
        if self.devices.len() < MOST_CACHED {
            self.devices.insert(instance_id.into(), found.clone());
        }
        Ok(Some(found))
    }
}

impl Gateway {
    /// The device that each token names, and the releases and the policy as they are now.
    pub(crate) fn look_up_tokens(&mut self, tokens: &[&[u8]]) -> Result<(Vec<DeviceLookup>, Arc<Appraiser>)> {
        let found = if self.is_shared() {
            self.look_up_in_database(tokens)?
        } else {
            self.store.read(|view| {
                self.cache.refresh(view)?;
                tokens.iter().map(|token| look_up_token(token, |wanted| self.cache.device_with(view, wanted))).collect()
            })?
        };
        Ok((found, self.cache.appraiser.clone()))
    }

    /// It takes one round trip, unless something has changed since the last call.
    fn look_up_in_database(&mut self, tokens: &[&[u8]]) -> Result<Vec<DeviceLookup>> {
        let claims: Vec<_> = tokens.iter().map(|token| UnverifiedIdentity::by(token)).collect();
        let wanted: Vec<_> = claims.iter().flatten().flat_map(UnverifiedIdentity::candidates).collect();
        let mut found = self.store.autocommit(|store| store.devices_with(&wanted))?;
        if self.cache.revision != Some(found.revision) {
            found = self.store.read(|view| {
                self.cache.refresh(view)?;
                view.devices_with(&wanted)
            })?;
        }
        let find = |wanted: &[u8]| Ok(found.by_instance_id.get(wanted).cloned());
        claims.into_iter().map(|claimed| look_up_identity(claimed, find)).collect()
    }

    /// The enrolled device or submodule that a token names, and what its earlier evidence has shown.
    pub(crate) fn look_up_token_or_submodule(
        &mut self,
        token: &[u8],
    ) -> Result<Result<(Enrolment, RollbackState), Reason>> {
        let claimed = match UnverifiedIdentity::by(token) {
            Ok(claimed) => claimed,
            Err(reason) => return Ok(Err(reason)),
        };
        self.store.read(|view| {
            for wanted in claimed.candidates() {
                let Some((id, root)) = view.device_known_as(wanted)? else { continue };
                if let Some(part) = root.with_submodules().into_iter().find(|part| part.has_instance_id(wanted)) {
                    return Ok(Ok((
                        Enrolment { revoked: part.revoked || root.revoked, ..part.clone() },
                        view.device_state(id)?.rollback,
                    )));
                }
            }
            let reason =
                ReasonCode::UnknownDevice.because("the token names no enrolled device; enrol it, or pass --key");
            Ok(Err(match claimed.candidates().last() {
                Some(id) => reason.seeing(hex::encode(id)),
                None => reason,
            }))
        })
    }
}
