//! What a link does to a datagram. Only basic arithmetic is used, so that every platform gets the same result.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use avow_transport::Instant;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::scenario::{Link, Scenario};
use crate::firmware::derive;

pub(super) const VERIFIER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const FIRST_DEVICE: u32 = Ipv4Addr::new(10, 1, 0, 1).to_bits();
/// Of IPv4 and UDP.
pub(super) const HEADERS: usize = 28;
/// A packet that would wait longer for its medium is dropped.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);

pub(super) fn address_of(device: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_DEVICE + device as u32)
}

pub(super) fn port(is_secure: bool) -> u16 {
    if is_secure { 5684 } else { 5683 }
}

#[derive(Clone)]
pub(super) struct Datagram {
    pub(super) from: SocketAddrV4,
    pub(super) to: SocketAddrV4,
    pub(super) bytes: Vec<u8>,
}

struct Route {
    group: u32,
    medium: u32,
    /// How many partitions cut it now.
    cuts: u32,
    /// When it last lost or changed a datagram, or came back from a partition.
    failed_at: Option<Instant>,
}

pub(super) struct Network {
    seed: u64,
    rng: StdRng,
    links: Vec<Link>,
    routes: Vec<Route>,
    /// When each medium has sent all that it holds. Both directions share it.
    free_at: Vec<Instant>,
}

impl Network {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let (mut routes, mut media) = (Vec::new(), 0);
        for (settings, group) in scenario.groups.iter().zip(0..) {
            let route =
                |index: u32| Route { group, medium: media + index / settings.link.shared_by, cuts: 0, failed_at: None };
            routes.extend((0..settings.count).map(route));
            media += settings.count.div_ceil(settings.link.shared_by);
        }
        let (rng, free_at) = (StdRng::from_seed(derive(seed, "network", &[])), vec![Instant::ZERO; media as usize]);
        Self { seed, rng, links: scenario.groups.iter().map(|group| group.link).collect(), routes, free_at }
    }

    pub(super) fn device_at(&self, address: Ipv4Addr) -> Option<usize> {
        Some(address.to_bits().checked_sub(FIRST_DEVICE)? as usize).filter(|device| *device < self.routes.len())
    }

    pub(super) fn disconnect(&mut self, device: usize) {
        self.routes[device].cuts += 1;
    }

    pub(super) fn reconnect(&mut self, now: Instant, device: usize) {
        self.routes[device].cuts -= 1;
        self.routes[device].failed_at = Some(now);
    }

    pub(super) fn is_cut(&self, device: usize) -> bool {
        self.routes[device].cuts > 0
    }

    pub(super) fn failed_at(&self, device: usize) -> Option<Instant> {
        self.routes[device].failed_at
    }

    /// What arrives at the other end of the device's link, and when.
    pub(super) fn transmit(&mut self, now: Instant, device: usize, mut datagram: Datagram) -> Vec<(Instant, Datagram)> {
        let route = &self.routes[device];
        let (link, size) = (self.links[route.group as usize], (datagram.bytes.len() + HEADERS) as u64);
        let (frames, free_at) = (size.div_ceil(link.mtu.into()), &mut self.free_at[route.medium as usize]);
        if route.cuts > 0 || frames > 1 && !link.fragmentation || *free_at - now > LONGEST_QUEUE {
            self.routes[device].failed_at = Some(now);
            return Vec::new();
        }
        *free_at = now.max(*free_at) + Duration::from_micros(size * 8000 / u64::from(link.bandwidth_kbit));
        let sent = *free_at;
        if self.is_lost(sent, device, &link, frames) {
            self.routes[device].failed_at = Some(now);
            return Vec::new();
        }
        if self.rng.random_bool(link.corruption) && !datagram.bytes.is_empty() {
            self.routes[device].failed_at = Some(now);
            let bit = self.rng.random_range(0..datagram.bytes.len() as u32 * 8);
            datagram.bytes[bit as usize / 8] ^= 1 << (bit % 8);
        }
        let copies = vec![datagram; 1 + usize::from(self.rng.random_bool(link.duplication))];
        copies.into_iter().map(|copy| (sent + self.travel_time(&link), copy)).collect()
    }

    fn is_lost(&mut self, at: Instant, device: usize, link: &Link, frames: u64) -> bool {
        if link.burst.is_zero() {
            return (0..frames).any(|_| self.rng.random_bool(link.loss));
        }
        let slot = [at.as_micros() / link.burst.as_micros() as u64, device as u64].map(u64::to_be_bytes);
        let [a, b, c, d, ..] = derive(self.seed, "burst", slot.as_flattened());
        f64::from(u32::from_be_bytes([a, b, c, d])) < link.loss * (1u64 << 32) as f64
    }

    fn travel_time(&mut self, link: &Link) -> Duration {
        let usual = link.delay + random_span(&mut self.rng, link.jitter);
        // Long enough for a retransmission to overtake it.
        let held = if self.rng.random_bool(link.reordering) { usual + Duration::from_secs(4) } else { Duration::ZERO };
        usual + random_span(&mut self.rng, held)
    }
}

/// From zero to `longest`.
pub(super) fn random_span(rng: &mut StdRng, longest: Duration) -> Duration {
    Duration::from_micros(rng.random_range(0..=longest.as_micros() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that each of 2,000 datagrams takes, and whether it is whole. One is sent every `spacing` ms.
    fn trips(link: &str, size: usize, spacing: u64) -> Vec<Vec<(u64, bool)>> {
        let text = format!("duration = '1m'\n[link.l]\n{link}\n[[group]]\nname = 'g'\ncount = 2\nlink = 'l'");
        let (mut network, to) = (Network::new(&Scenario::parse(&text).unwrap(), 1), SocketAddrV4::new(VERIFIER, 1));
        let trip = |number: u64| {
            let now = Instant::from_micros(number * spacing * 1000);
            let arrivals = network.transmit(now, 0, Datagram { from: to, to, bytes: vec![0; size] });
            arrivals.iter().map(|(at, got)| ((*at - now).as_millis() as u64, got.bytes == vec![0; size])).collect()
        };
        (0..2000).map(trip).collect()
    }

    fn percent(trips: &[Vec<(u64, bool)>], holds: impl Fn(&[(u64, bool)]) -> bool) -> usize {
        trips.iter().filter(|trip| holds(trip)).count() / 20
    }

    #[test]
    fn each_mishap_comes_as_often_as_it_is_set() {
        let about_20 = |link: &str, holds: fn(&[(u64, bool)]) -> bool| {
            assert!((17..=23).contains(&percent(&trips(link, 50, 10), holds)), "{link}");
            assert_eq!(percent(&trips("", 50, 10), holds), 0);
        };
        about_20("loss = '20%'", <[_]>::is_empty);
        about_20("duplication = '20%'", |trip| trip.len() == 2);
        about_20("corruption = 0.2", |trip| !trip[0].1);
        about_20("reordering = 0.2", |trip| trip[0].0 > 10);
        about_20("delay = '0s'\njitter = '1s'", |trip| trip[0].0 >= 800);
    }

    #[test]
    fn bursts_lose_as_much_in_fewer_runs() {
        let trips = trips("loss = '50%'\nburst = '100ms'", 50, 10);
        let runs = trips.chunk_by(|one, next| one.len() == next.len()).map(<[_]>::len);
        assert!(runs.min() == Some(10) && (40..60).contains(&percent(&trips, <[_]>::is_empty)));
    }

    #[test]
    fn a_large_packet_needs_every_frame_or_is_dropped() {
        assert!((72..78).contains(&percent(&trips("loss = 0.5\nmtu = 100", 73, 10), <[_]>::is_empty)));
        let lost = |size| percent(&trips("mtu = 100\nfragmentation = false", size, 10), <[_]>::is_empty);
        assert_eq!([lost(72), lost(73)], [0, 100]);
    }

    #[test]
    fn a_full_medium_queues_and_then_drops() {
        let trips = trips("bandwidth_kbit = 8\ndelay = '0s'", 72, 0);
        assert_eq!([trips[0][0].0, trips[1][0].0, trips[50][0].0], [100, 200, 5100]);
        assert!(trips[51].is_empty());
    }
}
