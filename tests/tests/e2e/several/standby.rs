//! A primary with a synchronous standby, which is promoted when the primary fails.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use super::*;

const FLAGS: &str = "--every 1s --timeout 1s --lease 4s --http 127.0.0.1:0 --coap coaps://127.0.0.1:0";

struct Pair {
    primary: Postgres,
    standby: Postgres,
}

/// As a user with no special rights.
fn url(ports: &[u16]) -> String {
    let servers: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://ops@{}/avow", servers.join(","))
}

impl Pair {
    fn start() -> Self {
        let primary = Postgres::start("fsync = off");
        for sql in ["CREATE USER ops", "CREATE DATABASE avow OWNER ops"] {
            primary.sql(&primary.url("postgres"), sql);
        }
        Self { standby: primary.synchronous_standby(), primary }
    }
}

#[track_caller]
fn await_in_api(web: &Web, device: &str, expected: &str) {
    let look = || web.get(&format!("/api/v1/devices/{device}"));
    let is_met = |reply: &Reply| reply.status == 200 && summary(&reply.json(200)) == expected;
    assert!(eventually(|| Some(look()).filter(is_met)).is_some(), "{device}: {}", look().text());
}

/// Makes the primary fail amid writes, and promotes the standby. `port` leads to the primary.
fn fail_over(mut pair: Pair, port: u16, fail: impl FnOnce(&mut Postgres)) {
    let site = Site::on(&url(&[port, pair.standby.port]));
    let _attesters = ["steady", "changed", "revoked"].map(|name| site.approved_device(name, ""));
    site.init("pusher", "");
    site.ok("avow-verifier device add pusher.json");
    let token = site.token("ops --admin");
    let verifiers = ["a", "b"].map(|name| site.member(name, FLAGS));
    let webs = verifiers.each_ref().map(|verifier| verifier.web().bearing(&token));
    site.ok("avow-verifier device revoke revoked");

    let (confirmed, has_failed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let mut names = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..2000).take_while(|_| !has_failed.load(Ordering::Relaxed)) {
                let component = serde_json::json!({"type": "App", "digest": format!("{number:064x}")});
                let name = format!("r{number}");
                let release = serde_json::json!({"name": name, "model": "other", "components": [component]});
                if webs[0].try_post("/api/v1/releases", release) == Some(201) {
                    names.push(name);
                    confirmed.fetch_add(1, Ordering::Relaxed);
                }
            }
        });
        eventually(|| (confirmed.load(Ordering::Relaxed) >= 5).then_some(())).unwrap();
        fail(&mut pair.primary);
        has_failed.store(true, Ordering::Relaxed);
        pair.standby.promote();

        // These waits are shorter than the minute that a writer gives a server which is only busy.
        site.write("changed.bin", "changed");
        for web in &webs {
            await_in_api(web, "changed", "untrusted unknown-component");
            await_in_api(web, "revoked", "untrusted revoked-device");
            await_in_api(web, "steady", "trusted");
        }
    });
    let kept = pair.standby.sql(&pair.standby.url("avow"), "SELECT name FROM avow.releases");
    assert!(names.iter().all(|name| kept.lines().any(|line| line == name)), "{names:?}: {kept}");

    let line = format!("avow-attester run --dir pusher --push {} --every 1s", verifiers[0].uri());
    let _pusher = Daemon::start(&site, &line, "pushing");
    await_in_api(&webs[1], "pusher", "trusted");
    site.ok("avow-verifier device revoke steady");
    await_in_api(&webs[0], "steady", "untrusted revoked-device");
    verifiers.into_iter().for_each(Daemon::stop);
}

#[test]
#[ignore = "needs postgresql"]
fn all_goes_on_after_the_primary_has_stopped() {
    let pair = Pair::start();
    let port = pair.primary.port;
    fail_over(pair, port, Postgres::crash);
}

#[test]
#[ignore = "needs postgresql"]
fn all_goes_on_after_the_primary_has_frozen() {
    let pair = Pair::start();
    let port = pair.primary.port;
    fail_over(pair, port, |primary| primary.freeze());
}

#[test]
#[ignore = "needs postgresql"]
fn all_goes_on_after_the_primary_has_been_cut_off() {
    let pair = Pair::start();
    let proxy = Proxy::start(pair.primary.port);
    fail_over(pair, proxy.port, |_| proxy.drop_everything());
}

#[test]
#[ignore = "needs postgresql"]
fn neither_a_standby_nor_an_old_primary_that_still_takes_writes_is_used() {
    let Pair { primary: old, standby: mut new } = Pair::start();
    let site = Site::on(&url(&[old.port, new.port]));
    let _attester = site.approved_device("pi", "");
    site.ok(&format!("avow-verifier token add first --database {}", url(&[new.port, old.port])));
    site.refused(&format!("avow-verifier status --database {}", url(&[new.port])), "does not allow writes");
    let (verifier, web) = site.serve_http("--every 1s --timeout 1s");
    await_in_api(&web, "pi", "trusted");

    // The old primary never fails, and waits for no standby, so nothing on it shows that it has been replaced.
    for sql in ["ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()"] {
        old.sql(&old.url("postgres"), sql);
    }
    new.promote();
    let revocation = site.run("avow-verifier device revoke pi");
    assert!(revocation.code == 0 && revocation.stderr.contains("it is an old primary"), "{revocation:?}");
    await_in_api(&web, "pi", "untrusted revoked-device");
    verifier.await_log("it is an old primary");

    new.crash();
    verifier.await_log("no server can be used");
    web.get("/api/v1/devices/pi").problem(503, "database");
    new.resume();
    await_in_api(&web, "pi", "untrusted revoked-device");
}
