//! Keeps the devices on the schedule the same as those that this verifier has leased.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use avow_appraisal::time::Time;

use super::{Update, WriterIo};
use crate::cluster;
use crate::cluster::Membership;
use crate::fleet::Gateway;
use crate::model::{DeviceId, Enrolment};
use crate::pipeline::Committer;
use crate::store::{Member, OwnedLeases, Shard};

pub(super) struct OwnedShards {
    pub(super) membership: Membership,
    /// Those whose devices have been handed to the schedule.
    shards: BTreeSet<Shard>,
    /// Whether the schedule awaits the last piece of a change.
    is_changing: bool,
}

impl OwnedShards {
    pub(super) fn new(membership: Membership) -> Self {
        Self { membership, shards: BTreeSet::new(), is_changing: false }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shards.is_empty()
    }

    pub(super) fn contains(&self, id: DeviceId, device: &Enrolment) -> bool {
        self.shards.contains(&Shard::of(id, device))
    }

    /// Divides the devices anew if a verifier has come or gone, and returns what is ours.
    fn owned_leases(&self, gateway: &mut Gateway) -> Result<OwnedLeases> {
        let own = &self.membership;
        let (members, leases) = gateway.read(|view| Ok((view.members()?, view.owned_leases(&own.id)?)))?;
        let has_changed = |member: &Member| !member.is_counted || (member.has_lapsed && own.may_evict(Instant::now()));
        if !members.iter().any(has_changed) {
            return Ok(leases);
        }
        gateway.write(|store| {
            cluster::rebalance(store, own.may_evict(Instant::now()))?;
            store.owned_leases(&own.id)
        })
    }

    pub(super) fn follow(
        &mut self,
        gateway: &mut Gateway,
        committer: &mut Committer,
        io: &mut impl WriterIo,
    ) -> Result<()> {
        let leases = self.owned_leases(gateway)?;
        let released: BTreeSet<_> = self.shards.iter().filter(|shard| !leases.contains_key(shard)).cloned().collect();
        if !released.is_empty() {
            let slots: BTreeSet<_> = released.iter().map(|shard| shard.slot).collect();
            committer.forget_where(|id| slots.contains(&id.slot()));
            // The next holder schedules these devices by their stored passes, so those must be current.
            committer.flush_renewals();
            self.shards.retain(|shard| !released.contains(shard));
            self.is_changing = true;
            io.update(Update { released, ..Update::default() });
        }
        for (shard, orphaned_at) in leases {
            if !self.shards.contains(&shard) {
                io.update(Self::take_over(gateway, &shard, orphaned_at)?);
                self.shards.insert(shard);
                self.is_changing = true;
            }
        }
        if std::mem::take(&mut self.is_changing) {
            io.update(Update { is_last: true, ..Update::default() });
            tracing::info!("this verifier now holds {} shards of devices; `status` counts them", self.shards.len());
        }
        Ok(())
    }

    /// A shard's devices. `orphaned_at` is when a former holder last let its lease run out.
    fn take_over(gateway: &mut Gateway, shard: &Shard, orphaned_at: Option<Time>) -> Result<Update> {
        let is_orphaned = orphaned_at.is_some_and(|at| gateway.now() - at < gateway.config().interval());
        gateway.autocommit(|store| {
            let devices = store.devices_in(shard)?;
            let ids: Vec<_> = devices.iter().map(|(id, _)| *id).collect();
            Ok(Update {
                devices: devices.into_iter().map(|(id, device)| (id, Some(device))).collect(),
                last_rounds: store.last_rounds_among(&ids)?,
                orphaned: if is_orphaned { ids } else { Vec::new() },
                ..Update::default()
            })
        })
    }
}
