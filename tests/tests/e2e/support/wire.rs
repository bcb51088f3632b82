//! CoAP by hand, so that a datagram can be sent twice, or two at once.

use std::net::UdpSocket;
use std::time::Duration;

use super::{Daemon, Site};

/// The socket, and the last message ID.
pub struct Wire(pub UdpSocket, pub u16);

impl Wire {
    pub fn new(verifier: &Daemon) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(verifier.socket()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        Self(socket, 0)
    }

    /// Sends a request, and does not wait for its answer.
    pub fn begin(&mut self, method: u8, path: &str, rest: &[u8]) {
        self.1 += 1;
        let [high, low] = self.1.to_be_bytes();
        self.0.send(&[&[0x40, method, high, low, 0xb0 + path.len() as u8], path.as_bytes(), rest].concat()).unwrap();
    }

    /// The code and the payload of the next answer.
    pub fn answer(&self) -> std::io::Result<(u8, Vec<u8>)> {
        let mut buffer = [0; 2048];
        loop {
            let length = self.0.recv(&mut buffer)?;
            if buffer[0] == 0x40 {
                self.0.send(&[0x60, 0, buffer[2], buffer[3]]).unwrap();
            }
            let payload = buffer[4..length].splitn(2, |byte| *byte == 0xff).nth(1).unwrap_or_default();
            if buffer[1] != 0 {
                return Ok(((buffer[1] >> 5) * 10 + (buffer[1] & 31), payload.into()));
            }
        }
    }

    pub fn send(&mut self, method: u8, path: &str, rest: &[u8]) -> (u8, Vec<u8>) {
        self.begin(method, path, rest);
        self.answer().unwrap()
    }

    /// A token of the device `name` for a new nonce, behind a payload marker.
    pub fn evidence(&mut self, site: &Site, name: &str) -> Vec<u8> {
        let (code, nonce) = self.send(2, "nonce", &[]);
        assert_eq!((code, nonce.len()), (24, 32));
        site.ok(&format!("avow-attester token --dir {name} --nonce {} --out token", hex::encode(nonce)));
        [&[0xff], &site.read("token")[..]].concat()
    }

    pub fn refusal(&mut self, evidence: &[u8]) -> String {
        let (code, text) = self.send(2, "evidence", evidence);
        assert_eq!(code, 43);
        String::from_utf8(text).unwrap()
    }
}
