use std::collections::BTreeMap;

use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};

use super::Verdict;

/// What earlier evidence of a device has shown, and later evidence is held to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memory {
    /// The highest boot count of the device and of each nested one, by instance ID in hex.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) boot_counts: BTreeMap<String, u64>,
    /// The newest release that each has run, likewise.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) newest_releases: BTreeMap<String, String>,
    /// Stands for the boot of the device's latest evidence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) boot: Option<Hex>,
}

impl Memory {
    pub(crate) fn boot_count(&self, instance_id: &[u8]) -> Option<u64> {
        if self.boot_counts.is_empty() { None } else { self.boot_counts.get(&hex::encode(instance_id)).copied() }
    }

    pub(crate) fn newest_release(&self, instance_id: &[u8]) -> Option<&str> {
        self.newest_releases.get(&hex::encode(instance_id)).map(String::as_str)
    }

    /// A new key must not hide a rollback.
    pub(crate) fn pass_on_release(&mut self, former_id: &[u8], new_id: &[u8]) {
        let newest = self.newest_release(former_id).map(String::from);
        self.newest_releases.extend(newest.map(|release| (hex::encode(new_id), release)));
    }

    /// Returns whether the device has booted since its last evidence.
    pub(crate) fn learn_boot(&mut self, verdict: &Verdict) -> bool {
        let Some(boot) = &verdict.boot else { return false };
        self.boot.replace(Hex(boot.clone())).is_some_and(|last| last.0 != *boot)
    }

    pub(crate) fn learn(&mut self, verdict: &Verdict) {
        if let Some((instance_id, count)) = verdict.instance_id.as_ref().zip(verdict.boot_count) {
            let highest = self.boot_counts.entry(hex::encode(instance_id)).or_default();
            *highest = count.max(*highest);
        }
        if let Some((instance_id, release)) =
            verdict.instance_id.as_ref().zip(verdict.release()).filter(|_| verdict.is_newest)
        {
            self.newest_releases.insert(hex::encode(instance_id), release.into());
        }
        verdict.submodules.iter().for_each(|part| self.learn(&part.verdict));
    }
}
