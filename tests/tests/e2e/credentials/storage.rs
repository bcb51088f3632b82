//! What the store and a backup hold, and what else is needed.

use super::*;

#[test]
fn a_backup_gives_nothing_away_and_with_the_storage_key_restores_everything() {
    let fleet = Fleet::on(Site::on_sqlite(), "60s");
    let site = &fleet.site;
    site.write("value", "hunter2-hunter2");
    assert!(site.run("avow-verifier secret add wifi --model demo --file value").stderr.contains("gw/storage.key"));
    site.ok("avow-verifier secret add disk --model demo --generate");
    site.ok("avow-verifier ca init --model demo");
    for command in ["backup backup.db", "check"] {
        assert!(site.run(&format!("avow-verifier {command}")).stderr.contains("Keep a copy of the storage key"));
    }
    // This device is enrolled, and gets its value, after the backup.
    fleet.enrol("later", "", "");
    let value = site.ok("avow-attester secret disk --dir later");
    let stored = ["backup.db", "gw/store.db", "gw/store.db-wal"].map(|name| site.read(name)).concat();
    let (stored, key) = (String::from_utf8_lossy(&stored), String::from_utf8(site.read("gw/storage.key")).unwrap());
    assert!(["hunter2", "68756e74657232", &value, key.trim()].iter().all(|secret| !stored.contains(secret)));
    let private_keys: std::collections::HashSet<_> =
        stored.split("BEGIN PRIVATE KEY").skip(1).map(|rest| &rest[..80]).collect();
    assert_eq!(private_keys.len(), 1, "only the result key is in the clear");

    site.ok("avow-verifier device set pi --refuses-bound-challenges=false");
    assert!(site.run("avow-verifier restore backup.db --dry-run").stderr.contains("barred from secrets"));
    assert!(site.run("avow-verifier restore backup.db --dir new").stderr.contains("storage key is missing"));
    site.ok("avow-verifier device add later.json --dir new");
    for command in ["check", "ca crl", "secret recover disk --device later", "secret add x --model demo --generate"] {
        site.refused(&format!("avow-verifier {command} --dir new"), "storage key is missing");
    }
    site.configure("new/verifier.toml", "storage_key_command = ['cat', '../vault']");
    site.write("vault", "0".repeat(64));
    site.refused("avow-verifier check --dir new", "not this store's storage key");
    site.write("vault", key.trim());
    assert_eq!(site.ok("avow-verifier secret recover disk --device later --dir new"), value);
    let restored = Daemon::start(site, "avow-verifier run --dir new --coap coaps://127.0.0.1:0", "challenging");
    assert_eq!(
        site.ok(&format!("avow-attester secret wifi --dir pi --verifier {}", restored.uri())),
        "hunter2-hunter2"
    );
    assert!(!site.path("new/storage.key").exists());
    site.write("vault", "");
    assert_eq!(site.json("avow-verifier device credentials pi --dir new")["certificate_refusal"], "unavailable");
}

#[test]
#[ignore = "needs postgresql"]
fn several_verifiers_give_the_same_and_nothing_while_their_database_is_away() {
    let server = Postgres::shared();
    let (url, mut site) = (server.new_database(), Site::on_sqlite());
    let proxy = Proxy::start(server.port);
    site.export("AVOW_DATABASE", url.replace(&format!(":{}", server.port), &format!(":{}", proxy.port)));
    let fleet = Fleet::on(site, "60s");
    let site = &fleet.site;
    site.ok("avow-verifier secret add disk --model demo --generate");
    site.ok("avow-verifier ca init --model demo");
    let other = site.member("other", "--coap coaps://127.0.0.1:0 --http 127.0.0.1:0");
    other.await_log("storage key is missing");
    site.write("other/storage.key", site.read("gw/storage.key"));
    let value = site.ok("avow-attester secret disk --dir pi");
    assert_eq!(site.ok(&format!("avow-attester secret disk --dir pi --wait 30s --verifier {}", other.uri())), value);

    let serial = site.json("avow-attester certificate --dir pi --cert pi.pem --key pi.pem")["serial"].take();
    site.write("pi.bin", "tampered");
    fleet.denied("avow-attester secret disk --dir pi", 1, "untrusted");
    assert!(hex::encode(other.web().get("/api/v1/ca/crl").body).contains(serial.as_str().unwrap()));

    site.write("pi.bin", "firmware");
    proxy.drop_everything();
    fleet.denied("avow-attester secret disk --dir pi", 3, "No secret");
    assert_eq!(other.web().get("/api/v1/ca/crl").status, 503);
}
