use alloc::collections::VecDeque;
use core::hash::{BuildHasher, Hash};
use core::time::Duration;

use rand::{Rng, RngExt};
use siphasher::sip::SipHasher13;

use crate::Instant;

/// A keyed hash, since peers choose the keys of our tables.
#[derive(Clone)]
pub(crate) struct KeyedHasher(SipHasher13);

impl BuildHasher for KeyedHasher {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        self.0
    }
}

pub(crate) type Map<K, V> = hashbrown::HashMap<K, V, KeyedHasher>;

pub(crate) fn keyed_hasher(rng: &mut impl Rng) -> KeyedHasher {
    KeyedHasher(SipHasher13::new_with_keys(rng.random(), rng.random()))
}

/// A map with a cap and a lifetime. It forgets the entry that was inserted longest ago, and needs no timer.
pub(crate) struct Table<K, V> {
    entries: Map<K, (Instant, u32, V)>,
    /// Insertions, oldest first. One whose serial number no longer matches its entry is stale.
    order: VecDeque<(K, u32)>,
    serial: u32,
    capacity: usize,
    lifetime: Duration,
}

impl<K: Hash + Eq + Clone, V> Table<K, V> {
    pub(crate) fn new(capacity: usize, lifetime: Duration, rng: &mut impl Rng) -> Self {
        Self { entries: Map::with_hasher(keyed_hasher(rng)), order: VecDeque::new(), serial: 0, capacity, lifetime }
    }

    pub(crate) fn get(&self, now: Instant, key: &K) -> Option<&V> {
        self.entries.get(key).filter(|entry| now < entry.0).map(|entry| &entry.2)
    }

    pub(crate) fn remove(&mut self, now: Instant, key: &K) -> Option<V> {
        self.entries.remove(key).filter(|entry| now < entry.0).map(|entry| entry.2)
    }

    pub(crate) fn insert(&mut self, now: Instant, key: K, value: V) {
        self.entries.remove(&key);
        while let Some((oldest, serial)) = self.order.front() {
            match self.entries.get(oldest).filter(|entry| entry.1 == *serial) {
                Some(entry) if now < entry.0 && self.entries.len() < self.capacity => break,
                Some(_) => drop(self.entries.remove(oldest)),
                None => {}
            }
            self.order.pop_front();
        }
        if self.order.len() > 2 * self.entries.len() {
            let entries = &self.entries;
            self.order.retain(|(key, serial)| entries.get(key).is_some_and(|entry| entry.1 == *serial));
        }
        self.serial = self.serial.wrapping_add(1);
        self.order.push_back((key.clone(), self.serial));
        self.entries.insert(key, (now + self.lifetime, self.serial, value));
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn stays_within_its_cap_and_lifetime() {
        let mut table = Table::new(4, Duration::from_secs(1), &mut StdRng::seed_from_u64(1));
        table.insert(Instant::ZERO, 99, 0);
        for round in 0..1000 {
            table.insert(Instant::ZERO, round % 3, round);
        }
        assert_eq!(table.get(Instant::ZERO, &99), Some(&0));
        assert!(table.order.len() <= 9);
        table.insert(Instant::ZERO, 100, 0);
        assert_eq!((table.get(Instant::ZERO, &99), table.entries.len()), (None, 4));
        assert_eq!(table.get(Instant::from_micros(1_000_000), &100), None);
    }
}
