//! Endorsements.

use avow_proto::cbor::Value as Cbor;
use avow_proto::cose::{self, Algorithm, SecretKey};
use serde_json::Value;

use crate::support::*;
use crate::vectors::{manifest, text};

/// Exports a device `pi` and its release to `all.corim`, and leaves a token of it in `token`.
fn export(site: &Site) {
    let _attester = site.approved_device("pi", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    site.ok("avow-verifier corim export all.corim");
}

fn counts(import: &Value) -> [usize; 3] {
    [&import["devices"]["added"], &import["releases"]["added"], &import["skipped"]]
        .map(|list| list.as_array().unwrap().len())
}

#[test]
fn an_export_makes_another_verifier_trust_the_same_and_no_more() {
    let site = Site::on_sqlite();
    export(&site);
    assert_eq!(counts(&site.json("avow-verifier corim import all.corim --dir copy")), [1, 1, 0]);
    assert_eq!(counts(&site.json("avow-verifier corim import all.corim --dir copy")), [0, 0, 0]);
    assert_eq!(counts(&site.json("avow-verifier corim import all.corim --model demo")), [0, 0, 0]);
    assert_eq!(site.verdict(&format!("avow-verifier verify token --dir copy --nonce {}", nonce(1))), "trusted");
    site.ok("avow-verifier release revoke 1.0");
    site.ok("avow-verifier device revoke pi");
    site.refused("avow-verifier corim export none.corim", "nothing");
    site.refused("avow-verifier corim import all.corim --model demo", "revoked release 1.0");
    site.refused("avow-verifier corim import all.corim --model other", "revoked release 1.0");
    site.refused("avow-verifier corim import token", "neither a CoRIM");
}

#[test]
fn a_signature_and_the_dates_are_honoured() {
    let site = Site::on_sqlite();
    export(&site);
    let keys = [1, 2].map(|byte| SecretKey::new(Algorithm::Es256, &[byte; 32]).unwrap());
    site.write("signer", keys[0].public_key().as_bytes());
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let sign = |key: &SecretKey, [from, until]: [i64; 2]| {
        let Cbor::Tag(501, map) = Cbor::parse(&site.read("all.corim")).unwrap() else { panic!() };
        let time = |key: i64, offset: i64| (key.into(), Cbor::Tag(1, Box::new((now + offset).into())));
        let entries = [map.entries().unwrap(), &[(4.into(), Cbor::Map(vec![time(0, from), time(1, until)]))]].concat();
        site.write("signed", cose::sign_to_vec(key, &Cbor::Tag(501, Cbor::Map(entries).into()).encode()).unwrap());
    };
    let (import, verify) = (
        "avow-verifier corim import signed --signer signer --dir copy",
        format!("avow-verifier verify token --dir copy --nonce {}", nonce(1)),
    );
    for (key, period, words) in
        [(1, [-9, 999], "does not fit"), (0, [-9, -1], "expired"), (0, [900, 999], "not valid before")]
    {
        sign(&keys[key], period);
        site.refused(import, words);
    }
    site.refused("avow-verifier corim import signed", "--signer");
    site.refused("avow-verifier corim import all.corim --signer signer", "not signed");
    assert_eq!(
        ["signed", "all.corim"].map(|file| site.json(&format!("avow-verifier inspect {file}"))["signature"].take()),
        ["not checked", "none"]
    );
    let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 - now;
    sign(&keys[0], [-9, elapsed + 12]);
    site.ok(import);
    eventually(|| (site.verdict(&verify) == "untrusted revoked-release expired").then_some(())).unwrap();
    sign(&keys[0], [-9, 999]);
    assert_eq!(site.json(import)["devices"]["renewed"].as_array().unwrap().len(), 1);
    assert_eq!(site.verdict(&verify), "trusted");
}

#[test]
#[ignore = "needs tests/peer-crates"]
fn corim_rs_reads_an_export() {
    let site = Site::new();
    export(&site);
    let read = site.ok("peer-crates corim all.corim");
    assert!(
        ["tag:arm.com,2025:psa#1.0.0", "psa.software-component", "BEGIN PUBLIC KEY", "\"App\""]
            .iter()
            .all(|part| read.contains(part)),
        "{read}"
    );
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn veraisons_evidence_passes_with_its_endorsements_in_each_layout_and_with_no_others() {
    let judge = |file: &str| {
        let site = Site::new();
        let nonce =
            site.json("avow-verifier inspect $VECTORS/veraison-services/psa-evidence.cbor")["claims"]["nonce"].take();
        site.ok(&format!("avow-verifier corim import $VECTORS/veraison-services/{file}.cbor"));
        site.json(&format!(
            "avow-verifier verify $VECTORS/veraison-services/psa-evidence.cbor --nonce {}",
            nonce.as_str().unwrap()
        ))
    };
    for version in ["", "-2025-12-15-a3fe7b", "-2024-10-08-7caa4d", "-2024-08-16-6dd1a3", "-2023-09-15-f26d1b"] {
        assert_eq!(summary(&judge(&format!("psa-endorsements{version}"))), "warning test-key", "{version}");
    }
    let verdict = judge("corim-psa-valid");
    assert_eq!(summary(&verdict), "untrusted unknown-component unknown-component unknown-component test-key");
    assert!(verdict["reasons"][0]["expected"].as_str().unwrap().starts_with("signer 5378"));
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn every_public_corim_yields_something_or_is_refused() {
    let mut files: Vec<_> = manifest().into_iter().filter(|entry| entry["kind"] == "corim").collect();
    for damaged in files.extract_if(.., |entry| entry["signature"] == "invalid") {
        Site::new().refused(&format!("avow-verifier corim import $VECTORS/{}", text(&damaged, "file")), "invalid CBOR");
    }
    for detached in files.extract_if(.., |entry| text(entry, "file").ends_with("signed-corim-invalid.cbor")) {
        Site::new().refused(&format!("avow-verifier corim import $VECTORS/{}", text(&detached, "file")), "neither");
    }
    for entry in &files {
        let (site, file) = (Site::new(), text(entry, "file"));
        let described = site.json(&format!("avow-verifier inspect $VECTORS/{file}"));
        assert_eq!(described["signature"], if entry["signed"] == true { "not checked" } else { "none" }, "{file}");
        let signer = entry["key"].as_str().map(|key| format!("--signer $VECTORS/{key}")).unwrap_or_default();
        let import = format!("avow-verifier corim import $VECTORS/{file} {signer}");
        match file {
            _ if ["example.com", "iot/profile"].iter().any(|word| text(entry, "profile").contains(word)) => {
                site.refused(&import, "not one of PSA's")
            }
            _ if entry["not_after"].is_string() || described["not_after"].is_string() => {
                site.refused(&import, "expired at 2025-12-31")
            }
            // Broken on purpose, or not about PSA.
            _ if ["-bad-", "invalid", "cots", "endval", "good-corim", "corim/corim-"]
                .iter()
                .any(|word| file.contains(word)) =>
            {
                site.refused(&import, "no PSA key")
            }
            _ => {
                let [devices, releases, skipped] = counts(&site.json(&import));
                let endorsed =
                    entry["endorsed_instance_ids"].as_array().map_or(usize::from(file.contains("comid-key")), Vec::len);
                let alternatives = usize::from(file == "corim-draft/comid-psa-refval.cbor");
                let has_values = file.contains("refval") || entry["triples"][0] == 0;
                assert_eq!(
                    [devices, releases, skipped],
                    [endorsed, usize::from(has_values) + alternatives, 0],
                    "{file}"
                );
            }
        }
    }
    assert!(files.len() > 30);
}
