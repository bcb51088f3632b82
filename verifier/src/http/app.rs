//! What all handlers share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use tokio::sync::{Semaphore, watch};

use super::access::Caller;
use super::crl::CrlCache;
use super::problem::Problem;
use crate::clock::Clock;
use crate::config::Config;
use crate::fleet::{FaultMarker, FaultMarkers, FleetSummary, Gateway, Mode};
use crate::metrics::Metrics;
use crate::model::ReleaseTable;
use crate::pipeline::Issuer;
use crate::store::Sample;

const MOST_STREAMS: usize = 64;
/// A summary is reused for this many times as long as it took, so any number of viewers take a fifth of a core.
const SUMMARY_REUSE: u32 = 4;

pub(super) struct App {
    pub(super) fault_markers: FaultMarkers,
    pub(super) config: Config,
    pub(super) clock: Clock,
    /// Whether browsers reach us over TLS.
    pub(super) is_secure: bool,
    /// The flags that make a command use this verifier's store, for pages that show one.
    pub(super) store_flags: String,
    /// Whether a device with no address has any way to reach this verifier.
    pub(super) takes_pushes: AtomicBool,
    pub(super) issuer: Issuer,
    pub(super) metrics: Arc<Metrics>,
    /// For work on one device or token.
    pub(super) lookups: Pool,
    /// For work that reads the whole fleet.
    pub(super) scans: Pool,
    /// For work that can take seconds and much memory.
    pub(super) reports: Pool,
    pub(super) writes: Pool,
    /// For work that waits for a device.
    pub(super) challenges: Pool,
    pub(super) crl: CrlCache,
    pub(super) streams: Arc<Semaphore>,
    /// The chart's latest sample, which may not be stored yet.
    pub(super) sample: Mutex<Option<Sample>>,
    fleet_summary: tokio::sync::Mutex<Option<(Instant, Arc<FleetSummary>)>>,
    pub(super) stop: watch::Sender<bool>,
}

impl App {
    pub(super) fn new(gateway: &mut Gateway, has_tls: bool) -> Result<Self> {
        Ok(Self {
            fault_markers: gateway.fault_markers().clone(),
            config: gateway.config().clone(),
            clock: gateway.clock().clone(),
            is_secure: has_tls || gateway.config().behind_proxy,
            store_flags: store_flags(gateway)?,
            takes_pushes: gateway.config().veraison.into(),
            issuer: Issuer::of(gateway),
            metrics: gateway.metrics().clone(),
            lookups: Pool::new(gateway, 2),
            scans: Pool::new(gateway, 2),
            reports: Pool::new(gateway, 1),
            writes: Pool::new(gateway, 1),
            challenges: Pool::new(gateway, 8),
            crl: CrlCache::new(gateway),
            streams: Semaphore::new(MOST_STREAMS).into(),
            sample: Mutex::default(),
            fleet_summary: Default::default(),
            stop: watch::Sender::new(false),
        })
    }

    pub(super) async fn fleet_summary(&self) -> Result<Arc<FleetSummary>, Problem> {
        let mut kept = self.fleet_summary.lock().await;
        if let Some((_, fleet_summary)) = kept.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return Ok(fleet_summary.clone());
        }
        let (cost, fleet_summary) = (self.scans.run(|gateway| {
            let started = Instant::now();
            gateway.fleet_summary().map(|fleet_summary| (started.elapsed(), fleet_summary))
        }))
        .await?;
        Ok(kept.insert((Instant::now() + cost * SUMMARY_REUSE, fleet_summary.into())).1.clone())
    }

    pub(super) async fn rollout(&self) -> Result<(Arc<FleetSummary>, ReleaseTable), Problem> {
        let table = self.lookups.run(Gateway::release_table).await?;
        Ok((self.fleet_summary().await?, table))
    }

    /// Makes a change in the caller's name, or a dry run of it. `action` is for the daemon's log.
    pub(super) async fn change<T: Send + 'static>(
        &self,
        caller: &Caller,
        action: String,
        work: impl FnOnce(&mut Gateway, Mode) -> Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let (token, actor, mode) = (caller.token.name.clone(), caller.actor.clone(), caller.mode);
        // The pool's thread logs the change, since it finishes the work even if the client has gone.
        let change = move |gateway: &mut Gateway| {
            gateway.set_actor(Some(actor));
            let outcome = work(gateway, mode);
            gateway.set_actor(None);
            if outcome.is_ok() && mode == Mode::Commit {
                tracing::info!(token, "token {token}: {}", avow_host::output::printable(&action));
            }
            outcome
        };
        let outcome = self.writes.run(change).await;
        self.fleet_summary.lock().await.take();
        outcome
    }

    pub(super) fn stopping(&self) -> impl Future<Output = ()> + use<> {
        let mut stop = self.stop.subscribe();
        async move { drop(stop.wait_for(|stop| *stop).await) }
    }
}

fn store_flags(gateway: &Gateway) -> Result<String> {
    let dir = std::path::absolute(gateway.dir())?.display().to_string();
    let is_plain = dir.chars().all(|c| c.is_alphanumeric() || "/-_.".contains(c));
    let dir = if is_plain { dir } else { format!("'{}'", dir.replace('\'', r"'\''")) };
    // The URL has a password.
    let database = if gateway.is_shared() && gateway.config().database.is_none() { " --database URL" } else { "" };
    Ok(format!("--dir {dir}{database}"))
}

/// A bounded number of connections to the store, for work that blocks.
pub(super) struct Pool {
    turns: Arc<Semaphore>,
    idle: Arc<Mutex<Vec<Gateway>>>,
    fault_markers: FaultMarkers,
    open: Arc<dyn Fn() -> Result<Gateway> + Send + Sync>,
}

impl Pool {
    pub(super) fn new(gateway: &Gateway, size: usize) -> Self {
        let (fault_markers, open) = (gateway.fault_markers().clone(), Arc::new(gateway.opener()));
        Self { turns: Semaphore::new(size).into(), idle: Arc::default(), fault_markers, open }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Gateway) -> Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        require_database(&self.fault_markers)?;
        let turn = self.turns.clone().acquire_owned().await.map_err(Problem::internal)?;
        let (idle, open) = (self.idle.clone(), self.open.clone());
        let task = tokio::task::spawn_blocking(move || {
            let spare = lock(&idle).pop();
            let mut gateway = spare.map_or_else(&*open, Ok).map_err(|error| Problem::store_failure(&error))?;
            let outcome = work(&mut gateway);
            lock(&idle).push(gateway);
            drop(turn);
            outcome.map_err(Problem::from)
        });
        task.await.map_err(Problem::internal)?
    }
}

/// Fails while the database is known to be away, since each attempt could take long, and would add to the log.
pub(super) fn require_database(fault_markers: &FaultMarkers) -> Result<(), Problem> {
    if fault_markers.has(FaultMarker::Away) {
        return Err(Problem::unavailable("the database cannot be reached; the verifier's log says why"));
    }
    Ok(())
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
