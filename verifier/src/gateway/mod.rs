//! A verifier's folder, and everything that an operator can do to it.

mod access;
mod backup;
mod census;
mod devices;
mod history;
mod imports;
mod ledger;
mod listing;
pub(crate) mod lock;
mod parts;
mod portrait;
mod releases;
mod results;
mod round;
pub(crate) mod setback;
#[cfg(test)]
pub(crate) mod tests;
mod uploads;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_host::files;

pub(crate) use self::census::Census;
pub(crate) use self::imports::{Import, Tally};
pub(crate) use self::ledger::{Ledger, load_appraiser};
pub(crate) use self::listing::Filter;
pub(crate) use self::parts::Place;
pub(crate) use self::portrait::Portrait;
pub(crate) use self::round::{Report, Round, pass_for, reference_watermark, staleness};
pub(crate) use self::uploads::{Examination, Examined, Upload};
use crate::config::Config;
use crate::meter::Meter;
use crate::model::{Enrolment, Event, Standing};
use crate::nonce::Nonces;
use crate::policy::Policy;
use crate::store::{self, DeviceId, Store, Transaction};
use crate::time::Time;

/// A pass lasts this many intervals.
pub(crate) const PASS_INTERVALS: u32 = 3;

/// The devices, releases and states in one folder. Any number of processes may have it open.
pub struct Gateway {
    pub(crate) dir: PathBuf,
    pub(crate) config: Config,
    pub(crate) store: Store,
    pub(crate) nonces: Nonces,
    pub(crate) meter: Arc<Meter>,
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
    /// Opens the folder, and fills it if it is new.
    pub fn open(dir: &Path) -> Result<Self> {
        if !Self::exists(dir) {
            Config::load(dir)?;
            files::create_private_dir(dir)?;
            Config::create(dir, Config::TEMPLATE)?;
            Policy::create(dir, Policy::TEMPLATE)?;
        }
        let mut store = Store::open(dir)?;
        backup::finish_restoring(dir, &mut store)?;
        Self::new(dir, Config::load(dir)?, store)
    }

    /// Like [`Self::open`], but a folder with no store reads as empty and is left as it is.
    pub(crate) fn open_existing(dir: &Path) -> Result<Self> {
        if Self::exists(dir) { Self::open(dir) } else { Self::new(dir, Config::load(dir)?, Store::in_memory()?) }
    }

    /// A folder that we may not look into counts as there, so that opening it reports the real fault.
    pub(crate) fn exists(dir: &Path) -> bool {
        dir.join(store::FILE).try_exists().unwrap_or(true)
    }

    pub(crate) fn new(dir: &Path, config: Config, mut store: Store) -> Result<Self> {
        let secret: Option<Vec<u8>> = store.read(|view| view.setting("nonce_secret"))?;
        let nonces = Nonces::new(&secret.context("the store is damaged; restore it from a backup")?);
        let mut gateway =
            Self { dir: dir.into(), config, store, nonces, meter: Meter::new()?.into(), known: Default::default() };
        gateway.adopt_policy(&Policy::read(dir)?, Time::now())?;
        gateway.follow_dates(Time::now())?;
        Ok(gateway)
    }

    /// Returns the means to open this gateway again, for other threads. That writes nothing.
    pub(crate) fn opener(&self) -> impl Fn() -> Result<Self> + Send + Sync + use<> {
        let (dir, config, nonces, meter) =
            (self.dir.clone(), self.config.clone(), self.nonces.clone(), self.meter.clone());
        move || {
            let (store, nonces, meter) = (Store::open(&dir)?, nonces.clone(), meter.clone());
            Ok(Self { dir: dir.clone(), config: config.clone(), store, nonces, meter, known: Default::default() })
        }
    }

    /// Makes this the policy that every state rests on, unless it is already.
    pub(crate) fn adopt_policy(&mut self, text: &str, now: Time) -> Result<Vec<Event>> {
        if self.store.read(|view| view.policy())? == text {
            return Ok(Vec::new());
        }
        self.change(now, |ledger| {
            ledger.store.put_policy(text)?;
            ledger.reconsider_model(None)?;
            Ok(std::mem::take(&mut ledger.transitions))
        })
    }

    /// Judges those devices again whose release or key has reached its last day.
    pub(crate) fn follow_dates(&mut self, now: Time) -> Result<Vec<Event>> {
        if self.store.read(|view| view.due_for_review(now))?.is_empty() {
            return Ok(Vec::new());
        }
        self.change(now, |ledger| ledger.review_due().map(|()| std::mem::take(&mut ledger.transitions)))
    }

    /// Every device's standing at this moment, by name.
    pub fn standings(&mut self) -> Result<Vec<Standing>> {
        self.follow_dates(Time::now())?;
        let mut standings = self.store.read(|view| view.standings(Time::now()))?;
        if setback::is_marked(&self.dir) {
            standings.iter_mut().for_each(setback::withhold_pass);
        }
        Ok(standings)
    }

    /// The standing of the device with this name or instance ID.
    pub fn standing(&mut self, device: &str) -> Result<Standing> {
        self.follow_dates(Time::now())?;
        let dir = self.dir.clone();
        self.store.read(|view| standing_in(view, &dir, find_device(view, device)?.0))
    }

    /// Runs `work` in one transaction, with the means to judge evidence in it.
    pub(crate) fn change<T>(&mut self, now: Time, work: impl FnOnce(&mut Ledger<'_>) -> Result<T>) -> Result<T> {
        self.store.write(|store| work(&mut Ledger::new(store, &self.nonces, self.config.retention().events, now)))
    }

    /// The changes of state that `work` would bring. Nothing is changed.
    pub(crate) fn rehearse(&mut self, work: impl FnOnce(&mut Ledger<'_>) -> Result<()>) -> Result<Vec<Event>> {
        self.store.rehearse(|store| {
            let mut ledger = Ledger::new(store, &self.nonces, u32::MAX, Time::now());
            work(&mut ledger).map(|()| ledger.transitions)
        })
    }

    /// Like [`Self::change`], for work that only reads.
    pub(crate) fn review<T>(&mut self, now: Time, work: impl FnOnce(&mut Ledger<'_>) -> Result<T>) -> Result<T> {
        self.store.read(|store| work(&mut Ledger::new(store, &self.nonces, u32::MAX, now)))
    }

    /// The interval by which a pass is measured that is earned now.
    fn interval_in_force(&mut self) -> Result<Duration> {
        let running = self.store.read(|view| view.running_interval())?;
        Ok(running.filter(|_| lock::is_held(&self.dir)).unwrap_or(self.config.interval()))
    }
}

/// The present standing of a device of the gateway in `dir`.
pub(crate) fn standing_in(store: &Transaction<'_>, dir: &Path, id: DeviceId) -> Result<Standing> {
    let mut standing = store.standing(id, Time::now())?;
    if setback::is_marked(dir) {
        setback::withhold_pass(&mut standing);
    }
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
