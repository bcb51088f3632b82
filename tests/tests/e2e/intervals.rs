//! Devices with an interval of their own.

use std::time::Duration;

use crate::support::{Daemon, Site, eventually};

/// How long the device's pass lasts, to the nearest minute.
fn minutes_of_pass(site: &Site) -> Option<i64> {
    let status = site.json("avow-verifier status pi")[0].take();
    let time = |name: &str| status[name].as_str()?.parse::<jiff::Timestamp>().ok();
    Some((time("expires")?.as_second() - time("last_seen")?.as_second() + 30) / 60)
}

#[test]
fn a_longer_interval_costs_no_pass_and_a_shorter_one_cuts_it_at_once() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    let verifier = site.watch_patiently();
    site.await_state("pi", "trusted");
    site.ok("avow-verifier device set pi --every 1h");
    eventually(|| (minutes_of_pass(&site) == Some(180)).then_some(())).unwrap();

    // Nobody asks it again soon, so only the change of interval can end its pass.
    attester.stop();
    verifier.stop();
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(site.json("avow-verifier status pi")[0]["state"], "trusted");
    site.ok("avow-verifier device set pi --every default");
    assert_eq!(site.json("avow-verifier status pi")[0]["state"], "unreachable");
}

#[test]
fn a_device_that_is_seldom_asked_does_not_wait_for_its_slot_after_a_new_key_or_lost_evidence() {
    let site = Site::new();
    let attester = site.approved_device("pi", "");
    site.ok("avow-verifier device set pi --every 20d");
    let verifier = site.watch_patiently();
    let await_passes = |count: usize| {
        let has_them = || (verifier.log().matches("pi is trusted").count() == count).then_some(());
        assert!(eventually(has_them).is_some(), "{}", verifier.log());
    };
    site.write("gw/store.lost", "");
    await_passes(1);

    let uri = attester.uri();
    attester.stop();
    site.init("new", "");
    let _attester = Daemon::start(&site, &format!("avow-attester run --dir new --listen {uri}"), "listening on");
    site.ok("avow-verifier device rotate-key pi new.json --grace 0");
    await_passes(2);
}
