//! `restore`

use serde_json::json;

use crate::support::*;

#[test]
fn a_restore_waits_for_the_verifier_clears_stale_files_and_names_what_is_lost() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.token("ops --admin");
    site.ok("avow-verifier backup saved");
    let verifier = site.watch("");
    site.write("strict.toml", "[default]\nstrict = true");
    for line in ["device revoke pi", "release revoke 1.0", "token revoke ops", "policy apply strict.toml"] {
        site.ok(&format!("avow-verifier {line}"));
    }
    site.refused("avow-verifier restore saved", "stop it first");
    verifier.crash();
    assert!(site.path("gw/store.db-wal").exists());
    let lost = [
        "device pi was revoked",
        "release 1.0 of model demo was revoked",
        "the access token ops was revoked",
        "the policy was changed",
    ];
    assert_eq!(site.json("avow-verifier restore saved --dry-run")["lost"], json!(lost));
    assert!(summary(&site.json("avow-verifier status pi")[0]).starts_with("untrusted"));

    let outcome = site.run("avow-verifier restore saved --json");
    assert!(outcome.stderr.contains("every revocation") && outcome.stderr.contains(lost[0]), "{outcome:?}");
    site.await_state("pi", "unreachable no-evidence");
    assert_eq!(site.verdict("avow-verifier challenge pi"), "trusted");
    assert!(!String::from_utf8(site.read("gw/policy.toml")).unwrap().contains("\nstrict"));
    assert_eq!(site.json("avow-verifier audit --action store")[0]["after"]["lost"], json!(lost));
    let former = outcome.json()["replaced"].as_str().unwrap().to_string();
    assert_eq!(
        site.json(&format!("avow-verifier audit --dir {former} --action device.revoke")).as_array().unwrap().len(),
        1
    );
}

#[test]
fn a_release_that_was_replaced_under_its_name_counts_as_lost_and_no_output_replaces_a_backup() {
    let site = Site::on_sqlite();
    let add = |byte| site.ok(&format!("avow-verifier release add rc --model demo --digest App={}", nonce(byte)));
    add(1);
    site.ok("avow-verifier backup saved");
    site.ok("avow-verifier release remove rc");
    add(2);
    site.refused("avow-verifier report --since 1h --csv saved", "Avow's own files");
    let _verifier = site.watch("");
    assert_eq!(
        site.json("avow-verifier restore saved --dry-run")["lost"],
        json!(["release rc of model demo was removed"])
    );
}

#[test]
fn a_bad_backup_changes_nothing_and_a_good_one_replaces_a_damaged_store() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier backup saved");
    site.write("cut", &site.read("saved")[..9000]);
    for (file, words) in
        [("pi.json", "is no backup"), ("cut", "nothing was changed"), ("gw/store.db", "a copy of store.db")]
    {
        site.refused(&format!("avow-verifier restore {file}"), words);
    }
    site.await_state("pi", "trusted");
    site.write("gw/store.db", "junk");
    site.write("gw/store.db-wal", "junk");
    site.write("gw/policy.toml", "junk");
    for dir in ["gw", "new"] {
        assert!(site.run(&format!("avow-verifier restore saved --dir {dir}")).stderr.contains("no readable store"));
        assert_eq!(site.verdict(&format!("avow-verifier challenge pi --dir {dir}")), "trusted");
    }
}

#[test]
fn a_revocation_is_named_though_the_device_has_been_removed_or_replaced_since() {
    let site = Site::on_sqlite();
    let verifier = Daemon::start(&site, "avow-verifier run --coap coaps://127.0.0.1:0", "challenging");
    site.write(
        "invite",
        site.ok(&format!("avow-verifier invite add all --model m --uses 9 --address {}", verifier.uri())),
    );
    site.write("app", "firmware");
    let join = |dir: &str, name: &str| {
        site.ok(&format!("avow-attester init --for-image --dir {dir} --model m --measure App=app"));
        site.run(&format!("avow-attester join invite --dir {dir} --name {name}"));
    };
    for name in ["broken", "lost", "stolen"] {
        join(name, name);
    }
    site.ok("avow-verifier backup saved");
    site.ok("avow-verifier device revoke lost stolen");
    site.ok("avow-verifier device set lost --name renamed");
    site.ok("avow-verifier device remove renamed");
    for name in ["broken", "stolen"] {
        join(&format!("spare-for-{name}"), name);
        site.ok(&format!("avow-verifier device approve {name} --successor"));
    }
    let lost = json!([
        "device broken got a new key",
        "device lost was revoked, and then removed or replaced",
        "device stolen was revoked, and then removed or replaced",
        "the invite all was used further",
    ]);
    assert_eq!(site.json("avow-verifier restore saved --dry-run")["lost"], lost);
}

#[test]
fn a_label_that_a_restore_takes_away_is_an_event() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    for line in
        ["device add pi.json", "device revoke pi", "backup saved", "device set pi --label site=north", "restore saved"]
    {
        site.ok(&format!("avow-verifier {line}"));
    }
    let history = site.json("avow-verifier history pi");
    let last = history.as_array().unwrap().last().unwrap();
    assert_eq!(json!([last["previous_labels"], last["labels"]]), json!([{"site": "north"}, {}]));
}

#[test]
fn a_shortened_grace_and_a_new_demand_on_a_token_are_named() {
    let site = Site::on_sqlite();
    for name in ["pi", "new"] {
        site.init(name, "");
    }
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier device rotate-key pi new.json --grace 7d");
    site.ok("avow-verifier backup saved");
    assert_eq!(site.json("avow-verifier restore saved --dry-run")["lost"], json!([]));
    site.ok("avow-verifier device rotate-key pi new.json --grace 0");
    site.ok("avow-verifier device set pi --client-id 7");
    let lost = [
        "device pi had the grace of its old key cut short",
        "device pi got another ID, profile, watermark or per-device digest",
    ];
    assert_eq!(site.json("avow-verifier restore saved --dry-run")["lost"], json!(lost));
}
