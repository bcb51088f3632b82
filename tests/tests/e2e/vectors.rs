//! Public tokens and examples, many from real firmware.

use avow_host::key::Key;
use avow_proto::Error;
use avow_proto::cose::{self, Algorithm, HmacKey, Message, SecretKey};
use serde_json::Value;

use crate::support::*;

pub fn manifest() -> Vec<Value> {
    serde_json::from_slice(&read("manifest.json")).unwrap()
}

pub fn read(name: &str) -> Vec<u8> {
    std::fs::read(vectors().join(name)).unwrap()
}

pub fn text<'a>(entry: &'a Value, field: &str) -> &'a str {
    entry[field].as_str().unwrap_or_default()
}

/// Signs a claim set, and returns the verdict of `verify` on it.
pub fn verify_signed(site: &Site, claims: &[u8], flags: &str) -> Value {
    let key = SecretKey::new(Algorithm::Es256, &[7; 32]).unwrap();
    site.write("token", cose::sign_to_vec(&key, claims).unwrap());
    site.write("key", key.public_key().as_bytes());
    site.json(&format!("avow-verifier verify token --key key {flags}"))
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn every_token_gives_what_the_manifest_expects() {
    let (site, mut count) = (Site::new(), 0);
    for entry in manifest().iter().filter(|entry| entry["expect"].is_string()) {
        let (file, key) = (text(entry, "file"), text(entry, "key"));
        let verdict = site.verdict(&format!("avow-verifier verify $VECTORS/{file} --key $VECTORS/{key}"));
        assert_eq!(verdict.split(' ').next(), entry["expect"].as_str(), "{file}: {verdict}");
        assert!(entry["signature"] == "invalid" || !verdict.contains("bad-signature"), "{file}: {verdict}");
        count += 1;
    }
    assert!(count >= 40, "{count}");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn claim_sets_give_their_projects_results_when_strict() {
    let (site, mut count) = (Site::new(), 0);
    for entry in manifest() {
        let file = text(&entry, "file");
        if ["rfc9783/FAIL_", "rfc9783/GOOD_", "veraison-psatoken/P1", "veraison-psatoken/P2"]
            .iter()
            .any(|start| file.starts_with(start))
        {
            let verdict = verify_signed(&site, &read(file), "--strict");
            // TF-M's own claims deviate from the profile, which is what notes are for.
            let is_good = text(&entry, "upstream_expectation").starts_with("accept") && !file.ends_with("TFM.cbor");
            if is_good || !file.ends_with("TFM.cbor") {
                let expected = if is_good { "valid" } else { "untrusted profile-violation" };
                assert!(summary(&verdict).starts_with(expected), "{file}: {verdict:#}");
                count += 1;
            }
        }
    }
    assert_eq!(count, 18);
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn a_missing_or_double_nonce_is_named_with_its_profile() {
    for name in ["P2ClaimsInvalidMultiNonce", "P2ClaimsMissingMandatoryNonce"] {
        let verdict = verify_signed(&Site::new(), &read(&format!("veraison-psatoken/{name}.cbor")), "");
        let message = text(&verdict["reasons"][0], "message");
        assert!(message.starts_with("claim nonce") && message.ends_with("(profile psa-2.0.0)"), "{message}");
    }
}

/// The examples that are good COSE, and the rule of ours that refuses each.
const OUR_RULES: [(&str, &str); 5] = [
    ("sign-pass-01", "outside the protected header"),
    ("mac-pass-01", "outside the protected header"),
    ("mac-pass-02", "outside the protected header"),
    ("mac-pass-03", "outside the protected header"),
    ("ecdsa-sig-04", "the token uses ES512, but the key is for ES256"),
];

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn the_cose_working_groups_examples_give_their_results() {
    let mut count = 0;
    for entry in manifest().iter().filter(|entry| ["Sign1", "Mac0"].contains(&text(entry, "cose"))) {
        let (file, is_good) = (text(entry, "file"), text(entry, "upstream_expectation").starts_with("accept"));
        let algorithm = entry["alg"].as_i64().and_then(Algorithm::from_id);
        if !file.starts_with("cose-wg") || is_good && algorithm.is_none() || text(entry, "key").contains("Ed448") {
            continue;
        }
        let (bytes, external) = (read(file), hex::decode(text(entry, "external_aad_hex")).unwrap());
        let key = Key::parse(&read(text(entry, "key")), None).unwrap();
        let verify = || -> Result<String, Error> {
            let message = Message::parse(&bytes)?;
            let signed = match &key {
                Key::Secret(secret) => {
                    let key = HmacKey::new(algorithm.unwrap_or(Algorithm::Hs256), &secret.bytes)?;
                    message.verify_with_external(&key, &external)
                }
                _ => message.verify_with_external(&key.public().unwrap(), &external),
            };
            Ok(hex::encode(signed?.payload()))
        };
        match OUR_RULES.iter().find(|(name, _)| file.contains(name)) {
            Some((_, rule)) => assert!(verify().unwrap_err().to_string().contains(rule), "{file}"),
            None => assert_eq!(verify().ok(), is_good.then(|| text(entry, "plaintext_hex").into()), "{file}"),
        }
        count += 1;
    }
    assert!(count >= 29, "{count}");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn instance_ids_are_derived_as_in_the_published_tokens() {
    for (token, key) in [
        ("rfc9783/psa-mac0.cbor", "rfc9783/tfm-hs-iak.bin"),
        ("zephyr/tfm-1.4.1-psa_crypto.cbor", "tf-m/tfm_initial_attestation_key.pem"),
    ] {
        let claims = Site::new().json(&format!("avow-verifier inspect $VECTORS/{token}"))["claims"].take();
        assert_eq!(claims["instance_id"], hex::encode(Key::parse(&read(key), None).unwrap().instance_id().unwrap()));
    }
}

/// Enrols the device of a real token, and returns the summary of the token's verdict without the warning on its nonce.
fn verify_enrolled(token: &str, key: &str) -> String {
    let site = Site::new();
    let instance_id = site.json(&format!("avow-verifier inspect $VECTORS/{token}"))["claims"]["instance_id"].take();
    site.ok(&format!(
        "avow-verifier device add --key $VECTORS/{key} --profile psa-legacy --instance-id {}",
        instance_id.as_str().unwrap()
    ));
    site.verdict(&format!("avow-verifier verify $VECTORS/{token}")).replace(" freshness-unchecked", "")
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn real_firmware_gets_ordinary_verdicts_from_its_enrolment() {
    let tfm = "tf-m/tfm_initial_attestation_key.pem";
    assert_eq!(
        verify_enrolled("fraunhofer-cmc/invalid-iat.cbor", "fraunhofer-cmc/validIasCert.pem"),
        "untrusted bad-signature"
    );
    assert_eq!(verify_enrolled("ti/cc2745-tfm.cbor", "ti/cc2745-iak-pub.hex"), "untrusted no-measurements");
    // The first has a key ID, an epoch and no signer ID, and the second none of these oddities.
    assert_eq!(verify_enrolled("zephyr/tfm-1.0-pre-kid.cbor", tfm), "untrusted no-release test-key");
    assert_eq!(verify_enrolled("zephyr/tfm-1.4.1-psa_crypto.cbor", tfm), "untrusted no-release test-key");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn a_token_in_hex_verifies_with_its_key_as_pem_or_as_a_point() {
    let site = Site::new();
    site.write("token.txt", hex::encode(read("ti/cc2745-tfm.cbor")));
    site.write("key.pem", Key::parse(&read("ti/cc2745-iak-pub.hex"), None).unwrap().to_text());
    for key in ["key.pem", "$VECTORS/ti/cc2745-iak-pub.hex"] {
        assert_eq!(site.verdict(&format!("avow-verifier verify token.txt --key {key}")), "valid freshness-unchecked");
    }
}
