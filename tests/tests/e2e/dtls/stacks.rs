//! Other people's DTLS: OpenSSL, GnuTLS and Mbed TLS, as clients and as servers.

use std::time::Duration;

use avow_transport::{Code, Config, Driver, Psk, Request};
use serde_json::Value;

use super::*;

const KEY: &str = "0123456789abcdef";

/// Gives a device a key that a command line can carry, and sets it up.
fn init_with_passphrase(site: &Site, name: &str, passphrase: &str) -> String {
    std::fs::create_dir(site.path(name)).unwrap();
    site.write(&format!("{name}/psk.key"), hex::encode(passphrase));
    site.init(name, "");
    serde_json::from_slice::<Value>(&site.read(&format!("{name}.json"))).unwrap()["instance_id"]
        .as_str()
        .unwrap()
        .into()
}

#[test]
#[ignore = "needs libcoap3-bin"]
fn libcoap_clients_pull_and_push() {
    let site = Site::new();
    let id = init_with_passphrase(&site, "pi", "0123456789abcdef");
    init_with_passphrase(&site, "other", "fedcba9876543210");
    ["pi", "other"].iter().for_each(|name| drop(site.ok(&format!("avow-verifier device add {name}.json"))));
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let attester = serve(&site, "pi", 0);
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    for (library, identity) in [("openssl", &id[..]), ("gnutls", "pi")] {
        let client = format!("coap-client-{library} -B 20 -u {identity} -k 0123456789abcdef");
        for blocks in ["", "-b 64"] {
            site.write("nonce", [1; 32]);
            site.write("token", "");
            site.ok(&format!("{client} {blocks} -m fetch -t 42 -f nonce -o token {}/attest", attester.uri()));
            assert_eq!(site.verdict(&format!("avow-verifier verify token --nonce {}", nonce(1))), "trusted");
        }
        let push = |device: &str| {
            site.ok(&format!("{client} -m post -o nonce {}/nonce", verifier.uri()));
            site.ok(&format!(
                "avow-attester token --dir {device} --nonce {} --out token",
                hex::encode(site.read("nonce"))
            ));
            site.write("result", "");
            let outcome =
                site.run(&format!("{client} -m post -t 10003 -f token -o result {}/evidence", verifier.uri()));
            outcome.stdout + &outcome.stderr
        };
        assert!(push("other").contains("4.03 wrong-device"), "{library}");
        let log = push("pi");
        assert!(site.ok("avow-verifier inspect result").contains("affirming"), "{library}: {log}");
        site.write("token", "");
        site.run(&format!(
            "coap-client-{library} -B 5 -u pi -k wrong-wrong-wrong -o token {}/.well-known/core",
            attester.uri()
        ));
        assert!(site.read("token").is_empty());
    }
    site.await_state("other", "pending");
}

#[test]
#[ignore = "needs libcoap3-bin"]
fn libcoap_servers_are_challenged_and_pushed_to() {
    let site = Site::new();
    init_with_passphrase(&site, "pi", "0123456789abcdef");
    site.init("other", "");
    for library in ["openssl", "gnutls"] {
        // It serves DTLS on the port above the one that it is given, and echoes what is posted.
        let (port, folder) = (free_port(), format!("--dir {library}"));
        let address = format!("coaps://127.0.0.1:{port}");
        let line =
            format!("stdbuf -oL coap-server-{library} -A 127.0.0.1 -p {} -k 0123456789abcdef -d 9 -e -v 7", port - 1);
        let server = Daemon::start(&site, &line, "DTLS endpoint");
        let body = vec![7; 3000];
        let request = Request::new(Code::POST, "/attest").with_body(42, body.clone());
        let echo = avow_host::process::block_on(async {
            let (mut driver, psk) = (Driver::new(Config::default()), Psk::new(b"pi", b"0123456789abcdef")?);
            let peer = driver.peer(([127, 0, 0, 1], port).into())?;
            Ok(driver.ask(peer, request.with_psk(psk), Duration::from_secs(40)).await?)
        });
        assert_eq!(echo.unwrap().payload(), body);
        // The nonce comes back in place of a token.
        assert_eq!(site.verdict(&format!("avow-verifier challenge {address} --key pi.json")), "untrusted malformed");
        let wrong =
            trouble(&site, &format!("avow-verifier challenge {address} --key pi.json --psk other.json --timeout 5s"));
        assert!(wrong.contains("pre-shared key is wrong") || wrong.contains("our guess is a wrong key"), "{wrong}");
        Daemon::start(
            &site,
            &format!("avow-attester run --dir pi --push {address} --every 1s"),
            "a nonce of a wrong length",
        );

        site.ok(&format!("avow-verifier device add pi.json --address {address} {folder}"));
        let verifier = site.watch(&folder);
        verifier.await_log("pi is untrusted: malformed");
        drop(server);
        Daemon::start(&site, &line, "DTLS endpoint").await_log("Uri-Path:attest");
    }
}

/// Whether a client's handshake with our verifier succeeds. The client ends at the end of its input.
fn connects(site: &Site, client: &str, success: &str) -> bool {
    let outcome = site.run(&format!("timeout 30 {client}"));
    outcome.stdout.contains(success)
}

#[test]
#[ignore = "needs openssl and gnutls-bin"]
fn clients_with_one_suite_or_few_extensions_connect_or_are_named_in_the_log() {
    let site = Site::new();
    init_with_passphrase(&site, "pi", KEY);
    site.ok("avow-verifier device add pi.json");
    let key = hex::encode(KEY);
    let openssl = |suite: &str| {
        let client = format!("openssl s_client -dtls1_2 -psk_identity pi -psk {key} -cipher {suite} -connect ADDRESS");
        (client, format!("Cipher is {suite}"))
    };
    let gnutls = |option: &str| {
        let priority = format!("NONE:+VERS-DTLS1.2:+PSK:+AES-128-CCM-8:+AEAD:+SIGN-ALL:+COMP-NULL{option}");
        let client = format!("gnutls-cli --udp --pskusername pi --pskkey {key} --priority {priority} ADDRESS");
        (client, "Handshake was completed".to_string())
    };
    let on_dimpl = (!HAS_MBEDTLS).then_some("the Cargo feature `mbedtls`");
    let cases = [
        (openssl("PSK-AES128-CCM8"), None),
        (openssl("PSK-AES128-CCM"), on_dimpl),
        (openssl("PSK-AES128-GCM-SHA256"), on_dimpl),
        (openssl("PSK-AES128-CBC-SHA256"), Some("it offers no cipher suite of ours")),
        (gnutls(""), None),
        (gnutls(":%DISABLE_SAFE_RENEGOTIATION"), on_dimpl),
        (gnutls(":%NO_SESSION_HASH"), on_dimpl),
    ];
    for ((client, success), refusal) in cases {
        let verifier = site.watch("--coap coaps://127.0.0.1:0");
        let client = client.replace("ADDRESS", &verifier.socket());
        assert_eq!(connects(&site, &client, &success), refusal.is_none(), "{client}: {}", verifier.log());
        refusal.iter().for_each(|words| verifier.await_log(words));
    }
}

/// Mbed TLS as the `client` or the `server` of the plain CoAP at `target`.
fn mbedtls(site: &Site, role: &str, target: &str, identity: &str, suite: &str) -> Daemon {
    let program =
        std::env::var("AVOW_MBEDTLS_RELAY").expect("set AVOW_MBEDTLS_RELAY to tests/peers/mbedtls_relay.c, built");
    let (port, target) = (free_port(), target.rsplit(':').next().unwrap());
    Daemon::start(site, &format!("{program} {role} {port} {target} {identity} {KEY} {suite}"), "listening on")
}

fn suites() -> &'static [&'static str] {
    let all = &["TLS-PSK-WITH-AES-128-CCM-8", "TLS-PSK-WITH-AES-128-CCM", "TLS-PSK-WITH-AES-128-GCM-SHA256"];
    if HAS_MBEDTLS { all } else { &all[..1] }
}

fn connected(suite: &str) -> String {
    format!("connected with {suite}, {} connection IDs", if HAS_MBEDTLS { "with" } else { "without" })
}

#[test]
#[ignore = "needs Mbed TLS 4"]
fn an_mbedtls_server_is_challenged_under_either_identity_and_pushed_to() {
    let site = Site::new();
    let id = init_with_passphrase(&site, "pi", KEY);
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let attester = site.serve("pi");
    for suite in suites() {
        for identity in [&id, &id[..32]] {
            let server = mbedtls(&site, "server", &attester.socket(), identity, suite);
            site.ok(&format!("avow-verifier device set pi --address {}", server.uri()));
            assert_eq!(site.verdict(&format!("avow-verifier challenge {}", server.uri())), "trusted");
            server.await_log(&connected(suite));
        }
    }
    site.ok(&format!("avow-verifier device set pi --address {}", attester.uri()));
    let verifier = site.watch("--coap coap://127.0.0.1:0");
    for suite in suites() {
        let server = mbedtls(&site, "server", &verifier.socket(), &id, suite);
        Daemon::start(&site, &format!("avow-attester run --dir pi --push {} --every 1s", server.uri()), "accepts");
    }
}

#[test]
#[ignore = "needs Mbed TLS 4"]
fn an_mbedtls_client_pulls_and_keeps_pushing_from_a_new_address() {
    let site = Site::new();
    let id = init_with_passphrase(&site, "pi", KEY);
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let (attester, verifier) = (serve(&site, "pi", 0), site.watch("--coap coaps://127.0.0.1:0"));
    for suite in suites() {
        let client = mbedtls(&site, "client", &attester.socket(), "gateway", suite);
        assert_eq!(site.verdict(&format!("avow-verifier challenge {} --key pi.json", client.uri())), "valid");

        let nat = Nat::start(&verifier.socket());
        let client = mbedtls(&site, "client", &nat.address.to_string(), &id[..32], suite);
        let _pusher =
            Daemon::start(&site, &format!("avow-attester run --dir pi --push {} --every 1s", client.uri()), "accepts");
        // Without a connection ID, only the port may change.
        nat.move_to(if HAS_MBEDTLS { "127.0.0.9" } else { "127.0.0.1" });
        for (firmware, state) in [("tampered", "untrusted unknown-component"), ("firmware", "trusted")] {
            site.write("pi.bin", firmware);
            site.await_state("pi", state);
        }
        assert_eq!(client.log().lines().skip(1).collect::<Vec<_>>(), [connected(suite)]);
    }
}
