use std::collections::BTreeMap;
use std::sync::Arc;

use avow_transport::{KeyRequest, Keys, Psk, Uri};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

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

fn server(config: Config, seed: u8) -> Endpoint {
    let mut server = Endpoint::new(config, [seed; 32]);
    server.serve_dtls(0, Arc::new(Two));
    server
}

type Link = Box<dyn FnMut(bool, &[u8]) -> Vec<(u64, Vec<u8>)>>;

/// A client, and a server that answers with the client's identity and its body.
struct World {
    client: Endpoint,
    server: Endpoint,
    port: u16,
    now: Instant,
    /// Given whether a datagram goes to the server, says what arrives after how many milliseconds.
    link: Link,
    flying: BTreeMap<(Instant, usize), (bool, Vec<u8>)>,
    seen: Vec<(bool, Vec<u8>)>,
    serial: usize,
}

impl World {
    fn new() -> Self {
        let (client, server) = (endpoint(1), server(Config::default(), 2));
        let (flying, seen, link) = (BTreeMap::new(), Vec::new(), Box::new(|_, bytes: &[u8]| vec![(10, bytes.into())]));
        Self { client, server, port: 1, now: at(0), link, flying, seen, serial: 0 }
    }

    fn send(&mut self, psk: Psk, timeout: Duration) {
        self.client.request(
            self.now,
            peer(2),
            Request::new(Code::POST, "/").with_body(42, SECRET).with_psk(psk),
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
                let body = [incoming.request().psk().unwrap().identity(), incoming.request().payload()].concat();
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
                Some((true, datagram)) => self.server.handle_datagram(self.now, peer(self.port), &datagram),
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

#[test]
fn a_session_is_made_once_and_then_needs_no_timer() {
    let mut world = World::new();
    for round in 0..5 {
        assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
        assert_eq!(world.seen.len(), 6 + 2 * (round + 1));
        assert_eq!((world.client.poll_timeout(), world.server.poll_timeout()), (None, None));
        world.now = world.now + Duration::from_secs(3600);
    }
    // The ServerHello names TLS_PSK_WITH_AES_128_CCM_8.
    assert_eq!(world.seen[3].1[13 + 12 + 35..][..2], [0xc0, 0xa8]);
}

#[test]
fn a_restart_or_a_new_port_costs_one_handshake_and_no_wait() {
    let changes: [fn(&mut World); 3] = [
        |world| world.server = server(Config::default(), 3),
        |world| world.client = endpoint(4),
        |world| world.port = 9,
    ];
    for change in changes {
        let mut world = World::new();
        world.ask(psk(0), PATIENT).unwrap();
        change(&mut world);
        assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
    }
}

#[test]
fn a_server_that_restarts_in_silence_is_found_again() {
    let mut world = World::new();
    world.lose_alerts();
    world.ask(psk(0), PATIENT).unwrap();
    world.server = server(Config::default(), 3);
    assert_eq!(world.ask(psk(0), Duration::from_secs(25)), Ok('a'));
    world.server = server(Config::default(), 4);
    let brief = Duration::from_secs(1);
    assert_eq!([world.ask(psk(0), brief), world.ask(psk(0), brief)], [Err(Failure::TimedOut), Ok('a')]);
}

#[test]
fn a_wrong_key_is_told_from_silence() {
    let (wrong, unknown) = (Psk::new(b"a", &[9; 16]).unwrap(), psk(2));
    let mut world = World::new();
    assert_eq!(world.ask(wrong.clone(), PATIENT), Err(Failure::KeyRefused));
    let refusal = world.seen.pop();
    assert_eq!(world.ask(unknown, PATIENT), Err(Failure::KeyRefused));
    assert_eq!(world.seen.pop(), refusal);
    world.lose_alerts();
    for timeout in [1, 1, 1, 300, 300] {
        assert_eq!(world.ask(wrong.clone(), Duration::from_secs(timeout)), Err(Failure::KeyUnanswered));
    }
    world.link = Box::new(|_, _| vec![]);
    assert_eq!(world.ask(psk(0), Duration::from_secs(5)), Err(Failure::TimedOut));
    assert_eq!((world.client.poll_timeout(), world.server.handshakes()), (None, 0));
}

#[test]
fn two_keys_for_one_address_each_get_their_own_session() {
    let mut world = World::new();
    [0, 2, 1, 0].into_iter().for_each(|key| world.send(psk(key), PATIENT));
    assert_eq!([(); 4].map(|()| world.run()), [Ok('a'), Err(Failure::KeyRefused), Ok('b'), Ok('a')]);
}

#[test]
fn a_handshake_that_is_slower_than_the_timeout_serves_the_next_request() {
    let mut world = World::new();
    world.link = Box::new(|_, bytes| vec![(1000, bytes.into())]);
    assert!(world.ask(psk(0), Duration::from_secs(5)).is_err());
    assert_eq!(world.ask(psk(0), Duration::from_secs(5)), Ok('a'));
}

#[test]
fn nothing_falls_back_to_plain() {
    let mut client = endpoint(1);
    let keyless = "coaps://127.0.0.1:2".parse::<Uri>().unwrap().request(Code::GET, "/");
    client.request(at(0), peer(2), keyless, PATIENT);
    assert_eq!((outcome_of(&mut client), sent(&mut client)), (Some(Err(Failure::NoKey)), vec![]));

    let mut server = server(Config::default(), 2);
    assert!(feed(&mut server, "40 01 0001").is_empty() && request_of(&mut server).is_none());
}

#[test]
fn data_that_is_not_encrypted_is_never_delivered() {
    let mut world = World::new();
    let forged = hex::decode("17fefd00000000000000090004".to_string() + "40010001").unwrap();
    world.link =
        Box::new(move |_, bytes| vec![(5, forged.clone()), (6, [bytes, &forged].concat()), (10, bytes.into())]);
    assert_eq!([world.ask(psk(0), PATIENT), world.ask(psk(0), PATIENT)], [Ok('a'); 2]);
    assert_eq!(world.seen.len(), 10);
}

#[test]
fn forged_hellos_cost_nothing_and_a_cookie_is_good_at_one_address() {
    let mut world = World::new();
    world.server = server(Config::default().with_handshakes(1), 2);
    world.ask(psk(0), PATIENT).unwrap();
    let (first, with_cookie) = (world.seen[0].1.clone(), world.seen[2].1.clone());

    let mut client = endpoint(5);
    client.request(world.now, peer(2), Request::new(Code::GET, "/").with_psk(psk(1)), PATIENT);
    for _flight in 0..3 {
        sent(&mut client).iter().for_each(|datagram| world.server.handle_datagram(world.now, peer(7), datagram));
        sent(&mut world.server).iter().for_each(|datagram| client.handle_datagram(world.now, peer(2), datagram));
        for port in 100..200 {
            world.server.handle_datagram(world.now, peer(port), &first);
            world.server.handle_datagram(world.now, peer(port), &with_cookie);
            assert!(matches!(&sent(&mut world.server)[..], [reply] if reply.len() <= first.len() && reply[13] == 3));
        }
    }
    assert_eq!((client.handshakes(), world.server.poll_timeout()), (1, None));
}

#[test]
fn handshakes_and_sessions_are_capped() {
    let mut server = server(Config::default().with_handshakes(2).with_sessions(1), 2);
    let mut clients = [1, 2, 3].map(|port| (port, endpoint(port as u8 + 10)));
    for (_, client) in &mut clients {
        client.request(at(0), peer(9), Request::new(Code::GET, "/").with_psk(psk(0)), PATIENT);
    }
    for _flight in 0..4 {
        for (port, client) in &mut clients {
            sent(client).iter().for_each(|datagram| server.handle_datagram(at(0), peer(*port), datagram));
            sent(&mut server).iter().for_each(|datagram| client.handle_datagram(at(0), peer(9), datagram));
        }
    }
    assert_eq!(clients.map(|(_, client)| client.handshakes()), [0, 1, 1]);
    let served: Vec<_> =
        std::iter::from_fn(|| request_of(&mut server)).map(|one| one.peer().address().port()).collect();
    assert_eq!(served, [3]);
}

#[test]
fn a_late_answer_does_not_go_to_the_next_session_at_its_address() {
    let mut world = World::new();
    world.ask(psk(0), PATIENT).unwrap();
    world.send(psk(0), PATIENT);
    world.server.handle_datagram(world.now, peer(1), &sent(&mut world.client)[0]);
    let late = request_of(&mut world.server).unwrap();
    world.client = endpoint(8);
    assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
    world.server.respond(world.now, late.id(), content("for a alone"));
    assert!(sent(&mut world.server).is_empty());
}

#[test]
fn a_kept_reply_does_not_go_to_the_next_session_at_its_address() {
    let mut world = World::new();
    assert_eq!(world.ask(psk(0), PATIENT), Ok('a'));
    // With the same seed, it sends the very same CoAP message.
    world.client = endpoint(1);
    assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
}

#[test]
fn a_replayed_conversation_neither_ends_the_session_nor_is_served() {
    let mut world = World::new();
    world.ask(psk(0), PATIENT).unwrap();
    let recorded = std::mem::take(&mut world.seen);
    world.client = endpoint(8);
    world.ask(psk(0), PATIENT).unwrap();
    for (_, datagram) in recorded.iter().filter(|entry| entry.0) {
        world.server.handle_datagram(world.now, peer(1), datagram);
    }
    assert!(request_of(&mut world.server).is_none());
    assert_eq!((world.ask(psk(0), PATIENT), world.server.handshakes()), (Ok('a'), 2));
}

#[test]
fn closing_frees_the_session_at_the_peer() {
    let mut world = World::new();
    world.ask(psk(0), PATIENT).unwrap();
    world.server.close_sessions();
    world.client.handle_datagram(world.now, peer(2), &sent(&mut world.server)[0]);
    world.lose_alerts();
    assert_eq!((world.ask(psk(0), Duration::from_secs(1)), world.client.handshakes()), (Ok('a'), 2));
}

#[test]
fn a_peer_that_loses_every_session_is_not_called_without_end() {
    let mut world = World::new();
    let hint = hex::decode("15fefd00000000000001000002020a").unwrap();
    world.link =
        Box::new(move |is_up, bytes| vec![(10, if !is_up && bytes[0] == 23 { hint.clone() } else { bytes.into() })]);
    assert!(matches!(world.ask(psk(0), PATIENT), Err(Failure::Protocol(_))));
    assert_eq!(world.client.handshakes(), 5);
}

#[test]
fn messages_that_are_not_due_yet_do_not_displace_the_key_exchange() {
    // A fragment of a message that is not due yet.
    let early = |number: u8, length: u16| {
        let [high, low] = length.to_be_bytes();
        let message = [&[16, 1, 0, 0, 0, number, 0, 0, 0, 0, high, low][..], &vec![0; length.into()]].concat();
        [&[22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, number][..], &(length + 12).to_be_bytes(), &message].concat()
    };
    // The large ones are dropped unread. Of the small ones, only the latest are held.
    for length in [2000, 100] {
        let mut world = World::new();
        world.link = Box::new(move |_, bytes| {
            let flood = (10..30).filter(|_| bytes[0] == 22 && bytes[13] == 16).map(|number| (1, early(number, length)));
            flood.chain([(10, bytes.into())]).collect()
        });
        assert_eq!(world.ask(psk(0), PATIENT), Ok('a'));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 300, ..Default::default() })]

    #[test]
    fn loss_copies_and_reordering_are_survived(fates in prop::collection::vec(prop::collection::vec(1..3000u64, 0..3), 0..12)) {
        let (mut world, mut fates) = (World::new(), fates.into_iter());
        let mut lost = 0;
        world.link = Box::new(move |_, bytes| {
            let fate = fates.next().filter(|fate| { lost += usize::from(fate.is_empty()); lost <= 3 });
            fate.unwrap_or(vec![10]).into_iter().map(|delay| (delay, bytes.into())).collect()
        });
        prop_assert_eq!([(); 3].map(|()| world.ask(psk(0), PATIENT)), [Ok('a'); 3]);
    }

    #[test]
    fn damaged_datagrams_bring_no_panic_and_no_lasting_harm(damage in prop::collection::vec(any::<Option<(u8, u8)>>(), 0..12)) {
        let (mut world, mut damage) = (World::new(), damage.into_iter());
        world.link = Box::new(move |_, bytes| {
            let mut damaged = bytes.to_vec();
            damage.next().flatten().iter().for_each(|(place, bits)| damaged[usize::from(*place) % bytes.len()] ^= bits);
            vec![(10, damaged)]
        });
        prop_assert!((0..14).any(|_| world.ask(psk(0), Duration::from_secs(30)) == Ok('a')));
    }
}

/// Passes datagrams both ways until neither endpoint has more.
fn exchange(now: Instant, client: &mut Endpoint, port: u16, server: &mut Endpoint) {
    loop {
        let (up, down) = (sent(client), sent(server));
        if up.is_empty() && down.is_empty() {
            return;
        }
        up.iter().for_each(|datagram| server.handle_datagram(now, peer(port), datagram));
        down.iter().for_each(|datagram| client.handle_datagram(now, peer(2), datagram));
    }
}

/// A client whose handshake has got as far as the key.
fn awaiting_key(server: &mut Endpoint, port: u16, psk: Psk) -> (Endpoint, KeyRequest) {
    let mut client = endpoint(port as u8);
    client.request(at(0), peer(2), Request::new(Code::GET, "/").with_psk(psk.clone()), PATIENT);
    exchange(at(0), &mut client, port, server);
    let request = server.poll_key_request().unwrap();
    assert_eq!(request.identity(), psk.identity());
    (client, request)
}

fn deferring_server() -> Endpoint {
    let mut server = endpoint(2);
    server.serve_dtls_deferred(0);
    server
}

#[test]
fn a_handshake_that_awaits_its_key_holds_up_no_other() {
    let mut server = deferring_server();
    let slow = awaiting_key(&mut server, 10, psk(0));
    let quick = awaiting_key(&mut server, 11, psk(1));
    for ((mut client, request), port, psk) in [(quick, 11, psk(1)), (slow, 10, psk(0))] {
        assert!(server.poll_event().is_none());
        server.provide_key(at(0), &request, Some(psk.key()));
        exchange(at(0), &mut client, port, &mut server);
        assert_eq!(request_of(&mut server).unwrap().request().psk(), Some(&psk));
    }
}

#[test]
fn a_key_that_is_not_provided_is_asked_for_again_and_none_refuses() {
    let mut server = deferring_server();
    let (mut client, _unanswered) = awaiting_key(&mut server, 10, psk(0));
    client.handle_timeout(at(3000));
    exchange(at(3000), &mut client, 10, &mut server);
    assert!(outcome_of(&mut client).is_none());
    let again = server.poll_key_request().unwrap();
    server.provide_key(at(3000), &again, None);
    exchange(at(3000), &mut client, 10, &mut server);
    assert_eq!(outcome_of(&mut client), Some(Err(Failure::KeyRefused)));
}

#[test]
fn a_key_that_comes_late_is_not_given_to_the_next_handshake_from_that_address() {
    let mut server = deferring_server();
    let (_gone, late) = awaiting_key(&mut server, 10, psk(0));
    let (mut client, request) = awaiting_key(&mut server, 10, psk(1));
    server.provide_key(at(0), &late, Some(psk(0).key()));
    assert!(sent(&mut server).is_empty());
    server.provide_key(at(0), &request, Some(psk(1).key()));
    exchange(at(0), &mut client, 10, &mut server);
    assert_eq!(request_of(&mut server).unwrap().request().psk(), Some(&psk(1)));
}
