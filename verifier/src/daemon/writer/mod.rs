//! The one thread of a daemon that changes states. It commits rounds, and follows what commands have changed.

mod housekeeping;
mod shards;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Result, ensure};
use avow_appraisal::reason::code_list;
use avow_appraisal::{Reason, Status};
use avow_host::output::printable;

use self::housekeeping::Housekeeping;
use self::shards::OwnedShards;
use super::unknown_callers::UnknownCallers;
use super::worker::SharedAppraiser;
use crate::cluster::Membership;
use crate::fleet::{FaultMarker, Gateway, load_appraiser};
use crate::model::{DeviceId, DeviceMap, Enrolment, Event, State};
use crate::pipeline::{Committer, PendingWrite};
use crate::state::{LastRound, Origin};
use crate::store::{Changes, Shard, StoreError, is_replaced, is_store_error};

/// Changes are read in pieces, so that a large fleet is never in memory twice.
const CHANGES_AT_ONCE: u32 = 4096;

/// What the schedule must know of rounds, and of changes by commands or other verifiers.
#[derive(Default)]
pub(super) struct Update {
    pub(super) devices: Vec<(DeviceId, Option<Enrolment>)>,
    /// For those of the devices that have ever answered.
    pub(super) last_rounds: DeviceMap<LastRound>,
    /// The devices whose latest evidence may have been lost, as when their verifier has failed.
    pub(super) orphaned: Vec<DeviceId>,
    /// The devices whose answer to a challenge has failed.
    pub(super) failed: Vec<DeviceId>,
    pub(super) released: BTreeSet<Shard>,
    /// Whether no further piece follows at once.
    pub(super) is_last: bool,
}

/// Where a turn's results go.
pub(super) trait WriterIo {
    fn update(&mut self, update: Update);

    fn report(&mut self, transitions: &[Event]) {
        log(transitions);
    }
}

pub(super) struct StoreWriter {
    gateway: Gateway,
    committer: Committer,
    housekeeping: Housekeeping,
    appraiser: SharedAppraiser,
    /// None if no other verifier can share the store.
    shards: Option<OwnedShards>,
    /// The last change to an enrolment, a release or the policy that has been read.
    revision: i64,
    /// Whether the first changes have been read, which add up to the whole fleet.
    has_read_fleet: bool,
    /// For the next [`Update`].
    failed: Vec<DeviceId>,
    /// The devices whose pass has been ended for lost evidence, until the schedule is told.
    ended_passes: Vec<DeviceId>,
    /// Why the last write failed, if it did.
    failure: Option<String>,
}

impl StoreWriter {
    pub(super) fn start(mut gateway: Gateway, is_serving: bool, membership: Option<Membership>) -> Result<Self> {
        gateway.adopt_policy_file()?;
        gateway.stop_reading_policy_file();
        let interval = gateway.config().interval();
        gateway.update_states(|tx| {
            tx.store().set_running_interval(interval)?;
            tx.store().set_overload(None, None)?;
            tx.shorten_passes(tx.store().running_interval()?.unwrap_or(interval))
        })?;
        let mut writer = Self {
            committer: Committer::new(&gateway, is_serving, membership.as_ref().map(|own| own.id.clone())),
            housekeeping: Housekeeping::new(gateway.now(), is_serving, membership.as_ref().map(|own| own.id.clone())),
            appraiser: SharedAppraiser::new(gateway.read(load_appraiser)?),
            shards: membership.map(OwnedShards::new),
            revision: 0,
            has_read_fleet: false,
            failed: Vec::new(),
            ended_passes: Vec::new(),
            failure: None,
            gateway,
        };
        writer.make_up_for_lost_evidence()?;
        // Passes that ended while no daemon ran are events before any alert goes out.
        loop {
            log(&writer.committer.commit(&mut writer.gateway, true)?);
            if !writer.committer.has_postponed() {
                break;
            }
        }
        writer.housekeeping.run(&mut writer.gateway)?;
        Ok(writer)
    }

    pub(super) fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    pub(super) fn appraiser(&self) -> &SharedAppraiser {
        &self.appraiser
    }

    pub(super) fn unknown_callers(&self) -> &UnknownCallers {
        &self.housekeeping.unknown_callers
    }

    /// Whether anything but renewals waits to be written.
    pub(super) fn has_queued(&self) -> bool {
        self.committer.has_queued()
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Commits what the workers have found, and answers those who wait. At a tick, it also looks for other changes.
    ///
    /// A store that fails is tried again at each tick. This fails only if the daemon must stop.
    pub(super) fn turn(&mut self, observed: Vec<PendingWrite>, is_tick: bool, io: &mut impl WriterIo) -> Result<()> {
        self.report_failures(&observed, is_tick, io);
        // A database is not tried before it answers the heartbeat again, since each try could take seconds.
        let is_away =
            self.failure.is_some() && self.shards.as_ref().is_some_and(|shards| shards.membership.is_cut_off());
        let is_tick = is_tick && !is_away;
        let followed = if is_tick { self.follow_changes(io) } else { Ok(()) };
        self.committer.take(&mut self.gateway, observed, self.failure.is_some() || followed.is_err());
        if is_tick || (self.failure.is_none() && self.committer.is_urgent(self.gateway.now())) {
            let outcome = self.write(is_tick, io);
            match followed.and(outcome) {
                Err(error) if is_replaced(&error) => {
                    self.committer.answer(&self.gateway, false);
                    return Err(error);
                }
                outcome => self.note_outcome(&outcome),
            }
        }
        self.committer.answer(&self.gateway, self.failure.is_none());
        if is_tick && self.failure.is_some() || is_away {
            self.committer.shed();
        }
        Ok(())
    }

    fn report_failures(&mut self, observed: &[PendingWrite], is_tick: bool, io: &mut impl WriterIo) {
        for one in observed {
            let observation = one.observation();
            if observation.origin == Origin::Schedule && observation.provisional_status() == Status::Untrusted {
                self.failed.push(one.id());
            }
        }
        if is_tick && !self.failed.is_empty() {
            io.update(Update { failed: std::mem::take(&mut self.failed), ..Update::default() });
        }
    }

    fn write(&mut self, is_tick: bool, io: &mut impl WriterIo) -> Result<()> {
        io.report(&self.committer.commit(&mut self.gateway, is_tick)?);
        if is_tick {
            io.report(&self.housekeeping.follow_policy_file(&mut self.gateway)?);
            self.housekeeping.run(&mut self.gateway)?;
        }
        Ok(())
    }

    /// Writes everything that is left.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.committer.flush_renewals();
        let outcome = self.committer.commit(&mut self.gateway, false).map(|transitions| log(&transitions));
        if !outcome.as_ref().is_err_and(is_replaced) {
            self.note_outcome(&outcome);
        }
        if outcome.is_ok() {
            let _gap_is_wider = self.housekeeping.note_run(&mut self.gateway);
        }
        match outcome {
            // The verifier itself has not failed, and whoever gets its devices next asks them again.
            Err(error) if self.shards.is_some() && is_store_error(&error) && !is_replaced(&error) => {
                tracing::warn!(
                    "the database cannot be written, so this verifier stops without storing its last rounds"
                );
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Takes in what commands and other verifiers have changed. With a file, the first call gives the whole fleet.
    fn follow_changes(&mut self, io: &mut impl WriterIo) -> Result<()> {
        let mut devices = 0;
        while let Some(update) = self.next_update()? {
            devices += update.devices.len();
            io.update(update);
        }
        if !self.has_read_fleet {
            self.committer.reserve(devices);
        }
        self.has_read_fleet = true;
        if let Some(shards) = &mut self.shards {
            shards.follow(&mut self.gateway, &mut self.committer, io)?;
        }
        self.make_up_for_lost_evidence()?;
        if !self.ended_passes.is_empty() {
            io.update(Update { orphaned: std::mem::take(&mut self.ended_passes), is_last: true, ..Update::default() });
        }
        Ok(())
    }

    fn next_update(&mut self) -> Result<Option<Update>> {
        let dir = self.gateway.dir().display().to_string();
        let place = self.gateway.database().map_or(dir, |database| database.url.to_string());
        let (mut changes, last_rounds, appraiser, is_last) = self.gateway.read(|view| {
            let latest = view.revision()?;
            // Revisions only rise, so this is an older copy.
            ensure!(latest >= self.revision, StoreError::Replaced(place));
            let changes = match self.revision {
                seen if seen == latest => Changes { revision: latest, ..Changes::default() },
                // The devices come with their leases.
                0 if self.shards.as_ref().is_some_and(OwnedShards::is_empty) => {
                    Changes { revision: latest, releases: true, ..Changes::default() }
                }
                seen => view.changes_since(seen, CHANGES_AT_ONCE)?,
            };
            let appraiser = if changes.releases { Some(load_appraiser(view)?) } else { None };
            let is_last = changes.revision >= latest;
            let ids: Vec<_> = changes.devices.iter().map(|(id, _)| *id).collect();
            Ok((changes, view.last_rounds_among(&ids)?, appraiser, is_last))
        })?;
        if changes.revision == self.revision {
            return Ok(None);
        }
        if changes.releases {
            self.gateway.read_result_keys()?;
        }
        self.revision = changes.revision;
        if let Some(appraiser) = appraiser {
            self.appraiser.set(appraiser);
            self.committer.invalidate_all();
        }
        for (id, device) in &mut changes.devices {
            if self.has_read_fleet {
                self.committer.forget(*id, self.gateway.now());
            }
            if let Some(shards) = &self.shards {
                device.take_if(|device| !shards.contains(*id, device));
            }
        }
        Ok(Some(Update { devices: changes.devices, last_rounds, is_last, ..Update::default() }))
    }

    /// Ends every pass if another process could not store its evidence, since nobody knows whose that was.
    fn make_up_for_lost_evidence(&mut self) -> Result<()> {
        if self.failure.is_none() && self.gateway.fault_markers().must_end_passes() {
            let (ended, transitions) =
                self.gateway.update_states(|tx| Ok((tx.end_passes()?, tx.take_transitions())))?;
            self.ended_passes.extend(ended);
            log(&transitions);
            self.committer.invalidate_all();
            self.gateway.fault_markers().clear_all();
        }
        Ok(())
    }

    /// Complains of a failing store once, and keeps its passes from counting until it has caught up.
    pub(super) fn note_outcome(&mut self, outcome: &Result<()>) {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(cause) = &failure {
            self.gateway.fault_markers().note(FaultMarker::Behind);
            if self.failure != failure {
                let place = if self.shards.is_some() { " here" } else { "" };
                tracing::error!(cause, "the store cannot be written; until it can, no device is trusted{place}");
            }
        } else if self.failure.is_some() {
            self.gateway.fault_markers().clear(FaultMarker::Behind);
            tracing::info!("the store works again");
        }
        if let Some(shards) = &self.shards {
            shards.membership.note_writing(failure.is_none(), Instant::now());
        }
        self.failure = failure;
    }
}

fn log(transitions: &[Event]) {
    for Event { device, state, reasons, .. } in transitions {
        let state = state.map_or("removed", State::name);
        if reasons.is_empty() {
            tracing::info!(device, state, "{device} is {state}");
        } else {
            let details: Vec<_> = reasons.iter().map(Reason::to_string).collect();
            tracing::warn!(
                device,
                state,
                cause = code_list(reasons),
                "{device} is {state}: {}",
                printable(&details.join("; "))
            );
        }
    }
}
