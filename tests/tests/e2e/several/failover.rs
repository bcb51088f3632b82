//! Three verifiers and a large fleet, while one thing after another fails.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::*;

/// `AVOW_DEVICES` asks for a larger fleet.
fn devices() -> usize {
    std::env::var("AVOW_DEVICES").map_or(2_500, |count| count.parse().unwrap())
}
const LEASE_MILLIS: i64 = 4000;
/// The interval is longer than three leases, so the devices' regular turns would not do.
const FLAGS: &str = "--every 20s --lease 4s";

struct Cluster {
    verifiers: BTreeMap<String, Daemon>,
    receiver: Receiver,
    site: Site,
    postgres: Postgres,
    url: String,
}

impl Cluster {
    fn sql(&self, sql: &str) -> String {
        self.postgres.sql(&self.url, &format!("SET search_path = avow; {sql}")).trim_start_matches("SET").trim().into()
    }

    fn clock(&self) -> i64 {
        self.sql("SELECT clock()").parse().unwrap()
    }

    fn start(&mut self, name: &str) {
        add_webhook(&self.site, name, &self.receiver, "timeout = '8s'");
        self.verifiers.insert(name.into(), self.site.member(name, FLAGS));
    }

    #[track_caller]
    fn await_even_shares(&self) {
        let names: Vec<_> = self.verifiers.keys().map(String::as_str).collect();
        let is_even = |share: &u64| share.abs_diff((devices() / names.len()) as u64) < 50;
        await_roster(&self.site, &names, |shares| {
            shares.iter().sum::<u64>() == devices() as u64 && shares.iter().all(is_even)
        });
    }

    #[track_caller]
    fn await_all(&self, condition: &str) {
        let count = || self.sql(&format!("SELECT count(*) FROM standings WHERE {condition}"));
        // A loaded machine may take longer for so many than for anything else.
        let is_met = (0..3).any(|_| patiently(|| (count() == devices().to_string()).then_some(())).is_some());
        assert!(is_met, "only {} have {condition}", count());
    }

    /// Makes the verifier fail that is amid delivering events, and waits until others have challenged its devices.
    fn fail_courier(&mut self, fail: impl FnOnce(&Daemon)) -> (String, Daemon) {
        // A loaded machine delivers slowly, so only a standstill is a failure.
        let mut delivered = 0;
        while eventually(|| self.receiver.is_full().then_some(())).is_none() {
            let before = std::mem::replace(&mut delivered, self.receiver.events().len());
            assert!(delivered > before, "delivery stands still at {delivered} events");
        }
        let name = self.sql("SELECT document::json ->> 'name' FROM verifiers JOIN sinks ON id = courier");
        let share = "SELECT id FROM devices JOIN leases ON slot = id % 256 JOIN sinks ON courier = verifier";
        let mut waiting: HashSet<_> = self.sql(share).lines().map(String::from).collect();
        assert!(waiting.len() > devices() * 3 / 10);
        let verifier = self.verifiers.remove(&name).unwrap();
        fail(&verifier);
        let (failed_at, mut last) = (self.clock(), 0);
        self.receiver.hold_at(usize::MAX);
        let all_asked = patiently(|| {
            let asked = self.sql(&format!("SELECT device, asked_at FROM standings WHERE asked_at > {failed_at}"));
            for (_, at) in asked.lines().flat_map(|row| row.split_once('|')).filter(|(id, _)| waiting.remove(*id)) {
                last = last.max(at.parse().unwrap());
            }
            waiting.is_empty().then_some(())
        });
        println!("the last of {name}'s devices was challenged {} ms after it failed", last - failed_at);
        assert!(all_asked.is_some() && last - failed_at <= 3 * LEASE_MILLIS, "{} are left", waiting.len());
        self.await_even_shares();
        (name, verifier)
    }

    /// Each device has had these states and no other. The receiver has heard of each in order, and of the last last.
    #[track_caller]
    fn check_events(&self, states: &[&str]) {
        let stories =
            "SELECT story, count(*) FROM (SELECT string_agg(document::json ->> 'state', ' ' ORDER BY id) AS story
                       FROM events GROUP BY device) AS stories GROUP BY story";
        assert_eq!(self.sql(stories), format!("{}|{}", states.join(" "), devices()));
        let is_delivered = || self.sql("SELECT delivered = event AND resume_at IS NULL FROM sinks, counters") == "t";
        let is_told = || {
            let mut told = HashMap::<_, (Vec<_>, _)>::new();
            for mut event in self.receiver.events() {
                let (news, last) = told.entry(event["device"].take()).or_default();
                *last = event["state"].take();
                news.extend((!news.contains(last)).then(|| last.clone()));
            }
            told.values().filter(|(news, last)| news == states && news.last() == Some(last)).count() == devices()
        };
        assert!((0..6).any(|_| patiently(|| (is_delivered() && is_told()).then_some(())).is_some()));
    }
}

/// Leaves the processors to the verifiers.
fn patiently<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(300));
        probe()
    })
}

#[test]
#[ignore = "needs postgresql"]
fn a_fleet_outlives_a_killed_verifier_a_paused_one_and_a_crash_of_the_database() {
    let postgres = Postgres::start("");
    let url = postgres.new_database();
    let (site, receiver) = (Site::on(&url), Receiver::start());
    let _fleet = site.enrolled_fleet(&format!("--devices {}", devices()));
    let mut cluster = Cluster { verifiers: BTreeMap::new(), receiver, site, postgres, url };
    cluster.receiver.hold_at(devices() - 100);
    ["a", "b", "c"].into_iter().for_each(|name| cluster.start(name));
    cluster.await_even_shares();

    let (name, _) = cluster.fail_courier(|verifier| verifier.signal(Signal::KILL));
    cluster.check_events(&["trusted"]);
    cluster.start(&name);
    cluster.await_even_shares();

    cluster.receiver.hold_at(cluster.receiver.events().len() + devices() / 2);
    cluster.site.ok("avow-verifier release deprecate 1.0 --until 1d");
    let (name, paused) = cluster.fail_courier(|verifier| verifier.signal(Signal::STOP));
    cluster.check_events(&["trusted", "warning"]);
    paused.signal(Signal::CONT);
    cluster.verifiers.insert(name, paused);
    cluster.await_even_shares();

    cluster.postgres.crash();
    cluster.verifiers.values().for_each(|verifier| verifier.await_log("cannot renew the leases"));
    cluster.postgres.resume();
    cluster.await_all(&format!("asked_at > {}", cluster.clock()));
    cluster.await_even_shares();
    cluster.check_events(&["trusted", "warning"]);
    assert!(cluster.site.ok("avow-verifier status").starts_with(&format!("{0} devices: {0} warning\n", devices())));
    std::mem::take(&mut cluster.verifiers).into_values().for_each(Daemon::stop);
    assert_eq!(await_roster(&cluster.site, &[], |_| true)["unattended"][0]["devices"], devices());
}

#[test]
#[ignore = "needs postgresql"]
fn no_pass_ends_while_verifiers_are_restarted_one_after_another() {
    let postgres = Postgres::shared();
    let url = postgres.new_database();
    let site = Site::on(&url);
    let (_fleet, names) = (site.enrolled_fleet("--devices 300"), ["a", "b", "c"]);
    // Neither a lease nor a round runs out on a slow machine, and only a handover moves a device in time.
    let start = |name: &str| site.member(name, "--every 6s --lease 10m --timeout 90s");
    let await_handover = |running: &[&str]| {
        await_roster(&site, running, |shares| shares.iter().sum::<u64>() == 300 && !shares.contains(&0));
        // A verifier takes up its share at its next tick, so a fast machine must not move that on at once.
        std::thread::sleep(std::time::Duration::from_secs(1));
    };
    let number = |sql: &str| postgres.sql(&url, sql).parse::<i64>().unwrap();
    let mut verifiers = Vec::from(names.map(start));
    eventually(|| site.ok("avow-verifier status").starts_with("300 devices: 300 trusted").then_some(())).unwrap();

    // The restarts go on until each device has been asked after the end of the pass that it has now.
    let first_passes_end = number("SELECT max(expires_at) FROM avow.standings");
    let mut restarts = 0;
    while restarts < 2 * names.len() || number("SELECT min(asked_at) FROM avow.standings") <= first_passes_end {
        let name = names[restarts % names.len()];
        verifiers.remove(0).stop();
        await_handover(&Vec::from_iter(names.into_iter().filter(|other| *other != name)));
        verifiers.push(start(name));
        await_handover(&names);
        restarts += 1;
        assert_eq!(number("SELECT count(*) FROM avow.events"), 300, "after {restarts} restarts");
        assert_eq!(number("SELECT count(*) FROM avow.standings WHERE expires_at <= avow.clock()"), 0);
    }
}
