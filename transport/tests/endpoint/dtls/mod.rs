//! One suite for every pair of engines that the build has.

mod addresses;
mod deferred_keys;
mod handshakes;
mod hellos;
mod sessions;

use std::collections::BTreeMap;
use std::sync::Arc;

use avow_transport::{DtlsEngine, HandshakeCause, Keys, Psk};

use super::*;

const SECRET: &[u8] = b"nobody else may read this";

fn psk(byte: u8) -> Psk {
    Psk::new(&[b'a' + byte], &[byte; 16]).unwrap()
}

/// Knows the identities a and b.
struct Two;

impl Keys for Two {
    fn key_of(&self, identity: &[u8]) -> Option<Vec<u8>> {
        [psk(0), psk(1)].iter().find(|known| known.identity() == identity).map(|known| known.key().into())
    }
}

#[derive(Debug, Clone, Copy)]
struct Engines {
    client: DtlsEngine,
    server: DtlsEngine,
}

/// Names each pair as it comes, so that a failure shows which it was.
fn pairs() -> impl Iterator<Item = Engines> {
    let with_client = |&client| DtlsEngine::ALL.iter().map(move |&server| Engines { client, server });
    DtlsEngine::ALL.iter().flat_map(with_client).inspect(|engines| println!("{engines:?}"))
}

impl Engines {
    fn client(self, seed: u8) -> Endpoint {
        Endpoint::new(Config::default().with_dtls_engine(self.client), [seed; 32])
    }

    fn server(self, config: Config, seed: u8) -> Endpoint {
        let mut server = Endpoint::new(config.with_dtls_engine(self.server), [seed; 32]);
        server.serve_dtls(0, Arc::new(Two));
        server
    }

    fn have_connection_ids(self) -> bool {
        self.client != DtlsEngine::Dimpl && self.server != DtlsEngine::Dimpl
    }
}

fn failures(endpoint: &Endpoint) -> Vec<(HandshakeCause, u64)> {
    endpoint.failed_handshakes().filter(|(_, count)| *count > 0).collect()
}

/// Passes datagrams both ways until neither endpoint has more.
fn exchange(now: Instant, client: &mut Endpoint, from: Peer, server: &mut Endpoint) {
    loop {
        let (up, down) = (sent(client), sent(server));
        if up.is_empty() && down.is_empty() {
            return;
        }
        up.iter().for_each(|datagram| server.handle_datagram(now, from, datagram));
        down.iter().for_each(|datagram| client.handle_datagram(now, peer(2), datagram));
    }
}

fn get(psk: Psk) -> Request {
    Request::new(Code::GET, "/").with_psk(psk)
}

type Link = Box<dyn FnMut(bool, &[u8]) -> Vec<(u64, Vec<u8>)>>;

/// A client, and a server that answers with the first byte of the client's identity and its body.
struct World {
    client: Endpoint,
    server: Endpoint,
    /// The client's address, as the server sees it.
    address: Peer,
    max_datagram: u16,
    now: Instant,
    /// Given whether a datagram goes to the server, says what arrives after how many milliseconds.
    link: Link,
    flying: BTreeMap<(Instant, usize), (bool, Vec<u8>)>,
    seen: Vec<(bool, Vec<u8>)>,
    serial: usize,
}

impl World {
    fn new(engines: Engines) -> Self {
        let (client, server) = (engines.client(1), engines.server(Config::default(), 2));
        let (flying, seen, link) = (BTreeMap::new(), Vec::new(), Box::new(|_, bytes: &[u8]| vec![(10, bytes.into())]));
        Self { client, server, address: peer(1), max_datagram: 1280, now: at(0), link, flying, seen, serial: 0 }
    }

    fn send(&mut self, psk: Psk, timeout: Duration) {
        self.client.request(
            self.now,
            peer(2),
            Request::new(Code::POST, "/").with_body(42, SECRET).with_psk(psk).with_max_datagram(self.max_datagram),
            timeout,
        );
    }

    /// Returns the identity that the server saw.
    fn ask(&mut self, psk: Psk, timeout: Duration) -> Result<char, Failure> {
        self.send(psk, timeout);
        self.run()
    }

    fn run(&mut self) -> Result<char, Failure> {
        loop {
            while let Some(incoming) = request_of(&mut self.server) {
                assert!(incoming.peer().is_secure());
                let body = [&incoming.request().psk().unwrap().identity()[..1], incoming.request().payload()].concat();
                self.server.respond(self.now, incoming.id(), content(body));
            }
            for (is_up, datagrams) in [(true, sent(&mut self.client)), (false, sent(&mut self.server))] {
                for datagram in datagrams {
                    assert!(!datagram.windows(SECRET.len()).any(|window| window == SECRET));
                    for (delay, bytes) in (self.link)(is_up, &datagram) {
                        self.serial += 1;
                        self.flying.insert((self.now + Duration::from_millis(delay), self.serial), (is_up, bytes));
                    }
                    self.seen.push((is_up, datagram));
                }
            }
            if let Some(outcome) = outcome_of(&mut self.client) {
                return outcome
                    .inspect(|answer| assert_eq!(&answer.payload()[1..], SECRET))
                    .map(|answer| answer.payload()[0].into());
            }
            let arrival = self.flying.first_key_value().map(|(key, _)| key.0);
            self.now =
                [arrival, self.client.poll_timeout(), self.server.poll_timeout()].into_iter().flatten().min().unwrap();
            match self.flying.first_entry().filter(|entry| entry.key().0 <= self.now).map(|entry| entry.remove()) {
                Some((true, datagram)) => self.server.handle_datagram(self.now, self.address, &datagram),
                Some((false, datagram)) => self.client.handle_datagram(self.now, peer(2), &datagram),
                None => {}
            }
            self.client.handle_timeout(self.now);
            self.server.handle_timeout(self.now);
        }
    }

    /// Like a server that sends no alerts.
    fn lose_alerts(&mut self) {
        self.link = Box::new(|_, bytes| if bytes[0] == 21 { vec![] } else { vec![(10, bytes.into())] });
    }
}
