//! What all handlers share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use tokio::sync::{Semaphore, oneshot, watch};

use super::problem::Problem;
use crate::config::Config;
use crate::gateway::{Census, Gateway, Report, Setback, Setbacks};
use crate::meter::Meter;
use crate::model::{AccessToken, Reason, Release};
use crate::result::Issuer;
use crate::store::{DeviceId, Sample};

/// Hands evidence to the thread that writes the store.
pub(crate) trait Registrar: Send + Sync {
    /// A renewal need not be waited for, unless a failure or a warning of the device is on its way to the store.
    fn record(&self, id: DeviceId, report: Report, is_renewal: bool) -> Option<Objections>;
}

/// What the store holds against a device, once its evidence is on record.
pub(crate) type Objections = oneshot::Receiver<Result<Vec<Reason>>>;

const MOST_STREAMS: usize = 64;
/// A census is reused for this many times as long as it took, so any number of viewers take a fifth of a core.
const CENSUS_REUSE: u32 = 4;

pub(super) struct App {
    pub(super) setbacks: Setbacks,
    pub(super) config: Config,
    /// Whether browsers reach us over TLS.
    pub(super) is_secure: bool,
    pub(super) issuer: Issuer,
    pub(super) meter: Arc<Meter>,
    /// For work on one device or token.
    pub(super) lookups: Pool,
    /// For work that reads the whole fleet.
    pub(super) scans: Pool,
    pub(super) writes: Pool,
    /// For work that waits for a device.
    pub(super) challenges: Pool,
    pub(super) streams: Arc<Semaphore>,
    /// The chart's latest sample, which may not be stored yet.
    pub(super) sample: Mutex<Option<Sample>>,
    census: tokio::sync::Mutex<Option<(Instant, Arc<Census>)>>,
    pub(super) stop: watch::Sender<bool>,
}

impl App {
    pub(super) fn new(gateway: &mut Gateway, has_tls: bool) -> Result<Self> {
        Ok(Self {
            setbacks: gateway.setbacks.clone(),
            config: gateway.config.clone(),
            is_secure: has_tls || gateway.config.behind_proxy,
            issuer: gateway.issuer()?,
            meter: gateway.meter.clone(),
            lookups: Pool::new(gateway, 2),
            scans: Pool::new(gateway, 2),
            writes: Pool::new(gateway, 1),
            challenges: Pool::new(gateway, 8),
            streams: Semaphore::new(MOST_STREAMS).into(),
            sample: Mutex::default(),
            census: Default::default(),
            stop: watch::Sender::new(false),
        })
    }

    pub(super) async fn census(&self) -> Result<Arc<Census>, Problem> {
        let mut kept = self.census.lock().await;
        if let Some((_, census)) = kept.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return Ok(census.clone());
        }
        let (cost, census) = (self.scans.run(|gateway| {
            let started = Instant::now();
            gateway.census().map(|census| (started.elapsed(), census))
        }))
        .await?;
        Ok(kept.insert((Instant::now() + cost * CENSUS_REUSE, census.into())).1.clone())
    }

    pub(super) async fn rollout(&self) -> Result<(Arc<Census>, Vec<Release>), Problem> {
        let releases = self.lookups.run(|gateway| gateway.store.read(|view| view.releases())).await?;
        Ok((self.census().await?, releases))
    }

    /// Makes a change for an administrator, and logs who made it.
    pub(super) async fn change<T: Send + 'static>(
        &self,
        admin: &AccessToken,
        deed: String,
        work: impl FnOnce(&mut Gateway) -> Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let entry = format!("token {}: {deed}", admin.name);
        // This thread finishes the work, and so must log it, even if the client has gone.
        let log = move |_: &T| tracing::info!("{}", avow_host::output::printable(&entry));
        let outcome = self.writes.run(move |gateway| work(gateway).inspect(log)).await;
        self.census.lock().await.take();
        outcome
    }

    pub(super) fn stopping(&self) -> impl Future<Output = ()> + use<> {
        let mut stop = self.stop.subscribe();
        async move { drop(stop.wait_for(|stop| *stop).await) }
    }
}

/// A bounded number of connections to the store, for work that blocks.
pub(super) struct Pool {
    turns: Arc<Semaphore>,
    idle: Arc<Mutex<Vec<Gateway>>>,
    setbacks: Setbacks,
    open: Arc<dyn Fn() -> Result<Gateway> + Send + Sync>,
}

impl Pool {
    pub(super) fn new(gateway: &Gateway, size: usize) -> Self {
        let (setbacks, open) = (gateway.setbacks.clone(), Arc::new(gateway.opener()));
        Self { turns: Semaphore::new(size).into(), idle: Arc::default(), setbacks, open }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Gateway) -> Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        // Each attempt could take long, and would add to the log.
        if self.setbacks.has(Setback::Away) {
            return Err(Problem::unavailable("the database cannot be reached; the verifier's log says why"));
        }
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

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
