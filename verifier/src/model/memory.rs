use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Verdict;

/// What earlier evidence of a device has shown, and later evidence is held to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memory {
    /// The highest boot count of the device and of each nested one, by instance ID in hex.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) boot_counts: BTreeMap<String, u64>,
}

impl Memory {
    pub(crate) fn boot_count(&self, instance_id: &[u8]) -> Option<u64> {
        if self.boot_counts.is_empty() { None } else { self.boot_counts.get(&hex::encode(instance_id)).copied() }
    }

    pub(crate) fn learn(&mut self, verdict: &Verdict) {
        if let Some((instance_id, count)) = verdict.instance_id.as_ref().zip(verdict.boot_count) {
            let highest = self.boot_counts.entry(hex::encode(instance_id)).or_default();
            *highest = count.max(*highest);
        }
        verdict.submodules.iter().for_each(|part| self.learn(&part.verdict));
    }
}
