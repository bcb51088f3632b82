//! Keeps the devices in memory the same as those that this verifier has leased.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;

use super::{Recorder, Surroundings, Update};
use crate::cluster::{self, Membership};
use crate::daemon::schedule::Due;
use crate::model::Enrolment;
use crate::store::{DeviceId, Holding, Lot, Member};
use crate::time::Time;

pub(super) struct Share {
    pub(super) membership: Membership,
    /// Those whose devices have been handed to the schedule.
    pub(super) lots: BTreeSet<Lot>,
    /// Whether the schedule awaits the last piece of a change.
    is_changing: bool,
}

impl Share {
    pub(super) fn new(membership: Membership) -> Self {
        Self { membership, lots: BTreeSet::new(), is_changing: false }
    }
}

impl Recorder {
    /// Divides the devices anew if a verifier has come or gone, and returns what is ours.
    fn holding(&mut self, own: &Membership) -> Result<Holding> {
        let (members, holding) = self.gateway.store.read(|view| Ok((view.members()?, view.holding(&own.id)?)))?;
        let is_news = |member: &Member| !member.is_counted || (member.has_lapsed && own.may_dismiss(Instant::now()));
        if !members.iter().any(is_news) {
            return Ok(holding);
        }
        self.gateway.store.write(|store| {
            cluster::divide(store, own.may_dismiss(Instant::now()))?;
            store.holding(&own.id)
        })
    }

    pub(super) fn follow_share(&mut self, around: &mut impl Surroundings) -> Result<()> {
        let Some(own) = self.share.as_ref().map(|share| share.membership.clone()) else { return Ok(()) };
        let holding = self.holding(&own)?;
        let Some(share) = &mut self.share else { return Ok(()) };
        let released: BTreeSet<_> = share.lots.iter().filter(|lot| !holding.contains_key(lot)).cloned().collect();
        if !released.is_empty() {
            let slots: BTreeSet<_> = released.iter().map(|lot| lot.slot).collect();
            self.recorded.retain(|id, _| !slots.contains(&id.slot()));
            self.recorded.shrink_to_fit();
            share.lots.retain(|lot| !released.contains(lot));
            // Their next holder, and the one after, go by what is written.
            (self.renewed_at, share.is_changing) = (Default::default(), true);
            around.update(Update { released, ..Update::default() });
        }
        for (lot, orphaned_at) in holding {
            if !share.lots.contains(&lot) {
                let (found, now) = (self.gateway.store.aside(|store| store.devices_in(&lot))?, around.now());
                let is_orphaned = orphaned_at.is_some_and(|at| now - at < self.interval);
                let due = |(id, _, asked_at): &(DeviceId, Enrolment, Option<Time>)| match is_orphaned {
                    true => Some((*id, Due::Within(own.lease))),
                    false => asked_at.map(|asked_at| (*id, Due::After(asked_at + self.interval - now))),
                };
                let due = found.iter().filter_map(due).collect();
                let devices = found.into_iter().map(|(id, device, _)| (id, Some(device))).collect();
                around.update(Update { devices, due, ..Update::default() });
                share.is_changing = share.lots.insert(lot);
            }
        }
        if std::mem::take(&mut share.is_changing) {
            around.update(Update { is_last: true, ..Update::default() });
            tracing::info!("this verifier now holds {} lots of devices; `status` counts them", share.lots.len());
        }
        Ok(())
    }
}
