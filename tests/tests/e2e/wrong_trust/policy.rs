//! Every rule that the policy accepts is enforced, and none is lifted by accident.

use serde_json::json;

use super::*;

const CORE_RULE: &str = "[model.hub.submodule.se.submodule.core]\nsecure_boot = true";

/// Sets up an EAT attester with these lines at the end of its settings, and starts it.
fn serve_eat(site: &Site, name: &str, settings: &str) -> Daemon {
    site.init(name, "--profile eat");
    site.append(&format!("{name}/attester.toml"), settings);
    site.serve(name)
}

/// The settings that nest the token of `part` under this name.
fn nesting(name: &str, part: &Daemon) -> String {
    format!("[[submodule]]\nname = '{name}'\naddress = '{}'\ntimeout = '9s'", part.uri())
}

/// The settings for the claims set `core`.
fn core_claims(secure_boot: bool) -> String {
    format!("[[submodule]]\nname = 'core'\nclaims.secure_boot = {secure_boot}")
}

/// A running, enrolled device of model `hub`. Its software is approved, and so is that of its parts.
fn enrol_hub(site: &Site, settings: &str) -> Daemon {
    let hub = serve_eat(site, "hub", settings);
    site.ok(&format!("avow-verifier device add hub.json --model hub --address {}", hub.uri()));
    for model in ["hub", "demo"] {
        site.ok(&format!("avow-verifier release add 1.0 --model {model} --component App=hub.bin"));
    }
    hub
}

/// The status that a challenge of `hub` gives once these rules are in force.
fn status_under(site: &Site, rules: &str) -> Value {
    site.write("rules.toml", rules);
    site.ok("avow-verifier policy apply rules.toml");
    site.json("avow-verifier challenge hub")["status"].take()
}

/// The status of a hub that nests the token of `se` as `label`, under the rule on the `core` of `se`.
fn status_with_se(label: &str, settings_of_se: &str) -> Value {
    let site = Site::new();
    let se = serve_eat(&site, "se", settings_of_se);
    let _hub = enrol_hub(&site, &nesting(label, &se));
    site.ok("avow-verifier device add se.json --submodule-of hub");
    assert_eq!(site.verdict("avow-verifier challenge hub"), "trusted");
    status_under(&site, CORE_RULE)
}

#[test]
fn a_rule_below_a_nested_token_passes_a_part_that_meets_it() {
    for label in ["se", "element"] {
        assert_eq!(status_with_se(label, &core_claims(true)), "trusted", "{label}");
    }
}

#[test]
fn a_rule_below_a_nested_token_fails_a_part_that_breaks_it() {
    assert_eq!(status_with_se("se", &core_claims(false)), "untrusted");
}

#[test]
fn a_rule_below_a_nested_token_fails_a_part_that_is_missing() {
    assert_eq!(status_with_se("se", ""), "untrusted");
}

#[test]
fn a_rule_below_a_nested_token_holds_whatever_the_parent_calls_that_token() {
    assert_eq!(status_with_se("element", &core_claims(false)), "untrusted");
}

#[test]
fn a_rule_holds_below_two_nested_tokens() {
    for (secure_boot, expected) in [(true, "trusted"), (false, "untrusted")] {
        let site = Site::new();
        let chip = serve_eat(&site, "chip", &core_claims(secure_boot));
        let se = serve_eat(&site, "se", &nesting("chip", &chip));
        let _hub = enrol_hub(&site, &nesting("se", &se));
        site.ok("avow-verifier device add se.json --submodule-of hub");
        site.ok("avow-verifier device add chip.json --submodule-of hub/se");
        let rules = "[model.hub.submodule.se.submodule.chip.submodule.core]\nsecure_boot = true";
        assert_eq!(status_under(&site, rules), expected);
    }
}

/// The status of a device whose claims set `os` has these parts, and names a profile with a rule on its `core`.
fn status_with_os(parts: Option<Value>) -> Value {
    let (site, profile) = (Site::new(), "tag:example.com,2025:os");
    enrol_pusher(&site, "pi", "--profile eat");
    site.write("rules.toml", format!("[profile.'{profile}'.submodule.core]\nsecure_boot = true"));
    site.ok("avow-verifier policy apply rules.toml");

    // The attester's settings cannot put one claims set into another, so its own claims are signed again with them.
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    let mut token = site.json("avow-verifier inspect token");
    token["claims"]["submodules"] = json!({"os": {"profile": profile}});
    if let Some(parts) = parts {
        token["claims"]["submodules"]["os"]["submodules"] = parts;
    }
    site.write("claims.json", token.to_string());
    site.ok("avow-attester token --dir pi --claims claims.json --out token");
    site.json(&format!("avow-verifier verify token --nonce {}", nonce(1)))["status"].take()
}

#[test]
fn the_profile_of_a_claims_set_passes_a_part_that_meets_its_rule() {
    assert_eq!(status_with_os(Some(json!({"core": {"secure_boot": true}}))), "trusted");
}

#[test]
fn the_profile_of_a_claims_set_fails_a_part_that_breaks_its_rule() {
    assert_eq!(status_with_os(Some(json!({"core": {"secure_boot": false}}))), "untrusted");
}

#[test]
fn the_profile_of_a_claims_set_fails_a_part_that_is_missing() {
    assert_eq!(status_with_os(None), "untrusted");
}

/// This is a valid policy by itself, and `pi` meets it.
const FIRST_HALF: &str = "[default]\nlifecycles = ['secured']\n";
const SECOND_HALF: &str = "[model.demo]\nclient_ids = [7]\n";

/// Runs the command while policy.toml lacks the one rule that `pi` breaks. Returns the outcome and any new events.
fn amid_a_save(command: &str) -> (Outcome, Vec<String>) {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    site.write("gw/policy.toml", [FIRST_HALF, SECOND_HALF].concat());
    site.ok("avow-verifier policy apply");
    assert_eq!(state_of(&site, "pi"), "untrusted client-id");
    let story = || Vec::from_iter(site.json("avow-verifier history pi").as_array().unwrap().iter().map(summary));
    let before = story().len();

    site.write("gw/policy.toml", FIRST_HALF);
    let outcome = site.run(&format!("avow-verifier {command}"));
    assert_ne!(outcome.code, 2, "{outcome:?}");
    site.append("gw/policy.toml", SECOND_HALF);
    (outcome, story().split_off(before))
}

#[track_caller]
fn assert_only_reads(command: &str) {
    let (_, events) = amid_a_save(command);
    assert!(events.is_empty(), "{command} has caused {events:?}");
}

#[test]
fn status_adopts_no_half_written_policy() {
    assert_only_reads("status");
}

#[test]
fn check_adopts_no_half_written_policy() {
    assert_only_reads("check");
}

#[test]
fn device_show_adopts_no_half_written_policy() {
    assert_only_reads("device show pi");
}

#[test]
fn history_adopts_no_half_written_policy() {
    assert_only_reads("history pi");
}

#[test]
fn verify_adopts_no_half_written_policy() {
    assert_only_reads(&format!("verify token --nonce {}", nonce(1)));
}

#[test]
fn policy_show_adopts_no_half_written_policy() {
    assert_only_reads("policy show");
}

#[test]
fn policy_show_prints_the_whole_rules_while_the_file_is_half_written() {
    let (outcome, _) = amid_a_save("policy show");
    assert_eq!(outcome.stdout, [FIRST_HALF, SECOND_HALF].concat());
}

#[test]
fn status_trusts_no_device_on_the_word_of_a_half_written_policy() {
    let (outcome, _) = amid_a_save("status pi --json");
    assert_eq!(summary(&outcome.json()[0]), "untrusted client-id");
}

#[test]
fn verify_signs_no_result_on_the_word_of_a_half_written_policy() {
    let (outcome, _) = amid_a_save(&format!("verify token --nonce {} --ear result --json", nonce(1)));
    assert_eq!(summary(&outcome.json()), "untrusted client-id");
}

#[test]
fn status_follows_a_stricter_policy_with_no_verifier_running() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    assert_eq!(state_of(&site, "pi"), "trusted");
    site.write("gw/policy.toml", SECOND_HALF);
    assert_eq!(state_of(&site, "pi"), "untrusted client-id");
}

#[test]
fn policy_apply_repairs_a_policy_file_with_a_mistake() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    for broken in ["", "[default"] {
        site.write("gw/policy.toml", broken);
        site.write("rules.toml", SECOND_HALF);
        site.ok("avow-verifier policy apply rules.toml");
        assert_eq!(state_of(&site, "pi"), "untrusted client-id");
    }
}

#[test]
fn verify_with_a_key_says_so_when_the_given_folder_is_missing() {
    let site = Site::on_sqlite();
    site.init("pi", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    let outcome = site.run("avow-verifier verify token --key pi.json --dir mistyped");
    assert!(outcome.stderr.contains("not applied: there is no folder mistyped"), "{outcome:?}");
}

#[test]
#[ignore = "needs root and setpriv"]
fn verify_with_a_key_says_so_when_it_may_not_read_the_policy() {
    let site = Site::on_sqlite();
    enrol_pusher(&site, "pi", "");
    site.write("gw/policy.toml", "[default]\nclient_ids = [7]");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    let verify = format!("verify token --key pi.json --nonce {}", nonce(1));
    assert_eq!(site.verdict(&format!("avow-verifier {verify}")), "untrusted client-id");

    // The other user gets a copy of the program, since the build folder may be closed to it too.
    let program = site.command("avow-verifier").get_program().to_owned();
    assert!(site.command("cp").arg(program).arg("verifier").status().unwrap().success());
    site.ok("chmod a+rX . verifier token pi.json");
    site.ok("chmod 700 gw");
    let outcome = site.run(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups ./verifier {verify}"));
    assert_eq!(outcome.code, 0, "{outcome:?}");
    assert!(outcome.stderr.contains("policy") && outcome.stderr.contains("not applied"), "{outcome:?}");
}
