//! AISS and EAT, from daemon to daemon.

use serde_json::json;

use crate::support::*;

fn enrol(site: &Site, name: &str, flags: &str) -> Daemon {
    let attester = site.serve(name);
    site.ok(&format!("avow-verifier device add {name}.json --address {} {flags}", attester.uri()));
    attester
}

/// Starts the attester again where the verifier will find it.
fn restart(site: &Site, name: &str) -> Daemon {
    let attester = site.serve(name);
    site.ok(&format!("avow-verifier device set {name} --address {}", attester.uri()));
    attester
}

#[test]
fn one_verifier_serves_a_fleet_of_every_profile_and_form() {
    let site = Site::new();
    let fleet = [
        ("psa", "", "trusted"),
        ("aiss", "--profile aiss --software-watermark", "trusted"),
        ("cwt", "--profile eat --alg EdDSA", "trusted"),
        ("jwt", "--profile eat --form jwt --alg ES384", "trusted"),
        ("old", "--profile eat-2021 --alg HS256", "trusted"),
        ("old-jwt", "--profile eat-2021 --form jwt", "trusted"),
        ("gcm", "--profile eat --encrypt A256GCM", "trusted"),
        ("ccm", "--profile eat-2021 --encrypt AES-CCM-16-64-128", "trusted"),
        ("bundle", "--profile eat", "trusted"),
        ("json-bundle", "--profile eat", "trusted"),
        ("uccs", "--profile eat --form uccs", "untrusted unprotected"),
        ("ujcs", "--profile eat --form ujcs", "untrusted unprotected"),
    ];
    let _attesters = fleet.map(|(name, flags, _)| {
        site.init(name, flags);
        if name.ends_with("bundle") {
            site.configure(&format!("{name}/attester.toml"), &format!("form = '{name}'"));
            site.append(&format!("{name}/attester.toml"), "[[submodule]]\nname = 'os'\nclaims.software_name = 'OS'");
        }
        enrol(&site, name, "")
    });
    site.ok("avow-verifier release add 1.0 --model demo --component App=psa.bin");
    let _verifier = site.watch("");
    for (name, flags, expected) in fleet {
        site.await_state(name, expected);
        let watermark = if name == "aiss" { "--watermark" } else { "" };
        site.ok(&format!("avow-attester token --dir {name} --nonce {} --out token {watermark}", nonce(1)));
        assert_eq!(
            site.verdict(&format!("avow-verifier verify token --strict --nonce {}", nonce(1))),
            expected,
            "{name}"
        );
        assert!(site.ok("avow-verifier inspect token").contains(if flags.contains("encrypt") {
            "encrypted"
        } else {
            "instance_id"
        }));
    }
    site.write("jwt.bin", "tampered");
    site.await_state("jwt", "untrusted unknown-component");
}

#[test]
fn the_boot_count_rises_once_a_boot_and_may_not_fall() {
    let site = Site::new();
    site.init("pi", "--profile aiss");
    drop(enrol(&site, "pi", ""));
    let challenge = || {
        let _attester = restart(&site, "pi");
        let verdict = site.json("avow-verifier challenge pi");
        (summary(&verdict), verdict["claims"]["boot_count"].as_u64().unwrap())
    };
    let reboot_from = |count: u64| {
        site.write("pi/boot-count.json", json!({"format": 1, "boot_id": "earlier", "count": count}).to_string())
    };
    assert_eq!([challenge(), challenge()], [("trusted".into(), 1), ("trusted".into(), 1)]);
    reboot_from(6);
    assert_eq!(challenge(), ("trusted".into(), 7));
    reboot_from(2);
    assert_eq!([challenge(), challenge()], [("untrusted boot-count".into(), 3), ("untrusted boot-count".into(), 3)]);
    let id = "01".repeat(17);
    site.ok(&format!("avow-verifier device rotate-key pi --key pi/key.pem --instance-id {id} --grace 0"));
    let settings = String::from_utf8(site.read("pi/attester.toml")).unwrap();
    site.write("pi/attester.toml", format!("instance_id = '{id}'\n{settings}"));
    assert_eq!(challenge(), ("untrusted boot-count".into(), 3));
    site.ok("avow-verifier device set pi --reset-boot-count");
    assert_eq!(challenge(), ("trusted".into(), 3));
    site.write("pi/boot-count.json", "{\"form");
    site.refused("avow-attester check --dir pi", "is damaged");
}

#[test]
fn aiss_lifecycles() {
    let site = Site::new();
    for (state, expected) in [("non-rot-debug", "warning debug"), ("recoverable-rot-debug", "untrusted lifecycle")] {
        site.init(state, "--profile aiss");
        site.configure(&format!("{state}/attester.toml"), &format!("lifecycle = '{state}'"));
        let _attester = enrol(&site, state, "");
        assert_eq!(site.verdict(&format!("avow-verifier challenge {state}")), expected);
    }
}

#[test]
fn a_hardware_watermark_is_asked_for_and_compared() {
    let site = Site::new();
    site.init("pi", "--profile aiss");
    site.append(
        "pi/attester.toml",
        "[watermark]\nid = '6f1c0f3e-5a52-4c0e-9d55-0123456789ab'\ncommand = ['sh', '../driver']",
    );
    site.init("pi", "--profile aiss");
    site.script("driver", "sha256sum | cut -c 1-16");
    site.script("reference", "sha256sum | cut -c 1-16");
    site.refused("avow-verifier device add pi.json", "--watermark-command");
    let _attester = enrol(&site, "pi", "--watermark-command reference");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    assert_eq!(site.verdict(&format!("avow-verifier verify token --nonce {}", nonce(1))), "untrusted watermark");
    site.script("driver", "echo 0011223344556677");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted watermark");
    site.script("driver", "exit 1");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "unreachable no-evidence");
}

#[test]
fn a_watermark_command_that_hangs_holds_up_only_its_own_devices() {
    let site = Site::new();
    site.script("driver", "sha256sum | cut -c 1-16");
    site.script("hanging", "exec sleep 10");
    let mut attesters = Vec::new();
    // These are more than the verifier has threads for appraisal, or for one program.
    let held_up = Vec::from_iter((0..12).map(|number| format!("held-{number}")));
    for name in held_up.iter().map(String::as_str).chain(["sound"]) {
        site.init(name, "--profile aiss");
        let watermark = "[watermark]\nid = '6f1c0f3e-5a52-4c0e-9d55-0123456789ab'\ncommand = ['sh', '../driver']";
        site.append(&format!("{name}/attester.toml"), watermark);
        site.init(name, "--profile aiss");
        let command = if name == "sound" { "driver" } else { "hanging" };
        attesters.push(enrol(&site, name, &format!("--watermark-command {command}")));
    }

    let verifier = site.watch("");
    site.await_state("sound", "trusted");
    for name in &held_up {
        let state = || site.json(&format!("avow-verifier status {name}"))[0]["state"].take();
        let decided = eventually(|| Some(state()).filter(|state| state != "pending"));
        assert!(decided.is_some_and(|state| state != "trusted"), "{name}");
    }
    // A verifier that stops waits for the commands, and the pass may end meanwhile.
    let history = site.json("avow-verifier history sound");
    verifier.stop();
    assert_eq!(history.as_array().unwrap().last().map(summary).as_deref(), Some("trusted"), "{history}");
}

#[test]
fn other_attesters_are_nested_from_an_address_and_a_command() {
    let site = Site::new();
    site.init("se", "");
    site.init("radio", "--profile eat --form jwt");
    site.init("pi", "--profile eat");
    let secure_element = site.serve("se");
    let program = site.command("avow-attester").get_program().to_str().unwrap().to_string();
    site.script("radio.sh", &format!("exec {program} token --dir ../radio --nonce $AVOW_NONCE --out -"));
    let parts = format!(
        "[[submodule]]\nname = 'se'\naddress = '{}'\n[[submodule]]\nname = 'radio'\ncommand = ['sh', '../radio.sh']\ntimeout = '9s'",
        secure_element.uri()
    );
    site.append("pi/attester.toml", &parts);
    let _attester = enrol(&site, "pi", "");
    site.ok("avow-verifier release add 1.0 --from-device pi");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted submodule submodule");
    site.ok("avow-verifier device add se.json --submodule-of pi --model chip");
    site.ok("avow-verifier device add radio.json --submodule-of pi");
    site.refused("avow-verifier device add se.json", "same instance ID");
    site.ok("avow-verifier release add 7 --from-device pi/se");
    site.await_state("pi", "trusted");
    let printed = site.ok("avow-verifier challenge pi");
    assert_eq!(
        printed,
        "pi: trusted, release 1.0\n  submodule se: trusted, release 7\n  submodule radio: trusted, release 1.0\n"
    );
    site.ok("avow-verifier device revoke pi/radio");
    site.await_state("pi", "untrusted submodule");
    secure_element.stop();
    assert!(
        site.run("avow-verifier challenge pi").stdout.contains("se: the token of this enrolled submodule is missing")
    );
}

#[test]
fn a_location_is_kept_from_strangers_also_in_nested_tokens() {
    let site = Site::new();
    for name in ["inner", "pi"] {
        site.init(name, "--profile eat");
        site.append(&format!("{name}/attester.toml"), "[claims]\nlocation = { latitude = 48.125, longitude = 11.5 }\n");
    }
    let inner = site.serve("inner");
    site.append("pi/attester.toml", &format!("[[submodule]]\nname = 'inner'\naddress = '{}'", inner.uri()));
    for (flag, locations) in [("", 2), ("--public", 0)] {
        site.ok(&format!("avow-attester token --dir pi --nonce {} --out token {flag}", nonce(1)));
        assert_eq!(site.ok("avow-verifier inspect token").matches("48.125").count(), locations);
    }
}

#[test]
fn a_running_verifier_follows_the_policy() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "--profile eat");
    let verifier = site.watch("");
    site.await_state("pi", "trusted");
    site.write("gw/policy.toml", "[model.demo]\nsecure_boot = true");
    assert!(eventually(|| verifier.log().contains("claim secure_boot is missing").then_some(())).is_some());
    site.write("gw/policy.toml", "[model.demo]\nrequired_claims = ['secureboot']");
    site.refused("avow-verifier check", "policy.toml: line 2: there is no claim \"secureboot\"");
    assert!(eventually(|| verifier.log().contains("the last good policy still holds").then_some(())).is_some());
    site.write("gw/policy.toml", "");
    site.refused("avow-verifier check", "policy.toml is empty");
    site.write("gw/policy.toml", "format = 1");
    site.await_state("pi", "trusted");
}

#[test]
fn a_missing_policy_file_lifts_no_rule() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.write("gw/policy.toml", "[default]\nclient_ids = [7]");
    let verifier = site.watch("");
    site.await_state("pi", "untrusted client-id");
    std::fs::remove_file(site.path("gw/policy.toml")).unwrap();
    verifier.await_log("policy.toml is missing");
    assert!(site.json("avow-verifier check").to_string().contains("its last rules still hold"));
    assert_eq!(site.verdict("avow-verifier challenge pi"), "untrusted client-id");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    let verify = format!("avow-verifier verify token --key pi.json --nonce {}", nonce(1));
    assert_eq!(site.verdict(&verify), "untrusted client-id");
    assert!(!verifier.log().contains("pi is trusted"));
    site.write("none.toml", "format = 1");
    site.ok("avow-verifier policy apply none.toml --allow-empty");
    site.await_state("pi", "trusted");
    assert_eq!(site.verdict(&verify), "valid");
}

#[test]
fn what_inspect_prints_can_be_signed_again() {
    let site = Site::new();
    for profile in ["psa", "psa-legacy", "aiss", "eat", "eat-2021"] {
        site.init(profile, &format!("--profile {profile}"));
        site.ok(&format!("avow-attester token --dir {profile} --nonce {} --out token", nonce(1)));
        site.write("claims.json", site.ok("avow-verifier inspect token --json"));
        site.ok(&format!("avow-attester token --dir {profile} --claims claims.json --out again"));
        assert_eq!(site.read("again"), site.read("token"), "{profile}");
    }
    site.write("claims.json", r#"{"debug_status": "disabled", "-70000": {"bytes": "00"}}"#);
    site.ok(&format!("avow-attester token --dir eat --claims claims.json --nonce {} --out token", nonce(2)));
    let verdict = site.json(&format!("avow-verifier verify token --key eat.json --strict --nonce {}", nonce(2)));
    assert_eq!((summary(&verdict), &verdict["claims"]["-70000"]), ("valid".into(), &json!({"bytes": "00"})));
    site.write("claims.json", r#"{"debug": 1}"#);
    site.refused("avow-attester token --dir eat --claims claims.json --out token", "there is no claim \"debug\"");
}
