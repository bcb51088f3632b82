//! How long a session lasts, and what ends it.

use super::*;

#[test]
fn a_session_is_made_once_and_then_needs_no_timer() {
    for engines in pairs() {
        let mut world = World::new(engines);
        for round in 0..5 {
            assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
            assert_eq!(world.seen.len(), 6 + 2 * (round + 1));
            assert_eq!((world.client.poll_timeout(), world.server.poll_timeout()), (None, None));
            world.now = world.now + Duration::from_secs(3600);
        }
        // After its session ID, the ServerHello names TLS_PSK_WITH_AES_128_CCM_8.
        let session_id = &world.seen[3].1[13 + 12 + 34..];
        assert_eq!(session_id[1 + usize::from(session_id[0])..][..2], [0xc0, 0xa8]);
    }
}

#[test]
fn a_server_that_restarts_in_silence_is_found_again() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.lose_alerts();
        world.ask(psk(0), PATIENT).unwrap();
        world.server = engines.server(Config::default(), 3);
        assert_eq!(world.ask(psk(0), Duration::from_secs(25)), Ok('a'));
        world.server = engines.server(Config::default(), 4);
        let brief = Duration::from_secs(1);
        assert_eq!([world.ask(psk(0), brief), world.ask(psk(0), brief)], [Err(Failure::TimedOut), Ok('a')]);
    }
}

#[test]
fn a_late_answer_does_not_go_to_the_next_session_at_its_address() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        world.send(psk(0), PATIENT);
        world.server.handle_datagram(world.now, peer(1), &sent(&mut world.client)[0]);
        let late = request_of(&mut world.server).unwrap();
        world.client = engines.client(8);
        assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
        world.server.respond(world.now, late.id(), content("for a alone"));
        assert!(sent(&mut world.server).is_empty());
    }
}

#[test]
fn a_kept_reply_does_not_go_to_the_next_session_at_its_address() {
    for engines in pairs() {
        let mut world = World::new(engines);
        assert_eq!(world.ask(psk(0), PATIENT), Ok('a'));
        // With the same seed, it sends the very same CoAP message.
        world.client = engines.client(1);
        assert_eq!(world.ask(psk(1), PATIENT), Ok('b'));
    }
}

#[test]
fn a_replayed_conversation_neither_ends_the_session_nor_is_served() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        let recorded = std::mem::take(&mut world.seen);
        world.client = engines.client(8);
        world.ask(psk(0), PATIENT).unwrap();
        for (_, datagram) in recorded.iter().filter(|entry| entry.0) {
            world.server.handle_datagram(world.now, peer(1), datagram);
        }
        assert!(request_of(&mut world.server).is_none());
        assert_eq!((world.ask(psk(0), PATIENT), world.server.handshakes()), (Ok('a'), 2));
    }
}

#[test]
fn closing_frees_the_session_at_the_peer() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        world.server.close_sessions();
        world.client.handle_datagram(world.now, peer(2), &sent(&mut world.server)[0]);
        world.lose_alerts();
        assert_eq!((world.ask(psk(0), Duration::from_secs(1)), world.client.handshakes()), (Ok('a'), 2));
    }
}

#[test]
fn a_peer_that_loses_every_session_is_not_called_without_end() {
    for engines in pairs() {
        let mut world = World::new(engines);
        let hint = hex::decode("15fefd00000000000001000002020a").unwrap();
        world.link = Box::new(move |is_up, bytes| {
            vec![(10, if !is_up && bytes[0] == 23 { hint.clone() } else { bytes.into() })]
        });
        assert!(matches!(world.ask(psk(0), PATIENT), Err(Failure::Protocol(_))));
        assert_eq!(world.client.handshakes(), 5);
    }
}

#[test]
fn a_restart_costs_one_handshake_and_no_wait() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        world.server = engines.server(Config::default(), 3);
        assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
        world.client = engines.client(4);
        assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
    }
}

#[test]
fn the_session_that_is_idle_longest_makes_room() {
    for engines in pairs() {
        let mut server = engines.server(Config::default().with_sessions(2), 2);
        let mut clients = [1, 2, 3].map(|seed| engines.client(seed));
        for (second, index) in [0, 1, 0, 2, 0, 1].into_iter().enumerate() {
            let (now, client) = (at(1000 * second as u64), &mut clients[index]);
            client.request(now, peer(2), get(psk(0)), PATIENT);
            exchange(now, client, peer(10 + index as u16), &mut server);
            let incoming = request_of(&mut server).unwrap();
            server.respond(now, incoming.id(), content(""));
            exchange(now, client, peer(10 + index as u16), &mut server);
            assert!(outcome_of(client).unwrap().is_ok());
        }
        assert_eq!((clients.map(|client| client.handshakes()), server.sessions()), ([1, 2, 1], 2));
    }
}

#[test]
fn a_suspended_session_repeats_no_record_number_and_takes_no_replay() {
    for engines in pairs() {
        let mut world = World::new(engines);
        // With so few places, a session is suspended after each use.
        world.server = engines.server(Config::default().with_sessions(1), 2);
        (0..5).for_each(|_| assert_eq!(world.ask(psk(0), PATIENT), Ok('a')));
        let (up, down): (Vec<_>, Vec<_>) = world.seen.drain(6..).partition(|(is_up, _)| *is_up);
        assert_eq!(down.iter().map(|(_, record)| record[10]).collect::<Vec<_>>(), [1, 2, 3, 4, 5]);
        up.iter().for_each(|(_, record)| world.server.handle_datagram(world.now, peer(1), record));
        assert_eq!((sent(&mut world.server), world.server.handshakes()), (vec![], 1));
    }
}

#[test]
fn a_server_that_ignores_the_request_in_each_session_counts_as_silent() {
    for engines in pairs() {
        let mut world = World::new(engines);
        // The Finished of a handshake has the sequence number 0, and each request a higher one.
        let is_request = |is_up: bool, bytes: &[u8]| is_up && matches!(bytes[0], 23 | 25) && bytes[10] > 0;
        world.link =
            Box::new(move |is_up, bytes| if is_request(is_up, bytes) { vec![] } else { vec![(10, bytes.into())] });
        assert_eq!(world.ask(psk(0), Duration::from_secs(600)), Err(Failure::TimedOut));
    }
}

#[test]
fn a_client_keeps_one_session_for_a_server_that_it_seldom_asks() {
    for engines in pairs() {
        let mut world = World::new(engines);
        for _ in 0..3 {
            world.ask(psk(0), PATIENT).unwrap();
            world.now = world.now + Duration::from_secs(3 * 3600);
        }
        assert_eq!(world.client.sessions(), 1);
    }
}
