//! Work on many devices would cost several round trips to a database for each. So what it needs is read ahead.
//!
//! Writing a row keeps this current, and any other change empties it.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::Transaction;
use crate::model::{DeviceId, Enrolment, KeyDigest};
use crate::state::{DeviceState, Evidence};

const AT_ONCE: usize = 1024;

/// None stands for what is known not to be there.
#[derive(Default)]
pub(super) struct Preloaded {
    pub(super) devices: HashMap<DeviceId, Option<Enrolment>>,
    pub(super) states: HashMap<DeviceId, Option<DeviceState>>,
    pub(super) evidence: HashMap<DeviceId, Option<Evidence>>,
    pub(super) names: HashMap<String, Option<DeviceId>>,
    pub(super) instance_ids: HashMap<Vec<u8>, Option<DeviceId>>,
    /// The keys that no device has.
    pub(super) unused_keys: HashSet<KeyDigest>,
}

impl Preloaded {
    /// Whether it is known that no device, not even a staged one, has the name or the instance ID.
    pub(super) fn is_free(&self, name: &str, instance_id: &[u8]) -> bool {
        self.names.get(name) == Some(&None) && self.instance_ids.get(instance_id) == Some(&None)
    }
}

/// Brings an entry up to date, if it is there.
pub(super) fn refresh<T: Clone>(entry: Option<&mut Option<T>>, value: &T) {
    if let Some(entry) = entry {
        *entry = Some(value.clone());
    }
}

fn absent<K: Clone + Eq + std::hash::Hash, T>(keys: &[K]) -> HashMap<K, Option<T>> {
    keys.iter().map(|key| (key.clone(), None)).collect()
}

impl Transaction<'_> {
    /// Does `work` for each device, with its enrolment, state and evidence at hand.
    pub(crate) fn with_each(&self, ids: &[DeviceId], mut work: impl FnMut(DeviceId) -> Result<()>) -> Result<()> {
        for ids in ids.chunks(AT_ONCE) {
            if self.is_shared() {
                let mut preloaded = Preloaded {
                    devices: absent(ids),
                    states: absent(ids),
                    evidence: absent(ids),
                    ..Default::default()
                };
                self.devices_among(ids, |id, device| _ = preloaded.devices.insert(id, Some(device)))?;
                self.device_states_among(ids, |id, state| _ = preloaded.states.insert(id, Some(state)))?;
                self.evidence_among(ids, |id, evidence| _ = preloaded.evidence.insert(id, Some(evidence)))?;
                self.preloaded.replace(preloaded);
            }
            ids.iter().try_for_each(|id| work(*id))?;
        }
        Ok(())
    }

    /// Does `work` for each item, with whoever has the name, the instance ID and the key that it would enrol at hand.
    pub(crate) fn with_each_new_device<'i, T>(
        &self,
        items: &'i [T],
        identity: impl Fn(&T) -> (String, Vec<u8>, Option<KeyDigest>),
        mut work: impl FnMut(&'i T) -> Result<()>,
    ) -> Result<()> {
        for items in items.chunks(AT_ONCE) {
            if self.is_shared() {
                let (names, instance_ids, keys): (Vec<_>, Vec<_>, Vec<_>) = items.iter().map(&identity).collect();
                let keys: Vec<_> = keys.into_iter().flatten().collect();
                self.preloaded.replace(self.owners_of(&names, &instance_ids, &keys)?);
            }
            items.iter().try_for_each(&mut work)?;
        }
        Ok(())
    }

    /// It finds the IDs of staged devices too, which then lead to no enrolment.
    fn owners_of(&self, names: &[String], instance_ids: &[Vec<u8>], keys: &[KeyDigest]) -> Result<Preloaded> {
        let mut preloaded =
            Preloaded { names: absent(names), instance_ids: absent(instance_ids), ..Default::default() };
        self.for_each_among("SELECT name, id FROM devices WHERE name = ?1", names, &[], |row| {
            preloaded.names.insert(row.get(0)?, row.get(1)?);
            Ok(())
        })?;
        let sql = "SELECT instance_id, id FROM devices WHERE instance_id = ?1
                   UNION ALL SELECT instance_id, device FROM aliases WHERE instance_id = ?1";
        self.for_each_among(sql, instance_ids, &[], |row| {
            preloaded.instance_ids.insert(row.get(0)?, row.get(1)?);
            Ok(())
        })?;
        preloaded.unused_keys.extend(keys);
        self.for_each_among("SELECT DISTINCT digest FROM device_keys WHERE digest = ?1", keys, &[], |row| {
            preloaded.unused_keys.remove(&row.get::<KeyDigest>(0)?);
            Ok(())
        })?;
        let owners: Vec<_> =
            preloaded.names.values().chain(preloaded.instance_ids.values()).flatten().copied().collect();
        self.devices_among(&owners, |id, device| _ = preloaded.devices.insert(id, Some(device)))?;
        Ok(preloaded)
    }
}
