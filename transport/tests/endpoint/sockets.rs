use std::net::{SocketAddr, UdpSocket};

use avow_transport::Driver;

use super::*;

/// Serves on `address`, answering each request with its own body, and returns the port.
fn mirror(address: &str) -> u16 {
    let mut driver = Driver::new(Config::default());
    let port = driver.listen(address.parse().unwrap()).unwrap().port();
    tokio::spawn(async move {
        loop {
            driver.turn(None).await;
            while let Some(incoming) = request_of(driver.endpoint()) {
                let now = driver.now();
                driver.endpoint().respond(now, incoming.id(), content(incoming.request().payload()));
            }
        }
    });
    port
}

async fn ask_all(requests: Vec<(SocketAddr, Vec<u8>)>) -> Vec<Vec<u8>> {
    let (mut driver, mut answers) = (Driver::new(Config::default()), Vec::new());
    for (address, body) in &requests {
        let (peer, now) = (driver.peer(*address).unwrap(), driver.now());
        driver.endpoint().request(now, peer, Request::new(Code::POST, "/").with_body(42, body.clone()), PATIENT);
    }
    while answers.len() < requests.len() {
        driver.turn(None).await;
        while let Some(Event::Response(id, outcome)) = driver.endpoint().poll_event() {
            answers.push((id, outcome.unwrap().payload().to_vec()));
        }
    }
    answers.sort();
    answers.into_iter().map(|answer| answer.1).collect()
}

#[tokio::test]
async fn a_long_answer_does_not_stop_the_next() {
    let address = ([127, 0, 0, 1], mirror("127.0.0.1:0")).into();
    let bodies = [vec![1; 2048], vec![2]];
    assert_eq!(ask_all(bodies.iter().map(|body| (address, body.clone())).collect()).await, bodies);
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn ipv6_works_beside_ipv4() {
    let addresses = [format!("[::1]:{}", mirror("[::1]:0")), format!("127.0.0.1:{}", mirror("127.0.0.1:0"))];
    assert_eq!(ask_all(addresses.map(|address| (address.parse().unwrap(), vec![6])).into()).await, [[6], [6]]);
    let zoned = "coap://[fe80::1%lo]".parse::<avow_transport::Uri>().unwrap().resolve().unwrap();
    assert_eq!(zoned.to_string(), "[fe80::1%1]:5683");
}

#[tokio::test]
async fn an_oversized_datagram_arrives_whole() {
    let mock = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = mock.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut request = [0; 64];
        let (_, from) = mock.recv_from(&mut request).unwrap();
        mock.send_to(&[&[0x68, 0x45], &request[2..12], &[0xff], &[7; 20_000]].concat(), from).unwrap();
    });
    assert_eq!(ask_all(vec![(address, vec![])]).await, [[7; 20_000]]);
}

/// Runs the named test of this file again in a network namespace of its own, and returns true there.
fn in_own_namespace(test: &str) -> bool {
    if std::env::var_os("AVOW_IN_NAMESPACE").is_some() {
        return true;
    }
    let output = std::process::Command::new("unshare")
        .args(["--net", "--map-root-user", "sh", "-c", "ip link set lo up && exec \"$0\" --ignored --exact \"$1\""])
        .arg(std::env::current_exe().unwrap())
        .arg(format!("sockets::{test}"))
        .env("AVOW_IN_NAMESPACE", "1")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
    false
}

/// The client takes an answer only from the address that it asked, so this shows both things.
#[tokio::test]
#[ignore = "needs network namespaces and iproute2"]
async fn a_wildcard_server_replies_from_each_of_thousands_of_addresses() {
    if in_own_namespace("a_wildcard_server_replies_from_each_of_thousands_of_addresses") {
        let port = mirror("0.0.0.0:0");
        let bodies: Vec<_> = (0..3000u16).map(|number| vec![(number / 200) as u8, (number % 200) as u8 + 2]).collect();
        let requests = bodies.iter().map(|body| (([127, 0, body[0], body[1]], port).into(), body.clone()));
        assert_eq!(ask_all(requests.collect()).await, bodies);
    }
}
