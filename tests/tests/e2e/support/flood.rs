//! Strangers on loopback who send a daemon of ours what it cannot use.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use avow_transport::{Code, Config, Endpoint, Instant, Peer, Psk, Request};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub struct Flood {
    plain: SocketAddr,
    secure: SocketAddr,
    path: &'static str,
    rng: StdRng,
    strangers: u32,
    /// Uploads that were told to go on, and handshakes that have returned their cookie.
    pub left_open: [usize; 2],
}

impl Flood {
    /// `daemon` listens on one plain address and one secure, and takes requests at `path`.
    pub fn new(daemon: &super::Daemon, path: &'static str) -> Self {
        let [plain, secure] =
            ["coap", "coaps"].map(|scheme| daemon.word_after(&format!("listening on {scheme}://")).parse().unwrap());
        Self { plain, secure, path, rng: StdRng::seed_from_u64(1), strangers: 0, left_open: [0; 2] }
    }

    /// Each has an address of its own, and sends eight datagrams of garbage, half an upload and half a handshake.
    pub fn send(&mut self, strangers: u32) {
        for _ in 0..strangers {
            self.strangers += 1;
            let socket = UdpSocket::bind((Ipv4Addr::from(0x7f01_0000 + self.strangers), 0)).unwrap();
            socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
            // Two of four get past the first check: a CoAP request and a DTLS record.
            for start in [&[][..], &[], &[0x40, 2], &[22, 254, 253, 0, 0]] {
                let noise = (0..self.rng.random_range(1..200)).map(|_| self.rng.random::<u8>());
                let garbage: Vec<_> = start.iter().copied().chain(noise).collect();
                [self.plain, self.secure].iter().for_each(|target| _ = socket.send_to(&garbage, target).unwrap());
            }
            let request = Request::new(Code::POST, self.path).with_body(42, vec![0; 200]);
            let is_continue = |reply: &[u8]| reply.get(1) == Some(&0x5f);
            self.left_open[0] += usize::from(self.begin(&socket, self.plain, request.clone(), is_continue));
            // Past its cap, the daemon does not answer the hello that returns the cookie.
            let is_cookie = |reply: &[u8]| reply.get(13) == Some(&3);
            let request = request.with_psk(Psk::new(b"stranger", &[1; 16]).unwrap());
            self.left_open[1] += usize::from(self.begin(&socket, self.secure, request, is_cookie));
        }
    }

    /// Behaves until the daemon has had to remember something, and then falls silent.
    fn begin(
        &mut self,
        socket: &UdpSocket,
        target: SocketAddr,
        request: Request,
        is_far_enough: fn(&[u8]) -> bool,
    ) -> bool {
        let mut client = Endpoint::new(Config::default().with_block_size(64), self.rng.random());
        client.request(Instant::ZERO, Peer::new(target), request, Duration::from_secs(60));
        let (mut reply, mut is_done) = ([0; 2048], false);
        for _ in 0..12 {
            while let Some(transmit) = client.poll_transmit() {
                socket.send_to(transmit.datagram(), target).unwrap();
            }
            if is_done {
                return true;
            }
            let Ok((length, from)) = socket.recv_from(&mut reply) else { break };
            client.handle_datagram(Instant::ZERO, Peer::new(from), &reply[..length]);
            is_done = from == target && is_far_enough(&reply[..length]);
        }
        false
    }
}
