use alloc::vec::Vec;
use core::hash::{Hash, Hasher};
use core::net::{IpAddr, Ipv4Addr, SocketAddr};

/// Session number 0 means plain CoAP, and 1 a session in which we are the client, or one that the caller keeps.
pub(crate) const FIRST_SERVED_SESSION: u32 = 2;

/// The other end of an exchange: an address, reached over one of the caller's links.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    address: SocketAddr,
    link: u16,
    /// 0 for plain CoAP. A message counts only within its DTLS session (RFC 7252 section 9.1.1).
    session: u32,
    /// Not part of the identity: a client learns it only from the answer.
    local: Option<IpAddr>,
}

impl Peer {
    /// A peer on link 0.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, link: 0, session: 0, local: None }
    }

    /// The same address on another link. The caller numbers its sockets or serial lines as it likes.
    #[must_use]
    pub fn with_link(self, link: u16) -> Self {
        Self { link, ..self }
    }

    /// Records which of our addresses the peer wrote to, so that the answer comes from it.
    #[must_use]
    pub fn with_local(self, local: Option<IpAddr>) -> Self {
        Self { local, ..self }
    }

    /// Tells a [`Server`](crate::Server) that the caller's own DTLS or TLS has authenticated the peer.
    #[must_use]
    pub fn secured(self) -> Self {
        self.in_session(1)
    }

    pub(crate) fn plain(self) -> Self {
        self.in_session(0)
    }

    pub(crate) fn in_session(self, session: u32) -> Self {
        Self { session, ..self }
    }

    #[cfg(feature = "dtls")]
    pub(crate) fn session(&self) -> u32 {
        self.session
    }

    /// Whether the peer is the client of one of our DTLS sessions. It then stays the same peer when its address changes.
    pub(crate) fn is_in_served_session(&self) -> bool {
        cfg!(feature = "dtls") && self.session >= FIRST_SERVED_SESSION
    }

    /// Whether the peer has proved that it holds a key, and what it sends is encrypted.
    pub fn is_secure(&self) -> bool {
        self.session != 0
    }

    /// The peer's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The link that reaches it.
    pub fn link(&self) -> u16 {
        self.link
    }

    /// Our address, as the peer knows it.
    pub fn local(&self) -> Option<IpAddr> {
        self.local
    }

    pub(crate) fn identity(&self) -> PeerIdentity {
        if self.is_in_served_session() {
            let (link, session) = (self.link, self.session);
            return PeerIdentity { ip: Ipv4Addr::UNSPECIFIED.into(), port: 0, zone: 0, link, session };
        }
        let zone = match self.address {
            SocketAddr::V6(address) if address.ip().is_unicast_link_local() => address.scope_id(),
            _ => 0,
        };
        PeerIdentity { ip: self.address.ip(), port: self.address.port(), zone, link: self.link, session: self.session }
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Peer {}

impl Hash for Peer {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

/// What tells peers apart. It takes half the memory of a [`Peer`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PeerIdentity {
    ip: IpAddr,
    port: u16,
    zone: u32,
    link: u16,
    session: u32,
}

/// Covers the whole identity: the server knows copies and transfers by a hash alone.
impl Hash for PeerIdentity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { ip, port, zone, link, session } = *self;
        match ip {
            IpAddr::V4(ip) => state.write(&ip.octets()),
            IpAddr::V6(ip) => state.write(&ip.octets()),
        }
        state.write_u32(u32::from(port) << 16 | u32::from(link));
        state.write_u64(u64::from(zone) << 32 | u64::from(session));
    }
}

/// A datagram to send.
#[derive(Debug, Clone)]
pub struct Transmit {
    pub(crate) peer: Peer,
    pub(crate) datagram: Vec<u8>,
}

impl Transmit {
    /// Where it goes.
    pub fn peer(&self) -> Peer {
        self.peer
    }

    /// Its bytes.
    pub fn datagram(&self) -> &[u8] {
        &self.datagram
    }
}
