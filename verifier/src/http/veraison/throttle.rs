//! The rate limit. Clients share a fixed number of slots, so its memory cannot grow.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use crate::http::listener::Client;

const SLOTS: usize = 4096;
/// A client may use this much of its allowance at once.
const BURST: Duration = Duration::from_secs(2);
/// All clients together get this many times the rate of one.
const ALL_CLIENTS_FACTOR: u32 = 10;

pub(super) struct Throttle {
    spacing: Duration,
    /// Keyed, so that nobody can aim at another client's slot.
    hasher: RandomState,
    /// Until when each slot, and then the crowd, has spent its allowance.
    spent: Vec<Instant>,
    spent_by_all: Instant,
}

impl Throttle {
    pub(super) fn new(requests_a_second: u32) -> Self {
        let (spacing, now) = (Duration::from_secs(1) / requests_a_second, Instant::now());
        Self { spacing, hasher: RandomState::new(), spent: vec![now; SLOTS], spent_by_all: now }
    }

    pub(super) fn admits(&mut self, client: Client, now: Instant) -> bool {
        let slot = &mut self.spent[self.hasher.hash_one(client) as usize % SLOTS];
        let (own, all) =
            (now.max(*slot) + self.spacing, now.max(self.spent_by_all) + self.spacing / ALL_CLIENTS_FACTOR);
        let is_within = own.max(all) <= now + BURST;
        if is_within {
            *slot = own;
            self.spent_by_all = all;
        }
        is_within
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn one_client_gets_its_rate_and_all_get_ten_times_that() {
        let (mut throttle, start) = (Throttle::new(10), Instant::now());
        let mut admitted = |second, client: &dyn Fn(u32) -> std::net::IpAddr| {
            (0..1000).filter(|n| throttle.admits(Client::new(client(*n)), start + Duration::from_secs(second))).count()
        };
        let one_network = |n| Ipv6Addr::from_bits(1 << 100 | u128::from(n)).into();
        assert_eq!([0, 0, 1].map(|second| admitted(second, &one_network)), [20, 0, 10]);
        assert_eq!(admitted(10, &|n| Ipv4Addr::from_bits(n).into()), 200);
    }
}
