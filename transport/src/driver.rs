//! Runs an [`Endpoint`] on UDP sockets.

use alloc::vec;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::task::{Context, Poll};
use core::time::Duration;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use quinn_udp::{RecvMeta, UdpSocketState};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::{Config, Endpoint, Event, Failure, Instant, Peer, Request, Response, Transmit};

/// Each receive buffer holds the largest UDP datagram, so nothing is ever cut short. Untouched pages cost no memory.
const DATAGRAM: usize = 1 << 16;
const BATCH: usize = 16;
/// Room for the answers to thousands of requests. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;

struct Link {
    socket: UdpSocket,
    state: UdpSocketState,
    /// Whether it was opened for our own requests rather than to serve.
    outbound: bool,
    ipv6: bool,
}

/// An endpoint, its sockets and its clock. It must be used inside a tokio runtime.
pub struct Driver {
    endpoint: Endpoint,
    links: Vec<Link>,
    started: std::time::Instant,
    buffer: Vec<u8>,
    is_behind: bool,
}

impl Driver {
    /// A driver with no sockets yet.
    pub fn new(config: Config) -> Self {
        Self {
            endpoint: Endpoint::new(config, rand::random()),
            links: Vec::new(),
            started: std::time::Instant::now(),
            buffer: vec![0; DATAGRAM * BATCH],
            is_behind: false,
        }
    }

    /// Whether the last turn read as many datagrams as a turn can, so that more are probably waiting.
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// The time on the driver's monotonic clock.
    pub fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed()
    }

    /// The endpoint, to send requests, answer them and poll events.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    /// Serves on `address`, and returns it with the port filled in. An IPv6 socket serves IPv6 alone.
    pub fn listen(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let link = self.open(address, false)?;
        self.links[link].socket.local_addr()
    }

    /// Like [`Self::listen`], for DTLS.
    #[cfg(feature = "dtls")]
    pub fn listen_secure(
        &mut self,
        address: SocketAddr,
        keys: alloc::sync::Arc<dyn crate::Keys>,
    ) -> io::Result<SocketAddr> {
        let link = self.open(address, false)?;
        self.endpoint.serve_dtls(link as u16, keys);
        self.links[link].socket.local_addr()
    }

    /// Like [`Self::listen`], with [`Endpoint::serve_dtls_deferred`].
    #[cfg(feature = "dtls")]
    pub fn listen_secure_deferred(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let link = self.open(address, false)?;
        self.endpoint.serve_dtls_deferred(link as u16);
        self.links[link].socket.local_addr()
    }

    /// The peer to send requests for `address` to. All peers of one IP version share a socket.
    pub fn peer(&mut self, address: SocketAddr) -> io::Result<Peer> {
        let any = if address.is_ipv6() { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
        let link = match self.links.iter().position(|link| link.outbound && link.ipv6 == address.is_ipv6()) {
            Some(link) => link,
            None => self.open(SocketAddr::new(any, 0), true)?,
        };
        Ok(Peer::new(address).with_link(link as u16))
    }

    /// Whether the peer wrote to a socket of [`Self::listen`], rather than to one for our own requests.
    pub fn is_served(&self, peer: Peer) -> bool {
        self.links.get(usize::from(peer.link())).is_some_and(|link| !link.outbound)
    }

    fn open(&mut self, address: SocketAddr, outbound: bool) -> io::Result<usize> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
        socket.set_send_buffer_size(SOCKET_BUFFER)?;
        socket.bind(&address.into())?;
        let state = UdpSocketState::new((&socket).into())?;
        self.links.push(Link { socket: UdpSocket::from_std(socket.into())?, state, outbound, ipv6: address.is_ipv6() });
        Ok(self.links.len() - 1)
    }

    /// Sends what is waiting, then returns once datagrams have come, a timer has fired or `wake` has passed.
    ///
    /// Poll the endpoint's events after each turn. Dropping the future loses nothing.
    pub async fn turn(&mut self, wake: Option<Instant>) {
        self.flush();
        match self.endpoint.poll_timeout().into_iter().chain(wake).min() {
            Some(deadline) => {
                let wait = (deadline - self.now()).min(Duration::from_secs(3600));
                let _timed_out = tokio::time::timeout(wait, poll_fn(|context| self.poll_receive(context))).await;
            }
            None => poll_fn(|context| self.poll_receive(context)).await,
        }
        self.endpoint.handle_timeout(self.now());
    }

    /// Runs one exchange to its end, on a driver that has no other work: any other event is dropped.
    pub async fn ask(&mut self, peer: Peer, request: Request, timeout: Duration) -> Result<Response, Failure> {
        let id = self.endpoint.request(self.now(), peer, request, timeout);
        loop {
            match self.endpoint.poll_event() {
                Some(Event::Response(ended, outcome)) if ended == id => {
                    self.flush();
                    return outcome;
                }
                Some(_) => {}
                None => self.turn(None).await,
            }
        }
    }

    /// Ends its DTLS sessions, so that the peers need not keep them.
    #[cfg(feature = "dtls")]
    pub fn close(mut self) {
        self.endpoint.close_sessions();
        self.flush();
    }

    /// Sends what is waiting. A datagram that the kernel refuses counts as lost, which CoAP expects.
    pub fn flush(&mut self) {
        while let Some(Transmit { peer, datagram }) = self.endpoint.poll_transmit() {
            let Some(link) = self.links.get(usize::from(peer.link())) else { continue };
            let transmit = quinn_udp::Transmit {
                destination: peer.address(),
                ecn: None,
                contents: &datagram,
                segment_size: None,
                src_ip: peer.local().filter(|ip| !ip.is_multicast()),
            };
            if let Err(error) = link.state.try_send((&link.socket).into(), &transmit) {
                let peer = peer.address();
                tracing::debug!(%peer, cause = %error, "cannot send to {peer}: {error}");
            }
        }
    }

    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let now = self.now();
        let mut outcome = Poll::Pending;
        self.is_behind = false;
        for (index, link) in self.links.iter().enumerate() {
            while link.socket.poll_recv_ready(context).is_ready() {
                let mut chunks = self.buffer.chunks_mut(DATAGRAM);
                let mut buffers: [_; BATCH] =
                    core::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
                let mut metas = [RecvMeta::default(); BATCH];
                let receive = || link.state.recv((&link.socket).into(), &mut buffers, &mut metas);
                let count = match link.socket.try_io(Interest::READABLE, receive) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                    result => result.unwrap_or(0),
                };
                for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
                    let peer = Peer::new(meta.addr).with_link(index as u16).with_local(meta.dst_ip);
                    // The kernel may hand over several datagrams of one sender as one.
                    for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                        self.endpoint.handle_datagram(now, peer, datagram);
                    }
                }
                self.is_behind |= count == BATCH;
                outcome = Poll::Ready(());
                break;
            }
        }
        outcome
    }
}
