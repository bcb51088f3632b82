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
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::duration;
use avow_transport::{Config, Driver, Uri};

use self::crew::Crew;
use self::desk::Desk;
use self::front::Front;
use self::keys::StoredKeys;
use self::puller::Puller;
use self::recorder::Recorder;
use crate::alerts::Couriers;
use crate::gateway::{Gateway, lock};
use crate::http::Server;
use crate::push::Dispenser;
use crate::store::Store;
use crate::time::Time;

/// How often the store is checked for changes by commands.
const TICK: Duration = Duration::from_millis(250);

/// Challenges every device of a gateway, again and again.
pub struct Daemon {
    gateway: Gateway,
    driver: Driver,
    is_serving: bool,
    http: Option<Server>,
}

impl Daemon {
    /// A daemon with the gateway's own configuration.
    pub fn new(gateway: Gateway) -> Self {
        let driver = Driver::new(transport_config(&gateway.config));
        Self { gateway, driver, is_serving: false, http: None }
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

    /// Serves devices that push on `uri`, and returns the address with the port filled in. It needs a tokio runtime.
    pub fn listen(&mut self, uri: &Uri) -> Result<SocketAddr> {
        ensure!(!uri.has_resource(), "{uri}: an address to listen on takes no path");
        let address = if uri.is_secure() {
            let keys = Arc::new(StoredKeys { store: Store::open(&self.gateway.dir)?.into(), clock: Time::now });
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
        let _lock = lock::take(&self.gateway.dir)?;
        let config = self.gateway.config.clone();
        for uri in &config.coap {
            let address = self.listen(uri)?;
            tracing::info!("listening on {}://{address}", uri.scheme());
        }
        config.check_http()?;
        if let Some(address) = config.http.filter(|_| self.http.is_none()) {
            self.listen_http(address.0)?;
        }
        let meter = self.gateway.meter.clone();
        let dispenser = Arc::new(Dispenser::new(rand::random(), config.nonce_lifetime())?);
        let desk = desk_for(&self.gateway, dispenser.clone(), rand::random());
        let couriers = Couriers::prepare(&mut self.gateway)?;
        let recorder = Recorder::start(self.gateway, Time::now(), self.is_serving)?;
        let (crew, mut inbox) = Crew::start(recorder, &dispenser)?;
        let couriers = couriers.start()?;
        let http = self.http.map(|server| server.start(crew.registrar())).transpose()?;
        let mut front = Front::new(self.driver, desk, crew, meter);
        tracing::info!("challenging each device every {}", duration::brief(config.interval()));
        front.run(&mut inbox, stop).await;
        drop((inbox, http));
        let finished = front.finish();
        couriers.finish();
        finished.inspect(|()| tracing::info!("stopped"))
    }
}

fn transport_config(config: &crate::config::Config) -> Config {
    config.dtls_sessions.map(usize::from).into_iter().fold(Config::default(), Config::with_sessions)
}

fn desk_for(Gateway { config, nonces, .. }: &Gateway, dispenser: Arc<Dispenser>, seed: [u8; 32]) -> Desk {
    Desk::new(Puller::new(config.interval(), config.round_timeout(), nonces.clone(), seed), dispenser)
}
