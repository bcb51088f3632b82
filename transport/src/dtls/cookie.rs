//! Cookies, by which a client shows that it receives at its address before the server keeps anything of it.

use core::net::IpAddr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::LONGEST_HANDSHAKE;
use super::hello::ClientHello;
use crate::{Instant, Peer};

/// A cookie is good in its own period and the next.
const PERIOD_MICROS: u64 = LONGEST_HANDSHAKE.as_micros() as u64;

pub(super) struct CookieKey(Hmac<Sha256>);

impl CookieKey {
    pub(super) fn new(key: [u8; 64]) -> Self {
        Self(Hmac::new(&key.into()))
    }

    pub(super) fn issue(&self, now: Instant, peer: Peer, hello: &ClientHello<'_>) -> [u8; 32] {
        self.cookie(now.as_micros() / PERIOD_MICROS, peer, hello)
    }

    pub(super) fn is_returned_in(&self, now: Instant, peer: Peer, hello: &ClientHello<'_>) -> bool {
        let period = now.as_micros() / PERIOD_MICROS;
        let matches = |period| self.cookie(period, peer, hello)[..].ct_eq(hello.cookie).into();
        !hello.cookie.is_empty() && (matches(period) || matches(period.wrapping_sub(1)))
    }

    fn cookie(&self, period: u64, peer: Peer, hello: &ClientHello<'_>) -> [u8; 32] {
        let ip = match peer.address().ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut mac = self.0.clone();
        for part in [&period.to_be_bytes()[..], &ip.octets(), &peer.address().port().to_be_bytes(), &hello.random] {
            mac.update(part);
        }
        mac.finalize().into_bytes().into()
    }
}
