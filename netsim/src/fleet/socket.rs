//! One socket for every address of 127.0.0.0/8.
//!
//! An endpoint tells peers apart by their addresses. Here one verifier writes to many of ours, so each peer is given
//! the device's address in place of the verifier's, and the two are changed back on the way out.

use std::io::{ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use avow_transport::{Peer, Transmit};
use quinn_udp::{RecvMeta, UdpSocketState};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

const BATCH: usize = 32;
const DATAGRAM: usize = 2048;

pub(super) struct Loopback {
    socket: UdpSocket,
    state: UdpSocketState,
    buffers: Box<[[u8; DATAGRAM]; BATCH]>,
}

impl Loopback {
    pub(super) fn open(port: u16) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.bind_device(Some(b"lo")).context("cannot keep the fleet to loopback; that needs Linux 5.7, or root")?;
        socket.set_recv_buffer_size(4 << 20)?;
        (socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into()))
            .with_context(|| format!("cannot listen on port {port}; choose another with --port"))?;
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket: socket.into(), state, buffers: Box::new([[0; DATAGRAM]; BATCH]) })
    }

    pub(super) fn port(&self) -> Result<u16> {
        Ok(self.socket.local_addr()?.port())
    }

    /// Returns when a datagram has come, or after `longest`.
    pub(super) fn wait(&self, longest: Duration) -> Result<()> {
        match poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&longest.try_into()?)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Hands over some of the waiting datagrams, each with the address of its device.
    pub(super) fn receive(&mut self, mut take: impl FnMut(Ipv4Addr, Peer, &[u8])) -> Result<()> {
        let mut slices = self.buffers.each_mut().map(|buffer| IoSliceMut::new(buffer));
        let mut metas = [RecvMeta::default(); BATCH];
        let count = match self.state.recv((&self.socket).into(), &mut slices, &mut metas) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            outcome => outcome?,
        };
        for (meta, buffer) in metas.iter().zip(&slices).take(count) {
            if let Some(IpAddr::V4(device)) = meta.dst_ip {
                let peer = Peer::new((device, meta.addr.port()).into()).with_local(Some(meta.addr.ip()));
                for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                    take(device, peer, datagram);
                }
            }
        }
        Ok(())
    }

    /// A datagram that the kernel refuses counts as lost.
    pub(super) fn send(&self, transmit: &Transmit) {
        let (device, Some(verifier)) = (transmit.peer().address(), transmit.peer().local()) else { return };
        let transmit = quinn_udp::Transmit {
            destination: (verifier, device.port()).into(),
            ecn: None,
            contents: transmit.datagram(),
            segment_size: None,
            src_ip: Some(device.ip()),
        };
        let _lost = self.state.try_send((&self.socket).into(), &transmit);
    }
}
