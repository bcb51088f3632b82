//! The input is a script for the network between two CoAP endpoints: it loses, repeats, reorders, damages, forges
//! and changes ports. Its first byte chooses DTLS, the block sizes, and each side's engine among those of the build.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use avow_transport::{
    Code, Config, DtlsEngine, Endpoint, Event, ExchangeId, Instant, Keys, Peer, Psk, Request, Response,
};

const CLIENT: usize = 0;
const SERVER: usize = 1;
const KEY: [u8; 16] = [7; 16];

const ASK: u8 = 0;
const DELIVER: u8 = 1;
const LOSE: u8 = 2;
const REPEAT: u8 = 3;
const DAMAGE: u8 = 4;
const FORGE: u8 = 5;
const WAIT: u8 = 6;
const DELIVER_ALL: u8 = 7;
/// The other steps take only the three low bits.
const REBIND: u8 = 0x0f;

struct OneKey;

impl Keys for OneKey {
    fn key_of(&self, _identity: &[u8]) -> Option<Vec<u8>> {
        Some(KEY.into())
    }
}

fn peer(side: usize) -> Peer {
    Peer::new(([127, 0, 0, 1], 5683 + side as u16).into())
}

/// No two requests share a byte, and no two blocks of one are alike.
fn body(number: usize, length: u8) -> Vec<u8> {
    (0..=length).map(|index| index.wrapping_add(number as u8).wrapping_mul(167)).collect()
}

fn answer_to(body: &[u8]) -> Vec<u8> {
    body.iter().rev().copied().collect()
}

struct Network {
    endpoints: [Endpoint; 2],
    is_secure: bool,
    /// How often a NAT has changed the client's port.
    rebindings: u16,
    /// Plain CoAP cannot tell a changed datagram from a real one.
    is_tampered: bool,
    now: Instant,
    /// Each with the side that it goes to.
    flying: VecDeque<(usize, Vec<u8>)>,
    asked: Vec<Vec<u8>>,
    open: BTreeMap<ExchangeId, usize>,
    answered: usize,
}

impl Network {
    fn new(mode: u8) -> Self {
        let config = |block_exponent: u8, engine: u8| {
            let engine = DtlsEngine::ALL[usize::from(engine) % DtlsEngine::ALL.len()];
            let config = Config::default().with_block_size(16 << block_exponent).with_dtls_engine(engine);
            // With one place, a session is suspended after each use.
            config.with_handshakes(2).with_sessions(if mode >> 7 == 1 { 1 } else { 16 }).with_predictable_dtls()
        };
        let client = Endpoint::new(config(mode >> 1 & 3, mode >> 5 & 1), [1; 32]);
        let mut server = Endpoint::new(config(mode >> 3 & 3, mode >> 6 & 1), [2; 32]);
        let is_secure = mode & 1 == 1;
        if is_secure {
            server.serve_dtls(0, Arc::new(OneKey));
        }
        let (flying, asked, open) = Default::default();
        let (endpoints, now) = ([client, server], Instant::ZERO);
        Self { endpoints, is_secure, rebindings: 0, is_tampered: false, now, flying, asked, open, answered: 0 }
    }

    fn ask(&mut self, length: u8) {
        let body = body(self.asked.len(), length);
        let mut request = Request::new(Code::POST, "/a").with_body(42, body.clone());
        request = if length % 8 == 7 { request.non_confirmable() } else { request };
        request = if self.is_secure { request.with_psk(Psk::new(b"a", &KEY).unwrap()) } else { request };
        let id = self.endpoints[CLIENT].request(self.now, peer(SERVER), request, Duration::from_secs(100));
        self.open.insert(id, self.asked.len());
        self.asked.push(body);
    }

    fn hand(&mut self, side: usize, datagram: &[u8]) {
        let from = if side == SERVER { peer(CLIENT + 2 * usize::from(self.rebindings)) } else { peer(SERVER) };
        self.endpoints[side].handle_datagram(self.now, from, datagram);
        self.settle();
    }

    fn wait_until(&mut self, then: Instant) {
        self.now = self.now.max(then);
        self.endpoints.iter_mut().for_each(|endpoint| endpoint.handle_timeout(self.now));
        self.settle();
    }

    fn settle(&mut self) {
        let is_intact = self.is_secure || !self.is_tampered;
        for (side, endpoint) in self.endpoints.iter_mut().enumerate() {
            while let Some(event) = endpoint.poll_event() {
                match event {
                    Event::Request(incoming) => {
                        let body = incoming.request().payload();
                        let was_asked = self.asked.iter().any(|asked| asked == body);
                        assert!(was_asked || !is_intact || side == CLIENT, "nobody asked this");
                        let answer = Response::new(Code::CHANGED).with_payload(answer_to(body));
                        endpoint.respond(self.now, incoming.id(), answer);
                    }
                    Event::Response(id, outcome) => {
                        let number = self.open.remove(&id).expect("an exchange ended twice");
                        let Some(answer) = outcome.ok().filter(|answer| answer.code().is_success()) else { continue };
                        assert!(!is_intact || answer.payload() == answer_to(&self.asked[number]), "a wrong answer");
                        self.answered += 1;
                    }
                    _ => unreachable!(),
                }
            }
            while let Some(transmit) = endpoint.poll_transmit() {
                assert!(self.is_secure || coap_lite::Packet::from_bytes(transmit.datagram()).is_ok());
                self.flying.push_back((1 - side, transmit.datagram().into()));
            }
        }
    }

    fn deliver_all(&mut self) {
        for _ in 0..100_000 {
            let Some((side, datagram)) = self.flying.pop_front() else { return };
            self.hand(side, &datagram);
        }
        panic!("the endpoints answer each other for ever");
    }

    /// Plays one step, and returns the rest of the script.
    fn step<'a>(&mut self, step: u8, argument: u8, rest: &'a [u8]) -> Option<&'a [u8]> {
        let chosen = usize::from(step >> 3) % self.flying.len().max(1);
        match (step & 7, self.flying.get(chosen).cloned()) {
            (ASK, _) if self.asked.len() < 32 => self.ask(argument),
            (DELIVER | LOSE | REPEAT, Some((side, datagram))) => {
                if step & 7 != REPEAT {
                    self.flying.remove(chosen);
                }
                if step & 7 != LOSE {
                    self.hand(side, &datagram);
                }
            }
            (DAMAGE, Some((side, mut datagram))) => {
                let (mask, rest) = rest.split_first()?;
                let index = usize::from(argument) % datagram.len();
                (datagram[index], self.is_tampered) = (datagram[index] ^ mask, true);
                self.hand(side, &datagram);
                return Some(rest);
            }
            (FORGE, _) => {
                let (datagram, rest) = rest.split_at_checked(argument.into())?;
                self.is_tampered = true;
                self.hand(usize::from(step >> 3 & 1), datagram);
                return Some(rest);
            }
            (WAIT, _) => self.wait_until(self.now + Duration::from_millis(100) * argument.into()),
            (DELIVER_ALL, _) if step == REBIND && self.is_secure => self.rebindings = argument.into(),
            (DELIVER_ALL, _) => self.deliver_all(),
            _ => {}
        }
        self.settle();
        Some(rest)
    }

    /// Runs on a perfect network until nothing is left to do.
    fn drain(&mut self) {
        for _ in 0..10_000 {
            self.deliver_all();
            let Some(deadline) = self.endpoints.iter().filter_map(Endpoint::poll_timeout).min() else { return };
            self.wait_until(deadline);
        }
        panic!("a timer runs for ever");
    }
}

/// Transfers in blocks, plain and secure, on a bad network. One replays a datagram of ours as a forgery.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut network = Network::new(0);
    network.ask(100);
    network.settle();
    let (_, block) = &network.flying[0];
    let forged = [&[FORGE | 8, block.len() as u8], &block[..]].concat();
    let bad = [ASK, 100, REPEAT, 0, DELIVER, 0, LOSE, 0, WAIT, 40, DELIVER, 0, DAMAGE, 9, 1, DELIVER_ALL, 0, ASK, 7];
    let moved = [REBIND, 1, ASK, 20];
    let modes = [0, 1, 0b110, 0b1_1001, 0b010_0001, 0b100_0001, 0b110_0001, 0b1110_0001];
    modes.map(|mode| [&[mode], &bad[..], &forged, &moved].concat()).into()
}

/// Each request ends once, and the endpoints come to rest. With DTLS, or with no tampering, no body is changed or mixed.
pub fn check(script: &[u8]) -> bool {
    let Some((mode, mut script)) = script.split_first() else { return false };
    let mut network = Network::new(*mode);
    while let [step, argument, rest @ ..] = script {
        script = network.step(*step, *argument, rest).unwrap_or_default();
    }
    network.drain();
    assert!(network.open.is_empty(), "a request never ended");
    network.answered > 0
}
