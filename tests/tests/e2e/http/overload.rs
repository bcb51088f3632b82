//! Where a verifier says that it cannot keep up, and when it does not.

use std::time::Duration;

use super::dashboard::sign_in;
use super::metrics::value;
use super::*;

const WARNING: &str = "verifier is overloaded";

#[test]
fn an_overloaded_verifier_says_so_everywhere() {
    let mut site = Site::new();
    site.export("AVOW_DIR", "gateway");
    let _fleet = site.enrolled_fleet("--devices 200");
    let (verifier, admin) = site.serve_http("--every 50ms --timeout 9s");
    let (visitor, _) = sign_in(&admin);
    let checks: [&dyn Fn() -> bool; 5] = [
        &|| verifier.log().contains(WARNING),
        &|| value(&admin.get("/metrics").text(), "avow_overload") > 1.0,
        &|| value(&admin.get("/metrics").text(), "avow_schedule_slip_seconds_total") > 0.0,
        &|| site.ok("avow-verifier status").contains(WARNING),
        &|| visitor.get("/").text().contains(WARNING),
    ];
    for (number, check) in checks.into_iter().enumerate() {
        // The verifier is held up for most of the time, so no machine is fast enough.
        let has_said_so = eventually(|| {
            verifier.pause(Duration::from_millis(600));
            check().then_some(())
        });
        assert!(has_said_so.is_some(), "check {number}");
    }
}

#[test]
fn a_verifier_that_was_stopped_for_a_while_is_not_overloaded() {
    let site = Site::new();
    let _attester = site.approved_device("pi", "");
    let (verifier, admin) = site.serve_http("--every 1s");
    let metric = |series: &str| value(&admin.get("/metrics").text(), series);
    eventually(|| (metric("avow_round_trip_seconds_count") > 0.0).then_some(())).unwrap();
    verifier.pause(Duration::from_secs(4));
    let rounds = metric("avow_round_trip_seconds_count");
    eventually(|| (metric("avow_round_trip_seconds_count") > rounds + 3.0).then_some(())).unwrap();
    assert_eq!([metric("avow_overload"), metric("avow_schedule_slip_seconds_total")], [0.0; 2]);
    assert!(!verifier.log().contains(WARNING), "{}", verifier.log());
}
