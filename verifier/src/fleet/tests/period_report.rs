//! Reports.

use super::*;
use crate::model::{GapCause, PeriodReport};

fn report_on(gateway: &mut Gateway, since: i64, until: i64, labels: &str) -> PeriodReport {
    let request = ReportRequest {
        since: second(since),
        until: Some(second(until)),
        labels: labels.parse().unwrap(),
        model: None,
    };
    gateway.period_report(request).unwrap()
}

fn time_releases_and_incidents_are_cut_to_the_period(home: &Home) {
    let gateway = &mut gateway(home);
    gateway.approve_release(&release("2.0", V2)).unwrap();
    for (at, software) in
        [(10, V1), (100, V2), (200, &[V2[0], ("App", 9)][..]), (220, &[("BL", 9), V2[1]][..]), (250, V2)]
    {
        play(gateway, [at, at], Some(software));
    }
    gateway.clock.set(second(1000));
    let device = report_on(gateway, 0, 9999, "").devices.remove(0);
    // Its last pass ends at 430, and nothing has written that down.
    assert_eq!(device.seconds.values()[..6], [370.0, 0.0, 50.0, 570.0, 10.0, 0.0]);
    assert_eq!(device.releases.iter().map(|release| &*release.0).collect::<Vec<_>>(), ["1.0", "2.0"]);
    let incidents: Vec<_> =
        device.incidents.iter().map(|one| (one.state, one.from, one.until, &*one.causes.0)).collect();
    assert_eq!(
        incidents,
        [
            (State::Untrusted, second(200), Some(second(250)), "unknown-component:App\nunknown-component:BL"),
            (State::Unreachable, second(430), None, "no-evidence")
        ]
    );
    let device = report_on(gateway, 150, 210, "").devices.remove(0);
    assert_eq!(
        (&device.seconds.values()[..3], device.releases.len(), device.incidents[0].until),
        (&[50.0, 0.0, 10.0][..], 1, None)
    );
    assert!(report_on(gateway, -50, -10, "").devices.is_empty());
}

fn flapping_and_a_removal_push_nothing_out(home: &Home) {
    std::fs::write(home.dir().join("verifier.toml"), "history_events = 3").unwrap();
    let gateway = &mut gateway(home);
    set(gateway, "pump-1", labelling("customer=acme"));
    for at in 0..20 {
        play(gateway, [at, at], Some([V1, V2][at as usize % 2]));
    }
    gateway.clock.set(second(20));
    gateway.remove_device("pump-1").unwrap();
    gateway.clock.set(second(99));
    let device = report_on(gateway, 0, 99, "customer=acme").devices.remove(0);
    assert_eq!(
        (device.seconds.trusted, device.seconds.untrusted, device.incidents.len(), device.removed),
        (10.0, 10.0, 10, true)
    );
    assert_eq!(gateway.history("pump-1").unwrap().len(), 3);
    assert!(
        report_on(gateway, 0, 99, "customer=other").devices.is_empty()
            && report_on(gateway, 30, 99, "").devices.is_empty()
    );
}

fn a_report_says_where_no_verifier_ran_and_where_the_record_is_gone(home: &Home) {
    let gateway = &mut gateway(home);
    for at in [0, 100, 200] {
        play(gateway, [at, at], Some([V1, V2][at as usize / 100 % 2]));
    }
    gateway.write(|store| store.put_run(second(0), second(210)).and(store.put_run(second(240), second(300)))).unwrap();
    gateway.write(|store| store.forget_spans_before(second(150))).unwrap();
    gateway.clock.set(second(300));
    let report = report_on(gateway, 50, 300, "");
    let gaps: Vec<_> = report.gaps.iter().map(|gap| (gap.cause, gap.from, gap.until)).collect();
    assert_eq!(gaps, [(GapCause::NoRecord, second(50), second(150)), (GapCause::NoVerifier, second(210), second(240))]);
    assert_eq!(report.devices[0].seconds.values(), [100.0, 0.0, 50.0, 0.0, 0.0, 100.0, 30.0]);
    assert_eq!(report_on(gateway, 0, 50, "").devices[0].seconds.values(), [0.0, 0.0, 0.0, 0.0, 0.0, 50.0, 0.0]);
}

on_both_stores!(
    time_releases_and_incidents_are_cut_to_the_period,
    flapping_and_a_removal_push_nothing_out,
    a_report_says_where_no_verifier_ran_and_where_the_record_is_gone,
);
