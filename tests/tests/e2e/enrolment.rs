//! Device lists, tokens as records, and new keys.

use avow_proto::cose::{Algorithm, SecretKey};
use serde_json::json;

use crate::support::*;

fn point(byte: u8) -> String {
    hex::encode(SecretKey::new(Algorithm::Es256, &[byte; 32]).unwrap().public_key().as_bytes())
}

#[test]
fn a_list_is_imported_whole_or_not_at_all_and_each_bad_row_is_named() {
    let site = Site::new();
    let row = |name: &str, id: &str, key: &str| format!("{name};{id};{key};x\r\n");
    let good = format!(
        "\u{feff}Our pumps\r\n\r\nName;Instance ID;KEY;Site\r\n{}\r\n{}",
        row("a", &nonce(1), &point(1)),
        row("", &nonce(2), &point(2))
    );
    let bad = [
        row("c", "1,01E+63", &point(3)),
        row("d", &nonce(4), "04ab"),
        "\r\n".into(),
        row("e", &nonce(1), &point(1)),
        row("a", &nonce(6), &point(6)),
    ];
    site.write("list.csv", good.clone() + &bad.concat());
    for words in [
        "line 7: instance_id: a spreadsheet",
        "line 8: key",
        "line 10: this instance ID is that of a",
        "line 11: another device has the name a",
    ] {
        site.refused("avow-verifier device import list.csv", words);
    }
    assert_eq!(site.json("avow-verifier device list"), json!([]));
    site.write("list.csv", good);
    assert_eq!(site.json("avow-verifier device import list.csv"), json!({"added": 2, "unchanged": 0}));
    site.ok("avow-verifier device revoke a");
    assert_eq!(site.json("avow-verifier device import list.csv"), json!({"added": 0, "unchanged": 2}));
    site.await_state("a", "untrusted revoked-device");
}

#[test]
fn an_export_imports_unchanged_runs_no_formula_and_drops_no_check() {
    let site = Site::on_sqlite();
    for (name, init, add) in [
        ("=1+1", "--alg HS384", "--push-every 90s"),
        ("'@b", "--profile eat --alg EdDSA", "--address coap://[::1]:9"),
        ("c,d", "", ""),
    ] {
        site.write("record", site.ok(&format!("avow-attester init --dir {name} {init}")));
        site.ok(&format!("avow-verifier device add record --name {name} {add}"));
    }
    site.ok("avow-verifier device revoke c,d");
    site.ok("avow-verifier device export public.csv");
    site.ok("avow-verifier device export all.csv --secrets");
    let text = String::from_utf8(site.read("all.csv")).unwrap();
    assert!(text.contains("\n'=1+1,") && text.contains("\n''@b,"), "{text}");
    assert_eq!(site.json("avow-verifier device import public.csv")["unchanged"], 3);
    site.refused("avow-verifier device import public.csv --dir copy", "--secrets");
    site.ok("avow-verifier device import all.csv --dir copy");
    assert_eq!(site.json("avow-verifier device list --dir copy"), site.json("avow-verifier device list"));
    assert_eq!(site.ok("avow-verifier device export --secrets --dir copy"), text);
    assert_eq!(summary(&site.json("avow-verifier status c,d --dir copy")[0]), "untrusted revoked-device");

    site.init("marked", "--profile aiss --software-watermark");
    site.ok("avow-verifier device add marked.json");
    site.ok("avow-verifier device export all.csv --secrets");
    site.refused("avow-verifier device import all.csv --dir copy", "leaves out this device's watermark");
}

#[test]
fn a_large_fleet_is_summed_up_with_the_worst_first() {
    let (site, key) = (Site::new(), point(1));
    let rows = (0..500)
        .map(|number| format!("n{number:03},01{number:014x},{key},{}\n", if number >= 480 { "yes" } else { "" }));
    site.write("list.csv", format!("name,instance_id,key,revoked\n{}", rows.collect::<String>()));
    site.ok("avow-verifier device import list.csv");
    let status = site.ok("avow-verifier status");
    let lines: Vec<_> = status.lines().collect();
    assert_eq!(lines[0], "500 devices: 20 untrusted, 480 pending");
    assert!(
        lines.len() < 50
            && lines[3].starts_with("n480")
            && status.contains("460 more")
            && status.contains("20       revoked-device"),
        "{status}"
    );
    assert_eq!(site.json("avow-verifier status --state pending").as_array().unwrap().len(), 480);
}

#[test]
fn a_token_and_its_key_enrol_a_device() {
    let site = Site::new();
    site.init("pi", "--profile psa-legacy");
    site.init("other", "");
    site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
    site.refused("avow-verifier device add --from-token token --key other.json", "bad-signature");
    let flags = "--key pi.json --psk pi.json --name pi --model demo --refuses-bound-challenges";
    let enrolled = site.json(&format!("avow-verifier device add --from-token token {flags}"));
    assert_eq!(enrolled, site.json("avow-verifier device add pi.json --dir copy"));
    site.refused("avow-verifier device add --from-token token --key pi.json --name twin", "same instance ID");
}

#[test]
fn both_keys_work_until_the_grace_is_over() {
    let site = Site::new();
    let old = site.approved_device("pi", "");
    site.init("new", "");
    let new = site.serve("new");
    assert_eq!(site.json("avow-verifier device rotate-key pi new.json")["keys"].as_array().unwrap().len(), 2);
    let ask = |attester: &Daemon| {
        site.ok(&format!("avow-verifier device set pi --address {}", attester.uri()));
        site.verdict("avow-verifier challenge pi")
    };
    assert_eq!([ask(&new), ask(&old)], ["trusted"; 2]);
    site.refused("avow-verifier device add pi.json --name twin", "same instance ID");
    site.ok("avow-verifier device rotate-key pi --key new.json --grace 1s");
    assert!(site.await_state("pi", "untrusted bad-signature").to_string().contains("its replaced key"));
    assert_eq!([ask(&old), ask(&new)], ["untrusted bad-signature", "trusted"]);
}
