//! What the client remembers of each peer between exchanges. Only the application's own requests add entries.

use core::time::Duration;

use rand::{Rng, RngExt};

use super::ExchangeId;
use crate::config::EXCHANGE_LIFETIME;
use crate::peer::PeerIdentity;
use crate::table::{Map, keyed_hasher};
use crate::{Instant, Peer};

/// Longer than the lifetime of a message ID, so that what was learnt of a slow link outlasts a usual interval.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
pub(super) const MAX_RTO: Duration = Duration::from_secs(40);

struct PeerState {
    /// A peer has one exchange at a time (NSTART is 1).
    active: Option<ExchangeId>,
    last_used: Instant,
    next_id: u16,
    /// When the half of the ID space that is not in use may be entered again.
    other_half_free: Instant,
    /// The retransmission timeout that was learnt for this peer, in milliseconds.
    rto: u16,
    /// Whether the last exchange needed a retransmission.
    was_late: bool,
}

pub(super) struct Peers {
    states: Map<PeerIdentity, PeerState>,
    next_sweep: Instant,
}

impl Peers {
    pub(super) fn new(rng: &mut impl Rng) -> Self {
        Self { states: Map::with_hasher(keyed_hasher(rng)), next_sweep: Instant::ZERO }
    }

    pub(super) fn active_exchange(&self, peer: Peer) -> Option<ExchangeId> {
        self.states.get(&peer.identity())?.active
    }

    /// Makes the exchange its peer's active one. Returns false if the peer has one already.
    pub(super) fn activate(&mut self, now: Instant, peer: Peer, id: ExchangeId, rng: &mut impl Rng) -> bool {
        if now >= self.next_sweep {
            self.states.retain(|_, state| state.active.is_some() || now - state.last_used < FORGET_AFTER);
            self.next_sweep = now + FORGET_AFTER;
        }
        *self.state_of(now, peer, rng).active.get_or_insert(id) == id
    }

    /// Ends the peer's active exchange. `next` takes its place.
    pub(super) fn replace_active(&mut self, peer: Peer, next: Option<ExchangeId>) {
        if let Some(state) = self.states.get_mut(&peer.identity()) {
            state.active = next;
        }
    }

    fn state_of(&mut self, now: Instant, peer: Peer, rng: &mut impl Rng) -> &mut PeerState {
        self.states.entry(peer.identity()).or_insert_with(|| PeerState {
            active: None,
            last_used: now,
            next_id: rng.random(),
            other_half_free: now,
            rto: 0,
            was_late: false,
        })
    }

    /// The ID of the next message to `peer`, and how long its acknowledgement may take. If every ID is still in use,
    /// the time at which some are free again.
    pub(super) fn next_message(
        &mut self,
        now: Instant,
        peer: Peer,
        rng: &mut impl Rng,
    ) -> Result<(u16, Duration), Instant> {
        let state = self.state_of(now, peer, rng);
        let id = state.next_id;
        if id & 0x7fff == 0 {
            if now < state.other_half_free {
                return Err(state.other_half_free);
            }
            state.other_half_free = now + EXCHANGE_LIFETIME;
        }
        state.next_id = id.wrapping_add(1);
        state.last_used = now;
        Ok((id, Duration::from_millis(state.rto.into())))
    }

    /// Learns from an acknowledgement that came `elapsed` after the first transmission.
    ///
    /// After a retransmission it is unknown which copy was answered. Once is taken for loss; twice in a row for a slow
    /// link, and the first clean round trip then sets the true value.
    pub(super) fn observe(&mut self, peer: Peer, elapsed: Duration, retransmissions: u8) {
        let Some(state) = self.states.get_mut(&peer.identity()) else { return };
        let late = retransmissions > 0;
        if !late || state.was_late {
            state.rto = (elapsed + elapsed / 4).min(MAX_RTO).as_millis() as u16;
        }
        state.was_late = late;
    }
}
