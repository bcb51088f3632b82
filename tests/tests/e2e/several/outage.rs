//! While the database is away.

use std::time::Duration;

use super::*;

#[test]
#[ignore = "needs postgresql"]
fn nothing_is_trusted_meanwhile_and_what_has_happened_is_on_record_afterwards() {
    let mut postgres = Postgres::start("");
    let (site, receiver) = (Site::on(&postgres.new_database()), Receiver::start());
    let [_steady, _changed, silent] = ["steady", "changed", "silent"].map(|name| site.approved_device(name, ""));
    let token = site.token("ops");
    let verifiers = ["a", "b"].map(|name| {
        add_webhook(&site, name, &receiver, "");
        site.member(name, "--every 1s --timeout 1s --lease 8s --http 127.0.0.1:0 --veraison")
    });
    let webs = verifiers.each_ref().map(|verifier| verifier.web().bearing(&token));
    let await_health = |status: u16| {
        webs.iter().for_each(|web| eventually(|| (web.get("/healthz").status == status).then_some(())).unwrap())
    };
    await_roster(&site, &["a", "b"], |shares| shares.iter().all(|share| *share > 0));
    await_health(200);

    postgres.crash();
    drop(silent);
    site.write("changed.bin", "changed");
    for web in &webs {
        for path in ["/healthz", "/api/v1/devices/steady", "/api/v1/devices/steady/result", "/api/v1/summary"] {
            web.get(path).problem(503, "database");
        }
        web.post("/challenge-response/v1/newSession", "").problem(503, "database");
    }
    site.refused("avow-verifier status", "check that the server runs");
    // Longer than both a lease and a pass.
    std::thread::sleep(Duration::from_secs(9));
    postgres.resume();

    assert_ne!(site.json("avow-verifier status silent")[0]["state"], "trusted");
    await_health(200);
    for (name, summary) in
        [("steady", "trusted"), ("changed", "untrusted unknown-component"), ("silent", "unreachable no-evidence")]
    {
        site.await_state(name, summary);
        let last_told = || receiver.events().iter().rfind(|event| event["device"] == name).map(crate::support::summary);
        assert!(eventually(|| last_told().filter(|told| told == summary)).is_some(), "{:?}", last_told());
    }
    assert!(verifiers.iter().all(|verifier| !verifier.log().contains("so others take over")));
}

#[test]
#[ignore = "needs postgresql"]
fn a_database_that_can_be_read_but_not_written_shows_no_pass_where_a_verifier_runs() {
    let postgres = Postgres::shared();
    let url = postgres.new_database();
    let site = Site::on(&url);
    let _attester = site.approved_device("pi", "");
    let (_verifier, web) = site.serve_http("");
    let full = "CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
                CREATE TRIGGER full_disk BEFORE UPDATE ON avow.verifiers EXECUTE FUNCTION full_disk()";
    postgres.sql(&url, full);
    site.await_state("pi", "unreachable no-evidence");
    web.get("/healthz").problem(503, "database");
    postgres.sql(&url, "DROP FUNCTION full_disk CASCADE");
    site.await_state("pi", "trusted");
}

#[test]
#[ignore = "needs postgresql"]
fn a_dtls_handshake_waits_for_its_key_and_is_not_refused() {
    let postgres = Postgres::start("");
    let site = Site::on(&postgres.new_database());
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let verifier = site.member("a", "--coap coaps://127.0.0.1:0");
    postgres.freeze();
    let line = format!("avow-attester run --dir pi --push {} --every 1s", verifier.uri());
    let pusher = Daemon::start(&site, &line, "pushing");
    verifier.await_log("the store cannot be written");
    postgres.thaw();
    verifier.await_log("pi is trusted");
    assert!(!verifier.log().contains("refused a DTLS handshake"), "{}", verifier.log());
    assert!(!pusher.log().contains("refused"), "{}", pusher.log());
}

#[test]
#[ignore = "needs postgresql and mosquitto"]
fn a_broker_is_told_when_its_states_are_not_kept_current() {
    let mut postgres = Postgres::start("");
    let site = Site::on(&postgres.new_database());
    let port = free_port();
    site.write("broker.conf", format!("listener {port} 127.0.0.1\nallow_anonymous true\n"));
    let _broker = Daemon::start(&site, "/usr/sbin/mosquitto -c broker.conf", "running");
    let await_retained = |topic: &str, words: &str| {
        let line = format!("mosquitto_sub -h 127.0.0.1 -p {port} --retained-only -C 1 -W 1 -t avow/{topic}");
        assert!(eventually(|| site.run(&line).stdout.contains(words).then_some(())).is_some(), "{topic} {words}");
    };
    let _attester = site.approved_device("pi", "");
    let start = |name: &str| {
        site.ok(&format!("mkdir {name}"));
        site.write(
            &format!("{name}/verifier.toml"),
            format!("[[alert]]\nmqtt = 'mqtt://127.0.0.1:{port}'\ntimeout = '2s'"),
        );
        site.member(name, "--lease 2s")
    };
    let first = start("a");
    await_retained("status", "online");
    let _second = start("b");
    drop(first);
    site.ok("avow-verifier device revoke pi");
    await_retained("devices/pi/state", "revoked-device");
    await_retained("status", "online");
    postgres.crash();
    await_retained("status", "offline");
    postgres.resume();
    await_retained("status", "online");
}

#[test]
#[ignore = "needs postgresql"]
fn a_verifier_that_cannot_write_leaves_its_devices_to_one_that_can() {
    let postgres = Postgres::shared();
    let url = postgres.new_database();
    let site = Site::on(&url);
    let _attester = site.approved_device("pi", "");
    let _verifiers = [site.member("a", "--every 1s --lease 8s"), site.member("b", "--every 1s")];
    await_roster(&site, &["a", "b"], |shares| shares == [0, 1]);
    let refusal = "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
                   IF current_setting(''application_name'') = (SELECT ''avow '' || id FROM verifiers
                   WHERE document::json ->> ''name'' = ''b'') THEN RAISE disk_full; END IF; RETURN NULL; END';
                   CREATE TRIGGER refusal BEFORE INSERT ON avow.evidence EXECUTE FUNCTION refuse()";
    postgres.sql(&url, refusal);
    site.write("pi.bin", "changed");
    site.await_state("pi", "untrusted unknown-component");
    postgres.sql(&url, "DROP FUNCTION refuse CASCADE");
    await_roster(&site, &["a", "b"], |shares| shares == [0, 1]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_verifier_that_is_stopped_meanwhile_warns_and_ends_well() {
    let mut postgres = Postgres::start("");
    let site = Site::on(&format!("{}?connect_timeout=3", postgres.new_database()));
    let _attester = site.approved_device("pi", "");
    let faults: [fn(&mut Postgres); 2] = [Postgres::crash, |postgres| postgres.freeze()];
    for fault in faults {
        let mut verifier = site.member("a", "--every 1s --timeout 1s");
        verifier.await_log("now holds");
        fault(&mut postgres);
        verifier.await_log("the store cannot be written");
        // After an interval there is always something to write.
        std::thread::sleep(Duration::from_secs(2));
        verifier.signal(Signal::TERM);
        assert!(verifier.await_end().is_some_and(|status| status.success()), "{}", verifier.log());
        verifier.await_log("stops without storing its last rounds");
        postgres.crash();
        postgres.resume();
    }
}
