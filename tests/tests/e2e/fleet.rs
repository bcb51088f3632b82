//! The two daemons together.

use std::net::UdpSocket;

use crate::support::*;

#[test]
fn the_main_job() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    assert_eq!(site.ok("avow-verifier challenge pi"), "pi: trusted, release 1.0\n");
    let verifier = site.watch("");
    site.write("pi.bin", "tampered");
    site.await_state("pi", "untrusted unknown-component");
    let status = site.ok("avow-verifier status");
    // The SHA-256 of "firmware" and of "tampered".
    for words in [
        "App",
        "c3bf47ea1f4a4a605470313cacb3a44f4a461f68c6faeab07e737610cb5ac835",
        "d121be3103007b41edf96f8262925f8c7d61894afe9a041843b631f69445bc57",
    ] {
        assert!(status.contains(words), "{status}");
    }
    std::fs::remove_file(site.path("pi.bin")).unwrap();
    site.await_state("pi", "untrusted missing-component");
    site.write("pi.bin", "firmware");
    site.await_state("pi", "trusted");
    verifier.stop();
    attester.stop();
}

#[test]
fn every_generation_and_algorithm_is_trusted() {
    let site = Site::new();
    for (index, algorithm) in ["ES256", "ES384", "ES512", "HS256", "HS384", "HS512"].into_iter().enumerate() {
        for profile in ["psa", "psa-legacy", "psa-2.0.0"] {
            let name = format!("{profile}-{index}");
            let _attester = site.approved_device(&name, &format!("--alg {algorithm} --profile {profile}"));
            let verdict = site.json(&format!("avow-verifier challenge {name}"));
            assert_eq!((summary(&verdict).as_str(), &verdict["profile"]), ("trusted", &profile.into()));
            assert_eq!(verdict["notes"], serde_json::json!([]));
        }
    }
}

#[test]
fn both_daemons_may_restart() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    let verifier = site.watch("");
    site.refused("avow-verifier run", "another verifier is running");
    site.await_state("pi", "trusted");
    let uri = attester.uri();
    attester.stop();
    site.await_state("pi", "unreachable no-evidence");
    let _attester = Daemon::start(&site, &format!("avow-attester run --dir pi --listen {uri}"), "listening on");
    site.await_state("pi", "trusted");
    drop(verifier);
    site.await_state("pi", "unreachable no-evidence");
    let _verifier = site.watch("");
    site.await_state("pi", "trusted");
}

#[test]
fn a_running_verifier_follows_the_commands() {
    let site = Site::new();
    let _verifier = site.watch("");
    let _attester = site.approved_device("pi", "");
    site.await_state("pi", "trusted");
    site.ok("avow-verifier release revoke 1.0 --model demo");
    assert_eq!(summary(&site.json("avow-verifier status")[0]), "untrusted revoked-release");
    site.write("pi.bin", "fixed");
    site.ok("avow-verifier release add 1.1 --model demo --component App=pi.bin");
    assert_eq!(site.await_state("pi", "trusted")["release"], "1.1");
    site.ok("avow-verifier device revoke pi");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted revoked-device");
    site.ok("avow-verifier device remove pi");
    assert_eq!(site.ok("avow-verifier status --json"), "[]\n");
}

#[test]
fn each_round_has_a_new_nonce_and_garbage_is_a_verdict() {
    let site = Site::new();
    site.init("pi", "");
    let mock = UdpSocket::bind("127.0.0.1:0").unwrap();
    mock.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    site.ok(&format!("avow-verifier device add pi.json --address coap://{}/custom", mock.local_addr().unwrap()));
    let _verifier = site.watch_patiently();
    let (mut nonces, mut message_ids) = (std::collections::HashSet::new(), std::collections::HashSet::new());
    while nonces.len() < 3 {
        let mut request = [0; 128];
        let (length, from) = mock.recv_from(&mut request).unwrap();
        // A retransmission repeats its nonce.
        if !message_ids.insert([request[2], request[3]]) {
            continue;
        }
        assert_eq!((request[1], &request[12..length - 32]), (5, &b"\xb6custom\x11\x2a\xff"[..]));
        assert!(nonces.insert(request[length - 32..length].to_vec()));
        mock.send_to(&[&[0x68, 0x45], &request[2..12], b"\xffgarbage"].concat(), from).unwrap();
    }
    site.await_state("pi", "untrusted malformed");
}

#[test]
fn the_demo_gets_every_verdict_right() {
    let outcome = Site::new().run("avow-netsim demo --json");
    let report = outcome.json();
    assert_eq!((outcome.code, &report["wrong"]), (0, &0.into()), "{report:#}");
    let found: Vec<_> = report["devices"].as_array().unwrap().iter().map(|device| summary(&device["found"])).collect();
    for expected in ["trusted", "untrusted replay", "warning debug", "unreachable no-evidence"] {
        assert!(found.iter().any(|summary| summary == expected), "{found:?}");
    }
    let printed: String =
        report["commands"].as_array().unwrap().iter().map(|step| step["output"].to_string()).collect();
    for expected in ["Enrolled as kiosk-1", "hunter2", "changed  prices.py", "No secret"] {
        assert!(printed.contains(expected), "{printed}");
    }
}

#[test]
fn an_empty_policy_lifts_no_rule_unless_that_is_asked_for() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.write("rules.toml", "[default]\nclient_ids = [7]");
    site.ok("avow-verifier policy apply rules.toml");
    site.write("cut.toml", "");
    site.refused("avow-verifier policy apply cut.toml", "--allow-empty");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted client-id");
    assert_eq!(site.json("avow-verifier policy apply cut.toml --allow-empty")["passing"], 1);
}
