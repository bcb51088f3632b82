//! One `dimpl` connection, from its first ClientHello to its close.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;
use std::sync::OnceLock;

use dimpl::{Dtls, Error, Output, PskResolver};

use super::provider::provider;
use super::record::{CHANGE_CIPHER_SPEC, records};
use super::{DtlsEvent, Psk};
use crate::{Instant, Peer, Transmit};

/// Longer than CoAP itself waits for an answer.
pub(super) const LONGEST_HANDSHAKE: Duration = Duration::from_secs(120);

/// How many datagrams may queue behind a missing one. It is small, since an unauthenticated peer fills the queue.
const QUEUED_DATAGRAMS: usize = 4;

/// The datagrams and events that all connections put out, with the buffer and the clock origin that they share.
pub(super) struct Outbox {
    origin: std::time::Instant,
    buffer: Vec<u8>,
    /// In a simulation, the seed of the last connection.
    seed: Option<u64>,
    pub(super) outgoing: VecDeque<Transmit>,
    pub(super) events: VecDeque<DtlsEvent>,
}

impl Outbox {
    pub(super) fn new(seed: Option<u64>) -> Self {
        // `dimpl` takes only the standard library's instants. Any origin will do.
        Self {
            origin: std::time::Instant::now(),
            buffer: Vec::new(),
            seed,
            outgoing: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub(super) fn send(&mut self, peer: Peer, datagram: Vec<u8>) {
        self.outgoing.push_back(Transmit { peer: peer.plain(), datagram });
    }

    fn instant(&self, now: Instant) -> std::time::Instant {
        self.origin + (now - Instant::ZERO)
    }
}

/// A handshake's one key, or the identity for which there is none.
#[derive(Default)]
struct HandshakeKey(OnceLock<Result<Psk, Vec<u8>>>);

impl PskResolver for HandshakeKey {
    /// The session is credited to the identity that was looked up, so the engine must have read the same.
    fn resolve(&self, identity: &[u8]) -> Option<Vec<u8>> {
        let psk = self.0.get()?.as_ref().ok()?;
        (psk.identity() == identity).then(|| psk.key().into())
    }
}

pub(super) enum Role {
    /// A client presents this key's identity.
    Client(Psk),
    /// A server gets its key with [`Connection::set_key`].
    Server,
}

pub(super) struct Connection {
    dtls: Box<Dtls>,
    key: Arc<HandshakeKey>,
    /// The peer, with the number of this session.
    pub(super) peer: Peer,
    pub(super) deadline: Instant,
    pub(super) is_connected: bool,
    pub(super) is_closed: bool,
    /// Whether we have sent Finished, which proves that we hold the key.
    pub(super) has_sent_finished: bool,
    /// Requests that were sent since the peer was last heard.
    pub(super) unanswered: u8,
}

impl Connection {
    pub(super) fn new(
        now: Instant,
        peer: Peer,
        role: Role,
        initial_rto: Duration,
        outbox: &mut Outbox,
    ) -> Result<Self, Error> {
        let key = Arc::<HandshakeKey>::default();
        let mut builder = dimpl::Config::builder()
            .with_crypto_provider(provider())
            .dtls13_cipher_suites(&[])
            .flight_start_rto(initial_rto)
            .flight_retries(6)
            .max_queue_rx(QUEUED_DATAGRAMS)
            .handshake_timeout(LONGEST_HANDSHAKE);
        if let Some(seed) = &mut outbox.seed {
            *seed = seed.wrapping_add(1);
            builder = builder.dangerously_set_rng_seed(*seed);
        }
        let builder = match &role {
            Role::Client(psk) => {
                key.0.get_or_init(|| Ok(psk.clone()));
                builder.with_psk_client(psk.identity().into(), key.clone())
            }
            Role::Server => builder.with_psk_server(None, key.clone()),
        };
        let mut dtls = Box::new(Dtls::new_12_psk(builder.build()?.into(), outbox.instant(now)));
        dtls.set_active(matches!(role, Role::Client(_)));
        Ok(Self {
            dtls,
            key,
            peer,
            deadline: now,
            is_connected: false,
            is_closed: false,
            has_sent_finished: false,
            unanswered: 0,
        })
    }

    /// The handshake's key, or the client's identity if that is unknown. `None` until it has been looked up.
    pub(super) fn key(&self) -> Option<&Result<Psk, Vec<u8>>> {
        self.key.0.get()
    }

    pub(super) fn set_key(&mut self, identity: &[u8], key: Option<&[u8]>) {
        let psk = key.and_then(|key| Psk::new(identity, key).ok());
        self.key.0.get_or_init(|| psk.ok_or_else(|| identity.iter().copied().take(128).collect()));
    }

    pub(super) fn psk(&self) -> Option<&Psk> {
        self.key()?.as_ref().ok()
    }

    pub(super) fn tick(&mut self, now: Instant, outbox: &mut Outbox) -> Result<(), Error> {
        self.dtls.handle_timeout(outbox.instant(now)).map(|()| self.drain(outbox))
    }

    pub(super) fn receive(&mut self, datagram: &[u8], outbox: &mut Outbox) -> Result<(), Error> {
        self.dtls.handle_packet(datagram).map(|()| self.drain(outbox))
    }

    pub(super) fn send(&mut self, message: &[u8], outbox: &mut Outbox) -> Result<(), Error> {
        self.dtls.send_application_data(message).map(|_| self.drain(outbox))
    }

    pub(super) fn close(mut self, outbox: &mut Outbox) {
        if self.dtls.close().is_ok() {
            self.drain(outbox);
        }
    }

    fn drain(&mut self, outbox: &mut Outbox) {
        loop {
            match self.dtls.poll_output(&mut outbox.buffer) {
                Output::BufferTooSmall { needed } => outbox.buffer.resize(needed, 0),
                Output::Packet(datagram) => {
                    self.has_sent_finished |= records(datagram).any(|record| record.kind() == CHANGE_CIPHER_SPEC);
                    outbox.outgoing.push_back(Transmit { peer: self.peer.plain(), datagram: datagram.into() });
                }
                Output::ApplicationData(message) => {
                    self.unanswered = 0;
                    if let Some(psk) = self.psk() {
                        outbox.events.push_back(DtlsEvent::Message(self.peer, psk.clone(), message.into()));
                    }
                }
                Output::Connected => self.is_connected = true,
                Output::CloseNotify => self.is_closed = true,
                Output::Timeout(at) => {
                    // Rounded up, or the timer would fire before `dimpl` thinks that it is due.
                    let since_origin = at.saturating_duration_since(outbox.origin) + Duration::from_micros(1);
                    self.deadline = Instant::ZERO + since_origin;
                    return;
                }
                _ => {}
            }
        }
    }
}
