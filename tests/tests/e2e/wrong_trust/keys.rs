//! A key speaks for one device, and a revocation holds however the device is enrolled.

use std::net::UdpSocket;

use avow_proto::cbor::Value as Cbor;
use avow_proto::cose::{self, Algorithm, SecretKey};
use serde_json::json;

use super::*;

const ID_OF_A: [u8; 17] = [1; 17];

fn key(byte: u8) -> SecretKey {
    SecretKey::new(Algorithm::Es256, &[byte; 32]).unwrap()
}

fn point(byte: u8) -> String {
    hex::encode(key(byte).public_key().as_bytes())
}

/// An instance ID that is not that of `a`.
fn other_id() -> String {
    format!("01{}", hex::encode([2; 16]))
}

/// A site with the EAT device `a`, whose key is in the file `key`. Its model needs no release.
fn site_with_a() -> Site {
    let site = Site::new();
    site.write("key", point(1));
    let id = hex::encode(ID_OF_A);
    site.ok(&format!("avow-verifier device add --name a --key key --instance-id {id} --profile eat --model tag"));
    site.write("rules.toml", "[model.tag]\nallow_no_measurements = true");
    site.ok("avow-verifier policy apply rules.toml");
    site
}

/// The command that enrols the key of `a` once more, as `b`.
fn add_b() -> String {
    format!("avow-verifier device add --name b --key key --instance-id {} --profile eat --model tag", other_id())
}

/// Writes a list that does the same, and returns the command that imports it.
fn import_b(site: &Site) -> &'static str {
    site.write("list.csv", format!("name,instance_id,key,profile,model\nb,{},{},eat,tag\n", other_id(), point(1)));
    "avow-verifier device import list.csv"
}

/// Answers challenges with EATs under the key of `a`, and returns its address. Our own attester always sends a UEID.
fn serve_eats(ueid: Option<[u8; 17]>) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = format!("coap://{}", socket.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        while let Ok((length, verifier)) = socket.recv_from(&mut buffer) {
            // A challenge ends with its nonce.
            let mut claims = vec![(10.into(), Cbor::Bytes(buffer[length - 32..length].into()))];
            if let Some(ueid) = ueid {
                claims.push((256.into(), Cbor::Bytes(ueid.into())));
            }
            let eat = cose::sign_to_vec(&key(1), &Cbor::Map(claims).encode()).unwrap();
            // The answer is an acknowledgement with code 2.05, and the request's message ID and CoAP token.
            let token_length = buffer[0] & 15;
            let echoed = &buffer[2..4 + usize::from(token_length)];
            socket.send_to(&[&[0x60 | token_length, 0x45], echoed, &[0xff], &eat].concat(), verifier).unwrap();
        }
    });
    address
}

fn challenge_at(site: &Site, name: &str, address: &str) -> String {
    site.ok(&format!("avow-verifier device set {name} --address {address}"));
    site.verdict(&format!("avow-verifier challenge {name}"))
}

#[test]
fn device_add_warns_of_a_key_that_is_enrolled_already() {
    assert_warns(&site_with_a(), &add_b(), "same key");
}

#[test]
fn device_add_warns_of_an_hmac_key_that_is_enrolled_already() {
    let site = Site::new();
    inputs::write_key(&site);
    site.ok("avow-verifier device add --name a --key key --alg HS256");
    assert_warns(&site, &format!("{} --alg HS256", add_b()), "same key");
}

#[test]
fn device_import_warns_of_a_key_that_is_enrolled_already() {
    let site = site_with_a();
    assert_warns(&site, import_b(&site), "same key");
}

#[test]
fn the_api_warns_of_a_key_that_is_enrolled_already() {
    let site = site_with_a();
    let (_verifier, admin) = site.serve_http("");
    let record = json!({"name": "b", "model": "tag", "profile": "eat", "instance_id": other_id(), "key": point(1)});
    assert_lists(&admin.post("/api/v1/devices", record).json(201), "warnings", "same key");
}

#[test]
fn check_warns_of_devices_with_one_key() {
    let site = site_with_a();
    site.ok(&add_b());
    assert_lists(&site.json("avow-verifier check"), "advice", "same key");
}

#[test]
fn evidence_that_names_no_device_counts_for_neither_of_two_with_its_key() {
    let (site, address) = (site_with_a(), serve_eats(None));
    site.ok(&add_b());
    assert_eq!(["a", "b"].map(|name| challenge_at(&site, name, &address)), ["untrusted wrong-device"; 2]);
}

#[test]
fn stored_evidence_that_names_no_device_counts_only_while_its_key_has_no_twin() {
    let site = site_with_a();
    assert_eq!(challenge_at(&site, "a", &serve_eats(None)), "trusted");
    site.ok(&add_b());
    assert_eq!(state_of(&site, "a"), "untrusted wrong-device");
    site.ok("avow-verifier device remove b");
    assert_eq!(state_of(&site, "a"), "trusted");
}

#[test]
fn a_running_verifier_follows_a_twin_that_comes_and_goes() {
    let site = site_with_a();
    site.ok(&format!("avow-verifier device set a --address {}", serve_eats(None)));
    let _verifier = site.watch("");
    site.await_state("a", "trusted");
    site.ok(&add_b());
    site.await_state("a", "untrusted wrong-device");
    site.ok("avow-verifier device remove b");
    site.await_state("a", "trusted");
}

#[test]
fn evidence_that_names_one_of_two_devices_with_its_key_counts_for_that_one() {
    let (site, address) = (site_with_a(), serve_eats(Some(ID_OF_A)));
    site.ok(&add_b());
    assert_eq!(["a", "b"].map(|name| challenge_at(&site, name, &address)), ["trusted", "untrusted wrong-device"]);
}

/// Revokes `a`, and expects that the command is refused for that reason and enrols nothing.
#[track_caller]
fn assert_key_stays_revoked(site: &Site, line: &str) {
    site.ok("avow-verifier device revoke a");
    let before = site.json("avow-verifier device list");
    site.refused(line, "revoked");
    assert_eq!(site.json("avow-verifier device list"), before);
}

#[test]
fn a_revoked_key_is_not_enrolled_under_another_instance_id() {
    assert_key_stays_revoked(&site_with_a(), &add_b());
}

#[test]
fn a_revoked_key_is_not_enrolled_as_a_submodule() {
    let site = site_with_a();
    enrol_pusher(&site, "hub", "--profile eat");
    assert_key_stays_revoked(&site, &format!("{} --submodule-of hub", add_b()));
}

#[test]
fn a_revoked_key_is_not_given_to_another_device() {
    let site = site_with_a();
    enrol_pusher(&site, "pi", "--profile eat");
    let rotate = format!("avow-verifier device rotate-key pi --key key --instance-id {}", other_id());
    assert_key_stays_revoked(&site, &rotate);
}

#[test]
fn a_revoked_key_is_not_imported_under_another_instance_id() {
    let site = site_with_a();
    assert_key_stays_revoked(&site, import_b(&site));
}

#[test]
fn a_list_that_is_cut_off_before_a_revocation_imports_nothing() {
    let site = Site::new();
    let whole = format!("a,{},{},2030-01-01,", hex::encode(ID_OF_A), point(1));
    let cut_off = format!("b,{},{}", other_id(), point(2));
    site.write("list.csv", format!("name,instance_id,key,endorsed_until,revoked\n{whole}\n{cut_off}"));
    for words in ["line 3", "fewer cells"] {
        site.refused("avow-verifier device import list.csv", words);
    }
    assert_eq!(site.json("avow-verifier device list"), json!([]));
}
