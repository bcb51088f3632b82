//! A server whose application looks keys up in its own time.

use avow_transport::KeyRequest;

use super::*;

/// A client whose handshake has got as far as the key.
fn awaiting_key(engines: Engines, server: &mut Endpoint, port: u16, psk: Psk) -> (Endpoint, KeyRequest) {
    let mut client = engines.client(port as u8);
    client.request(at(0), peer(2), Request::new(Code::GET, "/").with_psk(psk.clone()), PATIENT);
    exchange(at(0), &mut client, peer(port), server);
    let request = server.poll_key_request().unwrap();
    assert_eq!(request.identity(), psk.identity());
    (client, request)
}

fn deferring_server(engines: Engines) -> Endpoint {
    let mut server = Endpoint::new(Config::default().with_dtls_engine(engines.server), [2; 32]);
    server.serve_dtls_deferred(0);
    server
}

#[test]
fn a_handshake_that_awaits_its_key_holds_up_no_other() {
    for engines in pairs() {
        let mut server = deferring_server(engines);
        let slow = awaiting_key(engines, &mut server, 10, psk(0));
        let quick = awaiting_key(engines, &mut server, 11, psk(1));
        for ((mut client, request), port, psk) in [(quick, 11, psk(1)), (slow, 10, psk(0))] {
            assert!(server.poll_event().is_none());
            server.provide_key(at(0), &request, Some(psk.key()));
            exchange(at(0), &mut client, peer(port), &mut server);
            assert_eq!(request_of(&mut server).unwrap().request().psk(), Some(&psk));
        }
    }
}

#[test]
fn a_key_that_is_not_provided_is_asked_for_again_and_none_refuses() {
    for engines in pairs() {
        let mut server = deferring_server(engines);
        let (mut client, _unanswered) = awaiting_key(engines, &mut server, 10, psk(0));
        client.handle_timeout(at(3000));
        exchange(at(3000), &mut client, peer(10), &mut server);
        assert!(outcome_of(&mut client).is_none());
        let again = server.poll_key_request().unwrap();
        server.provide_key(at(3000), &again, None);
        exchange(at(3000), &mut client, peer(10), &mut server);
        assert_eq!(outcome_of(&mut client), Some(Err(Failure::KeyRefused)));
    }
}

#[test]
fn a_key_that_comes_late_is_not_given_to_the_next_handshake_from_that_address() {
    for engines in pairs() {
        let mut server = deferring_server(engines);
        let (_gone, late) = awaiting_key(engines, &mut server, 10, psk(0));
        let (mut client, request) = awaiting_key(engines, &mut server, 10, psk(1));
        server.provide_key(at(0), &late, Some(psk(0).key()));
        assert!(sent(&mut server).is_empty());
        server.provide_key(at(0), &request, Some(psk(1).key()));
        exchange(at(0), &mut client, peer(10), &mut server);
        assert_eq!(request_of(&mut server).unwrap().request().psk(), Some(&psk(1)));
    }
}
