//! What each request gets.

use avow_attester::{Decision, Responder};
use avow_transport::{Code, Instant, Peer, Request};

fn fetch() -> Request {
    Request::new(Code::FETCH, "/attest").with_body(42, vec![1; 32])
}

fn code(responder: &mut Responder, seconds: u64, from: &str, request: &Request) -> Code {
    let (now, peer) = (Instant::from_micros(seconds * 1_000_000), Peer::new(from.parse().unwrap()));
    match responder.handle(now, peer, request) {
        Decision::Respond(response) => response.code(),
        Decision::Attest(challenge) => responder.answer(&challenge, Some(vec![0])).code(),
    }
}

#[test]
fn each_mistake_has_its_code() {
    let cases = [
        (fetch(), Code::CONTENT),
        (fetch().with_accept(10003), Code::CONTENT),
        (Request::new(Code::POST, "/attest").with_body(42, vec![1; 64]), Code::CHANGED),
        (Request::new(Code::GET, "/.well-known/core"), Code::CONTENT),
        (fetch().with_body(42, vec![1; 31]), Code::BAD_REQUEST),
        (Request::new(Code::FETCH, "/other"), Code::NOT_FOUND),
        (Request::new(Code::DELETE, "/attest"), Code::METHOD_NOT_ALLOWED),
        (fetch().with_accept(10004), Code::NOT_ACCEPTABLE),
        (fetch().with_body(65000, vec![1; 32]), Code::UNSUPPORTED_FORMAT),
    ];
    for (request, expected) in cases {
        assert_eq!(code(&mut Responder::new(10003, [1; 32]), 0, "127.0.0.1:1", &request), expected, "{request:?}");
    }
}

#[test]
fn only_loopback_and_allowed_networks_are_answered() {
    let mut responder = Responder::new(10003, [1; 32]).with_allowed_network("192.0.2.0/24".parse().unwrap());
    for from in ["[::1]:1", "192.0.2.9:1", "[::ffff:192.0.2.9]:1"] {
        assert_eq!(code(&mut responder, 0, from, &fetch()), Code::CONTENT);
    }
    for from in ["192.0.3.9:1", "[2001:db8::1]:1"] {
        assert_eq!(code(&mut responder, 0, from, &fetch()), Code::UNAUTHORIZED);
    }
}

#[test]
fn the_rate_limit_is_for_each_address_and_recovers() {
    let mut responder = Responder::new(10003, [1; 32]).with_rate_limit(2);
    let codes = [(); 5].map(|()| code(&mut responder, 0, "127.0.0.1:1", &fetch()));
    assert_eq!(codes, [Code::CONTENT, Code::CONTENT, Code::CONTENT, Code::CONTENT, Code::TOO_MANY_REQUESTS]);
    assert_eq!(code(&mut responder, 0, "127.0.0.2:1", &fetch()), Code::CONTENT);
    assert_eq!(code(&mut responder, 1, "127.0.0.1:1", &fetch()), Code::CONTENT);
}

#[test]
fn an_open_attester_wants_echo_from_the_same_address_and_in_time() {
    use avow_transport::{Config, Endpoint, Event};
    let mut responder = Responder::new(10003, [1; 32]).with_allowed_network("0.0.0.0/0".parse().unwrap());
    let (mut client, mut server) =
        (Endpoint::new(Config::default(), [2; 32]), Endpoint::new(Config::default(), [3; 32]));
    let (now, peer) = (Instant::ZERO, Peer::new("198.51.100.1:1".parse().unwrap()));
    client.request(now, peer, fetch(), std::time::Duration::from_secs(9));
    let mut deliver = |client: &mut Endpoint, server: &mut Endpoint| {
        server.handle_datagram(now, peer, client.poll_transmit().unwrap().datagram());
        let Some(Event::Request(incoming)) = server.poll_event() else { panic!() };
        if let Decision::Respond(refusal) = responder.handle(now, peer, incoming.request()) {
            server.respond(now, incoming.id(), refusal);
            client.handle_datagram(now, peer, server.poll_transmit().unwrap().datagram());
        }
        incoming.request().clone()
    };
    let (first, second) = (deliver(&mut client, &mut server), deliver(&mut client, &mut server));
    assert_eq!(code(&mut responder, 0, "198.51.100.1:1", &first), Code::UNAUTHORIZED);
    assert_eq!(code(&mut responder, 0, "198.51.100.1:1", &second), Code::CONTENT);
    assert_eq!(code(&mut responder, 0, "198.51.100.2:1", &second), Code::UNAUTHORIZED);
    assert_eq!(code(&mut responder, 120, "198.51.100.1:1", &second), Code::UNAUTHORIZED);
}

#[test]
fn only_loopback_may_learn_a_location() {
    let mut responder = Responder::new(263, [1; 32]).with_allowed_network("192.0.2.0/24".parse().unwrap());
    let mut is_confidential = |from: &str, request: Request| match responder.handle(
        Instant::ZERO,
        Peer::new(from.parse().unwrap()),
        &request,
    ) {
        Decision::Attest(challenge) => challenge.is_confidential(),
        refusal => panic!("{refusal:?}"),
    };
    assert!(is_confidential("127.0.0.1:1", fetch()));
    assert!(!is_confidential("192.0.2.1:1", fetch()) && !is_confidential("127.0.0.1:1", fetch().with_query("public")));
}
