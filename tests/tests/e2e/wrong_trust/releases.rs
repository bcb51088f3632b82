//! Releases and rules that would not have the effect that they seem to have.

use serde_json::json;

use super::*;

/// The devices are of model `demo`.
const NO_SUCH_MODEL: &str = "No enrolled device is of model dmeo";

fn with_a_device() -> Site {
    let site = Site::new();
    enrol_pusher(&site, "pi", "");
    site
}

/// The second device has only a key, so its token will say what its model is.
fn with_a_device_that_has_no_model() -> Site {
    let site = with_a_device();
    inputs::write_key(&site);
    assert_eq!(site.json("avow-verifier device add --name bare --key key --alg HS256")["model"], Value::Null);
    site
}

#[track_caller]
fn assert_release_add_warns(site: &Site) {
    site.write("app.bin", "update");
    assert_warns(site, "avow-verifier release add 2.0 --model dmeo --component App=app.bin", NO_SUCH_MODEL);
}

#[track_caller]
fn assert_policy_apply_warns(site: &Site) {
    site.write("rules.toml", "[model.dmeo]\nclient_ids = [7]");
    assert_warns(site, "avow-verifier policy apply rules.toml", NO_SUCH_MODEL);
}

#[test]
fn release_add_names_a_folder_in_which_it_makes_a_new_store() {
    let site = Site::on_sqlite();
    enrol_pusher(&site, "pi", "");
    let outcome = site.run("avow-verifier release add 2.0 --model demo --component App=pi.bin --dir mistyped");
    assert!(outcome.stderr.contains("new store") && outcome.stderr.contains("mistyped"), "{outcome:?}");
}

#[test]
fn release_add_names_an_unknown_model() {
    assert_release_add_warns(&with_a_device());
}

#[test]
fn release_add_names_an_unknown_model_when_no_device_is_enrolled() {
    assert_release_add_warns(&Site::new());
}

#[test]
fn release_add_names_an_unknown_model_when_a_device_has_none() {
    assert_release_add_warns(&with_a_device_that_has_no_model());
}

#[test]
fn policy_apply_names_an_unknown_model() {
    assert_policy_apply_warns(&with_a_device());
}

#[test]
fn policy_apply_names_an_unknown_model_when_no_device_is_enrolled() {
    assert_policy_apply_warns(&Site::new());
}

#[test]
fn policy_apply_names_an_unknown_model_when_a_device_has_none() {
    assert_policy_apply_warns(&with_a_device_that_has_no_model());
}

#[test]
fn the_api_names_the_unknown_model_of_a_release() {
    let site = with_a_device();
    let (_verifier, admin) = site.serve_http("");
    let release = json!({"name": "2.0", "model": "dmeo", "components": [{"type": "App", "digest": nonce(1)}]});
    assert_lists(&admin.post("/api/v1/releases", release).json(201), "warnings", "dmeo");
}

#[test]
fn the_components_of_a_deprecated_release_are_not_approved_under_another_name() {
    let site = with_a_device();
    site.ok("avow-verifier release deprecate 1.0 --until 30d");
    site.refused("avow-verifier release add 1.2 --model demo --component App=pi.bin", "1.0");
    assert_eq!(site.json("avow-verifier release list").as_array().unwrap().len(), 1);
}

#[test]
fn deprecating_a_release_names_another_with_the_same_components() {
    let site = with_a_device();
    site.ok("avow-verifier release add 1.2 --model demo --component App=pi.bin");
    for command in ["deprecate 1.0 --until 30d", "list"] {
        let outcome = site.run(&format!("avow-verifier release {command}"));
        assert!(outcome.stderr.contains("1.2 is the same software as 1.0"), "{outcome:?}");
    }
}
