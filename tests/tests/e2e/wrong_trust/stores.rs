//! A verifier's folder that is no longer what the verifier or a command takes it for.

use super::*;

/// A verifier that has just given the device `pi` a pass, and whose store has been backed up since.
fn backed_up_verifier(site: &Site) -> Daemon {
    enrol_pusher(site, "pi", "");
    let verifier = Daemon::start(site, "avow-verifier run --coap coap://127.0.0.1:0", "challenging");
    let mut wire = Wire::new(&verifier);
    let evidence = wire.evidence(site, "pi");
    assert_eq!(wire.send(2, "evidence", &evidence).0, 24);
    site.ok("avow-verifier backup saved");
    verifier
}

fn restore_in_a_new_folder(site: &Site) {
    for line in ["mv gw aside", "mkdir gw", "cp saved gw/store.db"] {
        site.ok(line);
    }
}

#[test]
fn a_device_that_is_revoked_in_a_restored_store_gets_no_pass_from_the_old_one() {
    let site = Site::on_sqlite();
    let mut verifier = backed_up_verifier(&site);
    // The nonce is fetched now, since the verifier may be gone after the restore.
    let mut wire = Wire::new(&verifier);
    let evidence = wire.evidence(&site, "pi");
    restore_in_a_new_folder(&site);
    site.ok("avow-verifier device revoke pi");
    wire.begin(2, "evidence", &evidence);
    // Whatever a verifier has answered is in the socket once it has ended.
    verifier.await_end();
    wire.0.set_nonblocking(true).unwrap();
    if let Ok((code, _)) = wire.answer() {
        assert_ne!(code, 24, "the revoked device has got a signed pass");
    }
}

#[test]
fn a_verifier_whose_store_has_been_replaced_ends_with_a_failure() {
    let site = Site::on_sqlite();
    let mut verifier = backed_up_verifier(&site);
    restore_in_a_new_folder(&site);
    let status = verifier.await_end();
    assert!(status.is_some_and(|status| !status.success()), "{status:?}: {}", verifier.log());
    assert!(verifier.log().contains("has been replaced"), "{}", verifier.log());
}

#[test]
fn a_verifier_whose_store_has_been_overwritten_ends_and_gives_the_remedy() {
    let site = Site::on_sqlite();
    let mut verifier = backed_up_verifier(&site);
    site.ok("cp saved gw/store.db");
    let status = verifier.await_end();
    assert!(status.is_some_and(|status| !status.success()), "{status:?}: {}", verifier.log());
    assert!(verifier.log().contains("put the backup in its place with `restore`"), "{}", verifier.log());
    site.refused("avow-verifier status", "store.db-wal is the stale journal");
}

#[test]
fn the_journal_of_a_killed_verifier_does_not_undo_a_revocation_in_a_restored_backup() {
    let site = Site::on_sqlite();
    backed_up_verifier(&site).crash();
    // The fleet has been run from another folder since.
    for line in ["mkdir spare", "cp saved spare/store.db", "avow-verifier device revoke pi --dir spare"] {
        site.ok(line);
    }
    site.ok("avow-verifier backup newer --dir spare");
    for restore in ["cp newer gw/store.db", "cp --remove-destination newer gw/store.db"] {
        site.ok(restore);
        site.refused("avow-verifier status", "store.db-wal is the stale journal");
        site.refused("avow-verifier run", "delete that journal");
        assert!(site.read("gw/store.db") == site.read("newer"), "the backup has been changed");
    }
    site.ok("rm gw/store.db-wal");
    site.await_state("pi", "untrusted revoked-device");
}

/// Enrols `pi` in the folder's store and in a new database, and starts a verifier on that database in the folder.
fn verifier_beside_an_old_store(site: &Site, postgres: &Postgres) -> Daemon {
    enrol_pusher(site, "pi", "");
    let url = postgres.new_database();
    site.ok(&format!("avow-verifier device add pi.json --database {url}"));
    site.watch(&format!("--database {url}"))
}

#[test]
#[ignore = "needs postgresql"]
fn an_old_store_takes_no_revocation_while_its_verifier_runs_on_a_database() {
    let (site, postgres) = (Site::on_sqlite(), Postgres::shared());
    let _verifier = verifier_beside_an_old_store(&site, &postgres);
    site.refused("avow-verifier device revoke pi", "--database");
}

#[test]
#[ignore = "needs postgresql"]
fn an_old_store_takes_no_revocation_until_a_verifier_runs_on_it_again() {
    let (site, postgres) = (Site::on_sqlite(), Postgres::shared());
    verifier_beside_an_old_store(&site, &postgres).stop();
    site.refused("avow-verifier device revoke pi", "--database");
    let _verifier = site.watch("");
    site.ok("avow-verifier device revoke pi");
    assert_eq!(state_of(&site, "pi"), "untrusted revoked-device");
}

#[test]
#[ignore = "needs postgresql"]
fn an_old_store_takes_no_revocation_until_the_move_is_undone() {
    let (site, postgres) = (Site::on_sqlite(), Postgres::shared());
    verifier_beside_an_old_store(&site, &postgres).stop();
    site.refused("avow-verifier device revoke pi", "--database");
    site.ok("avow-verifier copy-store --undo");
    site.ok("avow-verifier device revoke pi");
    assert_eq!(state_of(&site, "pi"), "untrusted revoked-device");
}

fn site_with_empty_settings() -> Site {
    let site = Site::on_sqlite();
    enrol_pusher(&site, "pi", "");
    site.write("gw/verifier.toml", "");
    site
}

#[test]
fn check_warns_of_empty_settings() {
    assert_lists(&site_with_empty_settings().json("avow-verifier check"), "advice", "verifier.toml is empty");
}

#[test]
fn a_verifier_warns_of_empty_settings() {
    site_with_empty_settings().watch("").await_log("verifier.toml is empty");
}

#[test]
fn an_alert_gets_the_events_from_the_time_when_the_settings_were_empty() {
    let (site, receiver) = (Site::on_sqlite(), Receiver::start());
    let _attester = site.approved_device("pi", "");
    site.write("gw/secret", nonce(1));
    site.add_alert(&format!("webhook = '{}'\nsecret_file = 'secret'", receiver.url));
    let settings = site.read("gw/verifier.toml");
    let run = || Daemon::start(&site, "avow-verifier run", "challenging");
    let told = || Vec::from_iter(receiver.events().iter().map(summary));
    let is_told = |expected: &str| eventually(|| told().iter().any(|event| event == expected).then_some(())).is_some();
    let verifier = run();
    assert!(is_told("trusted"));
    verifier.stop();

    site.write("gw/verifier.toml", "");
    let verifier = run();
    // The failure is over before the alert is back, since even a new alert is told each device's present state.
    site.ok("avow-verifier release revoke 1.0");
    site.ok("avow-verifier release remove 1.0");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    verifier.stop();

    site.write("gw/verifier.toml", settings);
    let _verifier = run();
    assert!(is_told("untrusted revoked-release"), "{:?}", told());
}
