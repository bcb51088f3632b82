//! Devices that are enrolled as submodules of another. `pi/se` names the submodule `se` of the device `pi`.

use anyhow::Context;
use anyhow::Result;
use avow_appraisal::envelope::{Envelope, Scratch, UnverifiedIdentity, without_cwt_tag};
use avow_appraisal::freshness::Freshness;
use avow_host::claims::Payload;
use avow_proto::binding::nested_nonce;
use avow_proto::eat::{Claims, Submodule};

use super::find_device;
use crate::model::{DeviceId, Enrolment};
use crate::store::Transaction;

/// A device, and the way to one of its submodules or to itself.
#[derive(Clone)]
pub(crate) struct SubmodulePath {
    pub(crate) id: DeviceId,
    pub(crate) root: Enrolment,
    pub(super) indices: Vec<usize>,
}

impl SubmodulePath {
    /// A device that this transaction has just seen.
    pub(super) fn of(store: &Transaction<'_>, id: DeviceId) -> Result<Self> {
        Ok(Self { id, root: store.device(id)?.context("the device has just been removed")?, indices: Vec::new() })
    }

    pub(crate) fn find(store: &Transaction<'_>, key: &str) -> Result<Self> {
        for (index, _) in key.match_indices('/') {
            if let Some((id, root)) = store.device_named(&key[..index])?
                && let Some(indices) = path_to(&root, &key[index + 1..])
                && store.device_named(key)?.is_none()
            {
                return Ok(Self { id, root, indices });
            }
        }
        find_device(store, key).map(|(id, root)| Self { id, root, indices: Vec::new() })
    }

    /// The device itself, and then each of its submodules at any depth.
    pub(super) fn all_in(id: DeviceId, root: &Enrolment) -> Vec<Self> {
        let (mut all, mut next) = (vec![Self { id, root: root.clone(), indices: Vec::new() }], 0);
        while let Some(parent) = all.get(next) {
            let (indices, count) = (parent.indices.clone(), parent.part().submodules.len());
            all.extend((0..count).map(|index| Self {
                id,
                root: root.clone(),
                indices: [&indices[..], &[index]].concat(),
            }));
            next += 1;
        }
        all
    }

    /// What commands call it: `DEVICE`, or `DEVICE/SUBMODULE`.
    pub(crate) fn path(&self) -> String {
        let (mut part, mut path) = (&self.root, self.root.name.clone());
        for index in &self.indices {
            part = &part.submodules[*index];
            path = format!("{path}/{}", part.name);
        }
        path
    }

    pub(crate) fn part(&self) -> &Enrolment {
        self.indices.iter().fold(&self.root, |part, index| &part.submodules[*index])
    }

    pub(super) fn part_mut(&mut self) -> &mut Enrolment {
        self.indices.iter().fold(&mut self.root, |part, index| &mut part.submodules[*index])
    }

    /// Picks this part's token out of the device's. Nothing is verified: the part's own signature vouches for it.
    pub(crate) fn extract(&self, token: &[u8]) -> Option<Vec<u8>> {
        let (mut holder, mut token) = (&self.root, token.to_vec());
        for index in &self.indices {
            let mut scratch = Scratch::default();
            let envelope =
                Envelope::open(&token, holder.encryption_key.as_ref().map(|key| &key.0[..]), &mut scratch).ok()?;
            let claims =
                Payload::parse(envelope.unverified_payload()?, envelope.format.is_json, Some(holder.profile.0))
                    .ok()?
                    .eat()?
                    .ok()?;
            holder = &holder.submodules[*index];
            token = nested_token(&claims, holder)?;
        }
        Some(token)
    }

    /// What this part's token must show, where the device's token answers `nonce`.
    pub(crate) fn freshness<'a>(&self, nonce: &'a [u8]) -> Freshness<'a> {
        Freshness::Given(if self.indices.is_empty() { nonce } else { nested_nonce(nonce) })
    }
}

fn path_to(device: &Enrolment, names: &str) -> Option<Vec<usize>> {
    device.submodules.iter().enumerate().find_map(|(index, child)| match names.strip_prefix(&child.name)? {
        "" => Some(vec![index]),
        rest => Some([vec![index], path_to(child, rest.strip_prefix('/')?)?].concat()),
    })
}

fn nested_token(claims: &Claims, child: &Enrolment) -> Option<Vec<u8>> {
    let is_its = |token: &&[u8]| {
        UnverifiedIdentity::by(token).is_ok_and(|claimed| claimed.candidates().any(|id| child.has_instance_id(id)))
    };
    claims.submodules.iter().flatten().find_map(|(name, submodule)| match submodule {
        Submodule::Claims(set) => nested_token(set, child),
        _ => submodule
            .token()
            .filter(|token| is_its(token) || *name == child.name)
            .map(|token| without_cwt_tag(token).into()),
    })
}
