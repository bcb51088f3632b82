//! What a receiver is told, on a clock that the test sets.

use std::sync::Mutex;

use super::*;
use crate::fleet::Mode;
use crate::fleet::tests::{gateway, labelling, play, second, set};
use crate::model::MaintenanceWindow;
use crate::testing::{Home, Software, V1, V2};

const GOOD: Software<'_> = V1;
const BAD: Software<'_> = V2;

#[derive(Default)]
struct Inbox {
    told: Vec<String>,
    is_down: bool,
    takes_bursts: bool,
    was_current: Vec<bool>,
}

struct TestSink {
    inbox: Arc<Mutex<Inbox>>,
    retains_states: bool,
}

impl Sink for TestSink {
    fn label(&self) -> String {
        "the test".into()
    }

    fn retains_states(&self) -> bool {
        self.retains_states
    }

    fn takes_bursts(&self) -> bool {
        self.inbox.lock().unwrap().takes_bursts
    }

    fn deliver(&mut self, events: &[Event]) -> Result<()> {
        let mut inbox = self.inbox.lock().unwrap();
        anyhow::ensure!(!inbox.is_down, "it is down");
        inbox.told.extend(events.iter().map(|event| event.state.map_or("gone".into(), |state| state.to_string())));
        Ok(())
    }

    fn rest(&mut self, is_current: bool) -> Result<()> {
        self.inbox.lock().unwrap().was_current.push(is_current);
        Ok(())
    }
}

struct Bench {
    gateway: Gateway,
    inbox: Arc<Mutex<Inbox>>,
    retains_states: bool,
    home: Home,
}

impl Bench {
    /// The receiver has been told that the device, which has the label `site=a`, is trusted since second 0.
    fn new(settings: &str, retains_states: bool) -> Self {
        let home = Home::sqlite();
        std::fs::write(home.dir().join("verifier.toml"), format!("[[alert]]\ncommand = ['true']\n{settings}")).unwrap();
        let mut bench = Self { gateway: gateway(&home), inbox: Arc::default(), retains_states, home };
        set(&mut bench.gateway, "pump-1", labelling("site=a"));
        bench.play(&[(0, GOOD)]);
        bench.told_at(60);
        bench
    }

    fn play(&mut self, rounds: &[(i64, Software<'_>)]) {
        for (at, software) in rounds {
            play(&mut self.gateway, [*at, *at], Some(software));
        }
    }

    /// A new run of the verifier at this second, so only the store carries over.
    fn dispatcher_at(&mut self, at: i64) -> AlertDispatcher {
        self.gateway.clock().set(second(at));
        let mut dispatcher = AlertDispatchers::prepare(&mut self.gateway, None).unwrap().dispatchers.remove(0);
        dispatcher.sink = Box::new(TestSink { inbox: self.inbox.clone(), retains_states: self.retains_states });
        dispatcher.filter = EventFilter::new(&self.gateway.config().alerts[0], self.retains_states);
        dispatcher.store.read(|view| dispatcher.filter.load(view, &dispatcher.name)).unwrap();
        dispatcher
    }

    fn take_told(&self) -> String {
        std::mem::take(&mut self.inbox.lock().unwrap().told).join(" ")
    }

    /// What a new run delivers at this second.
    fn told_at(&mut self, at: i64) -> String {
        let _shown_by_what_is_told = self.dispatcher_at(at).turn(false);
        self.take_told()
    }

    /// The same, for a run that is killed before it has saved its cursor.
    fn told_before_a_kill_at(&mut self, at: i64) -> String {
        self.dispatcher_at(at).work(false).unwrap();
        self.take_told()
    }

    fn add_window(&mut self, until: i64, labels: &str) {
        let window = MaintenanceWindow { until: second(until), labels: labels.parse().unwrap(), ..Default::default() };
        self.gateway.add_window(window, Mode::Commit).unwrap();
    }
}

#[test]
fn with_no_setting_every_change_is_told_even_in_maintenance() {
    let mut bench = Bench::new("", false);
    bench.add_window(999, "");
    bench.play(&[(70, BAD), (71, GOOD)]);
    set(&mut bench.gateway, "pump-1", labelling("site=b"));
    assert_eq!(bench.told_at(71), "untrusted trusted");
}

#[test]
fn after_waits_for_a_state_to_last_and_says_nothing_of_a_short_one() {
    let mut bench = Bench::new("after = '30s'", false);
    bench.play(&[(70, BAD), (99, GOOD)]);
    assert_eq!([100, 140].map(|at| bench.told_at(at)), ["", ""]);
    bench.play(&[(150, BAD)]);
    assert_eq!([179, 180].map(|at| bench.told_at(at)), ["", "untrusted"]);
    bench.play(&[(190, GOOD), (191, BAD), (192, GOOD)]);
    assert_eq!([221, 222].map(|at| bench.told_at(at)), ["", "trusted"]);
}

#[test]
fn after_counts_two_bad_states_in_a_row_together() {
    let mut bench = Bench::new("after = '30s'", false);
    assert_eq!(play(&mut bench.gateway, [180, 180], None), crate::State::Unreachable);
    bench.play(&[(200, BAD), (220, GOOD)]);
    assert_eq!(bench.told_at(260), "untrusted trusted");
}

#[test]
fn a_receiver_that_was_down_gets_only_the_latest_and_shows_as_behind_meanwhile() {
    let mut bench = Bench::new("skip_outdated = true", false);
    bench.inbox.lock().unwrap().is_down = true;
    bench.play(&[(70, BAD)]);
    assert_eq!(bench.told_at(70), "");
    let status = bench.gateway.receivers().unwrap().remove(0);
    assert_eq!((status.is_behind, status.events_behind, status.failure.as_deref()), (true, 1, Some("it is down")));
    bench.play(&[(71, GOOD), (72, BAD)]);
    bench.inbox.lock().unwrap().is_down = false;
    assert_eq!(bench.told_at(80), "untrusted");
    assert!(!bench.gateway.receivers().unwrap()[0].is_behind);
}

#[test]
fn a_state_that_was_skipped_is_not_taken_for_told() {
    let mut bench = Bench::new("skip_outdated = true\nafter = '10s'", false);
    bench.play(&[(70, BAD), (90, GOOD), (91, BAD)]);
    assert_eq!(bench.told_at(110), "untrusted");
}

#[test]
fn a_delivery_that_seemed_to_fail_is_not_taken_for_untold() {
    let mut bench = Bench::new("skip_outdated = true\nafter = '10s'", false);
    bench.play(&[(70, BAD)]);
    assert_eq!(bench.told_at(90), "untrusted");
    bench.play(&[(100, GOOD), (101, BAD), (102, GOOD)]);
    bench.inbox.lock().unwrap().is_down = true;
    assert_eq!(bench.told_at(120), "");
    bench.play(&[(130, BAD)]);
    bench.inbox.lock().unwrap().is_down = false;
    assert_eq!(bench.told_at(150), "untrusted");
}

#[test]
fn a_recovery_is_told_after_the_end_of_maintenance_seemed_to_fail() {
    let mut bench = Bench::new("quiet_during_maintenance = true", false);
    bench.add_window(80, "");
    bench.play(&[(70, BAD)]);
    assert_eq!(bench.told_at(79), "");
    bench.inbox.lock().unwrap().is_down = true;
    assert_eq!(bench.told_at(80), "");
    bench.play(&[(81, GOOD)]);
    bench.inbox.lock().unwrap().is_down = false;
    assert_eq!(bench.told_at(82), "trusted");
}

#[test]
fn a_failure_that_is_stored_late_is_told_after_a_recovery_that_may_have_arrived() {
    for is_killed in [false, true] {
        let mut bench = Bench::new("after = '10s'", false);
        bench.play(&[(70, BAD)]);
        assert_eq!(bench.told_at(90), "untrusted");
        bench.play(&[(100, GOOD)]);
        if is_killed {
            assert_eq!(bench.told_before_a_kill_at(110), "trusted");
        } else {
            bench.inbox.lock().unwrap().is_down = true;
            assert_eq!(bench.told_at(110), "");
            bench.inbox.lock().unwrap().is_down = false;
        }
        bench.play(&[(109, BAD)]);
        assert_eq!(bench.told_at(130), "untrusted");
    }
}

#[test]
fn a_recovery_is_told_after_a_kill_at_the_end_of_maintenance() {
    let mut bench = Bench::new("quiet_during_maintenance = true", false);
    bench.add_window(80, "");
    bench.play(&[(70, BAD)]);
    assert_eq!([bench.told_at(79), bench.told_before_a_kill_at(80)], ["", "untrusted"]);
    bench.play(&[(81, GOOD)]);
    assert_eq!(bench.told_at(82), "trusted");
}

#[test]
fn a_sink_with_after_gets_nothing_that_cannot_be_noted_first() {
    let mut bench = Bench::new("after = '10s'", false);
    bench.play(&[(70, BAD)]);
    let mut dispatcher = bench.dispatcher_at(90);
    bench.home.rename_table("withheld", "away");
    dispatcher.turn(false).unwrap_err();
    assert_eq!(bench.take_told(), "");
    bench.home.rename_table("away", "withheld");
    dispatcher.turn(false).unwrap();
    assert_eq!(bench.take_told(), "untrusted");
}

#[test]
fn a_failed_burst_announces_no_device_that_was_not_in_it() {
    let mut bench = Bench::new("quiet_during_maintenance = true", false);
    bench.gateway.add_device(&crate::testing::Board::new(2).device()).unwrap();
    bench.add_window(80, "");
    bench.play(&[(70, BAD), (71, GOOD)]);
    assert_eq!(bench.told_at(79), "");
    bench.gateway.clock().set(second(81));
    bench.gateway.revoke_device("pump-2").unwrap();
    *bench.inbox.lock().unwrap() = Inbox { takes_bursts: true, is_down: true, ..Inbox::default() };
    bench.dispatcher_at(81).turn(true).unwrap_err();
    bench.inbox.lock().unwrap().is_down = false;
    bench.dispatcher_at(82).turn(true).unwrap();
    assert_eq!(bench.take_told(), "untrusted");
}

#[test]
fn a_broker_is_told_that_its_states_are_not_current_while_events_are_late() {
    let mut bench = Bench::new("after = '10s'", true);
    for (at, software, late_by, expected) in [(70, BAD, 4, &[true, true][..]), (90, GOOD, 5, &[false, false, true])] {
        bench.inbox.lock().unwrap().was_current.clear();
        bench.play(&[(at, software)]);
        assert_eq!([(); 2].map(|()| bench.told_at(at + 10 + late_by).is_empty()), [false, true]);
        assert_eq!(bench.inbox.lock().unwrap().was_current, expected);
    }
}

#[test]
fn no_cursor_is_saved_without_the_lease() {
    let bench = Bench::new("", false);
    let membership = Membership::new("one".into(), Duration::ZERO, Instant::now());
    let lease = SinkLease::new("sink".into(), Duration::ZERO, membership);
    let refusal = lease.save(&mut bench.gateway.connect_again().unwrap(), 1, &[]).unwrap_err();
    assert!(refusal.to_string().contains("leases have run out"), "{refusal:#}");
}

#[test]
fn maintenance_quiets_its_devices_and_tells_what_differs_at_its_end() {
    let mut bench = Bench::new("quiet_during_maintenance = true", false);
    let rounds: [&[Software<'_>]; 4] = [&[BAD, GOOD], &[BAD], &[GOOD, BAD], &[GOOD]];
    for ((software, expected), start) in
        rounds.iter().zip(["", "untrusted", "untrusted", "trusted"]).zip((60..).step_by(20))
    {
        bench.add_window(start + 20, "site=a");
        bench.play(&(start + 1..).zip(software.iter().copied()).collect::<Vec<_>>());
        assert_eq!([start + 19, start + 20, start + 20].map(|at| bench.told_at(at)), ["", expected, ""]);
    }
    bench.gateway.add_device(&crate::testing::Board::new(2).device().with_label("site", "b").unwrap()).unwrap();
    bench.add_window(999, "site=b");
    bench.play(&[(150, BAD)]);
    assert_eq!(bench.told_at(150), "untrusted");
}

#[test]
fn states_and_labels_choose_and_a_device_that_gets_the_label_is_told() {
    let mut bench = Bench::new("states = ['untrusted']\nlabels = { site = 'b' }", false);
    bench.play(&[(70, BAD)]);
    assert_eq!(bench.told_at(70), "");
    set(&mut bench.gateway, "pump-1", labelling("site=b"));
    bench.play(&[(71, GOOD), (72, BAD)]);
    assert_eq!(bench.told_at(72), "untrusted untrusted");
}

#[test]
fn no_setting_leaves_a_broker_with_a_trusted_that_is_over() {
    let mut by_state = Bench::new("states = ['trusted']", true);
    by_state.play(&[(70, BAD)]);
    assert_eq!(by_state.told_at(70), "gone");

    let mut by_label = Bench::new("labels = 'site=a'\nskip_outdated = true", true);
    set(&mut by_label.gateway, "pump-1", labelling("site=b"));
    by_label.play(&[(70, BAD)]);
    assert_eq!(by_label.told_at(70), "gone");

    let mut quiet = Bench::new("quiet_during_maintenance = true", true);
    quiet.add_window(80, "");
    quiet.play(&[(70, BAD), (71, GOOD)]);
    assert_eq!([79, 80].map(|at| quiet.told_at(at)), ["gone gone", "trusted"]);
}

#[test]
fn a_new_receiver_learns_a_state_that_later_events_only_repeat() {
    for is_by_label in [true, false] {
        let mut bench = Bench::new("after = '30s'", false);
        bench.play(&[(70, BAD)]);
        bench.gateway.config_mut().alerts[0].states = Some([crate::State::Untrusted].into());
        assert_eq!(bench.told_at(71), "");
        if is_by_label {
            set(&mut bench.gateway, "pump-1", labelling("site=b"));
        } else {
            bench.play(&[(72, GOOD), (73, BAD)]);
        }
        assert_eq!(bench.told_at(110), "untrusted");
    }
}
