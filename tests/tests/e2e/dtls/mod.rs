//! `coaps://`, for pull and push.

mod constrained;
mod stacks;

use crate::support::*;

const HAS_MBEDTLS: bool = cfg!(feature = "mbedtls");

fn serve(site: &Site, name: &str, port: u16) -> Daemon {
    Daemon::start(site, &format!("avow-attester run --dir {name} --listen coaps://127.0.0.1:{port}"), "listening on")
}

fn trouble(site: &Site, line: &str) -> String {
    assert_eq!(site.verdict(line), "unreachable no-evidence");
    site.json(line)["reasons"][0]["message"].as_str().unwrap().into()
}

#[test]
fn a_pulled_device_stays_trusted_when_either_side_restarts() {
    let (site, port) = (Site::new(), free_port());
    site.init("pi", "");
    assert!(site.run("avow-attester init --dir pi").stderr.contains("holds a secret"));
    let attester = serve(&site, "pi", port);
    site.ok(&format!("avow-verifier device add pi.json --address {}", attester.uri()));
    site.ok("avow-verifier release add 1.0 --model demo --from-device pi");
    let verifier = site.watch("");
    site.await_state("pi", "trusted");
    attester.stop();
    site.write("pi.bin", "tampered");
    let _attester = serve(&site, "pi", port);
    site.await_state("pi", "untrusted unknown-component");
    verifier.stop();
    site.write("pi.bin", "firmware");
    let _verifier = site.watch("");
    site.await_state("pi", "trusted");
    let psk = String::from_utf8(site.read("pi/psk.key")).unwrap();
    for listing in ["device list --json", "device show pi --json", "device export", "history pi --json"] {
        assert!(!site.ok(&format!("avow-verifier {listing}")).contains(psk.trim()), "{listing}");
    }
}

#[test]
fn a_pushing_device_finds_a_restarted_verifier() {
    let (site, address) = (Site::new(), format!("coaps://127.0.0.1:{}", free_port()));
    site.init("pi", "");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let verifier = site.watch(&format!("--coap {address}"));
    let attester = Daemon::start(&site, &format!("avow-attester run --dir pi --push {address} --every 1s"), "pushing");
    attester.await_log("its identity is unknown there; enrol this device");
    verifier.await_log("there is no pre-shared key for 01");
    site.ok("avow-verifier device add pi.json");
    site.await_state("pi", "trusted");
    verifier.stop();
    site.write("pi.bin", "tampered");
    let _verifier = site.watch(&format!("--coap {address}"));
    site.await_state("pi", "untrusted unknown-component");
    // Its session is open, and must not outlive its key.
    site.write("new.key", "ab".repeat(16));
    site.ok("avow-verifier device set pi --psk new.key");
    attester.await_log("wrong-device");
}

#[test]
fn pull_and_push_recover_when_a_nat_changes_the_port() {
    let site = Site::new();
    ["pulled", "pushing"].iter().for_each(|name| site.init(name, ""));
    site.ok("avow-verifier release add 1.0 --model demo --component App=pulled.bin");
    let (attester, verifier) = (serve(&site, "pulled", 0), site.watch("--coap coaps://127.0.0.1:0"));
    let nats = [Nat::start(&attester.socket()), Nat::start(&verifier.socket())];
    site.ok(&format!("avow-verifier device add pulled.json --address coaps://{}", nats[0].address));
    site.ok("avow-verifier device add pushing.json");
    let line = format!("avow-attester run --dir pushing --push coaps://{} --every 1s", nats[1].address);
    let _pusher = Daemon::start(&site, &line, "pushing to");
    for (name, nat) in ["pulled", "pushing"].into_iter().zip(&nats) {
        site.await_state(name, "trusted");
        nat.change_port();
        site.write(&format!("{name}.bin"), "tampered");
        site.await_state(name, "untrusted unknown-component");
    }
}

#[test]
fn a_wrong_or_missing_key_is_named_and_nothing_goes_plain() {
    let site = Site::new();
    ["pi", "other"].iter().for_each(|name| site.init(name, ""));
    let (secure, plain) = (serve(&site, "pi", 0), site.serve("pi"));
    let challenge = format!("avow-verifier challenge {} --key", secure.uri());
    assert_eq!(site.verdict(&format!("{challenge} pi.json")), "valid");
    assert_eq!(site.verdict(&format!("{challenge} pi/key.pem --psk pi/psk.key")), "valid");
    assert!(trouble(&site, &format!("{challenge} pi.json --psk other.json")).contains("the pre-shared key is wrong"));
    secure.await_log("it has the wrong pre-shared key");
    site.refused(&format!("{challenge} pi/key.pem"), "needs the device's pre-shared key");
    site.refused("avow-verifier device add --key pi/key.pem --address coaps://pi", "needs the device's pre-shared key");
    for (content, error) in [("0011", "16 to 64 bytes, not 2"), ("my long passphrase", "write the key in hex")] {
        site.write("bad.key", content);
        site.refused("avow-verifier device add pi.json --psk bad.key", error);
    }
    for address in [format!("coaps://{}", plain.socket()), format!("coap://{}", secure.socket())] {
        let line = format!("avow-verifier challenge {address} --key pi.json --timeout 300ms");
        assert!(trouble(&site, &line).starts_with("no answer"));
    }
}

#[test]
fn lists_carry_the_key_only_when_asked() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    let attester = serve(&site, "pi", 0);
    site.ok(&format!("avow-verifier device add pi.json --psk-identity gateway --address {}", attester.uri()));
    assert!(site.run("avow-verifier device export bare.csv").stderr.contains("1 pre-shared key left out"));
    site.ok("avow-verifier device import bare.csv");
    site.refused("avow-verifier device import bare.csv --dir second", "a list's column psk");
    site.ok("avow-verifier device export whole.csv --secrets");
    site.ok("avow-verifier device import whole.csv --dir second");
    assert_eq!(site.json("avow-verifier device list --dir second"), site.json("avow-verifier device list"));
    assert_eq!(site.verdict("avow-verifier challenge pi --dir second"), "untrusted no-release");
}

#[test]
fn a_replaced_key_opens_sessions_until_its_grace_ends() {
    let (site, port) = (Site::new(), free_port());
    ["old", "new"].iter().for_each(|name| site.init(name, ""));
    let attester = serve(&site, "old", port);
    site.ok(&format!("avow-verifier device add old.json --address {}", attester.uri()));
    site.ok("avow-verifier release add 1.0 --model demo --from-device old");
    site.ok("avow-verifier device rotate-key old new.json");
    let verifier = site.watch("--coap coaps://127.0.0.1:0");
    site.await_state("old", "trusted");
    let line = format!("avow-attester run --dir old --push {} --every 1s", verifier.uri());
    let pusher = Daemon::start(&site, &line, "accepts our evidence");
    site.ok("avow-verifier device rotate-key old new.json --grace 0");
    pusher.await_log("wrong-device");
    assert!(trouble(&site, "avow-verifier challenge old").contains("the pre-shared key is wrong"));
    attester.stop();
    let _attester = serve(&site, "new", port);
    site.await_state("old", "trusted");
}

#[test]
fn the_token_of_another_device_changes_nothing() {
    let site = Site::new();
    ["pi", "thief"].iter().for_each(|name| site.init(name, ""));
    ["pi", "thief"].iter().for_each(|name| drop(site.ok(&format!("avow-verifier device add {name}.json"))));
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    // The thief has its own session, and gets genuine tokens from the other.
    let program = site.command("avow-attester").get_program().to_owned();
    site.script("steal", &format!("exec {program:?} token --dir ../pi --nonce $AVOW_NONCE --out -"));
    let id = site.json("avow-attester check --dir thief")["instance_id"].take();
    let settings =
        format!("name = 't'\nprofile = 'psa'\nkey = '../pi/key.pem'\nimplementation_id = '00'\ninstance_id = {id}");
    site.write("thief/attester.toml", format!("{settings}\n[signer]\nrelay = ['../steal']"));
    let line = format!("avow-attester run --dir thief --push {} --every 1s", verifier.uri());
    Daemon::start(&site, &line, "wrong-device");
    assert_eq!(
        site.json("avow-verifier status").as_array().unwrap().iter().map(summary).collect::<Vec<_>>(),
        ["pending"; 2]
    );
    let thief = serve(&site, "thief", 0);
    site.ok(&format!("avow-verifier device set thief --address {}", thief.uri()));
    assert_eq!(site.verdict(&format!("avow-verifier challenge {}", thief.uri())), "untrusted wrong-device");
    assert_eq!(site.verdict("avow-verifier challenge thief"), "untrusted bad-signature wrong-device");
}

#[test]
#[ignore = "needs network namespaces with IPv6, and iproute2"]
fn with_no_flags_the_network_gets_dtls_alone() {
    let site = Site::new();
    site.init("pi", "--profile eat");
    site.append("pi/attester.toml", "[claims]\nlocation = { latitude = 48.0, longitude = 11.0 }");
    site.isolated(
        r#"ip address add 192.0.2.7/32 dev lo
        avow-attester run --dir pi 2> attester.log &
        await 'grep -qF coap://[::1]:5683 attester.log'
        avow-verifier challenge coap://127.0.0.1 --key pi.json
        avow-verifier challenge coap://192.0.2.7 --key pi.json --timeout 300ms | grep -q 'no answer'
        avow-verifier challenge coaps://192.0.2.7 --key pi.json --json | grep -q latitude
        avow-verifier challenge coaps://[::1] --key pi.json"#,
    );
}
