//! Handshakes on bad links, with wrong keys, and in a crowd.

use avow_transport::Uri;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[test]
fn a_wrong_key_is_told_from_silence() {
    for engines in pairs() {
        let (wrong, unknown) = (Psk::new(b"a", &[9; 16]).unwrap(), psk(2));
        let mut world = World::new(engines);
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
        let counted = failures(&world.server);
        assert_eq!(counted[1..], [(HandshakeCause::UnknownIdentity, 1)]);
        assert!(matches!(counted[0], (HandshakeCause::WrongKey, 2..)));
        let expected =
            [(HandshakeCause::NoAnswer, 1), (HandshakeCause::KeyRefused, 2), (HandshakeCause::KeyUnanswered, 5)];
        assert_eq!(failures(&world.client), expected);
    }
}

#[test]
fn two_keys_for_one_address_each_get_their_own_session() {
    for engines in pairs() {
        let mut world = World::new(engines);
        [0, 2, 1, 0].into_iter().for_each(|key| world.send(psk(key), PATIENT));
        assert_eq!([(); 4].map(|()| world.run()), [Ok('a'), Err(Failure::KeyRefused), Ok('b'), Ok('a')]);
    }
}

#[test]
fn a_handshake_that_is_slower_than_the_timeout_serves_the_next_request() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.link = Box::new(|_, bytes| vec![(1000, bytes.into())]);
        assert!(world.ask(psk(0), Duration::from_secs(5)).is_err());
        assert_eq!(world.ask(psk(0), Duration::from_secs(5)), Ok('a'));
    }
}

#[test]
fn nothing_falls_back_to_plain() {
    for engines in pairs() {
        let mut client = engines.client(1);
        let keyless = "coaps://127.0.0.1:2".parse::<Uri>().unwrap().request(Code::GET, "/");
        client.request(at(0), peer(2), keyless, PATIENT);
        assert_eq!((outcome_of(&mut client), sent(&mut client)), (Some(Err(Failure::NoKey)), vec![]));

        let mut server = engines.server(Config::default(), 2);
        assert!(feed(&mut server, "40 01 0001").is_empty() && request_of(&mut server).is_none());
    }
}

#[test]
fn data_that_is_not_encrypted_is_never_delivered() {
    for engines in pairs() {
        let mut world = World::new(engines);
        let forged = hex::decode("17fefd00000000000000090004".to_string() + "40010001").unwrap();
        world.link =
            Box::new(move |_, bytes| vec![(5, forged.clone()), (6, [bytes, &forged].concat()), (10, bytes.into())]);
        assert_eq!([world.ask(psk(0), PATIENT), world.ask(psk(0), PATIENT)], [Ok('a'); 2]);
        assert_eq!(world.seen.len(), 10);
    }
}

#[test]
fn messages_that_are_not_due_yet_do_not_displace_the_key_exchange() {
    for engines in pairs() {
        // A fragment of a message that is not due yet.
        let early = |number: u8, length: u16| {
            let [high, low] = length.to_be_bytes();
            let message = [&[16, 1, 0, 0, 0, number, 0, 0, 0, 0, high, low][..], &vec![0; length.into()]].concat();
            [&[22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, number][..], &(length + 12).to_be_bytes(), &message].concat()
        };
        // The large ones are dropped unread. Of the small ones, only the latest are held.
        for length in [2000, 100] {
            let mut world = World::new(engines);
            world.link = Box::new(move |_, bytes| {
                let flood =
                    (10..30).filter(|_| bytes[0] == 22 && bytes[13] == 16).map(|number| (1, early(number, length)));
                flood.chain([(10, bytes.into())]).collect()
            });
            assert_eq!(world.ask(psk(0), PATIENT), Ok('a'));
        }
    }
}

#[test]
fn keys_of_every_length_connect() {
    struct Sized;
    impl Keys for Sized {
        fn key_of(&self, identity: &[u8]) -> Option<Vec<u8>> {
            Some(vec![7; identity[0].into()])
        }
    }
    for engines in pairs() {
        let mut world = World::new(engines);
        world.server.serve_dtls(0, Arc::new(Sized));
        for length in [16, 32, 33, 64] {
            assert_eq!(world.ask(Psk::new(&[length], &vec![7; length.into()]).unwrap(), PATIENT), Ok(length.into()));
        }
    }
}

#[test]
fn a_link_of_140_bytes_is_named_in_the_error_and_connects_with_the_setting() {
    struct Any;
    impl Keys for Any {
        fn key_of(&self, _: &[u8]) -> Option<Vec<u8>> {
            Some(vec![7; 16])
        }
    }
    for engines in pairs() {
        let (mut world, key) = (World::new(engines), Psk::new(&[b'x'; 66], &[7; 16]).unwrap());
        world.server.serve_dtls(0, Arc::new(Any));
        world.link = Box::new(|_, bytes| if bytes.len() > 140 { vec![] } else { vec![(10, bytes.into())] });
        assert_eq!(world.ask(key.clone(), PATIENT), Err(Failure::KeyUnanswered));
        let longest = world.seen.iter().map(|(_, datagram)| datagram.len()).max().unwrap();
        let message = world.client.handshake_error().unwrap().to_string();
        assert!(
            message.contains("guess") && message.contains(&format!("but not the {longest} that came next")),
            "{message}"
        );

        world.max_datagram = 140;
        assert_eq!(world.ask(key, PATIENT), Ok('x'));
    }
}

fn host(number: u8) -> Peer {
    Peer::new(([127, 0, 1, number], 1).into())
}

/// Passes one flight from each client to the server, and its answer back.
fn one_flight_each(now: Instant, clients: &mut [(Peer, Endpoint)], server: &mut Endpoint) {
    for (from, client) in clients {
        sent(client).iter().for_each(|datagram| server.handle_datagram(now, *from, datagram));
        sent(server).iter().for_each(|datagram| client.handle_datagram(now, peer(2), datagram));
    }
}

fn caller(engines: Engines, now: Instant, from: Peer) -> (Peer, Endpoint) {
    let mut client = engines.client(9);
    client.request(now, peer(2), get(psk(0)), PATIENT);
    (from, client)
}

#[test]
fn past_the_cap_a_newcomer_waits_and_pushes_nobody_out() {
    for engines in pairs() {
        let mut server = engines.server(Config::default().with_handshakes(2), 2);
        let mut clients = [1, 2, 3].map(|number| caller(engines, at(0), host(number)));
        (0..3).for_each(|_| one_flight_each(at(0), &mut clients, &mut server));
        assert_eq!(clients.each_ref().map(|(_, client)| client.handshakes()), [1, 1, 0]);
        assert_eq!(failures(&server), [(HandshakeCause::Busy, 1)]);

        let (from, last) = &mut clients[2];
        last.handle_timeout(at(3500));
        exchange(at(3500), last, *from, &mut server);
        assert_eq!((last.handshakes(), server.sessions()), (1, 3));
    }
}

#[test]
fn a_stalled_handshake_yields_its_place_and_one_host_cannot_take_all() {
    for engines in pairs() {
        let mut server = engines.server(Config::default().with_handshakes(4), 2);
        let mut silent: Vec<_> = (10..20).map(|port| caller(engines, at(0), peer(port))).collect();
        silent.extend([1, 2, 3].map(|number| caller(engines, at(0), host(number))));
        (0..2).for_each(|_| one_flight_each(at(0), &mut silent, &mut server));
        // The one host has three places, and the next has the last.
        assert_eq!(failures(&server), [(HandshakeCause::Busy, 7 + 2)]);

        for (now, handshakes) in [(at(29_000), 0), (at(30_000), 1)] {
            let (from, mut newcomer) = caller(engines, now, host(9));
            exchange(now, &mut newcomer, from, &mut server);
            assert_eq!(newcomer.handshakes(), handshakes);
        }
        assert_eq!(failures(&server)[0], (HandshakeCause::Abandoned, 1));
    }
}

fn any_pair() -> impl Strategy<Value = Engines> {
    prop::sample::select(pairs().collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 300, ..Default::default() })]

    #[test]
    fn loss_copies_and_reordering_are_survived(engines in any_pair(), fates in prop::collection::vec(prop::collection::vec(1..3000u64, 0..3), 0..12)) {
        let (mut world, mut fates) = (World::new(engines), fates.into_iter());
        let mut lost = 0;
        world.link = Box::new(move |_, bytes| {
            let fate = fates.next().filter(|fate| { lost += usize::from(fate.is_empty()); lost <= 3 });
            fate.unwrap_or(vec![10]).into_iter().map(|delay| (delay, bytes.into())).collect()
        });
        prop_assert_eq!([(); 3].map(|()| world.ask(psk(0), PATIENT)), [Ok('a'); 3]);
    }

    #[test]
    fn damaged_datagrams_bring_no_panic_and_no_lasting_harm(engines in any_pair(), damage in prop::collection::vec(any::<Option<(u8, u8)>>(), 0..12)) {
        let (mut world, mut damage) = (World::new(engines), damage.into_iter());
        world.link = Box::new(move |_, bytes| {
            let mut damaged = bytes.to_vec();
            damage.next().flatten().iter().for_each(|(place, bits)| damaged[usize::from(*place) % bytes.len()] ^= bits);
            vec![(10, damaged)]
        });
        prop_assert!((0..14).any(|_| world.ask(psk(0), Duration::from_secs(30)) == Ok('a')));
    }
}
