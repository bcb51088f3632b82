//! `kill -9` at random moments: 20 for each program, or as many as AVOW_KILLS says.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::released;
use crate::support::*;

/// Calls `kill` with moments from the start of a program until well after `work` would be done. It returns whether the
/// program had got anything done. Until one has, there are further kills, later and later.
fn at_random_moments(work: impl FnOnce(), mut kill: impl FnMut(usize, Duration) -> bool) {
    let (started, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    work();
    let (span, kills) = (2 * started.elapsed(), std::env::var("AVOW_KILLS").map_or(20, |kills| kills.parse().unwrap()));
    let late = (1..=kills).filter(|number| kill(*number, span.mul_f64(rng.random()))).count();
    println!("{late} of {kills} kills came after some work");
    assert!(late > 0 || (1..8).any(|more| kill(kills + more, span * (1 << more))));
}

#[test]
fn a_killed_verifier_keeps_all_that_it_has_acknowledged_or_logged() {
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    let (token, line) = (site.token("ops --admin"), "avow-verifier run --every 20ms --timeout 1s --http 127.0.0.1:0");
    let (mut acknowledged, mut logged) = (BTreeSet::new(), 0);
    site.configure("gw/verifier.toml", "history_events = 100000");
    let start_and_find = || {
        site.write("pi.bin", "changed");
        Daemon::start(&site, line, "pi is untrusted");
    };
    at_random_moments(start_and_find, |number, moment| {
        let verifier = Daemon::start(&site, line, "");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(moment);
                verifier.signal(Signal::KILL);
            });
            let started = Instant::now();
            while !verifier.log().contains("challenging") && started.elapsed() < moment {
                std::thread::sleep(Duration::from_millis(1));
            }
            for change in (0..).take_while(|_| verifier.log().contains("challenging")) {
                site.write("pi.bin", ["firmware", "changed"][(number + change / 4) % 2]);
                let name = format!("{number}-{change}");
                let device = json!({"name": name, "instance_id": hex::encode(format!("{name:>9}")), "key": {"kty": "oct", "k": "BQUF".repeat(11)}});
                let Some(status) = verifier.web().bearing(&token).try_post("/api/v1/devices", device) else { break };
                assert_eq!(status, 201);
                acknowledged.insert(name);
            }
        });
        let findings = verifier.crash().matches("pi is untrusted").count();
        logged += findings;
        site.ok("avow-verifier check");
        let states = site.json("avow-verifier status");
        let stored = states.as_array().unwrap().iter().map(|state| state["name"].as_str().unwrap().into()).collect();
        assert!(acknowledged.is_subset(&stored), "kill {number}");
        let history = site.json("avow-verifier history pi");
        let found_out = history.as_array().unwrap().iter().filter(|event| event["state"] == "untrusted");
        assert!(found_out.count() >= logged, "kill {number}");
        findings > 0 && !acknowledged.is_empty()
    });
    println!("{} enrolments were acknowledged, and {logged} findings logged", acknowledged.len());
    let _verifier = site.watch("");
    site.write("pi.bin", "firmware");
    site.await_state("pi", "trusted");
}

#[test]
fn a_killed_import_is_whole_or_absent() {
    const ROWS: usize = 200;
    let site = Site::on_sqlite();
    let import = |number: usize| {
        site.write("list.csv", inputs::device_list(number * ROWS..(number + 1) * ROWS));
        // Every second one has to make the store first.
        format!("avow-verifier --dir gw{} device import list.csv", number.div_ceil(2))
    };
    let mut before = 0;
    at_random_moments(
        || drop(site.ok(&import(0))),
        |number, moment| {
            let importer = Daemon::start(&site, &import(number), "");
            std::thread::sleep(moment);
            let (was_acknowledged, dir) = (importer.crash().contains("Enrolled"), format!("gw{}", number.div_ceil(2)));
            let count = || site.json(&format!("avow-verifier --dir {dir} check"))["devices"].as_u64().unwrap() as usize;
            let after = if site.path(&dir).exists() { count() } else { 0 };
            assert!(
                after == before + ROWS || (after == before && !was_acknowledged),
                "kill {number}: {before}, {after}"
            );
            after > std::mem::replace(&mut before, after * (number % 2))
        },
    );
}

#[test]
fn the_boot_count_of_a_killed_attester_never_falls() {
    let site = Site::on_sqlite();
    std::fs::create_dir_all(site.path("proc/sys/kernel/random")).unwrap();
    let boot = |id: &str| site.write("proc/sys/kernel/random/boot_id", id);
    boot("first");
    site.init("pi", "--profile eat");
    let count = || {
        site.ok(&format!("avow-attester token --dir pi --nonce {} --out token", nonce(1)));
        site.json("avow-verifier inspect token")["claims"]["boot_count"].as_u64().unwrap()
    };
    let mut highest = count();
    at_random_moments(
        || drop(site.ok("avow-attester check --dir pi")),
        |number, moment| {
            boot(&format!("killed {number}"));
            let attester = Daemon::start(&site, "avow-attester run --dir pi --listen coap://127.0.0.1:0", "");
            std::thread::sleep(moment);
            // A boot in which a token could have been made must have been counted.
            let has_served = attester.crash().contains("listening on");
            boot(&format!("after {number}"));
            let next = count();
            assert!(
                (highest + 1 + u64::from(has_served)..=highest + 2).contains(&next),
                "kill {number}: {highest}, {next}"
            );
            highest = next;
            has_served
        },
    );
}

#[test]
fn a_kill_while_a_device_joins_costs_no_use_of_the_invite_and_no_enrolment() {
    let (site, address) = (Site::on_sqlite(), format!("coaps://127.0.0.1:{}", free_port()));
    site.write("app.bin", "firmware");
    site.ok("avow-attester init --for-image --dir image --model demo --measure App=app.bin");
    site.ok("avow-verifier release add 1.0 --model demo --component App=app.bin");
    site.write(
        "invite",
        site.ok(&format!("avow-verifier invite add all --model demo --uses 9999 --address {address}")),
    );
    let serve = || Daemon::start(&site, &format!("avow-verifier run --coap {address}"), "challenging");
    let join = |number: usize| format!("avow-attester join invite --dir box-{number} --name box-{number}");
    let copy_image = |number: usize| site.ok(&format!("cp -r image box-{number}"));
    let enrolled = || {
        let devices = site.json("avow-verifier check")["devices"].as_u64().unwrap() as usize;
        assert_eq!(site.json("avow-verifier invite list")[0]["used"], devices);
        devices
    };
    let (mut verifier, mut boxes) = (Some(serve()), 1);
    copy_image(0);
    at_random_moments(
        || drop(site.ok(&join(0))),
        |number, moment| {
            copy_image(number);
            let attester = Daemon::start(&site, &join(number), "");
            std::thread::sleep(moment);
            verifier.take().unwrap().crash();
            let was_acknowledged = attester.crash().contains("Enrolled");
            let is_stored = enrolled() > boxes;
            assert!(is_stored || !was_acknowledged, "kill {number}");
            verifier = Some(serve());
            if !was_acknowledged {
                site.ok(&join(number));
            }
            assert_eq!(site.ok(&format!("avow-attester run --once --dir box-{number}")).trim(), "trusted");
            boxes += 1;
            assert_eq!(enrolled(), boxes, "kill {number}");
            is_stored
        },
    );
}

#[test]
fn a_killed_apply_is_whole_or_absent() {
    const RELEASES: usize = 20;
    let site = Site::on_sqlite();
    let _attester = site.approved_device("pi", "");
    let rule = |number: usize| format!("[model.m{number}]");
    let apply = |number: usize| {
        let release = |index: usize| {
            let components = format!("[{{ type = 'App', digest = '{:064}' }}]", index + 1);
            format!("[[release]]\nmodel = 'm{number}'\nname = '{index}'\ncomponents = {components}\n")
        };
        let releases: String = (0..RELEASES).map(release).collect();
        site.write("fleet.toml", format!("{releases}[policy.model.m{number}]\nstrict = true\n"));
        "avow-verifier apply fleet.toml"
    };
    at_random_moments(
        || drop(site.ok(apply(0))),
        |number, moment| {
            let applying = Daemon::start(&site, apply(number), "");
            std::thread::sleep(moment);
            let was_acknowledged = applying.crash().contains("Made");
            // Any change takes up an edit of policy.toml, so a stale file would show after this.
            site.ok(&format!("avow-verifier device set pi --label kill={number}"));
            site.ok("avow-verifier check");
            let count = |line: String| site.json(&line).as_array().unwrap().len();
            let releases = site.json("avow-verifier release list");
            let stored = releases.as_array().unwrap().iter().filter(|one| one["model"] == format!("m{number}")).count();
            let logged = count(format!("avow-verifier audit --model m{number} --action release"));
            let found = (stored, logged, site.ok("avow-verifier policy show").contains(&rule(number)));
            assert!(
                found == (RELEASES, RELEASES, true) || (found == (0, 0, false) && !was_acknowledged),
                "kill {number}: {found:?}"
            );
            stored > 0
        },
    );
}

#[test]
fn a_killed_upgrade_of_the_store_is_done_again() {
    let old_store = || {
        let site = Site::on_sqlite();
        released::unpack(&site, "0.1.0");
        site
    };
    let first = old_store();
    at_random_moments(
        || drop(first.ok("avow-verifier status")),
        |_, moment| {
            let site = old_store();
            let upgrading = Daemon::start(&site, "avow-verifier status", "");
            std::thread::sleep(moment);
            let has_ended = upgrading.crash().contains("pump");
            site.ok("avow-verifier check");
            released::is_whole(&site);
            has_ended
        },
    );
}
