//! The published examples of EAT, AISS and COSE_Encrypt0.

use avow_host::key::Key;
use avow_proto::cbor::Value as Cbor;
use avow_proto::cose::{Encrypted, Message};
use avow_proto::eat::{Claims, Labels};
use avow_proto::psa;
use serde_json::json;

use crate::support::*;
use crate::vectors::{manifest, read, text, verify_signed};

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn the_examples_of_rfc_9711_are_read_and_never_trusted_without_a_key() {
    // `submods` and `payload-simple` have a bare string for a version, which the RFC's own CDDL forbids.
    let broken = ["submods.cbor", "payload-simple.json"].map(|name| format!("eat-rfc9711/{name}"));
    let (site, mut count) = (Site::new(), 0);
    site.init("pi", "");
    for entry in manifest().iter().filter(|entry| entry["kind"] != "key") {
        let file = text(entry, "file");
        if file.starts_with("eat-rfc9711/")
            || file.starts_with("veraison-eat/")
            || file.contains("uccs")
            || file.contains("_cwt")
            || file.contains("/cwt_")
        {
            let shown = site.json(&format!("avow-verifier inspect $VECTORS/{file}"));
            assert_eq!(
                (&shown["profile"], shown["problem"].is_string()),
                (&json!("eat"), broken.contains(&file.into())),
                "{file}: {shown:#}"
            );
            let verdict = site.verdict(&format!("avow-verifier verify $VECTORS/{file} --key pi.json"));
            let expected = match (text(&shown, "signature"), text(&shown, "algorithm")) {
                ("none", _) => "unprotected",
                (_, "ES256") => "bad-signature",
                _ => "algorithm",
            };
            assert_eq!(verdict, format!("untrusted {expected}"), "{file}");
            count += 1;
        }
    }
    assert!(count >= 23, "{count}");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn the_published_bundles_have_their_digests() {
    let site = Site::new();
    let verify = |name: &str| {
        site.json(&format!(
            "avow-verifier verify $VECTORS/eat-rfc9711/{name} --key $VECTORS/eat-rfc9711/bundle-hs256.jwk"
        ))
    };
    let good = verify("bundle.json");
    assert_eq!((&good["status"], &good["submodules"][1]["claims"]["oem_id"]), (&json!("valid"), &json!(75000)));
    assert_eq!(summary(&verify("bundle-stale-broken.json")), "untrusted bad-signature");

    let bundle = avow_proto::eat::Bundle::parse(&read("eat-rfc9711/valid_deb.cbor")).unwrap();
    let claims =
        Claims::from_cbor(Message::parse(&bundle.token).unwrap().unverified_payload(), Labels::Rfc9711).unwrap();
    assert!(
        matches!(&claims.submodules.unwrap()[0].1, avow_proto::eat::Submodule::Digest(digest) if digest.matches(&bundle.sets[0].1))
    );
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn ctokens_claims_are_read_or_refused_as_ctoken_does() {
    // The software claims come alone, so they are put into a token that has the rest.
    let rest = Cbor::parse(&read("veraison-psatoken/P1ClaimsMandatoryOnly.cbor")).unwrap();
    let rest: Vec<_> = rest.entries().unwrap().iter().filter(|entry| entry.0 != (-75006).into()).cloned().collect();
    let mut count = 0;
    for entry in
        manifest().iter().filter(|entry| text(entry, "file").starts_with("ctoken/") && entry["kind"] == "claims")
    {
        let (file, expectation) = (text(entry, "file"), text(entry, "upstream_expectation"));
        let is_read = if file.contains("psa_") {
            let whole = Cbor::parse(&read(file))
                .map(|fragment| Cbor::Map([&rest, fragment.entries().unwrap()].concat()).encode());
            whole.is_ok_and(|whole| psa::Claims::parse(&whole).is_ok_and(|claims| claims.notes().iter().count() == 0))
        } else {
            Claims::from_cbor(&read(file), Labels::Draft2021).is_ok()
        };
        if !file.contains("uccs") {
            assert_eq!(is_read, !expectation.starts_with("reject"), "{file}");
            count += 1;
        }
    }
    assert_eq!(count, 28);
}

#[test]
fn the_examples_in_appendix_a_of_the_2021_draft() {
    let bytes = |text: &str| Cbor::Bytes(hex::decode(text).unwrap());
    let map = |entries: &[(i64, Cbor)]| {
        Cbor::Map(entries.iter().map(|(key, value)| ((*key).into(), value.clone())).collect())
    };
    let common = [
        (10, bytes("948f8860d13a463e8e")),
        (11, bytes("0198f50a4ff6c05861c8860d13a638ea")),
        (15, Cbor::Bool(true)),
        (16, 3.into()),
        (6, Cbor::Tag(1, Box::new(1_526_542_894.into()))),
    ];
    let simple = verify_signed(
        &Site::new(),
        &map(&[&common[..], &[(1, "joe".into())]].concat()).encode(),
        "--strict --nonce 948f8860d13a463e8e",
    );
    assert_eq!(
        (summary(&simple), &simple["profile"], &simple["notes"][0]["code"]),
        ("valid".into(), &json!("eat-2021"), &json!("labels-2021"))
    );
    assert_eq!([&simple["claims"]["debug_status"], &simple["claims"]["issuer"]], ["disabled-permanently", "joe"]);

    let unrestricted = map(&[(14, 1.into())]);
    let parts = [
        ("Android App Foo", unrestricted.clone()),
        ("Secure Element Eat", bytes("420123")),
        ("Linux Android", unrestricted),
    ];
    let submodules = Cbor::Map(parts.map(|(name, part)| (name.into(), part)).into());
    let nested =
        verify_signed(&Site::new(), &map(&[&common[..], &[(14, 3.into()), (20, submodules)]].concat()).encode(), "");
    // The draft leaves out the bytes of the nested token, so that one cannot pass.
    let found: Vec<_> = nested["submodules"].as_array().unwrap().iter().map(summary).collect();
    assert_eq!(found, ["valid", "untrusted malformed", "valid"]);
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn the_broken_example_of_aiss_is_shown_and_refused() {
    let site = Site::new();
    let shown = site.json("avow-verifier inspect $VECTORS/aiss-draft-01/appendix-a.cbor");
    assert_eq!(
        (&shown["profile"], &shown["claims"]["boot_count"], shown["problem"].is_string()),
        (&json!("aiss"), &json!(5), true)
    );
    let token = read("aiss-draft-01/appendix-a.cbor");
    assert_eq!(
        summary(&verify_signed(&site, Message::parse(&token).unwrap().unverified_payload(), "")),
        "untrusted profile-violation"
    );
    assert_eq!(
        site.verdict("avow-verifier verify $VECTORS/aiss-draft-01/appendix-a.cbor --key key"),
        "untrusted bad-signature"
    );
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn every_encrypt0_example_gives_its_result() {
    let mut count = 0;
    for entry in manifest().iter().filter(|entry| entry["cose"] == "Encrypt0") {
        let (file, bytes) = (text(entry, "file"), read(text(entry, "file")));
        let key = Key::load_symmetric(&vectors().join(text(entry, "key"))).unwrap().0;
        let (base_iv, external) =
            (hex::decode("89f52f65a1c580930000000000").unwrap(), hex::decode(text(entry, "external_aad_hex")).unwrap());
        let plaintext =
            Encrypted::parse(&bytes).and_then(|sealed| sealed.decrypt_with(&key, &base_iv, &external)).map(hex::encode);
        if ["enc-pass-01", "enc-pass-03"].iter().any(|name| file.contains(name)) {
            assert!(plaintext.unwrap_err().to_string().contains("outside the protected header"), "{file}");
        } else {
            let is_good = text(entry, "upstream_expectation").starts_with("accept");
            assert_eq!(plaintext.ok(), is_good.then(|| text(entry, "plaintext_hex").into()), "{file}");
        }
        count += 1;
    }
    assert_eq!(count, 26);
}
