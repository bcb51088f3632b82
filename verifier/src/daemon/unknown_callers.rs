use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use avow_appraisal::time::Time;
use avow_host::binary::Hex;

use crate::store::{MOST_UNKNOWN_CALLERS, UnknownCaller};

/// The unknown devices that have called since the last write.
#[derive(Clone, Default)]
pub(super) struct UnknownCallers(Arc<Mutex<HashMap<Vec<u8>, UnknownCaller>>>);

impl UnknownCallers {
    fn lock(&self) -> MutexGuard<'_, HashMap<Vec<u8>, UnknownCaller>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn note(&self, instance_id: Vec<u8>, source: IpAddr, now: Time) {
        let mut known = self.lock();
        if known.len() < MOST_UNKNOWN_CALLERS || known.contains_key(&instance_id) {
            let new = UnknownCaller {
                instance_id: Hex(instance_id.clone()),
                source: String::new(),
                first_seen: now,
                last_seen: now,
                calls: 0,
            };
            let entry = known.entry(instance_id).or_insert(new);
            entry.source = source.to_string();
            entry.last_seen = now;
            entry.calls += 1;
        }
    }

    pub(super) fn has_any(&self) -> bool {
        !self.lock().is_empty()
    }

    pub(super) fn take(&self) -> Vec<UnknownCaller> {
        self.lock().drain().map(|(_, caller)| caller).collect()
    }
}
