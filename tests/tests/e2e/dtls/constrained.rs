//! Devices with small links, short identities and few methods.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use avow_transport::{Code, Config, Driver, Failure, Psk, Request};

use super::*;

/// Asks the verifier for a nonce under this identity, with the key of the device `pi`.
fn call(site: &Site, verifier: &Daemon, identity: &str) -> Result<Code, Failure> {
    let key = hex::decode(site.read("pi/psk.key").trim_ascii()).unwrap();
    let request = Request::new(Code::POST, "/nonce").with_psk(Psk::new(identity.as_bytes(), &key).unwrap());
    let outcome = avow_host::process::block_on(async {
        let mut driver = Driver::new(Config::default());
        let peer = driver.peer(verifier.socket().parse()?)?;
        Ok(driver.ask(peer, request, Duration::from_secs(40)).await)
    });
    outcome.unwrap().map(|response| response.code())
}

#[test]
fn the_engine_is_named() {
    let (site, engine) = (Site::new(), if HAS_MBEDTLS { "Mbed TLS 3.6." } else { "dimpl 0.9.0" });
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json");
    for line in
        ["avow-verifier --version", "avow-attester --version", "avow-verifier check", "avow-attester check --dir pi"]
    {
        assert!(site.run(line).stdout.contains(engine), "{line}");
    }
}

#[test]
fn a_caller_may_give_any_of_its_identities_and_refusals_are_counted() {
    let site = Site::new();
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json --psk-identity urn:imei:35209900");
    let id = site.json("avow-attester check --dir pi")["instance_id"].as_str().unwrap().to_string();
    let (verifier, web) = site.serve_http("--coap coaps://127.0.0.1:0");
    for identity in [&id, &id[..32], "pi", "urn:imei:35209900"] {
        assert_eq!(call(&site, &verifier, identity), Ok(Code::CHANGED), "{identity}");
    }
    for identity in [&id[..30], &id[..34], "urn:imei:3520990", "p", "PI", &id[2..34]] {
        assert_eq!(call(&site, &verifier, identity), Err(Failure::KeyRefused), "{identity}");
    }
    verifier.await_log(&format!("there is no pre-shared key for {}", &id[..30]));
    verifier.await_log("more DTLS handshake");
    let counted = ["avow_dtls_handshake_failures_total{cause=\"unknown-identity\"} 6", "avow_dtls_handshakes_total 4"];
    let has_all = |metrics: &String| counted.iter().all(|line| metrics.contains(line));
    assert!(
        eventually(|| Some(web.get("/metrics").text()).filter(has_all)).is_some(),
        "{}",
        web.get("/metrics").text()
    );

    site.ok("avow-verifier device set pi --psk-identity other");
    assert_eq!(call(&site, &verifier, "other"), Ok(Code::CHANGED));
    assert_eq!(call(&site, &verifier, "urn:imei:35209900"), Err(Failure::KeyRefused));
}

#[test]
fn a_link_of_140_bytes_is_named_and_works_with_a_setting() {
    let site = Site::new();
    ["pi", "valve", "pusher"].iter().for_each(|name| site.init(name, ""));
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let attesters = ["pi", "valve"].map(|name| serve(&site, name, 0));
    let narrow = |server: &Daemon| Nat::passing(&server.socket(), |datagram| datagram.len() <= 140);
    let links = attesters.each_ref().map(narrow);
    site.ok(&format!("avow-verifier device add pi.json --address coaps://{}", links[0].address));
    let message = trouble(&site, "avow-verifier challenge pi --timeout 5s");
    assert!(message.contains("but not the 1") && message.contains("--max-datagram"), "{message}");
    site.ok("avow-verifier device set pi --max-datagram 140");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
    assert_eq!(site.json("avow-verifier device show pi")["max_datagram"], 140);

    site.ok(&format!("avow-verifier device add valve.json --address coaps://{}", links[1].address));
    site.ok("avow-verifier device add pusher.json");
    site.append("gw/verifier.toml", "\n[model.demo]\nmax_datagram = 140\n");
    let verifier = site.watch("--coap coaps://127.0.0.1:0");
    site.await_state("valve", "trusted");
    let link = narrow(&verifier);
    let line = format!("avow-attester run --dir pusher --push coaps://{} --every 1s --max-datagram 140", link.address);
    Daemon::start(&site, &line, "accepts our evidence");
}

#[test]
fn a_device_that_drops_fetch_is_asked_by_post_from_then_on() {
    const FETCH: u8 = 5;
    let site = Site::new();
    let (attester, fetches) = (site.approved_device("pi", ""), Arc::new(AtomicUsize::new(0)));
    let counter = fetches.clone();
    let link = Nat::passing(&attester.socket(), move |datagram| {
        counter.fetch_add((datagram[1] == FETCH).into(), Ordering::Relaxed);
        datagram[1] != FETCH
    });
    site.ok(&format!("avow-verifier device set pi --address coap://{}", link.address));
    assert_eq!(site.verdict("avow-verifier challenge pi --timeout 12s"), "trusted");

    site.write("pi.bin", "tampered");
    let _verifier = site.watch("");
    site.await_state("pi", "untrusted unknown-component");
    let before = fetches.load(Ordering::Relaxed);
    site.write("pi.bin", "firmware");
    site.await_state("pi", "trusted");
    assert_eq!(fetches.load(Ordering::Relaxed), before);
}

#[test]
fn a_revoked_device_gives_way_to_its_successor_and_check_names_a_shadowed_identity() {
    let site = Site::new();
    ["old", "pi"].iter().for_each(|name| site.init(name, ""));
    site.ok("avow-verifier device add old.json --psk-identity urn:imei:1");
    site.ok("avow-verifier device revoke old");
    site.ok("avow-verifier device add pi.json --psk-identity urn:imei:1");
    let verifier = site.watch("--coap coaps://127.0.0.1:0");
    assert_eq!(call(&site, &verifier, "urn:imei:1"), Ok(Code::CHANGED));
    assert!(!site.ok("avow-verifier check").contains("both push as"));
    site.ok("avow-verifier device set pi --psk-identity old");
    assert!(site.ok("avow-verifier check").contains("old and pi both push as"));
}
