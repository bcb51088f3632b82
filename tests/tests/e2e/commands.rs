//! The verifier's commands on files.

use serde_json::json;

use crate::support::*;

/// A site with a device that is not enrolled yet, and its token for `nonce(1)` in the file `token`.
fn with_token(flags: &str) -> Site {
    let site = Site::on_sqlite();
    site.init("pi", flags);
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    site
}

#[test]
fn verify_goes_by_the_key_or_by_the_enrolment_and_changes_no_state() {
    let site = with_token("");
    let verify = |flags: &str| site.verdict(&format!("avow-verifier verify token {flags}"));
    let (fresh, stale) = (format!("--nonce {}", nonce(1)), format!("--nonce {}", nonce(2)));
    assert_eq!(verify(&format!("--key pi.json --strict {fresh}")), "valid");
    assert!(site.ok("avow-verifier verify token --key pi/key.pem").contains("The software was not judged"));
    assert_eq!(verify(&fresh), "untrusted unknown-device");
    assert!(!site.path("gw").exists());
    site.ok("avow-verifier device add pi.json");
    assert_eq!(verify(&fresh), "untrusted no-release");
    site.ok("avow-verifier release add 1.0 --from-token token");
    assert_eq!(
        [verify(&fresh), verify(&stale), verify("")],
        ["trusted", "untrusted nonce-mismatch", "warning freshness-unchecked"]
    );
    let status = site.run("avow-verifier status pi --json");
    assert_eq!((status.code, summary(&status.json()[0])), (3, "pending".into()));
}

#[test]
fn the_enrolled_client_id_implementation_id_and_profile_are_checked() {
    let site = with_token("");
    site.ok(&format!(
        "avow-verifier device add pi.json --client-id -2 --implementation-id {} --profile psa-legacy",
        nonce(3)
    ));
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let verdict = site.verdict(&format!("avow-verifier verify token --nonce {}", nonce(1)));
    assert_eq!(verdict, "untrusted wrong-profile client-id implementation-id");
}

#[test]
fn with_no_model_a_device_goes_by_its_implementation_id() {
    let site = with_token("");
    site.ok("avow-verifier device add --name pi --key pi/key.pem");
    let release = site.json("avow-verifier release add 1.0 --from-token token");
    let verdict = site.json(&format!("avow-verifier verify token --nonce {}", nonce(1)));
    assert_eq!((&release["model"], &verdict["status"]), (&verdict["claims"]["implementation_id"], &json!("trusted")));
}

#[test]
fn software_is_approved_only_on_the_word_of_an_enrolled_key() {
    let site = with_token("");
    site.refused("avow-verifier release add 1.0 --model demo --from-token token", "unknown-device");
    site.ok("avow-verifier device add pi.json");
    let mut token = site.read("token");
    *token.last_mut().unwrap() ^= 1;
    site.write("token", token);
    site.refused("avow-verifier release add 1.0 --model demo --from-token token", "bad-signature");
    assert_eq!(site.json("avow-verifier release list"), json!([]));
}

#[test]
fn a_silent_device_is_unreachable() {
    let site = with_token("");
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    site.ok("avow-verifier device add pi.json");
    site.refused("avow-verifier challenge pi", "device set pi --address");
    site.ok(&format!("avow-verifier device set pi --address {}", silent.local_addr().unwrap()));
    assert_eq!(site.verdict("avow-verifier challenge pi --timeout 200ms"), "unreachable no-evidence");
    assert_eq!(site.json("avow-verifier device show pi")["state"], "unreachable");
}

#[test]
fn an_hmac_secret_is_in_no_listing() {
    let site = with_token("--alg HS256");
    let record: serde_json::Value = serde_json::from_slice(&site.read("pi.json")).unwrap();
    let secret = record["key"]["k"].as_str().unwrap();
    let in_hex = hex::encode(avow_host::binary::from_base64(secret).unwrap());
    for command in ["device add pi.json", "device list", "device show pi", "status"] {
        let listing = site.ok(&format!("avow-verifier {command} --json"));
        assert!(listing.contains("\"pi\"") && !listing.contains(secret) && !listing.contains(&in_hex), "{listing}");
    }
}

#[test]
fn inspect_explains_and_vouches_for_nothing() {
    let site = with_token("");
    site.write("token.hex", hex::encode_upper(site.read("token")));
    let text = site.ok("avow-verifier inspect token.hex");
    assert!(text.contains("not checked") && text.contains(&nonce(1)) && !text.contains("verified"), "{text}");
}

#[test]
fn a_bad_token_is_a_verdict_and_a_bad_key_or_setting_an_error() {
    let site = with_token("");
    let deep = [vec![0x81; 5000], vec![0]].concat();
    for content in [vec![], b"hello, world".into(), deep, vec![0xd2; 70_000], vec![b'0'; 3_000_000]] {
        site.write("bad", content);
        assert_eq!(site.verdict("avow-verifier verify bad --key pi.json"), "untrusted malformed");
        assert_eq!(site.run("avow-verifier inspect bad").code, 1);
    }
    site.refused("avow-verifier verify absent --key pi.json", "cannot read absent");
    site.refused("avow-verifier verify token --key pi.bin", "cannot use the key in pi.bin");
    site.refused("avow-verifier device add pi.bin", "not an enrolment record");
    site.refused("avow-verifier device show nobody", "there is no device");
    site.refused("avow-verifier run --every 5", "write it like 30s");
    site.ok("avow-verifier device add pi.json");
    assert_eq!(site.json("avow-verifier check")["devices"], 1);
    site.configure("gw/verifier.toml", "evry = \"1s\"");
    site.refused("avow-verifier check", "verifier.toml: line 1: unknown field `evry`");
}

#[test]
fn no_output_replaces_a_store_or_a_key() {
    let site = with_token("");
    site.ok("avow-verifier device add pi.json");
    site.refused("avow-verifier device export gw/store.db", "Avow's own");
    site.refused(&format!("avow-attester token --dir pi --nonce {} --out pi/attester.toml", nonce(1)), "Avow's own");
    site.refused("avow-verifier backup absent/file", "its folder does not exist");
    site.ok("avow-verifier device export gw/list.csv");
}

#[test]
fn a_release_for_a_mistyped_model_gets_a_remark() {
    let site = with_token("");
    site.ok("avow-verifier device add pi.json");
    let remarks =
        |model: &str| site.run(&format!("avow-verifier release add 1 --model {model} --component App=pi.bin")).stderr;
    assert_eq!(["dmeo", "demo"].map(|model| remarks(model).contains("No enrolled device")), [true, false]);
}
