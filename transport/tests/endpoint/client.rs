use std::collections::HashSet;

use avow_transport::Uri;

use super::*;

/// A client with one request out, and that request's message ID and token in hex.
fn asking(seed: u8) -> (Endpoint, String, String) {
    let mut client = endpoint(seed);
    client.request(at(0), peer(1), Request::new(Code::GET, "/"), PATIENT);
    let datagram = sent(&mut client).remove(0);
    (client, hex::encode(&datagram[2..4]), hex::encode(&datagram[4..12]))
}

#[test]
fn retransmissions_back_off_with_jitter_and_end() {
    let mut first_waits = HashSet::new();
    for seed in 0..20 {
        let (mut client, ..) = asking(seed);
        let mut times = Vec::new();
        while let Some(now) = client.poll_timeout() {
            client.handle_timeout(now);
            times.push(now.as_micros());
        }
        assert!((2_000_000..=3_000_000).contains(&times[0]));
        assert_eq!(times, [1, 3, 7, 15, 31].map(|factor| factor * times[0]));
        assert_eq!((sent(&mut client).len(), outcome_of(&mut client)), (4, Some(Err(Failure::TimedOut))));
        first_waits.insert(times[0]);
    }
    assert_eq!(first_waits.len(), 20);
}

#[test]
fn each_start_has_its_own_message_id_and_token() {
    let (ids, tokens): (HashSet<_>, HashSet<_>) = (0..20).map(asking).map(|(_, id, token)| (id, token)).unzip();
    assert_eq!((ids.len(), tokens.len()), (20, 20));
}

#[test]
fn an_answer_with_another_token_or_from_another_peer_is_not_taken() {
    let (mut client, id, token) = asking(1);
    feed(&mut client, &format!("6845{id} 0000000000000000"));
    assert_eq!(feed(&mut client, "48450001 0000000000000000"), ["70000001"]);
    client.handle_datagram(at(0), peer(9), &hex::decode(format!("6845{id}{token}")).unwrap());
    assert_eq!(outcome_of(&mut client), None);
    feed(&mut client, &format!("6845{id}{token}"));
    assert_eq!(outcome_of(&mut client), Some(Ok(content(""))));
}

#[test]
fn a_separate_response_is_delivered_once_in_either_order() {
    for ack_first in [true, false] {
        let (mut client, id, token) = asking(1);
        if ack_first {
            feed(&mut client, &format!("6000{id}"));
            client.handle_timeout(at(3001));
            assert!(sent(&mut client).is_empty() && outcome_of(&mut client).is_none());
        }
        for _copy in 0..2 {
            assert_eq!(feed(&mut client, &format!("48450042 {token} ff6f6b")), ["60000042"]);
        }
        feed(&mut client, &format!("6000{id}"));
        assert_eq!([outcome_of(&mut client), outcome_of(&mut client)], [Some(Ok(content("ok"))), None]);
        assert_eq!(client.poll_timeout(), None);
    }
}

#[test]
fn a_ping_ends_in_a_reset() {
    let (mut client, mut server) = (endpoint(1), endpoint(2));
    client.ping(at(0), peer(1), PATIENT);
    let reset = feed(&mut server, &hex::encode(&sent(&mut client)[0]));
    feed(&mut client, &reset[0]);
    assert_eq!(outcome_of(&mut client), Some(Err(Failure::Reset)));
}

#[test]
fn one_exchange_at_a_time_for_each_peer_and_a_silent_one_holds_up_no_other() {
    let (mut client, id, token) = asking(1);
    client.request(at(0), peer(1), Request::new(Code::GET, "/"), PATIENT);
    assert!(sent(&mut client).is_empty());
    client.request(at(0), peer(2), Request::new(Code::GET, "/"), PATIENT);
    assert_eq!(sent(&mut client).len(), 1);
    let second = feed(&mut client, &format!("6845{id}{token}")).remove(0);
    assert!(second[4..8] != id && second[8..24] != token);
}

#[test]
fn a_message_id_never_repeats_towards_one_peer_within_its_lifetime() {
    let (mut client, mut seen) = (endpoint(1), HashSet::new());
    loop {
        client.request(at(0), peer(1), Request::new(Code::GET, "/"), PATIENT);
        let Some(datagram) = sent(&mut client).pop() else { break };
        assert!(seen.insert([datagram[2], datagram[3]]));
        client.handle_datagram(at(0), peer(1), &[0x70, 0, datagram[2], datagram[3]]);
    }
    assert!(seen.len() >= 32_768);
    client.request(at(0), peer(2), Request::new(Code::GET, "/"), PATIENT);
    assert_eq!(client.poll_transmit().unwrap().peer(), peer(2));
    client.handle_timeout(at(247_000));
    assert!(std::iter::from_fn(|| client.poll_transmit()).any(|transmit| transmit.peer() == peer(1)));
}

#[test]
fn echo_is_repeated_but_not_for_ever() {
    let demand = || Response::new(Code::UNAUTHORIZED).with_echo(b"prove");
    let ask = |answer: &dyn Fn(&Request) -> Response| {
        converse([Config::default(); 2], Request::new(Code::GET, "/"), answer, || 1)
    };
    let proved = ask(&|request| if request.echo() == Some(b"prove") { content("ok") } else { demand() });
    assert_eq!(proved.outcome, Ok(content("ok")));
    let never = ask(&|_| demand());
    assert_eq!((never.served.len(), never.outcome.unwrap().code()), (3, Code::UNAUTHORIZED));
}

#[test]
fn addresses_are_read_as_people_write_them() {
    let cases = [
        ("192.0.2.7", "coap://192.0.2.7:5683"),
        ("COAPS://Pump.Local/a/b?c", "coaps://pump.local:5684/a/b?c"),
        ("::1", "coap://[::1]:5683"),
        ("coap://[fe80::1%eth0]/x", "coap://[fe80::1%25eth0]:5683/x"),
        ("coap://[fe80::1%25eth0]:1/", "coap://[fe80::1%25eth0]:1"),
    ];
    for (text, expected) in cases {
        assert_eq!(text.parse::<Uri>().unwrap().to_string(), expected);
    }
    for bad in ["", "http://a", "coap://a:99999", "coap://1.2.3", "coap://[::g]", "coap://a/%zz", "coap://a b"] {
        assert!(bad.parse::<Uri>().is_err(), "{bad}");
    }
}

#[test]
fn a_zone_reaches_the_socket_address_and_stays_out_of_the_request() {
    let uri: Uri = "coap://[fe80::1%257]/x".parse().unwrap();
    assert_eq!(uri.resolve().unwrap().to_string(), "[fe80::1%7]:5683");
    assert_eq!(uri.request(Code::GET, "/attest"), Request::new(Code::GET, "/x"));
}
