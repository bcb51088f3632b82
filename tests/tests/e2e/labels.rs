//! Labels, and actions on the devices that have one.

use serde_json::json;

use crate::support::*;

fn names(site: &Site, flags: &str) -> Vec<String> {
    let standings = site.json(&format!("avow-verifier status {flags}"));
    standings.as_array().unwrap().iter().map(|standing| standing["name"].as_str().unwrap().into()).collect()
}

#[test]
fn labels_come_by_flag_by_list_and_in_bulk() {
    let site = Site::new();
    for (name, flags) in [("a", "--label customer=acme --label site=north"), ("b", "--label customer=acme"), ("c", "")]
    {
        site.init(name, "");
        site.ok(&format!("avow-verifier device add {name}.json {flags}"));
    }
    assert_eq!(
        [names(&site, "--label customer=acme"), names(&site, "--label customer=acme --label site=north")],
        [vec!["a", "b"], vec!["a"]]
    );
    let list = site.ok("avow-verifier device export");
    site.write("list.csv", format!("{},tier = gold; site=south,yes,\n", list.strip_suffix(",,yes,\n").unwrap()));
    assert_eq!(site.json("avow-verifier device import list.csv"), json!({"added": 0, "unchanged": 2, "labelled": 1}));
    site.ok("avow-verifier device set --with-label customer=acme --label tier=gold --remove-label site");
    assert_eq!(site.json("avow-verifier device show a")["labels"], json!({"customer": "acme", "tier": "gold"}));
    assert_eq!(site.json("avow-verifier device revoke --label site=south")["selected"], json!(["c"]));
    assert_eq!(site.json("avow-verifier history")[0]["labels"], json!({"site": "south", "tier": "gold"}));
    assert!(site.ok("avow-verifier device add b.json").starts_with("Already"));
    for (line, words) in [
        ("set a --label customer", "KEY=VALUE"),
        ("set --label a=b --accept-rollback", "--with-label"),
        ("set --of-model demo --name x", "for one device"),
        ("remove --label customer=acne", "no device matches"),
        ("remove --label ,", "name a device"),
    ] {
        site.refused(&format!("avow-verifier device {line}"), words);
    }
}

#[test]
fn a_rollback_is_accepted_and_a_challenge_made_by_label() {
    let site = Site::new();
    let _attesters = ["a", "b"].map(|name| site.approved_device(name, ""));
    site.ok("avow-verifier device set a b --label site=north");
    site.write("new.bin", "new");
    site.ok("avow-verifier release add 2.0 --model demo --component App=new.bin");
    for content in ["new", "firmware"] {
        site.write("a.bin", content);
        site.write("b.bin", content);
        assert_eq!(site.json("avow-verifier challenge --label site=north").as_array().unwrap().len(), 2);
    }
    site.await_state("b", "warning rollback");
    let accepted = site.ok("avow-verifier device set --with-label site=north --accept-rollback");
    assert_eq!(accepted, "Changed 2 devices; 2 devices became trusted.\n");
    site.write("a.bin", "changed");
    assert_eq!(site.run("avow-verifier challenge --label site=north").code, 1);
}

#[test]
fn a_list_takes_dates_and_numbers_as_spreadsheets_write_them() {
    // It needs two stores.
    let site = Site::on_sqlite();
    site.init("a", "");
    site.ok("avow-verifier device add a.json --dir other");
    let device = site.json("avow-verifier device show a --dir other");
    let (id, key) = (device["instance_id"].as_str().unwrap(), device["keys"][0]["public_key"].as_str().unwrap());
    let list = |date: &str| {
        site.write("list.csv", format!("name;instance_id;key;client_id;endorsed_until\na;{id};{key};3002.0;{date}\n"))
    };
    for date in ["2024/01/31", "31.01.2024", "31 Jan 2024"] {
        list(date);
        site.ok("avow-verifier device import list.csv");
    }
    let device = site.json("avow-verifier device show a");
    assert_eq!(json!([device["client_id"], device["endorsed_until"]]), json!([3002, "2024-01-31T23:59:59Z"]));
    list("01/02/2024");
    site.refused("avow-verifier device import list.csv", "either the day or the month");
}
