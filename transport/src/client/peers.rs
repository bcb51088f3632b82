//! What the client remembers of each peer between exchanges. Only the application's own requests add entries.

use core::time::Duration;

use rand::{Rng, RngExt};

use crate::config::EXCHANGE_LIFETIME;
use crate::table::{Map, keyed};
use crate::{Instant, Peer};

/// Longer than the lifetime of a message ID, so that what was learnt of a slow link outlasts a usual interval.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
const LONGEST_PATIENCE: Duration = Duration::from_secs(40);

struct Memory {
    last_used: Instant,
    next_id: u16,
    /// When the half of the ID space that is not in use may be entered again.
    other_half_free: Instant,
    /// How long to wait for an acknowledgement, in milliseconds.
    patience: u16,
    /// Whether the last exchange needed a retransmission.
    was_late: bool,
}

pub(super) struct Peers {
    memories: Map<Peer, Memory>,
    next_sweep: Instant,
}

impl Peers {
    pub(super) fn new(rng: &mut impl Rng) -> Self {
        Self { memories: Map::with_hasher(keyed(rng)), next_sweep: Instant::ZERO }
    }

    /// The ID of the next message to `peer`, and how long its acknowledgement may take. If every ID is still in use,
    /// the time at which some are free again.
    pub(super) fn next_message(
        &mut self,
        now: Instant,
        peer: Peer,
        rng: &mut impl Rng,
    ) -> Result<(u16, Duration), Instant> {
        if now >= self.next_sweep {
            self.memories.retain(|_, memory| now - memory.last_used < FORGET_AFTER);
            self.next_sweep = now + FORGET_AFTER;
        }
        let memory = self.memories.entry(peer).or_insert_with(|| Memory {
            last_used: now,
            next_id: rng.random(),
            other_half_free: now,
            patience: 0,
            was_late: false,
        });
        let id = memory.next_id;
        if id & 0x7fff == 0 {
            if now < memory.other_half_free {
                return Err(memory.other_half_free);
            }
            memory.other_half_free = now + EXCHANGE_LIFETIME;
        }
        (memory.next_id, memory.last_used) = (id.wrapping_add(1), now);
        Ok((id, Duration::from_millis(memory.patience.into())))
    }

    /// Learns from an acknowledgement that came `elapsed` after the first transmission.
    ///
    /// After a retransmission it is unknown which copy was answered. Once is taken for loss; twice in a row for a slow
    /// link, and the first clean round trip then sets the true value.
    pub(super) fn observe(&mut self, peer: Peer, elapsed: Duration, retransmissions: u8) {
        let Some(memory) = self.memories.get_mut(&peer) else { return };
        let late = retransmissions > 0;
        if !late || memory.was_late {
            memory.patience = (elapsed + elapsed / 4).min(LONGEST_PATIENCE).as_millis() as u16;
        }
        memory.was_late = late;
    }
}
