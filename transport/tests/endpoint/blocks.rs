use super::*;

const BLOCK2: u16 = 23;
const BLOCK1: u16 = 27;

fn body(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

fn sized(size: usize) -> Config {
    Config::default().with_block_size(size)
}

fn post(length: usize) -> Request {
    Request::new(Code::POST, "/").with_body(42, body(length))
}

#[test]
fn bodies_arrive_whole_at_every_pair_of_block_sizes() {
    let sizes = [16, 32, 64, 128, 256, 512, 1024];
    for (client, server) in sizes.into_iter().flat_map(|client| sizes.map(|server| (client, server))) {
        for length in [511, 512, 513, 2048] {
            let talk =
                converse([sized(client), sized(server)], post(length), |request| content(request.payload()), || 1);
            assert_eq!((talk.served.len(), talk.outcome.unwrap().payload()), (1, &body(length)[..]));
            let last_upload = talk.up.iter().rev().find_map(|datagram| option(datagram, BLOCK1));
            let last_download = option(talk.down.last().unwrap(), BLOCK2);
            assert!([last_upload, last_download].into_iter().flatten().all(|block| block & 8 == 0));
            assert!(talk.down.iter().all(|datagram| datagram.len() <= client.min(server) + 32));
        }
    }
}

#[test]
fn follow_up_requests_carry_block2_and_no_block1() {
    let talk = converse([sized(64); 2], post(545), |_| content(body(200)), || 1);
    let follow_ups: Vec<_> =
        talk.up[9..].iter().map(|datagram| (option(datagram, BLOCK1), option(datagram, BLOCK2))).collect();
    assert_eq!(follow_ups, [0x12, 0x22, 0x32].map(|block| (None, Some(block))));
}

#[test]
fn all_blocks_come_from_one_answer_despite_loss_and_duplication() {
    let (mut signings, mut pattern) = (0, [1, 0, 2, 1, 1, 0, 1, 3, 1].into_iter().cycle());
    let sign = |_: &Request| {
        signings += 1;
        content(vec![signings; 400])
    };
    let request = Request::new(Code::FETCH, "/").with_body(42, body(32));
    let talk = converse([sized(16), sized(1024)], request, sign, || pattern.next().unwrap());
    assert_eq!((talk.served.len(), talk.outcome.unwrap().payload()), (1, &[1; 400][..]));
}

#[test]
fn an_upload_with_a_missing_block_is_refused() {
    let block = |id: u8, option: &str| format!("400200{id:02x} d10e{option} ff{}", "00".repeat(16));
    let mut server = endpoint(1);
    assert!(feed(&mut server, &block(1, "18"))[0].starts_with("6088"));
    assert!(feed(&mut server, &block(2, "08"))[0].starts_with("605f"));
    assert!(feed(&mut server, &block(3, "20"))[0].starts_with("6088"));
    assert!(feed(&mut server, "40010004 d10a10")[0].starts_with("6088"));
    assert!(server.poll_event().is_none());
}

#[test]
fn too_large_a_request_is_told_the_limit() {
    for client in [16, 1024] {
        let talk =
            converse([sized(client), Config::default().with_max_request_body(256)], post(257), |_| content(""), || 1);
        assert_eq!((talk.outcome.unwrap().code(), option(&talk.down[0], 60)), (Code::REQUEST_TOO_LARGE, Some(256)));
        assert!(talk.served.is_empty());
    }
}

#[test]
fn too_large_a_response_is_a_failure_and_never_cut() {
    let ask = |length: usize| converse([Config::default(); 2], post(1), |_| content(body(length)), || 1).outcome;
    assert_eq!(ask(65_536).unwrap().payload().len(), 65_536);
    assert_eq!(ask(65_537), Err(Failure::TooLarge));
}

#[test]
fn an_answer_that_changes_between_its_blocks_is_fetched_again_once() {
    // Each block's ETag is also the byte that fills it.
    let fetch = |etags: [&str; 4]| {
        let mut client = endpoint(1);
        client.request(at(0), peer(1), Request::new(Code::GET, "/"), PATIENT);
        let mut requests = vec![hex::encode(&sent(&mut client)[0])];
        for (etag, block) in etags.into_iter().zip(["08", "10", "08", "10"]) {
            let header = &requests[0][4..24];
            requests = feed(&mut client, &format!("6845{header} 41{etag} d106{block} ff{}", etag.repeat(16)));
        }
        outcome_of(&mut client).unwrap().map(|answer| answer.payload().to_vec())
    };
    assert_eq!(fetch(["aa", "bb", "cc", "cc"]), Ok(vec![0xcc; 32]));
    assert_eq!(fetch(["aa", "bb", "cc", "dd"]), Err(Failure::Protocol("the answer changed between its blocks")));
}

#[test]
fn blocks_are_made_to_fit_the_link() {
    let talk = converse([Config::default(); 2], post(300).with_max_datagram(140), |_| content(body(500)), || 1);
    assert_eq!(talk.outcome.unwrap().payload(), body(500));
    assert!(talk.up.iter().chain(&talk.down).all(|datagram| datagram.len() <= 140));
}
