//! Who does what.

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn a_device_is_challenged_only_from_its_site_whoever_asks() {
    let site = Site::on_postgres();
    let _attesters = ["pi", "far"].map(|name| {
        site.init(name, "");
        let attester = site.serve(name);
        site.ok(&format!("avow-verifier device add {name}.json --address {}", attester.uri()));
        attester
    });
    site.ok("avow-verifier device set far --site north");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let (_south, web) = site.serve_http("--name south --site south --every 200ms --lease 30s");
    site.await_state("pi", "trusted");
    site.refused("avow-verifier challenge far", "no verifier runs");
    site.await_state("far", "pending");
    assert!(site.ok("avow-verifier status").contains("no verifier challenges 1 device at the site north"));
    eventually(|| web.get("/metrics").text().contains("\navow_devices_unattended 1\n").then_some(())).unwrap();

    let north = site.member("north", "--site north --every 1h");
    site.await_state("far", "trusted");
    await_roster(&site, &["north", "south"], |shares| shares == [2, 0]);
    let do_agree = || web.get("/api/v1/verifiers").json(200) == site.json("avow-verifier status --verifiers");
    eventually(|| do_agree().then_some(())).unwrap();
    site.write("far.bin", "changed");
    assert_eq!(summary(&web.post("/api/v1/devices/far/challenge", "").json(200)), "untrusted unknown-component");
    site.ok("avow-verifier release add 2.0 --from-device far");
    // It is the verifier at the site that asks: while that is paused, nobody does.
    north.signal(Signal::STOP);
    site.refused("avow-verifier challenge far --timeout 1ms", "has passed the challenge on");
    north.signal(Signal::CONT);

    let exported = site.ok("avow-verifier device export");
    assert!(exported.lines().any(|row| row.starts_with("far,") && row.contains(",north,")), "{exported}");
    north.stop();
    site.ok("avow-verifier device set far --any-site");
    await_roster(&site, &["south"], |shares| shares == [2]);
}

#[test]
#[ignore = "needs postgresql"]
fn the_policy_is_the_databases_and_no_folder_changes_it_unasked() {
    let site = Site::on_postgres();
    let _attester = site.approved_device("pi", "");
    std::fs::create_dir(site.path("gw")).unwrap();
    site.write("gw/policy.toml", "[default]\nclient_ids = [7]");
    site.refused("avow-verifier run", "policy apply");
    assert_eq!(site.json("avow-verifier policy apply")["untrusted"], 1);
    site.ok("mkdir blank");
    site.write("blank/policy.toml", "# nothing");
    site.refused("avow-verifier --dir blank policy apply", "has no rules");
    let (other, own) = (site.member("other", "--every 200ms"), site.watch(""));
    site.write("gw/policy.toml", "[default]\nclient_ids = [-1]");
    own.await_log("policy.toml differs");
    assert_eq!(site.verdict("avow-verifier --dir other challenge pi"), "untrusted client-id");
    assert!(site.ok("avow-verifier --dir nowhere policy show").contains("[7]") && !other.log().contains("policy"));
    site.ok("avow-verifier policy apply");
    site.await_state("pi", "trusted");
}

#[test]
#[ignore = "needs postgresql"]
fn one_verifier_alerts_a_shared_receiver_and_each_its_own() {
    let (site, [common, local]) = (Site::on_postgres(), [(); 2].map(|()| Receiver::start()));
    let _attester = site.approved_device("pi", "");
    let _verifiers = ["a", "b"].map(|name| {
        let more = format!("[[alert]]\nwebhook = '{}'\nsecret_file = 'secret'\nper_verifier = true", local.url);
        add_webhook(&site, name, &common, &more);
        Daemon::start(&site, &format!("avow-verifier run --dir {name} --name twin"), "challenging")
    });
    let await_told = |count: usize| {
        eventually(|| (common.events().len() >= count && local.events().len() >= 2 * count).then_some(()))
    };
    await_told(1).unwrap();
    site.ok("avow-verifier device revoke pi");
    await_told(2).unwrap();
    assert_eq!([common, local].map(|receiver| receiver.events().len()), [2, 4]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_hook_that_outlives_its_verifier_is_not_overtaken_and_gets_no_password() {
    let site = Site::on_postgres();
    let _attester = site.approved_device("pi", "");
    site.script(
        "hook",
        "event=$(cat); test -z \"$AVOW_DATABASE\"; touch begun; sleep $(cat delay); echo \"$event\" >> ../told",
    );
    let start = |name: &str, delay: &str, lease: &str| {
        site.ok(&format!("mkdir {name}"));
        site.write(&format!("{name}/delay"), delay);
        site.write(&format!("{name}/verifier.toml"), "[[alert]]\ncommand = ['../hook']\ntimeout = '7s'");
        site.member(name, &format!("--lease {lease}"))
    };
    let first = start("a", "5", "2s");
    eventually(|| site.path("a/begun").exists().then_some(())).unwrap();
    drop(first);
    let _second = start("b", "0", "8s");
    site.ok("avow-verifier device revoke pi");
    let told = || {
        let text = std::fs::read_to_string(site.path("told")).ok()?;
        let events: Vec<_> = text.lines().flat_map(serde_json::from_str).map(|event| summary(&event)).collect();
        (events.len() == 3).then_some(events)
    };
    // Nobody has seen the first hook end, so its event is repeated.
    assert_eq!(eventually(told).unwrap(), ["trusted", "trusted", "untrusted revoked-device"]);
}
