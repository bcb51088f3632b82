//! The server's handshakes that are under way, and who gets a place among them.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use rand::Rng;

use super::LONGEST_HANDSHAKE;
use super::connection::Connection;
use super::held_flight::HeldFlight;
use super::psk::Psk;
use crate::table::{Map, keyed_hasher};
use crate::{Instant, Peer};

/// A handshake keeps its place this long, however many newcomers wait. That is two retransmissions on a slow link.
const GUARANTEED_TIME: Duration = Duration::from_secs(30);

/// How far the server has got with the client's key.
pub(super) enum KeyStage {
    Awaited(HeldFlight),
    Found(Psk),
    /// There is none for this identity.
    Missing(Box<[u8]>),
}

pub(super) struct ServerHandshake {
    pub(super) connection: Connection,
    pub(super) started: Instant,
    /// The random value of the client's hello.
    pub(super) hello: [u8; 32],
    pub(super) repeated_hellos: u8,
    pub(super) has_renegotiation_signal: bool,
    pub(super) key: KeyStage,
}

impl ServerHandshake {
    fn order(&self) -> (Instant, u32) {
        (self.started, self.connection.peer.session())
    }
}

/// The peer's IPv4 address, or its IPv6 network, since one host may have all the addresses of that.
fn source_of(peer: Peer) -> IpAddr {
    match peer.address().ip().to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

pub(super) struct PendingHandshakes {
    by_peer: Map<Peer, Box<ServerHandshake>>,
    by_start: BTreeMap<(Instant, u32), Peer>,
    per_source: Map<IpAddr, usize>,
    capacity: usize,
}

impl PendingHandshakes {
    pub(super) fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        Self {
            by_peer: Map::with_hasher(keyed_hasher(rng)),
            by_start: BTreeMap::new(),
            per_source: Map::with_hasher(keyed_hasher(rng)),
            capacity,
        }
    }

    pub(super) fn get_mut(&mut self, peer: Peer) -> Option<&mut ServerHandshake> {
        self.by_peer.get_mut(&peer).map(Box::as_mut)
    }

    /// One source gets at most half of the places that the others leave, so that it cannot shut them out.
    pub(super) fn has_room_for(&self, peer: Peer) -> bool {
        let free = self.capacity.saturating_sub(self.by_peer.len());
        free > 0 && self.per_source.get(&source_of(peer)).is_none_or(|held| *held <= free)
    }

    /// The peer must have no handshake yet.
    pub(super) fn insert(&mut self, handshake: ServerHandshake) {
        let peer = handshake.connection.peer.plain();
        self.by_start.insert(handshake.order(), peer);
        *self.per_source.entry(source_of(peer)).or_default() += 1;
        self.by_peer.insert(peer, handshake.into());
    }

    pub(super) fn remove(&mut self, peer: Peer) -> Option<ServerHandshake> {
        let handshake = self.by_peer.remove(&peer)?;
        self.by_start.remove(&handshake.order());
        let source = source_of(peer);
        match self.per_source.get_mut(&source) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(self.per_source.remove(&source)),
        }
        Some(*handshake)
    }

    /// Removes the oldest handshake if it has had all the time that any gets.
    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<ServerHandshake> {
        self.pop_older_than(now, LONGEST_HANDSHAKE)
    }

    /// Removes the oldest handshake if it must yield to a newcomer.
    pub(super) fn pop_stalled(&mut self, now: Instant) -> Option<ServerHandshake> {
        self.pop_older_than(now, GUARANTEED_TIME)
    }

    fn pop_older_than(&mut self, now: Instant, age: Duration) -> Option<ServerHandshake> {
        let (_, &peer) = self.by_start.first_key_value().filter(|((started, _), _)| *started + age <= now)?;
        self.remove(peer)
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        self.by_start.first_key_value().map(|((started, _), _)| *started + LONGEST_HANDSHAKE)
    }
}
