//! Who may ask for evidence over plain CoAP (RFC 9783 forbids giving it to anyone), and Echo (RFC 9175).

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, SocketAddr};
use core::str::FromStr;

use avow_transport::{Code, Instant, Peer, Response};
use hmac::{Hmac, KeyInit, Mac};
use ipnet::IpNet;
use sha2::Sha256;

const ECHO_LIFETIME_SECONDS: u32 = 120;

/// A range of addresses, such as `192.0.2.0/24`, or a single one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network(IpNet);

/// The text is not a [`Network`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkError;

impl fmt::Display for NetworkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("write a network like 192.0.2.0/24 or fd00::/64, or a single address")
    }
}

impl core::error::Error for NetworkError {}

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map(Self).map_err(|_| NetworkError)
    }
}

impl Network {
    /// Whether it is so wide that it names nobody in particular.
    fn is_everyone(self) -> bool {
        self.0.prefix_len() < 7
    }
}

/// Whether nobody else can pose as the peer, or read what it is told.
pub(crate) fn is_private(peer: Peer) -> bool {
    peer.is_secure() || peer.address().ip().to_canonical().is_loopback()
}

pub(super) struct AccessControl {
    allowed: Vec<Network>,
    echo_key: [u8; 32],
}

impl AccessControl {
    pub(super) fn new(echo_key: [u8; 32]) -> Self {
        Self { allowed: Vec::new(), echo_key }
    }

    pub(super) fn allow(&mut self, network: Network) {
        self.allowed.push(network);
    }

    fn networks_of(&self, ip: IpAddr) -> impl Iterator<Item = Network> {
        self.allowed.iter().copied().filter(move |network| network.0.contains(&ip.to_canonical()))
    }

    pub(super) fn check_allowed(&self, peer: Peer) -> Result<(), Response> {
        let allowed = is_private(peer) || self.networks_of(peer.address().ip()).next().is_some();
        allowed.then_some(()).ok_or(Response::error(Code::UNAUTHORIZED, "not allowed"))
    }

    /// A token is ten times the size of its request, so an open attester must not send one to a forged address.
    pub(super) fn check_echo(&self, now: Instant, peer: Peer, echo: Option<&[u8]>) -> Result<(), Response> {
        let address = peer.address();
        let mut networks = self.networks_of(address.ip()).peekable();
        if peer.is_secure() || networks.peek().is_none() || !networks.all(Network::is_everyone) {
            return Ok(());
        }
        let seconds = (now.as_micros() / 1_000_000) as u32;
        if let Some((issued, tag)) = echo.and_then(<[u8]>::split_first_chunk).filter(|(_, tag)| tag.len() == 8)
            && seconds.wrapping_sub(u32::from_be_bytes(*issued)) < ECHO_LIFETIME_SECONDS
            && self.echo_mac(*issued, address).is_some_and(|mac| mac.verify_truncated_left(tag).is_ok())
        {
            return Ok(());
        }
        let mut echo = Vec::from(seconds.to_be_bytes());
        echo.extend(
            self.echo_mac(seconds.to_be_bytes(), address)
                .into_iter()
                .flat_map(|mac| mac.finalize().into_bytes())
                .take(8),
        );
        Err(Response::error(Code::UNAUTHORIZED, "repeat with Echo").with_echo(&echo))
    }

    fn echo_mac(&self, issued: [u8; 4], address: SocketAddr) -> Option<Hmac<Sha256>> {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mac = Hmac::<Sha256>::new_from_slice(&self.echo_key).ok()?;
        Some(mac.chain_update(issued).chain_update(ip.octets()).chain_update(address.port().to_be_bytes()))
    }
}
