//! `audit`, `reinstate` and `report`.

use serde_json::{Value, json};

use crate::support::*;

fn column<'a>(entries: &'a Value, field: &str) -> Vec<&'a str> {
    entries.as_array().unwrap().iter().map(|entry| entry[field].as_str().unwrap()).collect()
}

#[test]
fn the_log_names_who_did_what_and_a_mistake_is_undone_in_one_step() {
    let mut site = Site::new();
    site.export("SUDO_USER", "alice");
    let _attester = site.approved_device("pi", "");
    site.export("SUDO_USER", "bob");
    site.ok("avow-verifier release revoke 1.0 --note =oops");
    assert!(site.ok("avow-verifier release reinstate 1.0 --dry-run").starts_with("1 device would become trusted."));
    assert_eq!(
        site.ok("avow-verifier release reinstate 1.0"),
        "Reinstated release 1.0 of model demo; 1 device became trusted.\n"
    );
    site.ok("avow-verifier device revoke pi");
    site.refused("avow-verifier device add pi.json", "device reinstate");
    assert_eq!(site.json("avow-verifier device reinstate pi")["passing"], 1);
    site.await_state("pi", "trusted");

    let log = site.json("avow-verifier audit --since 1h");
    assert_eq!(
        column(&log, "action"),
        ["device.add", "release.add", "release.revoke", "release.reinstate", "device.revoke", "device.reinstate"]
    );
    assert_eq!(column(&log, "actor")[1..3], ["user:alice", "user:bob"]);
    assert_eq!(
        json!([log[4]["subject"], log[4]["before"], log[4]["after"]]),
        json!(["pi", {"revoked": false}, {"revoked": true}])
    );
    assert_eq!(site.json("avow-verifier release show 1.0")["approved_by"], "user:bob");
    assert_eq!(
        column(&site.json("avow-verifier audit --actor bob --action release --limit 1"), "action"),
        ["release.reinstate"]
    );
    assert_eq!(site.json("avow-verifier audit --until 2020-01-01"), json!([]));
    site.refused("avow-verifier audit --action revoke", "release.revoke");
    let (table, record) =
        (site.ok("avow-verifier audit --csv -"), serde_json::from_slice::<Value>(&site.read("pi.json")).unwrap());
    assert!(
        table.lines().count() == 7 && table.contains(",'=oops,") && !table.contains(record["psk"].as_str().unwrap()),
        "{table}"
    );
    assert!(
        site.ok("avow-verifier audit")
            .contains("  status: approved -> revoked\n  1 device became untrusted\n  note: =oops\n")
    );
}

#[test]
fn a_re_imaged_device_keeps_its_name_and_its_past() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.write("new.json", site.ok("avow-attester init --dir new --name pi --model demo --measure App=pi.bin"));
    site.refused("avow-verifier device add new.json", "device rotate-key");
    for line in
        ["device revoke pi", "device remove pi", "device add new.json", "device revoke pi", "device set pi --name pie"]
    {
        site.ok(&format!("avow-verifier {line}"));
    }
    let history = site.ok("avow-verifier history pie --since 1h");
    let told =
        ["-> trusted", "removed as pi", "its instance ID is", "5  pending -> untrusted", "renamed from pi to pie"]
            .map(|words| history.find(words));
    assert!(told[0].is_some() && told.is_sorted(), "{history}");
    assert_eq!(site.json("avow-verifier history --since 1h"), site.json("avow-verifier history pie"));
    assert_eq!(site.json("avow-verifier history pie --until 1h"), json!([]));
}

#[test]
fn a_report_has_each_device_its_incidents_and_the_gaps() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --name =<b> --label customer=acme");
    site.write("pi.bin", "changed");
    let verifier = Daemon::start(&site, "avow-verifier run", "challenging");
    site.await_state("=<b>", "untrusted unknown-component");
    verifier.stop();
    let outcome =
        site.run("avow-verifier report --since 1h --label customer=acme --csv - --incidents incidents --html page");
    let (page, incidents) =
        (String::from_utf8(site.read("page")).unwrap(), String::from_utf8(site.read("incidents")).unwrap());
    let row = outcome.stdout.lines().nth(1).unwrap();
    assert!(row.starts_with("'=<b>,") && row.ends_with(",1.0,2,0"), "{outcome:?}");
    assert_eq!([&outcome.stderr, &page].map(|text| text.matches("no verifier ran, so").count()), [2, 2]);
    assert!(
        page.contains("=&lt;b&gt;") && incidents.lines().last().unwrap().ends_with(",,unknown-component:App"),
        "{incidents}"
    );
    assert_eq!(site.json("avow-verifier report --since 1h --label customer=other")["devices"], json!([]));
    site.refused("avow-verifier report --since 2999-01-01", "is empty");
}
