//! A verifier's folder and store, and everything that an operator can do to the fleet.

mod access;
mod apply;
mod audit;
mod authorities;
mod backup;
mod ca;
mod cache;
mod certificate_import;
mod cluster_status;
mod crl;
mod data_key;
mod device_actions;
mod devices;
mod fault_markers;
mod history;
mod imports;
mod invites;
mod joining;
mod listing;
mod lost_changes;
mod maintenance;
mod migrate;
mod open;
mod period_report;
mod policy;
mod receivers;
mod recovery;
mod releases;
mod report;
mod restore;
mod result_keys;
mod revocation;
mod rotation;
mod secrets;
mod staged_import;
mod stale_alerts;
mod submodules;
mod summary;
#[cfg(test)]
pub(crate) mod tests;
mod transaction;
mod waiting;
mod warnings;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;

pub(crate) use self::apply::{Applied, ApplyOptions};
pub(crate) use self::authorities::{Authorities, AuthorityChange, name_for};
pub(crate) use self::ca::{CaChange, NewCa, USUAL_TRUST_DOMAIN, serial_from};
use self::cache::AppraisalCache;
pub(crate) use self::cache::{DeviceLookup, look_up_uncached};
pub(crate) use self::cluster_status::{ClusterStatus, OverloadedVerifier};
pub(crate) use self::crl::CrlSigner;
pub(crate) use self::data_key::{DataKey, SecretBytes};
pub(crate) use self::device_actions::{DeviceAction, DevicesChanged, Selection};
pub(crate) use self::fault_markers::{FaultMarker, FaultMarkers};
pub(crate) use self::history::HistoryFilter;
pub(crate) use self::imports::{Import, ImportCounts};
pub(crate) use self::invites::{NewInvite, RevokedInvite, USUAL_INVITE_LIFETIME};
pub(crate) use self::joining::{Admission, Applicant, Decision, Voucher};
pub(crate) use self::listing::{Filter, FilterTexts};
pub(crate) use self::open::{database_of, has_file};
pub(crate) use self::period_report::ReportRequest;
pub(crate) use self::policy::check_new_policy;
pub(crate) use self::recovery::Recovered;
pub(crate) use self::releases::{ReleaseAction, not_approvable};
pub(crate) use self::report::{DeviceReport, PartReport};
pub(crate) use self::result_keys::{ResultKeys, SharedResultKeys, private_key_in, thumbprint};
pub(crate) use self::rotation::{USUAL_GRACE, parse_grace};
pub(crate) use self::secrets::{CredentialsReport, NamedScope, NewSecret};
pub(crate) use self::submodules::SubmodulePath;
pub(crate) use self::summary::FleetSummary;
pub(crate) use self::transaction::{StateTransaction, load_appraiser};
pub(crate) use self::waiting::{ApproveAs, Decided, NewcomerSelection, SHORT_NEWCOMER_ID};
pub(crate) use self::warnings::{any_caller_warning, same_software_warnings};
use crate::clock::Clock;
use crate::config::Config;
use crate::lock;
use crate::metrics::Metrics;
use crate::model::{Actor, DeviceId, Effect, Enrolment};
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
    result_keys: SharedResultKeys,
    metrics: Arc<Metrics>,
    fault_markers: FaultMarkers,
    cache: AppraisalCache,
    /// Whether it looks at `policy.toml` itself. In a daemon, only the store's writer does.
    reads_policy_file: bool,
    /// Whom the audit log names for its changes. With None, the user who has started this process.
    actor: Option<Actor>,
}

/// Whether a change is kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Commit,
    DryRun,
}

impl Mode {
    pub(crate) fn of(is_dry_run: bool) -> Self {
        if is_dry_run { Self::DryRun } else { Self::Commit }
    }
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

    /// Says whom the audit log names from now on.
    pub(crate) fn set_actor(&mut self, actor: Option<Actor>) {
        self.actor = actor;
    }

    fn actor(&self) -> Actor {
        self.actor.clone().unwrap_or_else(Actor::user)
    }

    /// Makes an operator's change in one transaction, after any change to the policy's file or by a date.
    pub(crate) fn change<T>(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        Ok(self.change_in(Mode::Commit, work)?.0)
    }

    /// Like [`Self::change`], and says what that does to states.
    pub(crate) fn change_in<T>(
        &mut self,
        mode: Mode,
        work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>,
    ) -> Result<(T, Effect)> {
        if mode == Mode::Commit {
            self.adopt_policy_file()?;
        }
        self.change_as(self.actor(), mode, work)
    }

    /// Like [`Self::change_in`], but leaves a changed `policy.toml` alone.
    fn change_as<T>(
        &mut self,
        actor: Actor,
        mode: Mode,
        work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>,
    ) -> Result<(T, Effect)> {
        self.transact(mode, |tx| {
            // A request may have been held open since its token was checked.
            if let Some(token) = &actor.token {
                token.require_current(&tx.store().access_tokens()?, tx.now())?;
            }
            tx.advance_all(&tx.store().due_for_review(tx.now())?)?;
            tx.take_transitions();
            tx.actor = Some(actor);
            let value = work(tx)?;
            let effect = Effect::of(tx.take_transitions(), tx.now());
            tx.write_audit_log(&effect)?;
            Ok((value, effect))
        })
    }

    /// Runs `work` in one transaction, with the means to change states in it. The audit log gets nothing of it.
    pub(crate) fn update_states<T>(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        self.transact(Mode::Commit, work)
    }

    /// Like [`Self::update_states`], for the requests of devices. Each entry of the audit log names its own actor.
    pub(crate) fn serve_callers<T>(&mut self, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        self.update_states(|tx| {
            let value = work(tx)?;
            tx.write_audit_log(&Effect::default()).map(|()| value)
        })
    }

    fn transact<T>(&mut self, mode: Mode, work: impl FnOnce(&mut StateTransaction<'_>) -> Result<T>) -> Result<T> {
        let run = |store: &Transaction<'_>| {
            // The time is read here, since a writer may have waited long for its turn.
            let mut tx = StateTransaction::new(store, &self.nonce_key, self.clock.now());
            let value = work(&mut tx)?;
            if mode == Mode::Commit {
                tx.revoke_certificates_in_doubt()?;
                tx.trim_histories(self.config.retention().events)?;
            }
            Ok(value)
        };
        match mode {
            Mode::Commit => self.store.write(run),
            Mode::DryRun => self.store.dry_run(run),
        }
    }

    /// The interval by which a pass is measured that is earned now: a running daemon's, or else that of the settings.
    pub(crate) fn interval_in_force(&mut self) -> Result<Duration> {
        let running = self.store.read(|view| view.running_interval())?;
        Ok(running.filter(|_| self.store.is_shared() || lock::is_held(&self.dir)).unwrap_or(self.config.interval()))
    }
}

/// Finds a device by its name, or else by its instance ID in hex. After `id:`, the instance ID comes first.
pub(crate) fn lookup_device(store: &Transaction<'_>, key: &str) -> Result<Option<(DeviceId, Enrolment)>> {
    let by_instance_id = |digits: &str| match hex::decode(digits) {
        Ok(id) => anyhow::Ok(store.device_known_as(&id)?.filter(|(_, device)| device.has_instance_id(&id))),
        Err(_) => Ok(None),
    };
    if let Some(found) = key.strip_prefix("id:").map(by_instance_id).transpose()?.flatten() {
        return Ok(Some(found));
    }
    match store.device_named(key)? {
        None => by_instance_id(key),
        named => Ok(named),
    }
}

pub(crate) fn find_device(store: &Transaction<'_>, key: &str) -> Result<(DeviceId, Enrolment)> {
    let found = lookup_device(store, key)?;
    found.with_context(|| NotFound {
        what: format!("there is no device {key:?}"),
        hint: "`avow-verifier device list`, and check --dir",
    })
}
