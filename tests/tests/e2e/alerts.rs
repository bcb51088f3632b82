//! Hooks, webhooks and MQTT.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use avow_proto::cose::{Algorithm, HmacKey, Verifier};
use serde_json::Value;

use crate::support::*;

/// Waits until the hook has been told these states, not counting an event that came again.
#[track_caller]
fn await_told(site: &Site, expected: &[&str]) {
    let told = || {
        let text = std::fs::read_to_string(site.path("gw/told")).unwrap_or_default();
        let mut events: Vec<Value> = text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        events.dedup();
        events
            .iter()
            .map(|event| format!("{} {}", event["device"], event["state"]).replace('"', ""))
            .collect::<Vec<_>>()
    };
    assert!(eventually(|| (told() == expected).then_some(())).is_some(), "{:?}", told());
}

#[test]
fn a_hook_gets_every_change_in_order_across_failures_and_a_crash_while_another_hangs() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.add_alert("command = ['sleep', '5']\ntimeout = '200ms'");
    site.add_alert("command = ['sh', '-c', 'test ! -e broken && cat >> told']");
    let run = || Daemon::start(&site, "avow-verifier run", "challenging");
    let verifier = run();
    await_told(&site, &["pi trusted"]);
    site.write("gw/broken", "");
    for firmware in ["changed", "firmware"] {
        site.write("pi.bin", firmware);
        site.run("avow-verifier challenge pi");
    }
    eventually(|| ["took too long", "ended with"].iter().all(|words| verifier.log().contains(words)).then_some(()))
        .unwrap();
    drop(verifier);
    std::fs::remove_file(site.path("gw/broken")).unwrap();
    site.ok("avow-verifier device set pi --name $(new)");
    let _verifier = run();
    await_told(&site, &["pi trusted", "pi untrusted", "pi trusted", "pi null", "$(new) trusted"]);
}

#[test]
fn a_webhook_is_signed_and_tried_again() {
    let (site, server, secret) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap(), nonce(3));
    let _attester = site.approved_device("pi", "");
    site.add_alert(&format!("webhook = 'http://{}/private'\nsecret_file = 'secret'", server.local_addr().unwrap()));
    site.refused("avow-verifier check", "[[alert]] number 1");
    site.write("gw/secret", format!("{secret}\r\n"));
    let verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    server.set_nonblocking(true).unwrap();
    let answer = |status: u16| {
        let mut stream = BufReader::new(eventually(|| server.accept().ok()).unwrap().0);
        let head: Vec<_> = stream
            .by_ref()
            .lines()
            .map(|line| line.unwrap().to_lowercase())
            .take_while(|line| !line.is_empty())
            .collect();
        let header = |start: &str| head.iter().find_map(|line| line.strip_prefix(start)).unwrap();
        let mut body = vec![0; header("content-length: ").parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        let signature = hex::decode(header("avow-signature: sha256=")).unwrap();
        assert!(HmacKey::new(Algorithm::Hs256, secret.as_bytes()).unwrap().verify(&[&body], &signature));
        write!(
            stream.get_mut(),
            "HTTP/1.1 {status} X\r\nconnection: close\r\nlocation: /\r\ncontent-length: 0\r\n\r\n"
        )
        .unwrap();
        summary(&serde_json::from_slice(&body).unwrap())
    };
    assert_eq!([500, 302, 204].map(answer), ["trusted"; 3]);
    site.ok("avow-verifier device revoke pi");
    assert_eq!(answer(200), "untrusted revoked-device");
    assert!(verifier.log().contains("500") && !verifier.log().contains("private"), "{}", verifier.log());
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_broker_retains_each_state_behind_tls_and_a_password() {
    let (site, port) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port());
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --name a/#");
    site.certify(&[("broker", "IP:127.0.0.1")]);
    site.ok("mosquitto_passwd -b -c passwords gateway s3cret");
    let settings =
        "user root\npassword_file passwords\nlistener PORT 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key\n";
    site.write("broker.conf", settings.replace("PORT", &port.to_string()));
    let start_broker = || Daemon::start(&site, "/usr/sbin/mosquitto -c broker.conf", "running");
    let broker = start_broker();
    site.add_alert(&format!(
        "mqtt = 'mqtts://127.0.0.1:{port}'\nusername = 'gateway'\npassword_file = 'password'\nca_file = 'ca.pem'"
    ));
    let run = |password: &str, authority: &str, words: &str| {
        site.write("gw/password", password);
        site.write("gw/ca.pem", site.read(authority));
        Daemon::start(&site, "avow-verifier run", words)
    };
    drop(run("s3cret", "other.pem", "UnknownIssuer"));
    drop(run("wrong", "ca.pem", "NotAuthorized"));
    let verifier = run("s3cret", "ca.pem", "challenging");
    let await_retained = |topic: &str, words: &str| {
        let line = format!(
            "mosquitto_sub -h 127.0.0.1 -p {port} --cafile ca.pem -u gateway -P s3cret --retained-only -C 1 -W 1 -t avow/{topic}"
        );
        let fits = |found: String| if words.is_empty() { found.is_empty() } else { found.contains(words) };
        assert!(eventually(|| fits(site.run(&line).stdout).then_some(())).is_some(), "{topic} {words}");
    };
    let topic = "devices/a%2F%23/state";
    await_retained(topic, r#""state":"trusted""#);
    site.ok("avow-verifier release revoke 1.0");
    await_retained(topic, "revoked-release");
    drop(broker);
    let _broker = start_broker();
    await_retained(topic, "revoked-release");
    await_retained("status", "online");
    site.ok("avow-verifier device remove a/#");
    await_retained(topic, "");
    drop(verifier);
    await_retained("status", "offline");
}

#[test]
#[ignore = "needs nft, unshare and Python"]
fn the_example_hook_quarantines_an_untrusted_device_and_lets_it_go() {
    let site = Site::new();
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json --address coap://127.0.0.7");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    site.ok("cp $ROOT/examples/nftables/quarantine.py $ROOT/examples/nftables/quarantine.nft gw");
    site.add_alert("command = ['./quarantine.py']");
    site.isolated(
        r#"nft -f gw/quarantine.nft
        avow-attester run --dir pi --listen coap://127.0.0.7 & avow-verifier run --every 1s &
        echo x >> pi.bin
        await "nft list set inet avow untrusted4 | grep -q 127.0.0.7"
        echo -n firmware > pi.bin
        await "! nft list set inet avow untrusted4 | grep -q 127.0.0.7""#,
    );
}
