//! Sessions whose clients' addresses change, as behind a NAT.

use super::*;

fn elsewhere(port: u16) -> Peer {
    Peer::new(([127, 0, 0, 9], port).into())
}

/// The record of a new request, which the server has not seen.
fn next_record(world: &mut World) -> Vec<u8> {
    world.send(psk(0), PATIENT);
    sent(&mut world.client).remove(0)
}

/// Answers the server's open request, and returns where the answer goes.
fn answer(world: &mut World) -> Peer {
    let incoming = request_of(&mut world.server).unwrap();
    world.server.respond(world.now, incoming.id(), content(""));
    let transmit = world.server.poll_transmit().unwrap();
    world.client.handle_datagram(world.now, peer(2), transmit.datagram());
    transmit.peer()
}

#[test]
fn the_next_record_from_a_new_port_is_answered() {
    for engines in pairs() {
        let mut world = World::new(engines);
        for port in [1, 9, 10, 1] {
            world.address = peer(port);
            assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
        }
        assert_eq!((world.server.handshakes(), world.seen.len()), (1, 6 + 2 * 4));
    }
}

#[test]
fn a_new_address_after_a_long_sleep_needs_no_handshake_with_a_connection_id() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        (world.address, world.now) = (elsewhere(5), world.now + Duration::from_secs(7 * 86_400));
        world.seen.clear();
        assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
        assert_eq!(world.seen.len(), if engines.have_connection_ids() { 2 } else { 6 + 2 });
    }
}

#[test]
fn a_forged_or_replayed_record_moves_no_session() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        let record = next_record(&mut world);
        world.server.handle_datagram(world.now, peer(1), &record);

        let mut forged = record.clone();
        forged[10] += 1;
        for from in [peer(66), elsewhere(66)] {
            world.server.handle_datagram(world.now, from, &record);
            world.server.handle_datagram(world.now, from, &forged);
        }
        assert!(sent(&mut world.server).iter().all(|datagram| datagram[0] == 21 && datagram.len() < record.len()));
        assert_eq!(answer(&mut world), peer(1));
        assert!(request_of(&mut world.server).is_none());
    }
}

#[test]
fn an_authentic_record_that_was_overtaken_moves_no_session() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        let held_back = next_record(&mut world);
        world.now = world.client.poll_timeout().unwrap();
        world.client.handle_timeout(world.now);
        world.server.handle_datagram(world.now, peer(7), &sent(&mut world.client)[0]);
        world.server.handle_datagram(world.now, peer(66), &held_back);
        while let Some(transmit) = world.server.poll_transmit() {
            assert!(transmit.peer() == peer(7) || transmit.datagram()[0] == 21);
        }
        assert_eq!(answer(&mut world), peer(7));
    }
}

#[test]
fn clients_that_swap_ports_keep_their_own_sessions() {
    for engines in pairs() {
        let mut world = World::new(engines);
        let mut other = engines.client(7);
        for (key, port, identity) in [(0, 1, 'a'), (1, 3, 'b'), (0, 3, 'a'), (1, 1, 'b'), (0, 1, 'a')] {
            world.address = peer(port);
            assert_eq!(world.ask(psk(key), Duration::from_millis(110)), Ok(identity));
            std::mem::swap(&mut world.client, &mut other);
        }
        assert_eq!(world.server.handshakes(), 2);
    }
}

#[test]
fn strangers_spend_the_trials_of_one_second_at_most() {
    for engines in pairs().filter(|engines| !engines.have_connection_ids()) {
        let mut world = World::new(engines);
        world.ask(psk(0), PATIENT).unwrap();
        let record = next_record(&mut world);
        let mut forged = record.clone();
        *forged.last_mut().unwrap() ^= 1;
        (0..4096).for_each(|_| world.server.handle_datagram(world.now, peer(66), &forged));
        world.server.handle_datagram(world.now, peer(7), &record);
        assert!(request_of(&mut world.server).is_none());

        world.server.handle_datagram(world.now + Duration::from_secs(1), peer(7), &record);
        sent(&mut world.server);
        assert_eq!(answer(&mut world), peer(7));
    }
}

#[test]
fn a_datagram_of_many_forged_records_draws_one_alert() {
    for engines in pairs() {
        let mut server = engines.server(Config::default(), 2);
        let record = [23, 254, 253, 0, 1, 0, 0, 0, 0, 0, 1, 0, 4, 9, 9, 9, 9];
        server.handle_datagram(at(0), peer(66), &record.repeat(80));
        assert_eq!(sent(&mut server).len(), 1);
    }
}

#[test]
fn abandoned_sessions_do_not_hide_the_one_that_is_in_use() {
    for engines in pairs() {
        let mut world = World::new(engines);
        for port in 100..170 {
            (world.client, world.address) = (engines.client(port as u8), peer(port));
            world.ask(psk(0), PATIENT).unwrap();
            world.now = world.now + Duration::from_secs(180);
        }
        world.address = peer(7);
        assert_eq!(world.ask(psk(0), Duration::from_millis(110)), Ok('a'));
        assert_eq!((world.server.handshakes(), world.server.sessions()), (70, 4));
    }
}
