//! A failure that comes together with good evidence.

use serde_json::json;

use super::*;

/// The verifier's threads decide which token is recorded first, so one try may miss a fault.
const TRIES: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum First {
    Fallen,
    Good,
}

/// The device `pi`, which is trusted, and a clone of it whose boot count is lower.
struct Race {
    verifier: Daemon,
    admin: Web,
    site: Site,
}

impl Race {
    fn start() -> Self {
        let site = Site::new();
        site.init("pi", "--profile aiss");
        site.ok("avow-verifier device add pi.json");
        site.ok("cp -r pi clone");
        for (name, count) in [("pi", 6), ("clone", 2)] {
            let counter = json!({"format": 1, "boot_id": "earlier", "count": count});
            site.write(&format!("{name}/boot-count.json"), counter.to_string());
        }
        let (verifier, admin) = site.serve_http("--coap coap://127.0.0.1:0");
        Self { verifier, admin, site }
    }

    /// Makes the device trusted, and then pushes both tokens before either is answered. Returns the clone's answer.
    fn push_both(&self, asks: First, sends: First) -> (u8, Vec<u8>) {
        let (mut device, mut clone) = (Wire::new(&self.verifier), Wire::new(&self.verifier));
        let earlier = device.evidence(&self.site, "pi");
        assert_eq!(device.send(2, "evidence", &earlier).0, 24);
        assert_eq!(state_of(&self.site, "pi"), "trusted");

        let (good, fallen);
        if asks == First::Good {
            good = device.evidence(&self.site, "pi");
            fallen = clone.evidence(&self.site, "clone");
        } else {
            fallen = clone.evidence(&self.site, "clone");
            good = device.evidence(&self.site, "pi");
        }
        if sends == First::Good {
            device.begin(2, "evidence", &good);
            clone.begin(2, "evidence", &fallen);
        } else {
            clone.begin(2, "evidence", &fallen);
            device.begin(2, "evidence", &good);
        }
        device.answer().unwrap();
        clone.answer().unwrap()
    }

    fn failures_in_history(&self) -> usize {
        let history = self.site.json("avow-verifier history pi");
        let is_failure = |event: &&Value| event["kind"] != "reboot" && summary(event) == "untrusted boot-count";
        history.as_array().unwrap().iter().filter(is_failure).count()
    }
}

/// Who asks for a nonce first, and who sends first, for each try.
fn orders() -> Vec<(First, First)> {
    use First::{Fallen, Good};
    [(Good, Good), (Good, Fallen), (Fallen, Good), (Fallen, Fallen)].repeat(TRIES)
}

#[test]
fn a_fallen_boot_count_is_refused_beside_a_good_token() {
    let race = Race::start();
    for (asks, sends) in orders() {
        let (code, text) = race.push_both(asks, sends);
        assert_eq!(code, 43, "{}", text.escape_ascii());
        assert_eq!(text, b"boot-count");
    }
}

#[test]
fn a_fallen_boot_count_leaves_an_event_beside_a_good_token() {
    let race = Race::start();
    for (earlier, (asks, sends)) in orders().into_iter().enumerate() {
        race.push_both(asks, sends);
        assert_eq!(race.failures_in_history(), earlier + 1);
    }
}

#[test]
fn a_fallen_boot_count_is_counted_as_untrusted_beside_a_good_token() {
    let race = Race::start();
    for (asks, sends) in orders() {
        race.push_both(asks, sends);
    }
    let counted = || {
        let metrics = race.admin.get("/metrics").text();
        let count = metrics.lines().find_map(|line| line.strip_prefix(r#"avow_rounds_total{outcome="untrusted"} "#));
        count.unwrap().parse::<usize>().unwrap()
    };
    eventually(|| (counted() >= orders().len()).then_some(()));
    assert_eq!(counted(), orders().len());
}
