//! Devices that call the verifier.

use std::time::Duration;

use crate::support::*;

const SERVE: &str = "--coap coap://127.0.0.1:0";

/// A device with no address, whose software is release 1.0.
fn enrol(site: &Site, name: &str, flags: &str) {
    site.init(name, flags);
    site.ok(&format!("avow-verifier device add {name}.json"));
    site.ok(&format!("avow-verifier release add 1.0 --model demo --component App={name}.bin"));
}

fn push(site: &Site, name: &str, uri: &str) -> Daemon {
    Daemon::start(
        site,
        &format!("avow-attester run --dir {name} --push {uri} --every 300ms --listen coap://127.0.0.1:0"),
        "pushing to",
    )
}

#[test]
fn a_pushing_device_is_followed_through_a_change_a_restart_and_silence() {
    let site = Site::new();
    enrol(&site, "pi", "");
    site.init("mute", "");
    site.ok("avow-verifier device add mute.json");
    let verifier = site.watch(SERVE);
    let (uri, has_result) = (verifier.uri(), |is_there: bool| {
        eventually(|| (site.path("pi/result.cwt").exists() == is_there).then_some(()))
    });
    let attester = push(&site, "pi", &uri);
    site.await_state("pi", "trusted");
    has_result(true).unwrap();
    let (code, shown) = Wire::new(&attester).send(1, "result", &[]);
    site.write("shown", shown);
    assert_eq!(
        (code, &site.json("avow-verifier inspect shown")["claims"]["appraisals"]["pi"]["status"]),
        (25, &"affirming".into())
    );

    site.write("pi.bin", "changed");
    site.await_state("pi", "untrusted unknown-component");
    has_result(false).unwrap();
    verifier.stop();
    let _verifier = site.watch(&format!("--coap {uri}"));
    site.ok("avow-verifier release add 2.0 --from-device pi");
    has_result(true).unwrap();
    assert_eq!(site.await_state("pi", "trusted")["release"], "2.0");
    attester.stop();
    site.await_state("pi", "unreachable no-evidence");
    site.await_state("mute", "unreachable no-evidence");
}

#[test]
fn every_profile_can_push() {
    let site = Site::new();
    let fleet = [
        ("a", "--profile psa-legacy --alg HS256"),
        ("b", "--profile aiss --software-watermark"),
        ("c", "--profile eat --form jwt"),
        ("d", "--profile eat --encrypt A128GCM"),
    ];
    fleet.iter().for_each(|(name, flags)| enrol(&site, name, flags));
    let verifier = site.watch(SERVE);
    let _attesters = fleet.map(|(name, _)| push(&site, name, &verifier.uri()));
    fleet.iter().for_each(|(name, _)| _ = site.await_state(name, "trusted"));
}

#[test]
fn a_nonce_survives_a_flood_and_works_once_and_a_retransmission_is_no_replay() {
    let site = Site::on_sqlite();
    enrol(&site, "pi", "");
    let verifier = Daemon::start(&site, &format!("avow-verifier run {SERVE}"), "challenging");
    let (mut wire, mut flood) = (Wire::new(&verifier), Wire::new(&verifier));
    let (evidence, unused) = (Wire::new(&verifier).evidence(&site, "pi"), wire.evidence(&site, "pi"));
    let mut flood = |count: usize| assert!((0..count).all(|_| flood.send(2, "nonce", &[]).0 == 24));
    flood(1000);
    let first = wire.send(2, "evidence", &evidence);
    assert_eq!(first.0, 24);
    // More than the cache of replies holds. An answer that came separately is repeated as a bare acknowledgement.
    flood(17_000);
    wire.0.send(&[&[0x40, 2, 0, wire.1 as u8, 0xb8], &b"evidence"[..], &evidence].concat()).unwrap();
    let mut reply = [0; 2048];
    let length = wire.0.recv(&mut reply).unwrap();
    assert!(length == 4 || reply[..length].ends_with(&first.1));
    assert_eq!(wire.refusal(&evidence), "replay");
    verifier.stop();
    let verifier = Daemon::start(&site, &format!("avow-verifier run {SERVE}"), "challenging");
    assert_eq!(Wire::new(&verifier).refusal(&unused), "nonce-mismatch");
    site.await_state("pi", "trusted");
}

#[test]
fn forged_and_stale_evidence_changes_no_state_and_strangers_are_only_listed() {
    let site = Site::new();
    enrol(&site, "pi", "");
    site.init("stranger", "");
    site.configure("gw/verifier.toml", "nonce_lifetime = '1ms'");
    let verifier = Daemon::start(&site, &format!("avow-verifier run {SERVE}"), "challenging");
    let mut wire = Wire::new(&verifier);
    let mut evidence = wire.evidence(&site, "pi");
    assert_eq!(wire.refusal(&evidence), "nonce-expired");
    *evidence.last_mut().unwrap() ^= 1;
    assert_eq!([&evidence[..], b"\xff\x80"].map(|bytes| wire.refusal(bytes)), ["bad-signature", "malformed"]);
    let evidence = wire.evidence(&site, "stranger");
    assert_eq!(wire.refusal(&evidence), "unknown-device");
    let listed = eventually(|| site.json("avow-verifier device unknown").get(0).cloned()).unwrap();
    assert_eq!(listed["instance_id"], site.json("avow-attester check --dir stranger")["instance_id"]);
    let fleet = site.json("avow-verifier status");
    assert_eq!((fleet.as_array().unwrap().len(), summary(&fleet[0])), (1, "pending".into()));
    site.ok("avow-verifier device add stranger.json");
    assert_eq!(site.json("avow-verifier device unknown"), serde_json::json!([]));

    let mistakes: [(u8, &str, &[u8]); 4] = [
        (1, "nonce", &[]),
        (2, "other", &[]),
        (2, "evidence", b"\x12\xfd\xe8\xffx"),
        (2, "evidence", b"\x61\x32\xffx"),
    ];
    assert_eq!(mistakes.map(|(method, path, rest)| wire.send(method, path, rest).0), [45, 44, 55, 46]);
}

#[test]
fn evidence_that_is_older_than_a_pass_changes_no_state() {
    let site = Site::new();
    enrol(&site, "pi", "");
    site.ok("avow-verifier device set pi --push-every 100ms");
    let verifier = Daemon::start(&site, &format!("avow-verifier run {SERVE}"), "challenging");
    let mut wire = Wire::new(&verifier);
    site.write("pi.bin", "changed");
    let evidence = wire.evidence(&site, "pi");
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(wire.refusal(&evidence), "nonce-expired");
    assert_ne!(site.json("avow-verifier status")[0]["state"], "untrusted");
}

#[test]
#[ignore = "needs postgresql"]
fn a_nonce_is_good_once_across_verifiers_also_after_a_restart() {
    let site = Site::on_postgres();
    enrol(&site, "pi", "");
    let [first, second] = ["a", "b"].map(|name| site.member(name, SERVE));
    let (mut one, mut other) = (Wire::new(&first), Wire::new(&second));
    let [used, moved, kept, raced] = [(); 4].map(|()| one.evidence(&site, "pi"));
    assert_eq!((one.send(2, "evidence", &used).0, other.refusal(&used)), (24, "replay".into()));
    assert_eq!((other.send(2, "evidence", &moved).0, one.refusal(&moved)), (24, "replay".into()));
    let mut codes = std::thread::scope(|scope| {
        [&mut one, &mut other]
            .map(|wire| scope.spawn(|| wire.send(2, "evidence", &raced).0))
            .map(|push| push.join().unwrap())
    });
    codes.sort();
    assert_eq!(codes, [24, 43]);
    drop(first);
    let again = site.member("a", SERVE);
    let mut one = Wire::new(&again);
    assert_eq!((one.refusal(&used), one.send(2, "evidence", &kept).0), ("replay".into(), 24));

    let held_back = one.evidence(&site, "pi");
    site.write("pi.bin", "changed");
    let failure = one.evidence(&site, "pi");
    assert_eq!([other.refusal(&failure), one.refusal(&held_back)], ["unknown-component"; 2]);
}

#[test]
#[ignore = "needs libcoap"]
fn libcoap_pushes_in_small_blocks_from_two_ports() {
    let site = Site::new();
    enrol(&site, "pi", "");
    let verifier = Daemon::start(&site, &format!("avow-verifier run {SERVE}"), "challenging");
    let uri = verifier.uri();
    assert!(site.ok(&format!("coap-client-notls {uri}/.well-known/core")).contains("</evidence>;rt=\"avow.evidence\""));
    for (accept, form) in [(263, "COSE_Sign1"), (264, "JWT")] {
        site.ok(&format!("coap-client-notls -m post -o nonce {uri}/nonce"));
        let nonce = hex::encode(site.read("nonce"));
        site.ok(&format!("avow-attester token --dir pi --nonce {nonce} --out token"));
        site.ok(&format!("coap-client-notls -m post -t 10003 -A {accept} -b 64 -f token -o result {uri}/evidence"));
        let result = site.json("avow-verifier inspect result");
        assert_eq!(
            [&result["form"], &result["claims"]["nonce"], &result["claims"]["appraisals"]["pi"]["status"]],
            [form, &nonce, "affirming"]
        );
    }
}
