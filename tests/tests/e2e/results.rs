//! Signed results.

use avow_host::key::Key;
use avow_proto::ear::{self, Category, Claims, Tier};

use crate::support::*;
use crate::vectors::{manifest, read, text};

fn check(site: &Site, file: &str) -> Claims {
    let key = Key::parse(site.ok("avow-verifier result-key").as_bytes(), None).unwrap().public().unwrap();
    ear::verify(&site.read(file), &key, std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64).unwrap()
}

/// The status, and the values for identity, configuration, executables and hardware. No others may be claimed.
fn gist(site: &Site, command: &str) -> (Tier, [i8; 4]) {
    site.run(&format!("avow-verifier {command} --ear result"));
    let claims = check(site, "result");
    std::fs::remove_file(site.path("result")).unwrap();
    let (_, appraisal) = claims.appraisals().next().unwrap();
    let vector: Vec<_> = Category::ALL.iter().map(|category| appraisal.trust(*category)).collect();
    let [identity, configuration, executables, 0, hardware, 0, 0, 0] = vector[..] else { panic!("{vector:?}") };
    (appraisal.status(), [identity, configuration, executables, hardware])
}

#[test]
fn a_result_claims_only_what_was_checked() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    assert_eq!(gist(&site, "challenge pi"), (Tier::Affirming, [2, 2, 3, 0]));
    assert_eq!(gist(&site, "verify token"), (Tier::Warning, [-34, 2, 3, 0]));
    assert_eq!(gist(&site, &format!("verify token --key pi.json --nonce {}", nonce(1))), (Tier::None, [2, 2, 0, 0]));
    assert_eq!(gist(&site, &format!("verify token --nonce {}", nonce(2))), (Tier::Contraindicated, [99, 0, 0, 0]));
    assert_eq!(gist(&site, "verify pi.bin"), (Tier::Contraindicated, [1, 0, 0, 0]));
    site.ok("avow-verifier device set pi --key-holder root-of-trust");
    assert_eq!(gist(&site, "status pi"), (Tier::Affirming, [2, 2, 3, 2]));
    drop(attester);
    assert_eq!(gist(&site, "challenge pi --timeout 100ms"), (Tier::None, [0; 4]));
    assert_eq!(gist(&site, "status pi"), (Tier::None, [0; 4]));
    site.ok("avow-verifier release revoke 1.0");
    assert_eq!(gist(&site, "status pi"), (Tier::Contraindicated, [2, 2, 96, 2]));

    site.init("chip", "--profile aiss");
    site.ok("avow-verifier device add chip.json");
    assert_eq!(gist(&site, "status chip"), (Tier::None, [0; 4]));
    site.run("avow-verifier status chip --ear pending.jwt");
    let jwt = String::from_utf8(site.read("pending.jwt")).unwrap();
    let payload = avow_host::binary::from_base64(jwt.split('.').nth(1).unwrap()).unwrap();
    assert!(String::from_utf8_lossy(&payload).contains(r#"vector":{"instance-identity":0}"#));
    let float_expiry = String::from_utf8_lossy(&payload).replacen(",", ".5,", 1);
    assert!(
        Claims::from_json(&payload).is_ok() && Claims::from_json(float_expiry.as_bytes()).is_err(),
        "{float_expiry}"
    );
    site.ok(&format!("avow-attester token --dir chip --nonce {} --out token", nonce(1)));
    assert_eq!(gist(&site, &format!("verify token --nonce {}", nonce(1))), (Tier::Affirming, [2, 2, 0, 0]));
}

#[test]
fn a_result_has_the_nonce_and_ends_with_the_pass_or_the_release() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    let verdict = site.json("avow-verifier challenge pi --ear first.jwt");
    let first = check(&site, "first.jwt");
    assert_eq!(verdict["claims"]["nonce"], hex::encode(first.nonce().unwrap()));
    assert!(
        site.read("first.jwt").starts_with(b"ey")
            && (140..=180).contains(&(first.expires().unwrap() - first.issued_at()))
    );
    site.configure("gw/verifier.toml", "result_profile = '2023'");
    site.ok("avow-verifier release deprecate 1.0 --until 100s");
    site.ok(&format!("avow-verifier status pi --ear second --nonce {}", nonce(7)));
    let second = check(&site, "second");
    assert_eq!((second.profile(), second.nonce()), ("tag:github.com,2023:veraison/ear", Some(&[7; 32][..])));
    assert!(second.expires().unwrap() - second.issued_at() <= 100);
}

#[test]
#[ignore = "needs tests/peer-crates"]
fn the_crate_ear_verifies_ours() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.write("key.jwk", site.ok("avow-verifier result-key --json"));
    site.write("other.jwk", site.ok("avow-verifier result-key --json --dir other"));
    for (firmware, expected) in [("firmware", "pi Affirming 3\n"), ("changed", "pi Contraindicated 33\n")] {
        site.write("pi.bin", firmware);
        for file in ["result.cwt", "result.jwt"] {
            site.run(&format!("avow-verifier challenge pi --ear {file}"));
            assert_eq!(site.ok(&format!("peer-crates ear {file} key.jwk")), expected);
            assert_ne!(site.run(&format!("peer-crates ear {file} other.jwk")).code, 0);
        }
    }
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn other_verifiers_results_are_read() {
    let (site, key) = (Site::new(), Key::parse(&read("ear/es256-public.jwk"), None).unwrap().public().unwrap());
    let results: Vec<_> = manifest().into_iter().filter(|entry| entry["kind"] == "result").collect();
    for file in results.iter().map(|entry| text(entry, "file")) {
        assert_eq!(site.json(&format!("avow-verifier inspect $VECTORS/{file}"))["kind"], "result", "{file}");
        assert_eq!(ear::verify(&read(file), &key, 0).is_ok(), file.contains("signed"), "{file}");
    }
    assert_eq!(results.len(), 11);
}
