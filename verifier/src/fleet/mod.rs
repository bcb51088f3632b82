//! A verifier's folder and store, and everything that an operator can do to the fleet.

mod access;
mod backup;
mod cache;
mod cluster_status;
mod devices;
mod fault_markers;
mod imports;
mod listing;

mod migrate;
mod open;
mod policy;
mod releases;
mod report;
mod staged_import;
mod submodules;
mod summary;
#[cfg(test)]
pub(crate) mod tests;
mod transaction;
mod warnings;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;

use self::cache::AppraisalCache;
pub(crate) use self::cache::{DeviceLookup, look_up_uncached};
pub(crate) use self::cluster_status::{ClusterStatus, OverloadedVerifier};
pub(crate) use self::devices::RollbackWaiver;
pub(crate) use self::fault_markers::{FaultMarker, FaultMarkers};
pub(crate) use self::imports::{Import, ImportCounts};
pub(crate) use self::listing::{Filter, FilterTexts};
pub(crate) use self::open::{database_of, has_file};
pub(crate) use self::releases::not_approvable;
pub(crate) use self::report::DeviceReport;
pub(crate) use self::submodules::SubmodulePath;
pub(crate) use self::summary::FleetSummary;
pub(crate) use self::transaction::{StateTransaction, load_appraiser};
pub(crate) use self::warnings::{any_caller_warning, same_software_warnings};
use crate::clock::Clock;
use crate::config::Config;
use crate::lock;
use crate::metrics::Metrics;
use crate::model::{DeviceId, Enrolment, Event};
use crate::store::{Database, Store, Transaction};

/// The devices, releases and states in one store. Any number of processes may have it open.
///
/// With a [`Daemon`](crate::Daemon), it is what RFC 9334 calls the Verifier.
#[doc(alias = "Verifier")]
pub struct Gateway {
    dir: PathBuf,
    config: Config,
    store: Store,
    clock: Clock,
    nonce_key: NonceKey,
    metrics: Arc<Metrics>,
    fault_markers: FaultMarkers,
    cache: AppraisalCache,
    /// Whether it looks at `policy.toml` itself. In a daemon, only the store's writer does.
    reads_policy_file: bool,
}

/// There is no device, release or token of that name.
#[derive(Debug, thiserror::Error)]
#[error("{what}; see {hint}")]
pub(crate) struct NotFound {
    pub(crate) what: String,
    /// For the command line.
    hint: &'static str,
}

impl Gateway {
    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// For flags, which override the file.
    pub(crate) fn config_mut(&mut self) -> &mut Config {
        &mut self.config
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn now(&self) -> Time {
        self.clock.now()
    }

    pub(crate) fn nonce_key(&self) -> &NonceKey {
        &self.nonce_key
    }

    pub(crate) fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    pub(crate) fn fault_markers(&self) -> &FaultMarkers {
        &self.fault_markers
    }

    pub(crate) fn database(&self) -> Option<&Database> {
        self.store.database()
    }

    /// Whether several verifiers may be writing to its store.
    pub(crate) fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Fails if the store is only kept for reading.
    pub(crate) fn ensure_in_service(&self) -> Result<()> {
        self.store.ensure_in_service()
    }

    /// A further connection to its store, for another thread.
    pub(crate) fn connect_again(&self) -> Result<Store> {
        self.store.another()
    }

    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.store.read(work)
    }

    /// For what no state rests on, such as leases and sessions. Anything else needs [`Self::change`].
    pub(crate) fn write<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.store.write(work)
    }

    /// Like [`Self::write`], for what a power cut may take back.
    pub(crate) fn write_without_syncing<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.store.write_without_syncing(work)
    }

    /// Like [`Self::write`], for statements that each stand alone.
    pub(crate) fn autocommit<T>(&mut self, work: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.store.autocommit(work)
    }

    /// Makes an operator's change in one transaction, after any change to the policy's file or by a date.
    pub(crate) fn change<T>(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        self.adopt_policy_file()?;
        self.update_states(|tx| {
            tx.advance_all(&tx.store().due_for_review(tx.now())?)?;
            tx.take_transitions();
            work(tx)
        })
    }

    /// Runs `work` in one transaction, with the means to change states in it.
    pub(crate) fn update_states<T>(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        self.store.write(|store| {
            // The time is read here, since a writer may have waited long for its turn.
            let mut tx = StateTransaction::new(store, &self.nonce_key, self.clock.now());
            let value = work(&mut tx)?;
            tx.trim_histories(self.config.retention().events)?;
            Ok(value)
        })
    }

    /// The changes of state that `work` would bring. Nothing is changed.
    pub(crate) fn dry_run(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<()>) -> Result<Vec<Event>> {
        self.store.dry_run(|store| {
            let mut tx = StateTransaction::new(store, &self.nonce_key, self.clock.now());
            tx.advance_all(&store.due_for_review(tx.now())?)?;
            tx.take_transitions();
            work(&mut tx)?;
            Ok(tx.take_transitions())
        })
    }

    /// The interval by which a pass is measured that is earned now: a running daemon's, or else that of the settings.
    pub(crate) fn interval_in_force(&mut self) -> Result<Duration> {
        let running = self.store.read(|view| view.running_interval())?;
        Ok(running.filter(|_| self.store.is_shared() || lock::is_held(&self.dir)).unwrap_or(self.config.interval()))
    }
}

/// Finds a device by its name, or else by its instance ID in hex.
pub(crate) fn lookup_device(store: &Transaction<'_>, key: &str) -> Result<Option<(DeviceId, Enrolment)>> {
    Ok(match (store.device_named(key)?, hex::decode(key)) {
        (None, Ok(instance_id)) => {
            store.device_known_as(&instance_id)?.filter(|(_, device)| device.has_instance_id(&instance_id))
        }
        (named, _) => named,
    })
}

pub(crate) fn find_device(store: &Transaction<'_>, key: &str) -> Result<(DeviceId, Enrolment)> {
    let found = lookup_device(store, key)?;
    found.with_context(|| NotFound {
        what: format!("there is no device {key:?}"),
        hint: "`avow-verifier device list`, and check --dir",
    })
}
