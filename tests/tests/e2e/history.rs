//! What is kept, and that nothing is lost.

use crate::support::*;

#[test]
fn history_lists_changes_and_reboots_with_evidence_that_verifies_again() {
    let site = Site::new();
    let attester = site.approved_device("pi", "--profile eat");
    site.write("pi.bin", "changed");
    site.run("avow-verifier challenge pi");
    let history = site.json("avow-verifier history pi");
    let story: Vec<_> = history.as_array().unwrap().iter().map(summary).collect();
    assert_eq!(story, ["untrusted no-release", "trusted", "untrusted unknown-component"]);
    for (event, expected) in [(&history[1], &story[1]), (&history[2], &story[2])] {
        site.ok(&format!("avow-verifier history pi --evidence {} --out token", event["id"]));
        assert_eq!(
            site.verdict(&format!("avow-verifier verify token --nonce {}", event["nonce"].as_str().unwrap())),
            *expected
        );
    }
    drop(attester);
    let count = String::from_utf8(site.read("pi/boot-count.json")).unwrap();
    let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    site.write("pi/boot-count.json", count.replace(boot_id.trim(), "an earlier boot"));
    let attester = site.serve("pi");
    site.ok(&format!("avow-verifier device set pi --address {}", attester.uri()));
    site.run("avow-verifier challenge pi");
    site.ok("avow-verifier device remove pi");
    let text = site.ok("avow-verifier history pi --limit 2");
    assert_eq!(
        text.lines().map(|line| line.rsplit("  ").next().unwrap()).collect::<Vec<_>>(),
        ["rebooted", "removed as pi"]
    );
}

#[test]
fn watching_shows_each_change() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    let watcher = Daemon::start(&site, "avow-verifier status --watch", "1 device: 1 trusted");
    site.ok("avow-verifier release revoke 1.0");
    eventually(|| watcher.log().contains("1 device: 1 untrusted").then_some(())).unwrap();
}

#[test]
fn a_backup_beside_the_daemon_restores_the_store_the_policy_and_the_settings() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    site.write("gw/policy.toml", "[default]\nclient_ids = [7]");
    site.configure("gw/verifier.toml", "every = '7m'");
    let _verifier = site.watch("");
    site.ok("avow-verifier backup saved");
    site.ok("avow-verifier backup saved");
    for taken in ["gw/store.db", "pi.json"] {
        site.refused(&format!("avow-verifier backup {taken}"), "is no backup");
    }
    std::fs::create_dir(site.path("restored")).unwrap();
    std::fs::copy(site.path("saved"), site.path("restored/store.db")).unwrap();
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&site.path("saved").metadata().unwrap()) & 0o777, 0o600);
    assert_eq!(site.json("avow-verifier check --dir restored")["every"], "7m");
    for command in ["device list", "release list", "result-key", "history pi"] {
        assert_eq!(
            site.json(&format!("avow-verifier {command} --dir restored")),
            site.json(&format!("avow-verifier {command}"))
        );
    }
    assert_eq!(site.verdict("avow-verifier challenge pi --dir restored"), "untrusted client-id");
}

#[test]
#[ignore = "needs unshare and ip"]
fn a_full_disk_is_named_and_leaves_no_stale_pass() {
    let site = Site::new();
    site.init("pi", "");
    site.isolated(
        r#"mkdir gw; mount -t tmpfs -o size=4m none gw
        avow-attester run --dir pi & await "avow-verifier challenge coap://127.0.0.1 --key pi.json"
        avow-verifier device add pi.json --address coap://127.0.0.1
        avow-verifier release add 1.0 --from-device pi
        avow-verifier run --every 1s 2> log & await "grep -q challenging log"
        cat /dev/zero > gw/filler || true
        echo x >> pi.bin
        await "grep -q 'free some space' log"
        avow-verifier status pi | grep 'could not be stored'
        avow-verifier release revoke 1.0 2>&1 | grep 'free some space'
        rm gw/filler
        await "avow-verifier status pi | grep -q unknown-component"
        echo -n firmware > pi.bin
        await "avow-verifier status pi"
        kill $!; wait $!

        avow-verifier challenge pi
        avow-verifier status --watch > watched & await "test -s watched"
        cat /dev/zero > gw/filler || true
        echo x >> pi.bin
        avow-verifier challenge pi 2>&1 | grep 'free some space'
        rm gw/filler
        avow-verifier status pi | grep 'could not be stored'
        echo -n firmware > pi.bin
        avow-verifier challenge pi; avow-verifier status pi"#,
    );
}
