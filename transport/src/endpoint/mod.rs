#[cfg(feature = "dtls")]
mod secure;

use core::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::client::Client;
use crate::wire::Parsed;
use crate::{
    Code, Config, ExchangeId, Failure, Incoming, Instant, Peer, Request, RequestId, Response, Server, Transmit,
};

/// Something that the application must deal with.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A peer's request, to be answered with [`Endpoint::respond`].
    Request(Incoming),
    /// The end of one of our requests. Each ends exactly once.
    Response(ExchangeId, Result<Response, Failure>),
}

/// A CoAP client and server in one.
pub struct Endpoint {
    client: Client,
    server: Server,
    #[cfg(feature = "dtls")]
    dtls: crate::dtls::DtlsLayer,
    #[cfg(feature = "dtls")]
    handshake_errors: secure::HandshakeErrors,
}

impl Endpoint {
    /// `seed` must be unpredictable, and new at every start: tokens and message IDs come from it.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            client: Client::new(config, rng.random()),
            server: Server::new(config, rng.random()),
            #[cfg(feature = "dtls")]
            dtls: crate::dtls::DtlsLayer::new(config, &mut rng),
            #[cfg(feature = "dtls")]
            handshake_errors: Default::default(),
        }
    }

    /// Sends `request` once the peer's earlier exchanges have ended, and gives up `timeout` after that.
    pub fn request(&mut self, now: Instant, peer: Peer, request: Request, timeout: Duration) -> ExchangeId {
        let peer = if request.is_secure { peer.secured() } else { peer.plain() };
        let id = self.client.request(now, peer, request, timeout);
        self.pump(now);
        id
    }

    /// Sends a CoAP ping. A live peer ends it with [`Failure::Reset`].
    pub fn ping(&mut self, now: Instant, peer: Peer, timeout: Duration) -> ExchangeId {
        self.request(now, peer, Request::new(Code::EMPTY, ""), timeout)
    }

    /// Answers a request, now or later.
    pub fn respond(&mut self, now: Instant, id: RequestId, response: Response) {
        self.server.respond(now, id, response);
        self.pump(now);
    }

    /// Takes a datagram from the network.
    pub fn handle_datagram(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        #[cfg(feature = "dtls")]
        if self.dtls.is_dtls(peer, datagram) {
            self.dtls.receive(now, peer.plain(), datagram);
            return self.pump(now);
        }
        self.handle_message(now, peer.plain(), datagram);
        self.pump(now);
    }

    fn handle_message(&mut self, now: Instant, peer: Peer, datagram: &[u8]) {
        let unclaimed = match self.server.parse(datagram) {
            Parsed::Message(message) => self.client.handle(now, peer, message).map(Parsed::Message),
            other => Some(other),
        };
        if let Some(parsed) = unclaimed {
            self.server.handle_parsed(now, peer, datagram, parsed);
        }
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        #[cfg(feature = "dtls")]
        let ended_before = self.client.finished.len();
        self.client.handle_timeout(now);
        self.server.handle_timeout(now);
        #[cfg(feature = "dtls")]
        self.handle_dtls_timeout(now, ended_before);
        self.pump(now);
    }

    #[cfg(not(feature = "dtls"))]
    fn pump(&mut self, _now: Instant) {}

    /// When to call [`Self::handle_timeout`]. An idle endpoint has no deadline.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = self.client.poll_timeout().into_iter().chain(self.server.poll_timeout());
        #[cfg(feature = "dtls")]
        let deadlines = deadlines.chain(self.dtls.poll_timeout());
        deadlines.min()
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        #[cfg(feature = "dtls")]
        if let Some(transmit) = self.dtls.poll_transmit() {
            return Some(transmit);
        }
        self.poll_message()
    }

    fn poll_message(&mut self) -> Option<Transmit> {
        self.server.poll_transmit().or_else(|| self.client.outgoing.pop_front())
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        let Some((id, _, outcome)) = self.client.finished.pop_front() else {
            return self.server.poll_request().map(Event::Request);
        };
        #[cfg(feature = "dtls")]
        self.handshake_errors.advance_to(id);
        Some(Event::Response(id, outcome))
    }

    /// How many times a request has been sent again.
    pub fn retransmissions(&self) -> u64 {
        self.client.retransmissions
    }
}
