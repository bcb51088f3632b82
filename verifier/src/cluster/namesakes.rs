//! Notices other verifiers that run under our name, which `status` and the logs could not tell apart.

use std::collections::HashMap;

use avow_appraisal::time::Time;

use crate::store::Member;

#[derive(Default)]
pub(super) struct Namesakes {
    /// For each, when its leases were first seen to end. None once it has been reported.
    seen: HashMap<String, Option<Time>>,
}

impl Namesakes {
    /// Whether one has just shown that it runs, by renewing its leases. The run before ours may have been killed, and is
    /// then listed until its leases end.
    pub(super) fn has_new(&mut self, own_id: &str, name: &str, members: &[Member]) -> bool {
        self.seen.retain(|id, _| members.iter().any(|member| member.id == *id));
        let mut has_new = false;
        for other in members.iter().filter(|member| member.id != own_id && member.info.name == name) {
            let first_end = self.seen.entry(other.id.clone()).or_insert(Some(other.expires_at));
            has_new |= first_end.take_if(|end| *end != other.expires_at).is_some();
        }
        has_new
    }
}
