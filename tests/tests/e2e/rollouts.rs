//! Releases through their life.

use serde_json::json;

use crate::support::*;
use crate::vectors::{manifest, read, text};

#[test]
fn a_rollout_from_approval_to_revocation() {
    let site = Site::new();
    let (_a, _b) = (site.approved_device("a", ""), site.approved_device("b", ""));
    site.write("next.bin", "second");
    site.ok("avow-verifier release add 2.0 --model demo --component App=next.bin");
    site.write("a.bin", "second");
    assert_eq!(site.verdict("avow-verifier challenge a"), "trusted");
    let releases = site.json("avow-verifier release list");
    assert_eq!([&releases[0]["devices"], &releases[1]["devices"]], [1, 1]);
    assert_eq!(
        site.json("avow-verifier status --release 2.0 --model demo --state trusted").as_array().unwrap().len(),
        1
    );

    site.write("a.bin", "firmware");
    assert_eq!(site.verdict("avow-verifier challenge a"), "warning rollback");
    site.ok("avow-verifier device set a --accept-rollback");
    assert_eq!(site.verdict("avow-verifier challenge a"), "trusted");
    site.write("a.bin", "second");
    site.ok("avow-verifier challenge a");

    let before = site.json("avow-verifier status b");
    assert_eq!(
        site.json("avow-verifier release revoke 1.0 --dry-run")["affected"],
        json!([{"name": "b", "state": "trusted", "would_be": "untrusted"}])
    );
    assert_eq!(site.json("avow-verifier status b"), before);
    assert_eq!(site.json("avow-verifier release deprecate 1.0 --until 2099-01-31")["until"], "2099-01-31T23:59:59Z");
    assert_eq!(site.await_state("b", "warning deprecated-release")["last_seen"], before[0]["last_seen"]);
    site.ok("avow-verifier release deprecate 1.0 --until 1s");
    site.await_state("b", "untrusted revoked-release");
    site.await_state("a", "trusted");
    site.refused("avow-verifier release deprecate 1.0 --until soon", "write a date");
}

#[test]
fn rules_by_signer_cover_one_component_or_all() {
    let (site, signer) = (Site::new(), nonce(5));
    site.write("boot.bin", "loader");
    site.init("pi", "--measure BL=boot.bin");
    let template = String::from_utf8(site.read("pi/attester.toml")).unwrap();
    site.ok("avow-verifier device add pi.json");
    let running = |version: &str, model: &str| {
        site.write(
            "pi/attester.toml",
            template
                .replace("[[component]]\n", &format!("[[component]]\nversion = '{version}'\nsigner_id = '{signer}'\n")),
        );
        site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
        site.ok(&format!("avow-verifier device set pi --model {model}"));
        site.verdict(&format!("avow-verifier verify token --nonce {}", nonce(1)))
    };
    site.ok(&format!(
        "avow-verifier release add r --model one --component BL=boot.bin --signer App={signer} --min-version 1.9"
    ));
    site.ok(&format!("avow-verifier release add r --model all --signer {signer} --type BL,App --min-version 1.9"));
    assert_eq!(running("1.9", "seen"), "untrusted no-release");
    site.ok(&format!("avow-verifier release add r --from-token token --signer {signer}"));
    site.write("pi.bin", "newer");
    assert_eq!(["one", "all", "seen"].map(|model| running("1.10", model)), ["trusted"; 3]);
    assert_eq!(running("1.8", "one"), "untrusted unknown-component");
    site.write("boot.bin", "newer");
    assert_eq!(["one", "all"].map(|model| running("2", model)), ["untrusted unknown-component", "trusted"]);
    site.refused(
        &format!("avow-verifier release add z --model m --signer App={} --min-version 1", nonce(0)),
        "not all zero",
    );
    site.refused(&format!("avow-verifier release add z --model m --signer {signer} --min-version 1"), "--type");
    let flags = format!("--digest BL={} --signer {signer} --type App --min-version 1", nonce(3));
    site.ok(&format!("avow-verifier release add pinned --model m {flags}"));
    let components = &site.json("avow-verifier release show pinned")["components"];
    assert_eq!((components[0]["digest"].as_str(), components[1]["digest"].as_str()), (Some(&*nonce(3)), None));
    site.refused(&format!("avow-verifier release add z --model m --signer App={signer}"), "--min-version");
}

#[test]
#[ignore = "needs AVOW_VECTORS"]
fn mcuboot_images_give_their_hash_version_and_signer() {
    let (site, images) =
        (Site::new(), manifest().into_iter().filter(|entry| entry["kind"] == "image").collect::<Vec<_>>());
    for (index, entry) in images.iter().enumerate() {
        site.write("image", read(text(entry, "file")));
        let line = format!("avow-verifier release add {index} --model m --image SPE=image");
        if text(entry, "upstream_expectation").starts_with("reject") {
            site.refused(&line, "error: image: ");
            continue;
        }
        let component = site.json(&line)["components"][0].take();
        assert_eq!(
            [&component["digest"], &component["signer_id"]],
            [&entry["image_hash_hex"], &entry["key_hash_hex"]],
            "{entry}"
        );
        assert_eq!(component["version"], "1.0.0");
    }
    assert_eq!(images.len(), 11);
    let mut image = read("mcuboot/ecdsa-p256.bin");
    image[40] ^= 1;
    site.write("image", image);
    site.refused("avow-verifier release add x --model m --image SPE=image", "hash does not match");
}
