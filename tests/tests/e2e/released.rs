//! What each release stored must open, whole, for ever. Never change a folder in `tests/releases/`.

use avow_proto::binding::invite::InviteLine;
use serde_json::Value;

use crate::support::*;

fn releases() -> Vec<String> {
    let folders = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/releases")).unwrap().map(Result::unwrap);
    let found: Vec<_> = folders.map(|folder| folder.file_name().into_string().unwrap()).collect();
    assert!(!found.is_empty());
    found
}

pub fn unpack(site: &Site, release: &str) {
    site.ok(&format!("cp -R $ROOT/tests/releases/{release}/. ."));
    site.ok("chmod -R go-rwx .");
}

/// Later releases may add fields, and reword messages.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, then)| key == "message" || now.get(key).is_some_and(|now| holds(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() >= then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}

pub fn is_whole(site: &Site) {
    let expected: Value = serde_json::from_slice(&site.read("expected.json")).unwrap();
    for (command, then) in expected.as_object().unwrap() {
        let now = site.json(command);
        assert!(holds(&now, then), "{command}: {now:#}");
    }
}

fn is_whole_and_works(site: &Site, release: &str) {
    is_whole(site);
    // A daemon would drop a newcomer that has not called for so long.
    site.ok("avow-verifier device approve --all");
    site.ok("avow-verifier history pump --evidence 2 --out evidence");
    assert_eq!(site.verdict("avow-verifier verify evidence"), "warning freshness-unchecked");
    for name in ["pump", "hub"] {
        let line = format!("avow-attester run --dir {name} --listen coaps://127.0.0.1:0");
        let attester = Daemon::start(site, &line, "listening on");
        site.ok(&format!("avow-verifier device set {name} --address {}", attester.uri()));
        assert_eq!(site.verdict(&format!("avow-verifier challenge {name}")), "trusted");
    }
    // The store remembers the boot count.
    std::fs::remove_file(site.path("hub/boot-count.json")).unwrap();
    site.ok(&format!("avow-attester token --dir hub --nonce {} --out token", nonce(1)));
    assert_eq!(site.verdict(&format!("avow-verifier verify token --nonce {}", nonce(1))), "untrusted boot-count");
    let verifier =
        Daemon::start(site, "avow-verifier run --http 127.0.0.1:0 --coap coaps://127.0.0.1:0", "challenging");
    verifier
        .web()
        .bearing(String::from_utf8(site.read("access-token")).unwrap().trim())
        .get("/api/v1/summary")
        .json(200);
    if release != "0.1.0" {
        what_came_with_secrets_works(site, &verifier.uri());
    }
}

fn what_came_with_secrets_works(site: &Site, verifier: &str) {
    let secret = |name: &str, device: &str| {
        site.ok(&format!("avow-attester secret {name} --dir {device} --verifier {verifier}"))
    };
    assert_eq!(secret("disk", "box").as_bytes(), site.read("box-disk"));
    assert_eq!(secret("wifi", "pump"), "hunter2");
    site.ok(&format!("avow-attester certificate --dir box --verifier {verifier} --cert new.pem --key new.key"));
    assert_eq!(site.json("avow-verifier apply fleet.toml")["changes"], serde_json::json!([]));
    site.ok("avow-verifier release add 2.1 --model tree --manifest manifest.json");
    let invite = String::from_utf8(site.read("invite.txt")).unwrap();
    let invite = InviteLine { address: verifier.into(), ..InviteLine::parse(&invite).unwrap() };
    site.write("moved.txt", invite.to_line());
    site.ok("avow-attester join moved.txt --dir waiting");
}

#[test]
fn the_folders_of_every_release_open() {
    for release in releases() {
        let site = Site::on_sqlite();
        unpack(&site, &release);
        is_whole_and_works(&site, &release);
        site.ok("avow-verifier --dir other device add pump.json");
        assert_eq!(site.json("avow-verifier --dir other device import devices.csv")["unchanged"], 1);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_database_of_every_release_opens() {
    for release in releases() {
        let server = Postgres::shared();
        let url = server.new_database();
        let site = Site::on(&url);
        unpack(&site, &release);
        std::fs::remove_file(site.path("gw/store.db")).unwrap();
        server.sql(&url, &String::from_utf8(site.read("postgres.sql")).unwrap());
        is_whole_and_works(&site, &release);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_folder_of_every_release_is_copied_into_a_database_as_it_is() {
    for release in releases() {
        let server = Postgres::shared();
        let site = Site::on(&server.new_database());
        unpack(&site, &release);
        site.ok("avow-verifier copy-store");
        is_whole_and_works(&site, &release);
    }
}
