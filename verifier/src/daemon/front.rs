//! What the socket's thread does.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Driver, Endpoint, Instant, Peer};
use tokio::task::JoinSet;

use super::crew::{Crew, Inbox};
use super::desk::{Desk, Lookup, Wire};
use crate::meter::Meter;
use crate::time::{Moment, Time};

/// No more challenges are sent in a turn than answers can be read in one, or the socket would overflow.
const BURST: usize = 16;
/// A handshake or a token in blocks brings several answers. Some challenges still go out, or a flood could stop them.
const BURST_WHEN_BEHIND: usize = 2;
/// While this many rounds await their appraisal, no new ones start.
const MAX_BACKLOG: usize = 1024;
/// With rounds less than this apart, answers are read in batches, so that each does not wake three threads.
const DENSE: Duration = Duration::from_micros(500);
/// The answers of this long fit the smallest usual socket buffer.
const NAP: Duration = Duration::from_millis(3);

impl Wire for Driver {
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

pub(super) struct Front {
    driver: Driver,
    desk: Desk,
    lookups: JoinSet<(Lookup, std::io::Result<SocketAddr>)>,
    handed_over_at: Instant,
    crew: Crew,
    meter: Arc<Meter>,
}

impl Front {
    pub(super) fn new(driver: Driver, desk: Desk, crew: Crew, meter: Arc<Meter>) -> Self {
        Self { driver, desk, lookups: JoinSet::new(), handed_over_at: Instant::ZERO, crew, meter }
    }

    pub(super) async fn run(&mut self, inbox: &mut Inbox, stop: impl Future<Output = ()>) {
        let mut stop = std::pin::pin!(stop);
        loop {
            let wake = self.advance();
            tokio::select! {
                () = &mut stop => return,
                () = self.driver.turn(wake) => {}
                Some(Ok((lookup, address))) = self.lookups.join_next() => {
                    self.desk.located(self.now(), &mut self.driver, lookup, address);
                }
                Some(first) = inbox.replies.recv() => {
                    let (now, more) = (self.driver.now(), std::iter::from_fn(|| inbox.replies.try_recv().ok()));
                    [first].into_iter().chain(more).for_each(|reply| self.desk.reply(now, &mut self.driver, reply));
                }
                update = inbox.updates.recv() => match update {
                    Some(update) => self.desk.update(self.driver.now(), update),
                    None => return,
                },
            }
        }
    }

    fn now(&self) -> Moment {
        Moment { instant: self.driver.now(), time: Time::now() }
    }

    /// Does all that can be done now, and returns when there is more.
    fn advance(&mut self) -> Option<Instant> {
        let now = self.now();
        self.desk.receive(now, &mut self.driver);
        let is_swamped = self.crew.backlog() >= MAX_BACKLOG;
        let burst = if self.driver.is_behind() { BURST_WHEN_BEHIND } else { BURST };
        for lookup in self.desk.challenge(now, &mut self.driver, if is_swamped { 0 } else { burst }) {
            self.lookups.spawn_blocking(move || {
                let address = lookup.1.resolve();
                (lookup, address)
            });
        }
        let due = if is_swamped { Some(now.instant + DENSE / 2) } else { self.desk.next_due() };
        let has_more = self.driver.is_behind() || due.is_some_and(|due| due <= now.instant);
        if !has_more || now.instant - self.handed_over_at >= NAP {
            self.hand_over();
            self.handed_over_at = now.instant;
            self.desk.gauge(now.instant, &mut self.driver, &self.meter);
        }
        if !has_more && due.is_some_and(|due| due < now.instant + DENSE) {
            self.driver.flush();
            // The runtime's own sleep would wake for each datagram.
            std::thread::sleep(NAP);
        }
        if has_more { Some(now.instant) } else { due }
    }

    fn hand_over(&mut self) {
        self.desk.take_jobs().into_iter().for_each(|job| self.crew.submit(job));
    }

    /// Waits until every answer that has come is on disk.
    pub(super) fn finish(mut self) -> anyhow::Result<()> {
        self.desk.receive(self.now(), &mut self.driver);
        self.hand_over();
        self.crew.finish()
    }
}
