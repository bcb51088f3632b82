//! A client's second flight, which is held until the key for its identity is at hand. The engine cannot wait for one.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use super::record::{Fragment, records};
use crate::Instant;

/// Room for two copies of a flight that has a datagram for each record.
const MOST_DATAGRAMS: usize = 8;
/// A client that repeats its flight faster than this causes no further look-ups.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct HeldFlight {
    /// That of the ClientKeyExchange, which follows the hello.
    message_number: u16,
    datagrams: VecDeque<Vec<u8>>,
    next_lookup: Instant,
}

impl HeldFlight {
    pub(super) fn after_hello(number: u16) -> Self {
        Self { message_number: number.wrapping_add(1), datagrams: VecDeque::new(), next_lookup: Instant::ZERO }
    }

    fn key_exchange_in<'a>(&self, datagram: &'a [u8]) -> impl Iterator<Item = Fragment<'a>> {
        let fragments = records(datagram).filter_map(|record| record.client_key_exchange());
        fragments.filter(|fragment| fragment.message_number == self.message_number)
    }

    /// Adds a datagram. Returns the client's identity if its key is to be looked up now.
    pub(super) fn push(&mut self, now: Instant, datagram: &[u8]) -> Option<Vec<u8>> {
        if self.datagrams.len() == MOST_DATAGRAMS {
            self.datagrams.pop_front();
        }
        self.datagrams.push_back(datagram.into());
        if now < self.next_lookup {
            return None;
        }
        let identity = self.identity()?;
        self.next_lookup = now + LOOKUP_INTERVAL;
        Some(identity)
    }

    pub(super) fn has_identity(&self) -> bool {
        self.next_lookup > Instant::ZERO
    }

    /// None until all of the ClientKeyExchange is there. That is the identity after a length of two bytes (RFC 4279).
    fn identity(&self) -> Option<Vec<u8>> {
        let mut fragments: Vec<_> = self.datagrams.iter().flat_map(|one| self.key_exchange_in(one)).collect();
        fragments.sort_by_key(|fragment| fragment.offset);
        let mut message = Vec::new();
        for fragment in &fragments {
            let overlap = message.len().checked_sub(fragment.offset)?;
            message.extend_from_slice(fragment.bytes.get(overlap..).unwrap_or_default());
        }
        let is_whole = message.len() >= fragments.first()?.message_length;
        is_whole.then(|| message.get(2..).unwrap_or_default().into())
    }

    /// The key exchange comes first, since the engine queues little that comes before its turn.
    pub(super) fn take_datagrams(&mut self) -> Vec<Vec<u8>> {
        let mut datagrams = Vec::from(core::mem::take(&mut self.datagrams));
        datagrams.sort_by_key(|datagram| self.key_exchange_in(datagram).next().is_none());
        datagrams
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = b"\x00\x07pump-17";

    fn fragment(range: core::ops::Range<usize>) -> Vec<u8> {
        let (offset, length) = (range.start as u8, range.len() as u8);
        let record = [22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 2, 0, 12 + length];
        [&record[..], &[16, 0, 0, MESSAGE.len() as u8, 0, 2, 0, 0, offset, 0, 0, length], &MESSAGE[range]].concat()
    }

    #[test]
    fn an_identity_is_read_from_fragments_in_any_order() {
        let mut flight = HeldFlight::after_hello(1);
        assert_eq!(flight.push(Instant::ZERO, &fragment(6..9)), None);
        assert_eq!(flight.push(Instant::ZERO, &fragment(0..4)), None);
        assert_eq!(flight.push(Instant::ZERO, &fragment(1..2)), None);
        assert_eq!(flight.push(Instant::ZERO, &fragment(3..7)).as_deref(), Some(&b"pump-17"[..]));
    }

    #[test]
    fn copies_cause_few_look_ups_and_take_bounded_room() {
        let mut flight = HeldFlight::after_hello(1);
        let times = (0..100).map(|step| Instant::ZERO + Duration::from_millis(10 * step));
        assert_eq!(times.filter_map(|now| flight.push(now, &fragment(0..9))).count(), 2);
        assert_eq!(flight.take_datagrams().len(), MOST_DATAGRAMS);
    }
}
