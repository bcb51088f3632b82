use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[test]
fn a_ping_or_a_broken_confirmable_message_is_reset() {
    for datagram in
        ["40000002", "40010002 e0ffff", "40010002 ff", "49010002 000000000000000000", "41000002 00", "40450002"]
    {
        assert_eq!(feed(&mut endpoint(1), datagram), ["70000002"], "{datagram}");
    }
}

#[test]
fn other_versions_and_broken_unconfirmable_messages_are_ignored() {
    for datagram in ["", "40", "80010001", "00010001", "50010002 e0ffff", "60450002", "70000002", "50010002 e0fcdc"] {
        let mut server = endpoint(1);
        assert!(feed(&mut server, datagram).is_empty() && server.poll_event().is_none(), "{datagram}");
    }
}

#[test]
fn elective_options_are_ignored_and_critical_ones_refused() {
    for elective in ["40010001 d0ff", "40010001 e0fcdb"] {
        let mut server = endpoint(1);
        feed(&mut server, elective);
        assert!(request_of(&mut server).is_some(), "{elective}");
    }
    assert!(feed(&mut endpoint(1), "40010001 e0fcdc")[0].starts_with("60820001"));
}

#[test]
fn any_content_format_is_a_number() {
    for format in [0, 263, 10003, 65000] {
        let talk = converse(
            [Config::default(); 2],
            Request::new(Code::POST, "/").with_body(format, "x"),
            |_| content("").with_content_format(format),
            || 1,
        );
        assert_eq!(
            (talk.served[0].content_format(), talk.outcome.unwrap().content_format()),
            (Some(format), Some(format))
        );
    }
}

#[test]
fn a_retransmission_runs_the_handler_once_and_gets_the_same_reply() {
    let mut server = endpoint(1);
    feed(&mut server, "41020007 aa");
    let incoming = request_of(&mut server).unwrap();
    server.respond(at(0), incoming.id(), content("ok"));
    assert_eq!(sent(&mut server).iter().map(hex::encode).collect::<Vec<_>>(), ["61450007aaff6f6b"]);
    assert_eq!(feed(&mut server, "41020007 aa"), ["61450007aaff6f6b"]);
    assert!(server.poll_event().is_none());

    feed(&mut server, "41020008 bb");
    assert!(request_of(&mut server).is_some());
    assert_eq!(feed(&mut server, "41020008 bb"), ["60000008"]);
    assert!(server.poll_event().is_none());
}

#[test]
fn a_restarted_client_that_reuses_a_message_id_gets_a_new_answer() {
    let mut server = endpoint(1);
    for token in ["aa", "bb"] {
        assert!(feed(&mut server, &format!("41020007 {token}")).is_empty());
        let incoming = request_of(&mut server).unwrap();
        server.respond(at(0), incoming.id(), content("ok"));
        assert_eq!(hex::encode(&sent(&mut server)[0]), format!("61450007{token}ff6f6b"));
    }
}

#[test]
fn a_slow_answer_goes_separately_until_it_is_acknowledged() {
    let mut server = endpoint(1);
    feed(&mut server, "41020007 aa");
    let incoming = request_of(&mut server).unwrap();
    server.handle_timeout(server.poll_timeout().unwrap());
    assert_eq!(sent(&mut server), [[0x60, 0, 0, 7]]);
    server.respond(at(3000), incoming.id(), content("ok"));
    let response = sent(&mut server);
    assert_eq!((response[0][0], &response[0][4..]), (0x41, &b"\xaa\xffok"[..]));
    server.handle_timeout(server.poll_timeout().unwrap());
    assert_eq!(sent(&mut server), response);
    feed(&mut server, &format!("6000{}", hex::encode(&response[0][2..4])));
    assert_eq!(server.poll_timeout(), None);
}

#[test]
fn a_non_confirmable_request_gets_one_non_confirmable_answer() {
    let talk =
        converse([Config::default(); 2], Request::new(Code::GET, "/").non_confirmable(), |_| content("ok"), || 2);
    assert_eq!((talk.served.len(), talk.up[0][0] >> 4, talk.down.len(), talk.down[0][0] >> 4), (1, 5, 1, 5));
}

#[test]
fn a_full_server_says_when_to_come_back() {
    let mut server =
        Endpoint::new(Config::default().with_remembered_replies(4).with_transfers(4).with_open_requests(1), [1; 32]);
    feed(&mut server, "40010001");
    let refusal = hex::decode(&feed(&mut server, "40010002")[0]).unwrap();
    assert_eq!((refusal[1], option(&refusal, 14)), (0xa3, Some(2)));
}

#[test]
fn discovery_filters() {
    let links = ["</a>;rt=\"avow.attest\";ct=10003", "</b>;rt=\"other\""];
    let ask = |query: &str| Response::discovery(&Request::new(Code::GET, "/").with_query(query), &links).into_payload();
    assert_eq!([ask("rt=avow*"), ask("href=/b"), ask("ct=1")], [links[0], links[1], ""]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn garbage_never_stops_the_next_request(tails in proptest::collection::vec(proptest::collection::vec(any::<u8>(), 0..12), 1..8)) {
        let mut server = endpoint(1);
        for tail in tails {
            server.handle_datagram(at(0), peer(1), &[&[0x40, 2, 0, 1], &tail[..]].concat());
            server.handle_datagram(at(0), peer(1), &tail);
        }
        while server.poll_event().is_some() {}
        feed(&mut server, "40010002 b161");
        prop_assert!(request_of(&mut server).unwrap().request().is_for("/a"));
    }
}

#[test]
fn repeatable_responses_push_nothing_out_of_the_cache() {
    let mut server =
        Endpoint::new(Config::default().with_remembered_replies(2).with_transfers(1).with_open_requests(4), [1; 32]);
    for id in 0..9 {
        feed(&mut server, &format!("4102000{id} aa"));
        let incoming = request_of(&mut server).unwrap();
        server.respond(at(0), incoming.id(), if id == 0 { content("ok") } else { content("no").repeatable() });
        assert_eq!(sent(&mut server).len(), 1);
    }
    assert_eq!(feed(&mut server, "41020000 aa"), ["61450000aaff6f6b"]);
    assert!(feed(&mut server, "41020008 aa").is_empty() && request_of(&mut server).is_some());
}

#[test]
fn a_message_may_have_64_options_of_any_form() {
    // Elective ones: bare, with a long number, with a length of one more byte, and of two.
    for option in
        ["20".into(), "e00001".into(), format!("2d00{}", "ff".repeat(13)), format!("2e0000{}", "ff".repeat(269))]
    {
        let mut server = endpoint(1);
        assert!(feed(&mut server, &format!("41010001 ff {} ff00", option.repeat(64))).is_empty());
        assert!(request_of(&mut server).is_some());
        assert_eq!(feed(&mut server, &format!("41010002 ff {}", option.repeat(65))), ["70000002"]);
    }
}
