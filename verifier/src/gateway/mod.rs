//! A verifier's folder, and everything that an operator can do to it.

mod access;
mod author;
mod backup;
mod census;
mod challenge;
mod devices;
mod history;
mod imports;
mod ledger;
mod listing;
pub(crate) mod lock;
mod moving;
mod opening;
mod parts;
mod policy;
mod portrait;
mod releases;
mod results;
mod roster;
mod round;
mod setback;
#[cfg(test)]
pub(crate) mod tests;
mod uploads;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

pub(crate) use self::author::{Author, author, unknown_device};
pub(crate) use self::census::Census;
pub(crate) use self::imports::{Import, Tally};
pub(crate) use self::ledger::{Ledger, load_appraiser};
pub(crate) use self::listing::Filter;
pub(crate) use self::opening::{database_of, has_file};
pub(crate) use self::parts::Place;
pub(crate) use self::portrait::Portrait;
pub(crate) use self::roster::Roster;
pub(crate) use self::round::{Report, Round, pass_for, reference_watermark, staleness};
pub(crate) use self::setback::{Setback, Setbacks};
pub(crate) use self::uploads::{Examination, Examined, Upload};
use crate::config::Config;
use crate::meter::Meter;
use crate::model::{Enrolment, Event, Standing};
use crate::protocol::nonce::Nonces;
use crate::store::{DeviceId, Store, Transaction};
use crate::time::{Clock, Time};

/// A pass lasts this many intervals.
pub(crate) const PASS_INTERVALS: u32 = 3;

/// The devices, releases and states in one store. Any number of processes may have it open.
pub struct Gateway {
    pub(crate) dir: PathBuf,
    pub(crate) config: Config,
    pub(crate) store: Store,
    pub(crate) nonces: Nonces,
    pub(crate) meter: Arc<Meter>,
    pub(crate) setbacks: Setbacks,
    known: uploads::Known,
}

/// There is no device, release or token of that name.
#[derive(Debug, thiserror::Error)]
#[error("{what}; see {hint}")]
pub(crate) struct Missing {
    pub(crate) what: String,
    /// For the command line.
    hint: &'static str,
}

impl Gateway {
    /// Judges those devices again whose release or key has reached its last day.
    pub(crate) fn follow_dates(&mut self, clock: impl Clock) -> Result<Vec<Event>> {
        if self.store.ensure_in_service().is_err()
            || self.store.read(|view| view.due_for_review(clock.read()))?.is_empty()
        {
            return Ok(Vec::new());
        }
        self.change(clock, |ledger| ledger.review_due().map(|()| std::mem::take(&mut ledger.transitions)))
    }

    /// Every device's standing at this moment, by name.
    pub fn standings(&mut self) -> Result<Vec<Standing>> {
        self.follow_dates(Time::now)?;
        let mut standings = self.store.read(|view| view.standings(Time::now()))?;
        self.setbacks.withhold_passes(&mut standings);
        Ok(standings)
    }

    /// The standing of the device with this name or instance ID.
    pub fn standing(&mut self, device: &str) -> Result<Standing> {
        self.follow_dates(Time::now)?;
        self.store.read(|view| standing_in(view, &self.setbacks, find_device(view, device)?.0))
    }

    /// Runs `work` in one transaction, with the means to judge evidence in it.
    pub(crate) fn change<T>(
        &mut self,
        clock: impl Clock,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<T>,
    ) -> Result<T> {
        self.store.write(|store| {
            let mut ledger = Ledger::new(store, &self.nonces, clock.read());
            let value = work(&mut ledger)?;
            ledger.trim_histories(self.config.retention().events).map(|()| value)
        })
    }

    /// The changes of state that `work` would bring. Nothing is changed.
    pub(crate) fn rehearse(&mut self, work: impl FnOnce(&mut Ledger<'_>) -> Result<()>) -> Result<Vec<Event>> {
        self.store.rehearse(|store| {
            let mut ledger = Ledger::new(store, &self.nonces, Time::now());
            work(&mut ledger).map(|()| ledger.transitions)
        })
    }

    /// Like [`Self::change`], for work that only reads.
    pub(crate) fn review<T>(&mut self, now: Time, work: impl FnOnce(&mut Ledger<'_>) -> Result<T>) -> Result<T> {
        self.store.read(|store| work(&mut Ledger::new(store, &self.nonces, now)))
    }

    /// The interval by which a pass is measured that is earned now.
    fn interval_in_force(&mut self) -> Result<Duration> {
        let running = self.store.read(|view| view.running_interval())?;
        Ok(running.filter(|_| self.store.is_shared() || lock::is_held(&self.dir)).unwrap_or(self.config.interval()))
    }
}

/// The present standings of devices, in their order.
fn standings_in(store: &Transaction<'_>, setbacks: &Setbacks, ids: &[DeviceId]) -> Result<Vec<Standing>> {
    let mut standings = store.standings_of(ids, Time::now())?;
    setbacks.withhold_passes(&mut standings);
    Ok(standings)
}

fn standing_in(store: &Transaction<'_>, setbacks: &Setbacks, id: DeviceId) -> Result<Standing> {
    let mut standing = store.standing(id, Time::now())?;
    setbacks.withhold_passes(std::slice::from_mut(&mut standing));
    Ok(standing)
}

/// Finds a device by its name, or else by its instance ID in hex.
pub(crate) fn lookup_device(store: &Transaction<'_>, key: &str) -> Result<Option<(DeviceId, Enrolment)>> {
    Ok(match (store.device_named(key)?, hex::decode(key)) {
        (None, Ok(instance_id)) => {
            store.device_with(&instance_id)?.filter(|(_, device)| device.has_instance_id(&instance_id))
        }
        (named, _) => named,
    })
}

pub(crate) fn find_device(store: &Transaction<'_>, key: &str) -> Result<(DeviceId, Enrolment)> {
    let found = lookup_device(store, key)?;
    found.with_context(|| Missing {
        what: format!("there is no device {key:?}"),
        hint: "`avow-verifier device list`, and check --dir",
    })
}
