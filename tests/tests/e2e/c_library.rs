//! The C library: its own tests, and its example against the verifier. All of it runs under the sanitizers.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use avow_appraisal::TrustedKey;
use avow_proto::cose::{Algorithm, PublicKey};
use avow_proto::ear::{Appraisal, Claims, Dialect, Tier};

use crate::support::*;

static BUILD: LazyLock<PathBuf> = LazyLock::new(|| {
    let (site, folder) = (Site::on_sqlite(), PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("c"));
    site.ok(&format!("cmake -S $ROOT/attester/c -B {} -DCMAKE_C_COMPILER=clang -DAVOW_SANITIZE=ON", folder.display()));
    site.ok(&format!("cmake --build {}", folder.display()));
    folder
});

fn program(name: &str) -> String {
    BUILD.join(name).display().to_string()
}

/// Enrols the example as `sensor`, and approves what it runs. Returns its public key.
fn enrol(site: &Site, flags: &str) -> String {
    site.write("firmware.bin", "version 1");
    site.write("psk.hex", "00112233445566778899aabbccddeeff\n");
    site.write("verifier.hex", site.ok("avow-verifier result-key --point"));
    let printed = site.ok(&format!("{} enrol", program("avow-example")));
    let (key, token) = printed.split_once('\n').unwrap();
    site.write("key.hex", key);
    site.write("token.hex", token);
    site.ok(&format!("avow-verifier device add --name sensor --model sensor --key key.hex --psk psk.hex {flags}"));
    site.ok("avow-verifier release add 1.0 --from-token token.hex");
    key.into()
}

/// Loses every seventh datagram.
fn lossy(server: &str) -> Nat {
    let count = AtomicU32::new(0);
    Nat::passing(server, move |_| count.fetch_add(1, Ordering::Relaxed) % 7 != 6)
}

fn signings(device: &Daemon) -> usize {
    device.log().matches("signing").count()
}

#[test]
#[ignore = "needs cmake, clang, libmbedtls-dev and libcoap3-dev"]
fn its_own_tests_pass_and_a_short_search_finds_no_fault_in_its_parsers() {
    let site = Site::on_sqlite();
    site.ok(&program("avow-test"));

    site.ok("mkdir corpus");
    let key = avow_proto::cose::SecretKey::new(Algorithm::Es256, &[7; 32]).unwrap();
    for dialect in Dialect::ALL {
        let appraisal = Appraisal::new(Tier::Affirming).with_remark("instance_id", "0a");
        let result =
            Claims::new(*dialect, 1, "a", "b").with_expiry(2).with_nonce(&[1; 8]).with_appraisal("pump", appraisal);
        site.write(&format!("corpus/{}", dialect.name()), result.to_cwt(&key).unwrap());
    }
    let software = [avow_proto::psa::Component::new(&[1; 32]).with_signer_id(&[2; 32])];
    let claims = avow_proto::psa::Claims::new(avow_proto::Profile::Psa, &[1; 33], &[3; 32]).with_components(&software);
    let mut token = [0; 512];
    let length = claims.with_nonce(&[0; 32]).sign(&key, &mut token).unwrap();
    site.write("corpus/token", &token[..length]);
    let length =
        std::env::var("AVOW_FUZZ_SECONDS").map_or("-runs=100000".into(), |time| format!("-max_total_time={time}"));
    let outcome = site.run(&format!("{} -seed=1 {length} corpus", program("avow-fuzz")));
    println!("{}", outcome.stderr.lines().last().unwrap_or_default());
    assert!(outcome.code == 0 && outcome.stderr.contains("Done "), "{outcome:?}");
}

#[test]
#[ignore = "needs cmake, clang, libmbedtls-dev and libcoap3-dev"]
fn the_example_is_challenged_also_in_small_blocks_with_loss_and_a_slow_signer() {
    let mut site = Site::new();
    enrol(&site, "--from-token token.hex");
    let start = |site: &Site, port: u16, flags: &str| {
        Daemon::start(site, &format!("{} pull 127.0.0.1 {port} {flags}", program("avow-example")), "listening")
    };
    let port = free_port();
    let device = start(&site, port, "");
    site.ok(&format!("avow-verifier device set sensor --address coaps://127.0.0.1:{port}"));
    assert_eq!(site.verdict("avow-verifier challenge sensor"), "trusted");
    site.write("firmware.bin", "tampered");
    assert_eq!(site.verdict("avow-verifier challenge sensor"), "untrusted unknown-component");
    drop(device);

    site.write("firmware.bin", "version 1");
    site.export("STAND_IN_DELAY", 3);
    let port = free_port();
    let (device, link) = (start(&site, port, "64"), lossy(&format!("127.0.0.1:{port}")));
    site.ok(&format!("avow-verifier device set sensor --address coaps://{}", link.address));
    assert_eq!(site.verdict("avow-verifier challenge sensor --timeout 90s"), "trusted");
    // One is for its own identity.
    assert_eq!(signings(&device), 2, "{}", device.log());
}

#[test]
#[ignore = "needs cmake, clang, libmbedtls-dev and libcoap3-dev"]
fn the_example_pushes_checks_its_result_and_outlives_the_verifier() {
    let site = Site::new();
    // It is enrolled under the ID of later firmware, so neither its DTLS identity nor its token has the enrolled one.
    let point = hex::decode(enrol(&site, "")).unwrap();
    let [_, later_id] =
        TrustedKey::public(&PublicKey::new(Algorithm::Es256, &point).unwrap()).derived_instance_ids().unwrap();
    site.ok("avow-verifier device remove sensor");
    enrol(&site, &format!("--instance-id {}", hex::encode(later_id)));

    let port = free_port();
    let serve = || Daemon::start(&site, &format!("avow-verifier run --coap coaps://127.0.0.1:{port}"), "challenging");
    let push =
        |ready: &str| Daemon::start(&site, &format!("{} push 127.0.0.1 {port} 1024 1", program("avow-example")), ready);
    let verifier = serve();
    let device = push("trusted for 1");
    site.await_state("sensor", "trusted");
    verifier.crash();
    site.write("firmware.bin", "tampered");
    let _verifier = serve();
    device.await_log("refused: unknown-component");

    drop(device);
    site.write("firmware.bin", "version 1");
    site.write("verifier.hex", site.ok("avow-verifier result-key --point --dir other"));
    assert!(!push("a false result: -149").log().contains("trusted"));
}

#[test]
#[ignore = "needs cmake, clang, libmbedtls-dev and libcoap3-dev"]
fn the_example_pushes_in_small_blocks_with_loss_and_a_slow_signer() {
    let mut site = Site::new();
    enrol(&site, "--from-token token.hex");
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    let link = lossy(&verifier.socket());
    site.export("STAND_IN_DELAY", 3);
    let line = format!("{} push 127.0.0.1 {} 64 20", program("avow-example"), link.address.port());
    let device = Daemon::start(&site, &line, "signing");
    site.await_state("sensor", "trusted");
    device.await_log("trusted for 1");
}

#[test]
#[ignore = "needs cmake, clang, libmbedtls-dev, libcoap3-dev and openssl"]
fn the_example_enrols_with_a_chain_pushes_and_gets_a_secret_and_a_certificate() {
    let site = Site::new();
    crate::authorities::Factory::new(&site).chip("chip-1", "batch", "");
    site.ok("openssl ec -in chip-1.key -outform DER -out chip-1.sec1");
    site.write("iak.hex", hex::encode(&site.read("chip-1.sec1")[7..39]));
    site.write("firmware.bin", "version 1");
    site.write("verifier.hex", site.ok("avow-verifier result-key --point"));
    let rotated = site.ok("avow-verifier result-key --point rotate");
    site.ok("avow-verifier authority add ours --model sensor --ca root.pem --own");
    site.ok("avow-verifier release add 1.0 --model sensor --component NSPE=firmware.bin");
    let ports = [free_port(), free_port()];
    let line = format!("avow-verifier run --coap coap://127.0.0.1:{} --coap coaps://127.0.0.1:{}", ports[0], ports[1]);
    let _verifier = Daemon::start(&site, &line, "challenging");
    let client = format!("{} 127.0.0.1 {}", program("avow-example-client"), ports[0]);

    site.write("psk.hex", site.ok(&format!("{client} join chip-1.chain")));
    assert_eq!(site.read("verifier.hex"), rotated.trim().as_bytes());
    Daemon::start(&site, &format!("{} push 127.0.0.1 {} 1024 1", program("avow-example"), ports[1]), "trusted for");
    site.await_state("chip-1", "trusted");

    site.write("value", "0123456789abcdef".repeat(1024));
    site.ok("avow-verifier secret add wifi --model sensor --file value");
    site.ok("avow-verifier ca init --model sensor");
    assert!(site.run(&format!("{client} secret wifi")).stderr.contains("signs-any-challenge"));
    site.ok("avow-verifier device set chip-1 --refuses-bound-challenges");
    assert_eq!(site.ok(&format!("{client} secret wifi")).as_bytes(), site.read("value"));
    let point = site.ok(&format!("{client} certificate client.der"));
    assert!(hex::encode(site.read("client.der")).contains(point.trim()));
    site.write("avow-ca.pem", site.ok("avow-verifier ca show"));
    site.ok("openssl verify -CAfile avow-ca.pem client.der");
    site.write("firmware.bin", "tampered");
    for request in ["secret wifi", "certificate client.der"] {
        assert!(site.run(&format!("{client} {request}")).stderr.contains("untrusted, unknown-component"));
    }

    site.write("verifier.hex", site.ok("avow-verifier result-key --point --dir other"));
    let outcome = site.run(&format!("{client} join chip-1.chain"));
    assert!(outcome.code == 1 && outcome.stdout.is_empty() && outcome.stderr.contains("/key refused"), "{outcome:?}");
}

#[test]
#[ignore = "needs clang and libmbedtls-dev"]
fn the_c_in_the_firmware_guide_compiles() {
    let site = Site::on_sqlite();
    let blocks = include_str!("../../../docs/reference/firmware.md").split("```c\n").skip(1);
    let code: Vec<_> = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert!(code.len() >= 3);
    site.write("guide.c", code.concat());
    site.ok("clang -std=c99 -Wall -Wextra -Werror -c guide.c -I $ROOT/attester/c/include -I $ROOT/attester/c/stand-in");
}
