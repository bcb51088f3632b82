//! `run`: keeps every device's state current.
//!
//! The socket's thread challenges devices and takes what they push, workers check signatures, one thread writes the
//! store, and HTTP and each receiver of alerts have threads of their own.

mod crew;
mod desk;
mod front;
mod keys;
mod puller;
mod recorder;
mod schedule;
pub mod simulation;
mod strain;
mod strangers;
#[cfg(test)]
mod tests;
mod tray;
mod worker;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::{duration, files};
use avow_transport::{Config, Driver, Uri};

use self::crew::Crew;
use self::desk::Desk;
use self::front::Front;
use self::keys::StoredKeys;
use self::puller::Puller;
use self::recorder::Recorder;
use crate::alerts::Couriers;
use crate::cluster::{Attendance, Membership, Relay};
use crate::gateway::{Gateway, has_file, lock};
use crate::http::Server;
use crate::protocol::push::Dispenser;
use crate::time::Time;

/// How often the store is checked for changes by commands.
const TICK: Duration = Duration::from_millis(250);

/// Challenges every device of a gateway, again and again.
pub struct Daemon {
    gateway: Gateway,
    driver: Driver,
    is_serving: bool,
    http: Option<Server>,
    /// Set when it has joined the verifiers on a database.
    membership: Arc<OnceLock<Membership>>,
}

impl Daemon {
    /// A daemon with the gateway's own configuration.
    pub fn new(gateway: Gateway) -> Self {
        let driver = Driver::new(transport_config(&gateway.config));
        Self { gateway, driver, is_serving: false, http: None, membership: Arc::default() }
    }

    /// Sets how often each device is challenged.
    #[must_use]
    pub fn with_interval(mut self, interval: Duration) -> Self {
        self.gateway.config.every = Some(interval.clamp(Duration::from_millis(1), duration::LONGEST));
        self
    }

    /// Sets how long a device has to answer.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.gateway.config.timeout = Some(timeout);
        self
    }

    /// Sets what it is called among the verifiers on a database. The default is the machine's name.
    #[must_use]
    pub fn with_name(mut self, name: &str) -> Self {
        self.gateway.config.name = Some(name.into());
        self
    }

    /// Adds a site whose devices it reaches, as one of the verifiers on a database.
    #[must_use]
    pub fn with_site(mut self, site: &str) -> Self {
        self.gateway.config.sites.push(site.into());
        self
    }

    /// Serves devices that push on `uri`, and returns the address with the port filled in. It needs a tokio runtime.
    pub fn listen(&mut self, uri: &Uri) -> Result<SocketAddr> {
        ensure!(!uri.has_resource(), "{uri}: an address to listen on takes no path");
        let address = if uri.is_secure() {
            let (store, membership) =
                (self.gateway.store.another()?.with_patience(keys::PATIENCE), self.membership.clone());
            let keys = Arc::new(StoredKeys { store: store.into(), clock: Time::now, membership });
            uri.resolve().and_then(|address| self.driver.listen_secure(address, keys))
        } else {
            uri.resolve().and_then(|address| self.driver.listen(address))
        };
        self.is_serving |= address.is_ok();
        address.with_context(|| format!("cannot listen on {uri}; choose another address or port with --coap"))
    }

    /// Serves the API, the dashboard and the metrics on `address`, and returns it with the port filled in.
    pub fn listen_http(&mut self, address: SocketAddr) -> Result<SocketAddr> {
        Ok(self.http.insert(Server::bind(address, &mut self.gateway)?).address())
    }

    /// Runs until `stop` ends, and then writes what it has learnt. It needs a tokio runtime.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let _lock = self.claim_folder()?;
        let config = self.gateway.config.clone();
        for uri in &config.coap {
            let address = self.listen(uri)?;
            tracing::info!("listening on {}://{address}", uri.scheme());
        }
        config.check_http()?;
        if let Some(address) = config.http.filter(|_| self.http.is_none()) {
            self.listen_http(address.0)?;
        }
        let attendance = Attendance::begin(&self.gateway)?;
        attendance.iter().for_each(|attendance| _ = self.membership.set(attendance.membership.clone()));
        let finished = self.work(stop).await;
        attendance.into_iter().for_each(Attendance::finish);
        finished.inspect(|()| tracing::info!("stopped"))
    }

    /// Returns the folder's lock.
    fn claim_folder(&mut self) -> Result<std::fs::File> {
        let gateway = &mut self.gateway;
        gateway.store.ensure_in_service()?;
        gateway.config.check_cluster(gateway.store.is_shared())?;
        if gateway.store.is_shared() {
            files::create_private_dir(&gateway.dir)?;
            crate::config::Config::create(&gateway.dir, crate::config::Config::TEMPLATE)?;
            if has_file(&gateway.dir) && gateway.store.read(|view| view.is_unused())? {
                tracing::warn!("the database is empty, and store.db is not used; `copy-store` brings it over");
            }
            // The recorder gives the warning.
            gateway.check_policy_file()?;
        }
        lock::take(&gateway.dir)
    }

    async fn work(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let (meter, interval) = (self.gateway.meter.clone(), self.gateway.config.interval());
        let (membership, lifetime) = (self.membership.get().cloned(), self.gateway.config.nonce_lifetime());
        let dispenser = Arc::new(match membership.clone() {
            Some(membership) => Dispenser::new(self.gateway.nonces.sealing_key(), lifetime)?.shared_by(membership),
            None => Dispenser::new(rand::random(), lifetime)?,
        });
        let desk = desk_for(&self.gateway, dispenser.clone(), rand::random());
        let couriers = Couriers::prepare(&mut self.gateway, membership.as_ref())?;
        let relay = Relay::start(&self.gateway)?;
        let recorder = Recorder::start(self.gateway, Time::now, self.is_serving, membership)?;
        let (crew, mut inbox) = Crew::start(recorder, &dispenser)?;
        let couriers = couriers.start()?;
        let http = self.http.map(|server| server.start(crew.registrar())).transpose()?;
        let mut front = Front::new(self.driver, desk, crew, meter);
        tracing::info!("challenging each device every {}", duration::brief(interval));
        front.run(&mut inbox, stop).await;
        drop((inbox, http, relay));
        let finished = front.finish();
        couriers.finish();
        finished
    }
}

fn transport_config(config: &crate::config::Config) -> Config {
    config.dtls_sessions.map(usize::from).into_iter().fold(Config::default(), Config::with_sessions)
}

fn desk_for(Gateway { config, nonces, .. }: &Gateway, dispenser: Arc<Dispenser>, seed: [u8; 32]) -> Desk {
    Desk::new(Puller::new(config.interval(), config.round_timeout(), nonces.clone(), seed), dispenser)
}
