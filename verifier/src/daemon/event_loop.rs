//! What the socket's thread does.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Driver, Endpoint, Instant, Peer};
use tokio::sync::mpsc;

use super::challenger::Transport;
use super::frontend::{CoapFrontend, Finished};
use super::listings::ListingCollector;
use super::resolver::Resolver;
use super::threads::WorkerPool;
use super::writer::Update;
use crate::clock::{Clock, Moment};
use crate::metrics::Metrics;

/// No more challenges are sent in a turn than answers can be read in one, or the socket would overflow.
const BURST: usize = 16;
/// A handshake or a token in blocks brings several answers. Some challenges still go out, or a flood could stop them.
const BURST_WHEN_BEHIND: usize = 2;

/// With rounds no more than this apart, answers are read in batches, so that each does not wake three threads.
const DENSE: Duration = Duration::from_millis(2);
/// The answers of this long fit the smallest usual socket buffer.
const READ_PAUSE: Duration = Duration::from_millis(3);

/// Requests are read in batches too, while at least this many come in each period.
const DENSE_REQUESTS: u64 = 32;
const REQUEST_PERIOD: Duration = Duration::from_millis(32);

/// Tells whether devices call so often that their requests should be read in batches.
#[derive(Default)]
struct RequestRate {
    /// When the present period ends, and how many requests had come when it began.
    period: Option<(Instant, u64)>,
    is_dense: bool,
}

impl RequestRate {
    fn is_dense(&mut self, now: Instant, requests: u64) -> bool {
        if self.period.is_none_or(|(end, _)| end <= now) {
            let last = self.period.replace((now + REQUEST_PERIOD, requests));
            self.is_dense =
                last.is_some_and(|(end, before)| now < end + REQUEST_PERIOD && requests - before >= DENSE_REQUESTS);
        }
        self.is_dense
    }
}

impl Transport for Driver {
    fn endpoint(&mut self) -> &mut Endpoint {
        Driver::endpoint(self)
    }

    fn peer(&mut self, address: SocketAddr) -> std::io::Result<Peer> {
        Driver::peer(self, address)
    }

    fn is_served(&self, peer: Peer) -> bool {
        Driver::is_served(self, peer)
    }
}

/// What comes back to the socket's thread.
pub(super) struct Inbox {
    pub(super) updates: mpsc::Receiver<Update>,
    /// One for each push or enrolment that was submitted.
    pub(super) responses: mpsc::UnboundedReceiver<Finished>,
}

pub(super) struct EventLoop {
    driver: Driver,
    frontend: CoapFrontend,
    resolver: Resolver,
    handed_over_at: Instant,
    request_rate: RequestRate,
    workers: WorkerPool,
    listings: ListingCollector,
    metrics: Arc<Metrics>,
    clock: Clock,
}

impl EventLoop {
    pub(super) fn new(
        driver: Driver,
        frontend: CoapFrontend,
        resolver: Resolver,
        workers: WorkerPool,
        listings: ListingCollector,
        metrics: Arc<Metrics>,
        clock: Clock,
    ) -> Self {
        Self {
            driver,
            frontend,
            resolver,
            handed_over_at: Instant::ZERO,
            request_rate: RequestRate::default(),
            workers,
            listings,
            metrics,
            clock,
        }
    }

    pub(super) async fn run(&mut self, inbox: &mut Inbox, stop: impl Future<Output = ()>) {
        let (mut stop, mut panicked) = (std::pin::pin!(stop), std::pin::pin!(self.workers.panicked()));
        loop {
            while let Ok(response) = inbox.responses.try_recv() {
                self.frontend.reply(self.driver.now(), &mut self.driver, response);
            }
            let wake = self.advance();
            tokio::select! {
                () = &mut stop => return,
                _ = &mut panicked => return,
                () = self.driver.turn(wake) => {}
                Some((lookup, address)) = self.resolver.next() => {
                    self.frontend.resolved_address(self.now(), &mut self.driver, lookup, address);
                }
                Some((request, key)) = self.workers.next_key() => {
                    let now = self.driver.now();
                    self.driver.endpoint().provide_key(now, &request, key.as_deref());
                }
                Some(response) = inbox.responses.recv() => self.frontend.reply(self.driver.now(), &mut self.driver, response),
                Some((request, response)) = self.listings.next_response() => {
                    let now = self.driver.now();
                    self.driver.endpoint().respond(now, request, response);
                }
                update = inbox.updates.recv() => match update {
                    Some(update) => {
                        self.listings.note_failures(&update.failed);
                        self.frontend.update(self.now(), update);
                    }
                    None => return,
                },
            }
        }
    }

    fn now(&self) -> Moment {
        Moment { instant: self.driver.now(), time: self.clock.now() }
    }

    /// Does all that can be done now, and returns when there is more.
    fn advance(&mut self) -> Option<Instant> {
        let now = self.now();
        self.frontend.receive(now, &mut self.driver);
        while let Some(request) = self.driver.endpoint().poll_key_request() {
            self.workers.look_up_key(request);
        }
        for request in self.frontend.take_listing_requests() {
            self.listings.serve(&request);
        }

        let burst = if self.driver.is_behind() { BURST_WHEN_BEHIND } else { BURST };
        for lookup in self.frontend.challenge(now, &mut self.driver, burst, self.workers.backlog()) {
            if let Some(address) = self.resolver.look_up(&lookup) {
                self.frontend.resolved_address(now, &mut self.driver, lookup, Ok(address));
            }
        }
        self.resolver.save_if_due();
        let due = self.frontend.next_due(now.instant);
        let has_more = self.driver.is_behind() || due.is_some_and(|due| due <= now.instant);
        if !has_more || now.instant - self.handed_over_at >= READ_PAUSE {
            self.hand_over();
            self.handed_over_at = now.instant;
            self.frontend.gauge(now.instant, &mut self.driver, &self.metrics);
        }
        let is_dense = self.request_rate.is_dense(now.instant, self.frontend.requests())
            || due.is_some_and(|due| due <= now.instant + DENSE);
        if !has_more && is_dense {
            self.driver.flush();
            // The runtime's own sleep would wake for each datagram. Blocking is harmless, since the thread is the daemon's.
            std::thread::sleep(READ_PAUSE);
        }
        if has_more { Some(now.instant) } else { due }
    }

    fn hand_over(&mut self) {
        for call in self.frontend.take_enrolments() {
            self.workers.enrol(call);
        }
        for job in self.frontend.take_jobs() {
            self.workers.submit(job);
        }
    }

    /// Waits until every answer that has come is on disk.
    pub(super) fn finish(mut self) -> anyhow::Result<()> {
        self.frontend.receive(self.now(), &mut self.driver);
        self.hand_over();
        self.resolver.finish();
        self.workers.finish()
    }
}
