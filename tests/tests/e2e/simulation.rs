//! `avow-netsim run`, and what the shipped scenarios must show.

use std::path::Path;

use serde_json::Value;

use crate::support::{Daemon, Site, eventually};

const ENGINES: &[&str] = if cfg!(feature = "mbedtls") { &["dimpl", "mbedtls"] } else { &["dimpl"] };
const SMALL: &str = "duration = '5m'\n[[group]]\nname = 'pump'\ncount = 4\nlink = 'wifi'\n";

/// Holds the table of a shipped scenario against its snapshot, which `AVOW_UPDATE_SNAPSHOTS` rewrites.
fn played(name: &str) -> String {
    played_on("dimpl", name)
}

fn played_on(engine: &str, name: &str) -> String {
    let report = Site::new().ok(&format!("avow-netsim run $ROOT/netsim/scenarios/{name}.toml --dtls-engine {engine}"));
    let file = if engine == "dimpl" { format!("{name}.txt") } else { format!("{name}-{engine}.txt") };
    let snapshot = Path::new(env!("CARGO_MANIFEST_DIR")).join("../netsim/scenarios/reports").join(file);
    if std::env::var_os("AVOW_UPDATE_SNAPSHOTS").is_some() {
        std::fs::write(&snapshot, &report).unwrap();
    }
    assert!(report == std::fs::read_to_string(&snapshot).unwrap(), "{name} now reports:\n{report}");
    report
}

/// One column of the table of the run's course.
fn column(report: &str, name: &str) -> Vec<u32> {
    let mut rows = report.lines().skip_while(|line| !line.starts_with("UNTIL")).map(str::split_whitespace);
    let index = rows.next().unwrap().position(|header| header == name).unwrap();
    rows.take(10).map(|mut row| row.nth(index).unwrap().replace(',', "").parse().unwrap()).collect()
}

fn total(report: &str) -> Vec<&str> {
    report.lines().find(|line| line.starts_with("all ")).unwrap().split_whitespace().skip(1).take(6).collect()
}

#[test]
fn with_heavy_loss_each_fault_is_found_within_two_intervals() {
    assert_eq!(total(&played("lossy")), ["50", "50", "0", "0", "0", "100.0%"]);
}

#[test]
fn after_a_power_cut_the_fleet_recovers_with_no_storm() {
    let usual = u64::from(column(&played("power-cut"), "DATAGRAMS")[1]) / 10;
    let report = Site::new().json("avow-netsim run $ROOT/netsim/scenarios/power-cut.toml --dtls-engine dimpl");
    // A step is 12 s. The power is back in step 45, and the gateway in step 47.
    let steps = report["steps"].as_array().unwrap();
    assert_eq!([&steps[44]["states"]["trusted"], &steps[54]["states"]["trusted"]], [0, 300]);
    let datagrams: Vec<_> = steps[45..].iter().map(|step| step["datagrams"].as_u64().unwrap()).collect();
    assert!(datagrams.iter().all(|count| *count < 3 * usual), "{datagrams:?}");
    assert!(datagrams.iter().filter(|count| **count > usual * 3 / 2).count() <= 4, "{datagrams:?}");
}

#[test]
fn needless_retransmissions_die_away_on_a_slow_link() {
    let resent = column(&played("slow-link"), "RESENT");
    assert!(resent[0] > 200 && resent[2..] == [0; 8], "{resent:?}");
}

#[test]
fn a_revocation_holds_until_the_rollout_is_done() {
    let untrusted = column(&played("rollout"), "UNTRUSTED");
    assert_eq!([untrusted[5], untrusted[6], untrusted[9]], [6, 46, 0]);
}

#[test]
fn a_fleet_enrols_itself_over_a_lossy_link_with_one_use_of_the_invite_each() {
    for flags in ["", "dtls = true"] {
        let site = Site::new();
        let scenario = include_str!("../../../netsim/scenarios/joining.toml");
        site.write("joining.toml", scenario.replace("join = true", &format!("join = true\n{flags}")));
        let report = site.json("avow-netsim run joining.toml --devices 40");
        let counts = [&report["joining"]["joined"], &report["joining"]["invite_uses"], &report["states"]["trusted"]];
        assert!(counts == [40; 3] && report["correct"] == true, "{flags}: {}", report["joining"]);
    }
}

#[test]
#[ignore = "needs ten seconds of processor time"]
fn six_hundred_devices_enrol_at_once() {
    assert!(played("joining").contains("Joined by invite: 600 of 600"));
}

#[test]
fn every_fault_is_found_amid_forgeries_and_a_flood() {
    assert_eq!(total(&played("attacks"))[..2], ["64", "64"]);
}

#[test]
fn no_attack_gets_a_secret_or_a_certificate() {
    let report = played("credentials");
    for attack in ["false-verifier", "held-request", "replayed-request", "stolen-psk", "swapped-key"] {
        assert!(report.contains(&format!("The attack {attack} was refused 32 times of 32.")), "{report}");
    }
    assert!(report.contains("late-revocation was refused 6 times of 6.") && report.contains(" 0 wrong credentials"));
}

#[test]
fn slow_and_sleeping_devices_come_back_from_a_partition() {
    let unreachable = column(&played("city"), "UNREACHABLE");
    assert!(unreachable[6] > 40 && unreachable[9] < 5, "{unreachable:?}");
}

#[test]
fn sleeping_modems_keep_their_passes_when_their_nat_forgets_them() {
    for engine in ENGINES {
        let report = played_on(engine, "modems");
        assert_eq!((column(&report, "UNTRUSTED")[9], column(&report, "UNREACHABLE")), (10, vec![0; 10]));
        assert!(report.contains("could be reached: 0."), "{report}");
    }
}

#[test]
#[cfg(feature = "mbedtls")]
fn a_push_after_a_long_sleep_takes_four_datagrams() {
    let (site, link) = (Site::new(), "[link.modem]\nrebinding = '1m'");
    let group = "[[group]]\nname = 'meter'\ncount = 5\nlink = 'modem'\nmode = 'push'\ndtls = true";
    site.write("sleep.toml", format!("duration = '1h'\n[verifier]\nevery = '10m'\n{link}\n{group}"));
    let report = site.json("avow-netsim run sleep.toml --dtls-engine mbedtls");
    let pushes = report["traffic"]["attestations"].as_u64().unwrap();
    assert_eq!(report["traffic"]["datagrams"], 5 * 6 + 4 * pushes, "{report}");
}

#[test]
#[ignore = "needs half a minute of processor time"]
fn modems_that_outnumber_the_places_for_handshakes_are_all_trusted_in_two_intervals() {
    let site = Site::new();
    let group = "[[group]]\nname = 'meter'\ncount = 1500\nlink = 'nb-iot'\nmode = 'push'\ndtls = true";
    site.write("crowd.toml", format!("duration = '2m'\n{group}"));
    assert_eq!(column(&site.ok("avow-netsim run crowd.toml"), "TRUSTED")[9], 1500);
}

#[test]
fn restarts_and_gaps_raise_no_false_alarm() {
    let report = played("restarts");
    assert!(report.contains("could be reached: 0.") && column(&report, "UNREACHABLE") == [0; 10], "{report}");
}

#[test]
fn at_three_times_its_capacity_the_verifier_keeps_most_of_the_passes_that_it_can_renew() {
    let (trusted, renewable) = (column(&played("overload"), "TRUSTED"), 22 * 3 * 30);
    assert!(trusted[4..].iter().all(|passes| *passes >= renewable * 8 / 10), "{trusted:?}");
}

#[test]
fn a_small_fleet_does_not_collapse_under_overload_either() {
    let (site, renewable) = (Site::new(), 2 * 3 * 20);
    for (devices, kept) in [(80, 80), (200, renewable * 8 / 10)] {
        let verifier = "[verifier]\nevery = '20s'\nrounds_per_second = 2";
        site.write("small.toml", format!("duration = '8m'\n{verifier}\n[[group]]\nname = 'pump'\ncount = {devices}"));
        let trusted = column(&site.ok("avow-netsim run small.toml"), "TRUSTED");
        assert!(trusted[5..].iter().all(|passes| *passes >= kept), "{trusted:?}");
    }
}

#[test]
fn a_long_outage_is_a_false_alarm_for_each_device_that_could_have_answered() {
    let site = Site::new();
    let cut_off = "[[group]]\nname = 'valve'\ncount = 3\n[[event]]\nat = '50s'\ndo = 'partition'\ngroup = 'valve'\n";
    site.write("outage.toml", format!("{SMALL}{cut_off}[[event]]\nat = '1m'\ndo = 'verifier-restart'\nfor = '200s'"));
    let report = site.json("avow-netsim run outage.toml");
    let by_group = [0, 1].map(|group| &report["groups"][group]["false_alarms"]);
    assert_eq!((&report["false_alarms"], by_group), (&4.into(), [&4.into(), &0.into()]));
    let bytes = [0, 1].map(|group| report["groups"][group]["bytes"].as_u64().unwrap());
    assert_eq!(report["traffic"]["bytes"], bytes[0] + bytes[1]);
}

#[test]
fn a_lax_verifier_is_caught() {
    let site = Site::new();
    let faulty = format!("{SMALL}[[event]]\nat = '1m'\ndo = 'debug'\nshare = '50%'\n");
    let lax = "[verifier]\npolicy = '''\n[default]\nlifecycles = ['secured', 'recoverable-rot-debug']\n'''";
    for (name, text, code) in [("strict", faulty.clone(), 0), ("lax", faulty + lax, 1)] {
        site.write(name, text);
        let outcome = site.run(&format!("avow-netsim run {name} --json"));
        let report = outcome.json();
        assert_eq!((outcome.code, &report["correct"]), (code, &Value::from(code == 0)));
        let wrong = &report["verdicts"]["wrong"];
        assert_eq!(wrong["trusted"].as_i64().unwrap() + wrong["warning"].as_i64().unwrap(), 2 * i64::from(code));
    }
    assert!(site.run("avow-netsim run lax").stdout.contains("Some verdicts were WRONG"));
}

#[test]
fn the_same_seed_gives_the_same_bytes_with_dtls_too() {
    let site = Site::new();
    let secure = "[[group]]\nname = 'valve'\ncount = 2\ndtls = true\nmode = 'push'\nlink = '6lowpan'";
    site.write("small.toml", format!("about = '<script>'\n{SMALL}dtls = true\n{secure}"));
    let outputs = |seed: u32| {
        let json = site.ok(&format!("avow-netsim run small.toml --seed {seed} --json --html page"));
        [json.into(), site.read("page")]
    };
    let (first, again, other) = (outputs(7), outputs(7), outputs(8));
    assert!(first == again && first.iter().zip(&other).all(|(one, other)| one != other));
    let page = String::from_utf8_lossy(&first[1]);
    assert!(
        page.contains("<svg") && page.contains("&lt;script&gt;") && !page.contains("<script") && !page.contains("//")
    );
}

#[test]
fn a_bad_scenario_or_output_is_refused_before_the_run() {
    let site = Site::new();
    site.write("small.toml", SMALL);
    site.write("bad.toml", SMALL.replace("wifi", "wi-fi"));
    site.refused("avow-netsim run bad.toml", "bad.toml: line 5: unknown link");
    site.refused("avow-netsim run small.toml --html nowhere/page", "its folder does not exist");
    site.refused("avow-netsim run small.toml --pcap ./small.toml", "named twice");
}

#[test]
fn an_interrupted_run_leaves_nothing_behind() {
    let mut site = Site::new();
    site.write("long.toml", SMALL.replace("5m", "300d"));
    std::fs::create_dir(site.path("out")).unwrap();
    site.export("TMPDIR", site.path("out").display());
    let run = Daemon::start(&site, "avow-netsim run long.toml --pcap out/capture", "");
    let left = || site.path("out").read_dir().unwrap().count();
    assert!(eventually(|| (left() == 2).then_some(())).is_some());
    assert_eq!((run.interrupt().code(), left()), (Some(2), 0));
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_capture_as_coap_and_dtls() {
    let site = Site::new();
    site.write("small.toml", SMALL.replace("wifi", "ethernet") + "[[group]]\nname = 'valve'\ncount = 1\ndtls = true");
    let report = site.json("avow-netsim run small.toml --pcap capture");
    let count =
        |filter: &str| site.ok(&format!("tshark -r capture -o ip.check_checksum:TRUE -Y {filter}")).lines().count();
    let (challenges, tokens) = (count(r#"coap.code==5&&coap.opt.uri_path=="attest""#), count("coap.code==69"));
    assert!(challenges >= 20 && tokens == challenges, "{challenges} {tokens}");
    assert_eq!(challenges + tokens + count("dtls"), report["traffic"]["datagrams"]);
    assert_eq!(count("_ws.malformed||ip.checksum.status!=1"), 0);
}
