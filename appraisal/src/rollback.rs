//! What earlier evidence of a device has shown, and later evidence is held to.

use std::collections::BTreeMap;

use avow_common::binary::Hex;
use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::verdict::Verdict;

/// The maps are by instance ID in hex, for the device and for each nested one.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RollbackState {
    /// The highest boot count of each.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    boot_counts: BTreeMap<String, u64>,
    /// The boot counts before the last rise, and when the evidence of that rise came.
    #[serde(skip_serializing_if = "Option::is_none")]
    earlier_boot_counts: Option<(BTreeMap<String, u64>, Time)>,
    /// The newest release that each has run.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    newest_releases: BTreeMap<String, String>,
    /// The boot count or boot seed in the device's latest evidence.
    #[serde(skip_serializing_if = "Option::is_none")]
    boot: Option<Hex>,
}

impl RollbackState {
    pub fn boot_count(&self, instance_id: &[u8]) -> Option<u64> {
        if self.boot_counts.is_empty() { None } else { self.boot_counts.get(&hex::encode(instance_id)).copied() }
    }

    pub fn newest_release(&self, instance_id: &[u8]) -> Option<&str> {
        self.newest_releases.get(&hex::encode(instance_id)).map(String::as_str)
    }

    /// What to hold late evidence to, whose nonce was issued at `time`. It may be from before the last reboot.
    pub fn as_known_at(&self, time: Time) -> Self {
        match &self.earlier_boot_counts {
            Some((counts, raised_at)) if time <= *raised_at => Self { boot_counts: counts.clone(), ..self.clone() },
            _ => self.clone(),
        }
    }

    /// Carries the newest release over to a new instance ID, so that a new key hides no rollback.
    pub fn copy_newest_release(&mut self, former_id: &[u8], new_id: &[u8]) {
        if let Some(release) = self.newest_release(former_id) {
            self.newest_releases.insert(hex::encode(new_id), release.into());
        }
    }

    /// Carries the highest boot count over to a new instance ID.
    pub fn copy_boot_count(&mut self, former_id: &[u8], new_id: &[u8]) {
        let earlier = self.earlier_boot_counts.as_mut().map(|(counts, _)| counts);
        for counts in earlier.into_iter().chain([&mut self.boot_counts]) {
            if let Some(count) = counts.get(&hex::encode(former_id)).copied() {
                counts.insert(hex::encode(new_id), count);
            }
        }
    }

    pub fn forget_boot_count(&mut self, instance_id: &[u8]) {
        self.boot_counts.remove(&hex::encode(instance_id));
        self.earlier_boot_counts = None;
    }

    pub fn forget_release(&mut self, instance_id: &[u8]) {
        self.newest_releases.remove(&hex::encode(instance_id));
    }

    /// Takes in the verdict on evidence that came at `received_at`. Returns whether the device has booted since.
    pub fn learn(&mut self, verdict: &Verdict, received_at: Time) -> bool {
        let counts = self.boot_counts.clone();
        self.learn_highest(verdict);
        if self.boot_counts != counts {
            // A device's first count has none before it, so late evidence is held to that too.
            let mut earlier = self.boot_counts.clone();
            earlier.extend(counts);
            self.earlier_boot_counts = Some((earlier, received_at));
        }
        let Some(boot) = &verdict.boot else { return false };
        self.boot.replace(Hex(boot.clone())).is_some_and(|last| last.0 != *boot)
    }

    fn learn_highest(&mut self, verdict: &Verdict) {
        if let Some(instance_id) = &verdict.instance_id {
            if let Some(count) = verdict.boot_count {
                let highest = self.boot_counts.entry(hex::encode(instance_id)).or_default();
                *highest = count.max(*highest);
            }
            if let Some(release) = verdict.release().filter(|_| verdict.is_newest) {
                self.newest_releases.insert(hex::encode(instance_id), release.into());
            }
        }
        for submodule in &verdict.submodules {
            self.learn_highest(&submodule.verdict);
        }
    }
}
