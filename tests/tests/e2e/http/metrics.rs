//! `/metrics`.

use super::*;

pub(super) fn value(text: &str, series: &str) -> f64 {
    let line = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    line.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

#[test]
fn each_metric_follows_the_fleet_and_none_names_a_device() {
    let site = Site::new();
    let _good = site.approved_device("good-one", "");
    let (_bad, silent) = (site.approved_device("bad-one", ""), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    site.write("bad-one.bin", "changed");
    site.init("silent-one", "");
    site.ok(&format!("avow-verifier device add silent-one.json --address coap://{}", silent.local_addr().unwrap()));
    site.script("refuse", "exit 1");
    site.add_alert("command = ['../refuse']");
    let (_verifier, admin) = site.serve_http("--every 2s --timeout 4s --veraison");
    assert_eq!(Board::new(1).show(&admin, V1), "contraindicated unknown-device");
    let exact = [
        r#"avow_devices{state="trusted"}"#,
        r#"avow_devices{state="untrusted"}"#,
        r#"avow_devices{state="unreachable"}"#,
        r#"avow_devices_with_reason{reason="unknown-component"}"#,
        r#"avow_refusals_total{reason="unknown-device"}"#,
    ];
    let rising = [
        r#"avow_rounds_total{outcome="trusted"}"#,
        r#"avow_rounds_total{outcome="untrusted"}"#,
        r#"avow_rounds_total{outcome="unreachable"}"#,
        r#"avow_round_failures_total{reason="unknown-component"}"#,
        r#"avow_undelivered_events{alert="1"}"#,
        "avow_round_trip_seconds_count",
        "avow_retransmissions_total",
    ];
    let scrape = || admin.get("/metrics").text();
    let fits = |text: &String| {
        exact.iter().all(|series| value(text, series) == 1.0) && rising.iter().all(|series| value(text, series) >= 1.0)
    };
    let text = eventually(|| Some(scrape()).filter(fits)).unwrap_or_else(|| panic!("{}", scrape()));
    let zero = [
        r#"avow_rounds_total{outcome="warning"}"#,
        r#"avow_round_failures_total{reason="replay"}"#,
        "avow_store_failing",
    ];
    assert_eq!((zero.map(|series| value(&text, series)), value(&text, "avow_interval_seconds")), ([0.0; 3], 2.0));
    assert!(!text.contains("-one"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_each_example_rule_fires() {
    let site = Site::new();
    site.token("first");
    site.add_alert("command = ['/bin/true']");
    let (_verifier, admin) = site.serve_http("");
    let text = admin.get("/metrics").text();
    site.write("metrics", &text);
    site.script("lint", "promtool check metrics < metrics");
    site.ok("sh lint");
    site.ok("promtool check config --syntax-only $ROOT/examples/prometheus/prometheus.yml");
    site.ok("promtool test rules $ROOT/tests/peers/alerts-test.yml");
    let rules = include_str!("../../../../examples/prometheus/alerts.yml");
    let names = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("avow_"));
    names.for_each(|name| assert!(text.contains(&format!("# TYPE {name} ")), "{name}"));
}
