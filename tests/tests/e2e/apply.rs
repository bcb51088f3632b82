//! `apply`, and dry runs of the policy.

use serde_json::json;

use crate::support::*;

#[test]
fn a_file_from_git_is_tried_applied_and_applied_again_while_a_verifier_runs() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    let _verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    site.ok("avow-verifier release export fleet.toml");
    assert!(site.ok("avow-verifier apply fleet.toml").starts_with("Everything is as the file says"));
    site.append("fleet.toml", "\n[policy.model.demo]\nclient_ids = [7]\n");
    let forecast = json!([{"name": "pi", "state": "trusted", "would_be": "untrusted"}]);
    assert_eq!(site.json("avow-verifier apply fleet.toml --dry-run")["affected"], forecast);
    site.write("policy.toml", "[model.demo]\nclient_ids = [7]\n");
    assert_eq!(site.json("avow-verifier policy apply policy.toml --dry-run")["affected"], forecast);
    site.write("typo.toml", "[model.dmeo]\nclient_ids = [7]\n");
    assert!(site.json("avow-verifier policy apply typo.toml --dry-run")["warnings"][0].to_string().contains("dmeo"));
    assert!(!site.ok("avow-verifier policy show").contains("[7]"));
    site.await_state("pi", "trusted");

    assert!(
        site.ok("avow-verifier apply fleet.toml --note 1f3a").ends_with("Made 1 change; 1 device became untrusted.\n")
    );
    assert_eq!(site.json("avow-verifier apply fleet.toml")["changes"], json!([]));
    assert_eq!(site.json("avow-verifier audit --action policy").as_array().unwrap().len(), 1);
    assert_eq!(site.json("avow-verifier audit --action apply")[0]["note"], "1f3a");

    site.ok("avow-verifier release revoke 1.0");
    site.refused("avow-verifier apply fleet.toml", "--reinstate");
    assert_eq!(site.json("avow-verifier apply fleet.toml --reinstate")["changes"][0]["action"], "release.reinstate");
}

#[test]
fn an_edit_of_the_policy_file_is_in_the_log() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.append("gw/policy.toml", "[default]\nclient_ids = [7]\n");
    site.ok("avow-verifier device set pi --label a=b");
    let log = site.ok("avow-verifier audit --actor file:policy.toml");
    assert!(log.ends_with("  + [default]\n  + client_ids = [7]\n  1 device became untrusted\n"), "{log}");
}
