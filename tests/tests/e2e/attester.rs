//! `avow-attester` by itself.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::support::*;

fn claims(site: &Site) -> Value {
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    site.json("avow-verifier verify token --key pi.json")["claims"].take()
}

#[test]
fn init_keeps_the_key() {
    let site = Site::new();
    site.init("pi", "");
    let (key, record) = (site.read("pi/key.pem"), site.read("pi.json"));
    assert_eq!(site.path("pi/key.pem").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    site.refused("avow-attester init --dir pi --alg ES384", "its key is kept");
    site.ok("avow-attester init --dir two --measure App=pi.bin --measure BL=pi.bin");
    site.refused("avow-attester init --dir two --measure App=pi.bin", "--measure, --exclude or --owners differs");
    std::fs::remove_file(site.path("pi/attester.toml")).unwrap();
    site.init("pi", "");
    assert_eq!((site.read("pi/key.pem"), site.read("pi.json")), (key, record));
}

#[test]
fn the_boot_seed_is_the_same_throughout_a_boot() {
    let site = Site::new();
    site.init("pi", "");
    let seed = claims(&site)["boot_seed"].take();
    assert_eq!((seed.as_str().unwrap().len(), &seed), (64, &claims(&site)["boot_seed"]));
}

#[test]
fn measuring_once_per_boot_survives_a_restart_but_not_a_vanished_file() {
    let site = Site::new();
    site.init("pi", "");
    site.configure("pi/attester.toml", "measure = \"boot\"");
    let at_boot = claims(&site)["components"].take();
    site.write("pi.bin", "later");
    assert_eq!(claims(&site)["components"], at_boot);
    std::fs::remove_file(site.path("pi.bin")).unwrap();
    let vanished = claims(&site)["components"][0].take();
    assert_eq!((&vanished["digest"], &vanished["description"]), (&nonce(0).into(), &"missing".into()));
    site.refused("avow-attester check --dir pi", "cannot measure App");
}

#[test]
fn mistakes_name_cause_and_remedy() {
    let site = Site::new();
    site.refused("avow-attester run --dir pi", "run `avow-attester init` first");
    site.refused("avow-attester init --dir pi --measure App=absent", "cannot measure App");
    assert!(!site.path("pi").exists());
    site.init("pi", "");
    site.refused("avow-attester token --dir pi --nonce 0011 --out token", "32, 48 or 64 bytes");
    site.refused(&format!("avow-attester token --dir pi --nonce {} --out pi/key.pem", nonce(1)), "the device's key");
    let running = site.serve("pi");
    site.refused(&format!("avow-attester run --dir pi --listen {}", running.uri()), "choose another address or port");
    site.configure("pi/attester.toml", "alow = []");
    site.refused("avow-attester check --dir pi", "line 1: unknown field `alow`");
}

#[test]
fn bad_datagrams_get_their_errors_and_the_next_request_is_served() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(attester.socket()).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let path = hex::encode(b"\xb6attest");
    let cases = [
        ("40010001e0ffff".into(), "7000"),
        (format!("40050002{path}ff00"), "6080"),
        (format!("40050003{path}e0fcd1"), "6082"),
        (format!("40040004{path}"), "6085"),
        (format!("40050005{path}6132ff{}", nonce(1)), "6086"),
        (format!("40050006{path}ff{}", "00".repeat(300)), "608d"),
        (format!("40050007{path}12fde8ff{}", nonce(1)), "608f"),
    ];
    for (request, expected) in cases {
        socket.send(b"\xff not CoAP").unwrap();
        socket.send(&hex::decode(&request).unwrap()).unwrap();
        let mut reply = [0; 256];
        socket.recv(&mut reply).unwrap();
        assert_eq!(hex::encode(&reply[..2]), expected, "{request}");
    }
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
}

#[test]
fn an_attester_open_to_all_is_challenged_through_echo() {
    let site = Site::new();
    site.init("pi", "");
    site.configure("pi/attester.toml", "allow = [\"0.0.0.0/0\"]");
    let attester = site.serve("pi");
    assert_eq!(site.verdict(&format!("avow-verifier challenge {} --key pi.json", attester.uri())), "valid");
}
