//! What the socket's thread does.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{Code, Driver, Event, Incoming, Instant, RequestId, Response, Uri};
use tokio::task::JoinSet;

use super::crew::{Crew, Inbox};
use super::puller::Puller;
use super::recorder::Update;
use crate::appraisal::Appraiser;
use crate::push::{self, Dispenser};
use crate::store::DeviceId;
use crate::time::{Moment, Time};

/// No more challenges are sent in a turn than answers can be read in one, or the socket would overflow.
const BURST: usize = 16;
/// While this many rounds await their appraisal, no new ones start.
const MAX_BACKLOG: usize = 1024;
/// Pushes are counted apart, so that a flood of them cannot stop the challenges.
const MAX_PUSHES: usize = 512;

pub(super) struct Front {
    driver: Driver,
    puller: Puller,
    lookups: JoinSet<((DeviceId, Uri), std::io::Result<SocketAddr>)>,
    /// None if nothing is served.
    dispenser: Option<Arc<Dispenser>>,
    requests: u64,
    open_pushes: usize,
    appraiser: Arc<Appraiser>,
    pub(super) crew: Crew,
}

impl Front {
    pub(super) fn new(driver: Driver, puller: Puller, dispenser: Option<Arc<Dispenser>>, crew: Crew) -> Self {
        Self {
            driver,
            puller,
            lookups: JoinSet::new(),
            dispenser,
            requests: 0,
            open_pushes: 0,
            appraiser: Arc::default(),
            crew,
        }
    }

    pub(super) async fn run(&mut self, inbox: &mut Inbox, stop: impl Future<Output = ()>) {
        let mut stop = std::pin::pin!(stop);
        loop {
            let wake = self.advance();
            tokio::select! {
                () = &mut stop => return,
                () = self.driver.turn(wake) => {}
                Some(Ok((lookup, address))) = self.lookups.join_next() => self.located(lookup, address),
                Some(first) = inbox.replies.recv() => {
                    let more = std::iter::from_fn(|| inbox.replies.try_recv().ok());
                    [first].into_iter().chain(more).for_each(|reply| self.reply(reply));
                }
                update = inbox.updates.recv() => match update {
                    Some(update) => self.update(update),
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
        while let Some(event) = self.driver.endpoint().poll_event() {
            match event {
                Event::Response(exchange, outcome) => {
                    self.puller.handle_response(now, self.driver.endpoint(), exchange, outcome)
                }
                Event::Request(incoming) => self.serve(now, &incoming),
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

    fn serve(&mut self, now: Moment, incoming: &Incoming) {
        self.requests += 1;
        // The socket that challenges devices is open on every address, whatever the operator chose to serve on.
        let received = match self.dispenser.as_ref().filter(|_| self.driver.is_served(incoming.peer())) {
            Some(dispenser) => push::receive(now, incoming, dispenser, self.requests),
            None => Err(Response::error(Code::NOT_FOUND, "nothing here").repeatable()),
        };
        let response = match received {
            Ok(push) if self.open_pushes < MAX_PUSHES => {
                self.open_pushes += 1;
                return self.crew.submit_push(push, &self.appraiser);
            }
            Ok(_) => push::unavailable().repeatable(),
            Err(response) => response,
        };
        self.driver.endpoint().respond(now.instant, incoming.id(), response);
    }

    fn reply(&mut self, (request, response): (RequestId, Response)) {
        let now = self.driver.now();
        self.open_pushes -= 1;
        self.driver.endpoint().respond(now, request, response);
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
