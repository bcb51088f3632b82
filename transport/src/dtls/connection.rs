//! One run of `dimpl`, from the first hello on.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::panic::AssertUnwindSafe;
use core::time::Duration;
use std::sync::OnceLock;

use dimpl::{Dtls, Error, Output, PskResolver};

use super::provider::provider;
use super::record::{CHANGE_CIPHER_SPEC, records};
use super::{Keys, News, Psk};
use crate::{Instant, Peer, Transmit};

/// Longer than CoAP itself waits for an answer.
pub(super) const LONGEST_HANDSHAKE: Duration = Duration::from_secs(120);

/// What may wait for a message that is missing. A stranger decides what that is.
const QUEUED_DATAGRAMS: usize = 4;

/// What all connections share: the clock's origin, and where their output goes.
pub(super) struct Post {
    origin: std::time::Instant,
    buffer: Vec<u8>,
    /// In a simulation, the seed of the last connection.
    seed: Option<u64>,
    pub(super) outgoing: VecDeque<Transmit>,
    pub(super) news: VecDeque<News>,
}

impl Post {
    pub(super) fn new(seed: Option<u64>) -> Self {
        // `dimpl` takes only the standard library's instants. Any origin will do.
        Self {
            origin: std::time::Instant::now(),
            buffer: Vec::new(),
            seed,
            outgoing: VecDeque::new(),
            news: VecDeque::new(),
        }
    }

    pub(super) fn send(&mut self, peer: Peer, datagram: Vec<u8>) {
        self.outgoing.push_back(Transmit { peer: peer.plain(), datagram });
    }

    fn instant(&self, now: Instant) -> std::time::Instant {
        self.origin + (now - Instant::ZERO)
    }
}

/// Notes which key a handshake uses, since `dimpl` does not tell.
struct Witness {
    keys: AssertUnwindSafe<Arc<dyn Keys>>,
    used: OnceLock<Result<Psk, Vec<u8>>>,
}

impl PskResolver for Witness {
    fn resolve(&self, identity: &[u8]) -> Option<Vec<u8>> {
        let find = || Psk::new(identity, &self.keys.key_of(identity)?).ok();
        let used = self.used.get_or_init(|| find().ok_or_else(|| identity.iter().copied().take(128).collect()));
        Some(used.as_ref().ok()?.key().into())
    }
}

pub(super) struct Connection {
    dtls: Box<Dtls>,
    witness: Arc<Witness>,
    /// With its session.
    pub(super) peer: Peer,
    pub(super) deadline: Instant,
    pub(super) is_connected: bool,
    pub(super) is_closed: bool,
    /// Whether we have sent our proof of the key.
    pub(super) has_shown_key: bool,
    /// Requests that were sent since the peer was last heard.
    pub(super) unanswered: u8,
}

impl Connection {
    /// A client presents `identity`; a server has none.
    pub(super) fn new(
        now: Instant,
        peer: Peer,
        (identity, keys): (Option<&[u8]>, Arc<dyn Keys>),
        first_wait: Duration,
        post: &mut Post,
    ) -> Result<Self, Error> {
        let witness = Arc::new(Witness { keys: AssertUnwindSafe(keys), used: OnceLock::new() });
        let builder = dimpl::Config::builder()
            .with_crypto_provider(provider())
            .dtls13_cipher_suites(&[])
            .flight_start_rto(first_wait)
            .flight_retries(6)
            .max_queue_rx(QUEUED_DATAGRAMS)
            .handshake_timeout(LONGEST_HANDSHAKE);
        post.seed = post.seed.map(|seed| seed.wrapping_add(1));
        let builder = post.seed.into_iter().fold(builder, |builder, seed| builder.dangerously_set_rng_seed(seed));
        let builder = match identity {
            Some(identity) => builder.with_psk_client(identity.into(), witness.clone()),
            None => builder.with_psk_server(None, witness.clone()),
        };
        let mut dtls = Box::new(Dtls::new_12_psk(builder.build()?.into(), post.instant(now)));
        dtls.set_active(identity.is_some());
        let (is_connected, is_closed, has_shown_key, unanswered) = Default::default();
        Ok(Self { dtls, witness, peer, deadline: now, is_connected, is_closed, has_shown_key, unanswered })
    }

    /// The key of the handshake or else the identity that is unknown, once the client has named it.
    pub(super) fn key(&self) -> Option<&Result<Psk, Vec<u8>>> {
        self.witness.used.get()
    }

    pub(super) fn psk(&self) -> Option<&Psk> {
        self.key()?.as_ref().ok()
    }

    pub(super) fn tick(&mut self, now: Instant, post: &mut Post) -> Result<(), Error> {
        self.dtls.handle_timeout(post.instant(now)).map(|()| self.drain(post))
    }

    pub(super) fn receive(&mut self, datagram: &[u8], post: &mut Post) -> Result<(), Error> {
        self.dtls.handle_packet(datagram).map(|()| self.drain(post))
    }

    pub(super) fn send(&mut self, message: &[u8], post: &mut Post) -> Result<(), Error> {
        self.dtls.send_application_data(message).map(|_| self.drain(post))
    }

    pub(super) fn close(mut self, post: &mut Post) {
        if self.dtls.close().is_ok() {
            self.drain(post);
        }
    }

    fn drain(&mut self, post: &mut Post) {
        loop {
            match self.dtls.poll_output(&mut post.buffer) {
                Output::BufferTooSmall { needed } => post.buffer.resize(needed, 0),
                Output::Packet(datagram) => {
                    self.has_shown_key |= records(datagram).any(|record| record.kind() == CHANGE_CIPHER_SPEC);
                    post.outgoing.push_back(Transmit { peer: self.peer.plain(), datagram: datagram.into() });
                }
                Output::ApplicationData(message) => {
                    self.unanswered = 0;
                    post.news.extend(self.psk().map(|psk| News::Message(self.peer, psk.clone(), message.into())));
                }
                Output::Connected => self.is_connected = true,
                Output::CloseNotify => self.is_closed = true,
                Output::Timeout(at) => {
                    // Rounded up, or the timer would fire before `dimpl` thinks that it is due.
                    let since_origin = at.saturating_duration_since(post.origin) + Duration::from_micros(1);
                    self.deadline = Instant::ZERO + since_origin;
                    return;
                }
                _ => {}
            }
        }
    }
}
