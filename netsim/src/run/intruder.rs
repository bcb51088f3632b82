//! An intruder beside the verifier, who sees its traffic, can send from any address, and has no key.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::{Result, anyhow};
use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType, ResponseType};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::network::{self, Datagram, VERIFIER};
use super::sim_device::SimDevice;

/// A fatal `handshake_failure` in epoch 0, which needs no key.
const PLAIN_ALERT: [u8; 15] = [21, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 9, 0, 2, 2, 40];
const RECORD_HEADER: usize = 13;

pub(super) struct Intruder {
    pub(super) rng: StdRng,
    /// The last datagram that the verifier got from a device.
    pub(super) overheard: Option<Datagram>,
    /// A badly signed token of an enrolled device.
    forgery: Vec<u8>,
}

impl Intruder {
    pub(super) fn new(seed: [u8; 32], victim: &SimDevice) -> Result<Self> {
        Ok(Self { rng: StdRng::from_seed(seed), overheard: None, forgery: victim.forged_token(&[7; 32])? })
    }

    /// Answers in a device's place what the verifier has sent it. Only a man in the middle uses the right CoAP token.
    pub(super) fn forge(&mut self, sent: &Datagram, victim: &SimDevice, uses_token: bool) -> Result<Option<Datagram>> {
        let reply = |bytes: Vec<u8>| Some(Datagram { from: sent.to, to: sent.from, bytes });
        if [sent.from.port(), sent.to.port()].contains(&network::port(true)) {
            let mut record = sent.bytes.clone();
            for byte in record.iter_mut().skip(RECORD_HEADER) {
                *byte = self.rng.random();
            }
            return Ok(reply(if self.rng.random() { record } else { PLAIN_ALERT.into() }));
        }
        let Some(heard) = Packet::from_bytes(&sent.bytes).ok().filter(|heard| heard.payload.len() == 32) else {
            return Ok(None);
        };
        let mut packet = self.post("evidence", victim.forged_token(&heard.payload)?);
        if let MessageClass::Request(_) = heard.header.code {
            packet.clear_all_options();
            packet.header.set_type(MessageType::Acknowledgement);
            packet.header.code = MessageClass::Response(ResponseType::Content);
            packet.header.message_id = heard.header.message_id;
            if uses_token {
                packet.set_token(heard.get_token().into());
            }
        }
        encode(&packet).map(reply)
    }

    /// One datagram of a flood: noise, a request for a nonce, forged evidence, or a copy of what a device has sent.
    pub(super) fn flood(&mut self, challenge_port: u16) -> Result<Datagram> {
        let from = SocketAddrV4::new(Ipv4Addr::new(10, 200, self.rng.random(), self.rng.random()), 40_000);
        let (port, bytes) = match (self.rng.random_range(0..4u8), &self.overheard) {
            (0, Some(copy)) => (copy.to.port(), copy.bytes.clone()),
            (1, _) => (network::port(false), encode(&self.post("nonce", Vec::new()))?),
            (2, _) => (network::port(false), encode(&self.post("evidence", self.forgery.clone()))?),
            _ => {
                let ports = [network::port(false), network::port(true), challenge_port];
                let noise = (0..self.rng.random_range(1..200u8)).map(|_| self.rng.random()).collect();
                (ports[usize::from(self.rng.random_range(0..3u8))], noise)
            }
        };
        Ok(Datagram { from, to: SocketAddrV4::new(VERIFIER, port), bytes })
    }

    pub(super) fn post(&mut self, path: &str, payload: Vec<u8>) -> Packet {
        let mut packet = Packet::new();
        packet.header.code = MessageClass::Request(RequestType::Post);
        packet.header.message_id = self.rng.random();
        packet.set_token(self.rng.random::<[u8; 8]>().into());
        packet.add_option(CoapOption::UriPath, path.into());
        packet.payload = payload;
        packet
    }
}

pub(super) fn encode(packet: &Packet) -> Result<Vec<u8>> {
    packet.to_bytes().map_err(|error| anyhow!("cannot forge a message: {error}"))
}
