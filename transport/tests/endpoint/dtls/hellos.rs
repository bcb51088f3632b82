//! What a server makes of a ClientHello.

use super::*;

const HELLO_VERIFY_REQUEST: u8 = 3;
const SERVER_HELLO: u8 = 2;
const EXTENDED_MASTER_SECRET: &str = "00170000";

/// A hello with this number in its handshake. The suites and extensions are in hex.
fn hello(number: u8, cookie: &[u8], suites: &str, extensions: &str) -> Vec<u8> {
    let (cookie, random) = (format!("{:02x}{}", cookie.len(), hex::encode(cookie)), "07".repeat(32));
    let body =
        format!("fefd{random}00{cookie}{:04x}{suites}0100{:04x}{extensions}", suites.len() / 2, extensions.len() / 2);
    let length = body.len() / 2;
    let message = format!("01{length:06x}{number:04x}000000{length:06x}{body}");
    hex::decode(format!("16fefd0000{number:012x}{:04x}{message}", length + 12)).unwrap()
}

/// The server's first datagram in answer.
fn reply(server: &mut Endpoint, now: Instant, datagram: &[u8]) -> Vec<u8> {
    server.handle_datagram(now, peer(1), datagram);
    sent(server).remove(0)
}

/// What the server answers once it has its cookie back.
fn offer(server: &mut Endpoint, suites: &str, extensions: &str) -> Vec<u8> {
    let request = reply(server, at(0), &hello(0, &[], suites, extensions));
    reply(server, at(0), &hello(1, &request[28..], suites, extensions))
}

fn alert_in(datagram: &[u8]) -> Option<u8> {
    (datagram[0] == 21).then(|| datagram[14])
}

#[test]
fn forged_hellos_cost_nothing_and_a_cookie_is_good_at_one_address() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.server = engines.server(Config::default().with_handshakes(1), 2);
        world.ask(psk(0), PATIENT).unwrap();
        let (first, with_cookie) = (world.seen[0].1.clone(), world.seen[2].1.clone());

        let mut client = engines.client(5);
        client.request(world.now, peer(2), Request::new(Code::GET, "/").with_psk(psk(1)), PATIENT);
        for _flight in 0..3 {
            sent(&mut client).iter().for_each(|datagram| world.server.handle_datagram(world.now, peer(7), datagram));
            sent(&mut world.server).iter().for_each(|datagram| client.handle_datagram(world.now, peer(2), datagram));
            for port in 100..200 {
                for hello in [&first, &with_cookie] {
                    world.server.handle_datagram(world.now, peer(port), hello);
                    assert!(
                        matches!(&sent(&mut world.server)[..], [reply] if reply.len() <= hello.len() && reply[13] == 3)
                    );
                }
            }
        }
        assert_eq!((client.handshakes(), world.server.poll_timeout()), (1, None));
    }
}

#[test]
fn a_stale_cookie_gets_a_new_one_that_works() {
    for engines in pairs() {
        let mut server = engines.server(Config::default(), 2);
        let offer = |number, cookie: &[u8]| hello(number, cookie, "c0a8", EXTENDED_MASTER_SECRET);
        let (stale, later) = (reply(&mut server, at(0), &offer(0, &[])), at(240_000));
        let fresh = reply(&mut server, later, &offer(1, &stale[28..]));
        assert_eq!((fresh[13], fresh[18]), (HELLO_VERIFY_REQUEST, 1));
        let accepted = reply(&mut server, later, &offer(2, &fresh[28..]));
        assert_eq!((accepted[13], accepted[18]), (SERVER_HELLO, 2));
    }
}

#[test]
fn a_handshake_outlasts_a_restart_of_the_server_after_its_cookie() {
    for engines in pairs() {
        let mut world = World::new(engines);
        world.send(psk(0), Duration::from_secs(30));
        let request = reply(&mut engines.server(Config::default(), 3), at(0), &sent(&mut world.client)[0]);
        world.client.handle_datagram(at(0), peer(2), &request);
        // `dimpl` takes no second cookie, so its first request ends, and the next has a new handshake.
        let mut outcome = world.run();
        for _ in 0..2 {
            if engines.client == DtlsEngine::Dimpl && outcome.is_err() {
                outcome = world.ask(psk(0), Duration::from_secs(30));
            }
        }
        assert_eq!(outcome, Ok('a'));
    }
}

#[test]
fn a_second_cookie_for_an_abandoned_handshake_does_not_stall_the_next() {
    for engines in pairs().filter(|engines| engines.client == DtlsEngine::Dimpl) {
        let mut world = World::new(engines);
        let mut earlier = engines.client(7);
        earlier.request(at(0), peer(2), get(psk(0)), Duration::from_secs(30));
        let first = reply(&mut engines.server(Config::default(), 3), at(0), &sent(&mut earlier)[0]);
        earlier.handle_datagram(at(0), peer(2), &first);
        let second = reply(&mut world.server, at(0), &sent(&mut earlier)[0]);
        world.send(psk(0), Duration::from_secs(30));
        world.client.handle_datagram(at(0), peer(2), &second);
        assert_eq!(world.run(), Ok('a'));
    }
}

#[test]
fn each_aead_suite_is_chosen_and_any_other_offer_gets_alert_40() {
    for engines in pairs() {
        for suite in ["c0a8", "c0a4", "00a8", "00ae"] {
            let mut server = engines.server(Config::default(), 2);
            let answer = offer(&mut server, suite, EXTENDED_MASTER_SECRET);
            let cause = match suite {
                "00ae" => HandshakeCause::NoSharedSuite,
                "c0a4" | "00a8" if engines.server == DtlsEngine::Dimpl => HandshakeCause::NeedsMbedTls,
                _ => {
                    let suite_at = 13 + 12 + 35 + usize::from(answer[13 + 12 + 34]);
                    assert_eq!((answer[13], hex::encode(&answer[suite_at..][..2])), (SERVER_HELLO, suite.into()));
                    continue;
                }
            };
            assert_eq!((alert_in(&answer), failures(&server)), (Some(40), vec![(cause, 1)]));
        }
    }
}

#[test]
fn a_bare_hello_gets_no_extension_or_is_told_to_need_the_other_engine() {
    for engines in pairs() {
        let mut server = engines.server(Config::default(), 2);
        let answer = offer(&mut server, "c0a8", "");
        if engines.server == DtlsEngine::Dimpl {
            assert_eq!((alert_in(&answer), failures(&server)), (Some(40), vec![(HandshakeCause::NeedsMbedTls, 1)]));
        } else {
            // The version, the random, the session ID, the suite and the compression are all that it has.
            assert_eq!((answer[13], answer[16]), (SERVER_HELLO, 2 + 32 + 1 + answer[13 + 12 + 34] + 2 + 1));
        }
    }
}

#[test]
fn a_hello_in_fragments_or_of_an_old_version_is_refused_for_that_cause() {
    for engines in pairs() {
        let mut server = engines.server(Config::default(), 2);
        let mut fragment = hello(0, &[], "c0a8", EXTENDED_MASTER_SECRET);
        fragment[16] += 100;
        assert_eq!(alert_in(&reply(&mut server, at(0), &fragment)), Some(40));

        let old = |number, cookie: &[u8]| {
            let mut old = hello(number, cookie, "c0a8", EXTENDED_MASTER_SECRET);
            old[26] = 0xff;
            old
        };
        let request = reply(&mut server, at(0), &old(0, &[]));
        assert_eq!(alert_in(&reply(&mut server, at(0), &old(1, &request[28..]))), Some(70));
        assert_eq!(failures(&server), [(HandshakeCause::FragmentedHello, 1), (HandshakeCause::Version, 1)]);
    }
}
