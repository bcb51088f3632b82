//! `run`: keeps every device's state current.
//!
//! The socket's thread challenges devices, workers check their signatures, and one thread owns the store.

mod crew;
mod puller;
mod recorder;
mod schedule;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_host::duration;
use avow_transport::{Config, Driver, Event, Instant, Uri};
use tokio::task::JoinSet;

use self::crew::Crew;
use self::puller::Puller;
use self::recorder::{Recorder, Update};
use crate::appraisal::Appraiser;
use crate::gateway::{Gateway, PASS_INTERVALS, lock};
use crate::store::DeviceId;
use crate::time::Time;

/// How often the store is checked for changes by commands.
const TICK: Duration = Duration::from_millis(250);
/// No more challenges are sent in a turn than answers can be read in one, or the socket would overflow.
const BURST: usize = 16;
/// While this many rounds await their appraisal, no new ones start.
const MAX_BACKLOG: usize = 1024;

/// The present on both clocks.
#[derive(Clone, Copy)]
struct Moment {
    instant: Instant,
    time: Time,
}

/// Challenges every device of a gateway, again and again.
pub struct Daemon {
    gateway: Gateway,
}

impl Daemon {
    /// A daemon with the gateway's own configuration.
    pub fn new(gateway: Gateway) -> Self {
        Self { gateway }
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

    /// Runs until `stop` ends, and then writes what it has learnt. It needs a tokio runtime.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<()> {
        let _lock = lock::take(&self.gateway.dir)?;
        let (config, nonces) = (self.gateway.config.clone(), self.gateway.nonces.clone());
        let recorder = Recorder::start(self.gateway, Time::now())?;
        let (crew, mut updates) = Crew::start(recorder, &nonces, config.interval() * PASS_INTERVALS)?;
        let mut front = Front {
            driver: Driver::new(Config::default()),
            puller: Puller::new(config.interval(), config.round_timeout(), nonces, rand::random()),
            lookups: JoinSet::new(),
            appraiser: Arc::default(),
            crew,
        };
        tracing::info!("challenging each device every {}", duration::brief(config.interval()));
        let mut stop = std::pin::pin!(stop);
        loop {
            let wake = front.advance();
            tokio::select! {
                () = &mut stop => break,
                () = front.driver.turn(wake) => {}
                Some(Ok((lookup, address))) = front.lookups.join_next() => front.located(lookup, address),
                update = updates.recv() => match update {
                    Some(update) => front.update(update),
                    None => break,
                },
            }
        }
        drop(updates);
        front.crew.finish()?;
        tracing::info!("stopped");
        Ok(())
    }
}

/// What the socket's thread owns.
struct Front {
    driver: Driver,
    puller: Puller,
    lookups: JoinSet<((DeviceId, Uri), std::io::Result<SocketAddr>)>,
    appraiser: Arc<Appraiser>,
    crew: Crew,
}

impl Front {
    fn now(&self) -> Moment {
        Moment { instant: self.driver.now(), time: Time::now() }
    }

    /// Does all that can be done now, and returns when there is more.
    fn advance(&mut self) -> Option<Instant> {
        let now = self.now();
        while let Some(event) = self.driver.endpoint().poll_event() {
            let endpoint = self.driver.endpoint();
            match event {
                Event::Response(exchange, outcome) => self.puller.handle_response(now, endpoint, exchange, outcome),
                Event::Request(incoming) => {
                    let refusal = avow_transport::Response::error(avow_transport::Code::NOT_FOUND, "nothing here");
                    endpoint.respond(now.instant, incoming.id(), refusal);
                }
                _ => {}
            }
        }
        let is_swamped = self.crew.backlog() >= MAX_BACKLOG;
        if !is_swamped {
            self.puller.start_due(now, self.driver.endpoint(), BURST);
        }
        while let Some(lookup) = self.puller.poll_lookup() {
            if let Some(address) = lookup.1.literal() {
                self.located(lookup, Ok(address));
            } else {
                self.lookups.spawn_blocking(move || {
                    let address = lookup.1.resolve();
                    (lookup, address)
                });
            }
        }
        self.crew.submit(self.puller.take_ended(), &self.appraiser);
        if is_swamped { Some(now.instant + Duration::from_millis(5)) } else { self.puller.next_due() }
    }

    fn located(&mut self, lookup: (DeviceId, Uri), address: std::io::Result<SocketAddr>) {
        let (now, peer) = (self.now(), address.and_then(|address| self.driver.peer(address)));
        self.puller.located(now, self.driver.endpoint(), lookup, peer);
    }

    fn update(&mut self, update: Update) {
        if let Some(appraiser) = update.appraiser {
            self.appraiser = appraiser.into();
        }
        self.puller.update(self.driver.now(), update.devices);
    }
}
