mod credentials;
mod model;
mod several;

use std::time::Duration;

use super::writer::{StoreWriter, Update, WriterIo};
use crate::clock::Clock;
use crate::fleet::tests::{ID, gateway, record, report, report_by, second, state};
use crate::fleet::{FaultMarker, Gateway};
use crate::model::{Enrolment, Event, State};
use crate::pipeline::PendingWrite;
use crate::testing::*;

#[derive(Default)]
struct Transitions(Vec<State>);

impl WriterIo for Transitions {
    fn update(&mut self, _: Update) {}

    fn report(&mut self, transitions: &[Event]) {
        self.0.extend(transitions.iter().filter_map(|event| event.state));
    }
}

struct Bench {
    writer: StoreWriter,
    /// What the next tick hands to the writer.
    taken: Vec<PendingWrite>,
    /// The view of a command.
    other: Gateway,
}

impl Bench {
    fn new(home: &Home) -> Self {
        let other = gateway(home);
        let writer = StoreWriter::start(home.gateway_with(other.clock()), false, None).unwrap();
        Self { writer, taken: Vec::new(), other }
    }

    /// Returns the changes of state that the round brought.
    fn round(&mut self, at: i64, software: Option<Software<'_>>) -> Vec<State> {
        self.taken.push(report(&mut self.other, [at, at], software));
        self.tick(at)
    }

    fn tick(&mut self, at: i64) -> Vec<State> {
        self.other.clock().set(second(at));
        let mut transitions = Transitions::default();
        self.writer.turn(std::mem::take(&mut self.taken), true, &mut transitions).unwrap();
        assert_eq!(self.writer.failure(), None);
        transitions.0
    }

    fn last_seen(&mut self) -> i64 {
        (self.other.standing("pump-1").unwrap().last_seen.unwrap() - second(0)).as_secs() as i64
    }
}

fn a_change_is_written_at_once_and_the_rest_in_batches(home: &Home) {
    let mut bench = Bench::new(home);
    assert_eq!(bench.round(0, Some(V1)), [State::Trusted]);
    assert_eq!((bench.round(10, Some(V1)), bench.last_seen()), (vec![], 0));
    assert_eq!((bench.tick(30), bench.last_seen()), (vec![], 10));
    assert_eq!((bench.round(31, Some(V2)), bench.last_seen()), (vec![State::Untrusted], 31));
    assert_eq!(bench.round(32, Some(V1)), [State::Trusted]);
}

fn a_silent_device_lapses_three_intervals_after_its_last_answer_and_recovers_at_once(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(0, Some(V1));
    bench.round(10, Some(V1));
    assert_eq!([bench.round(20, None), bench.tick(189), bench.tick(190)], [vec![], vec![], vec![State::Unreachable]]);
    assert_eq!(bench.round(191, Some(V1)), [State::Trusted]);
}

fn a_gathered_pass_does_not_undo_what_a_command_found(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(0, Some(V1));
    bench.round(10, Some(V1));
    let failure = report(&mut bench.other, [11, 11], Some(V2));
    record(&mut bench.other, 11, &failure);
    bench.tick(30);
    assert_eq!((state(&mut bench.other, 30), bench.last_seen()), (State::Untrusted, 11));
    assert_eq!(bench.round(70, Some(V1)), [State::Trusted]);
}

fn a_failure_is_recorded_even_if_better_evidence_comes_before_the_write(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(10, Some(V1));
    for (times, software) in [([5, 11], V2), ([7, 11], V1)] {
        bench.taken.push(report(&mut bench.other, times, Some(software)));
    }
    assert_eq!(bench.tick(11), [State::Untrusted]);
}

fn a_held_back_token_does_not_outweigh_a_failure_that_repeats_an_earlier_one(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(10, Some(V2));
    let mut play = |rounds: &[([i64; 2], Software<'_>)], tick: i64| {
        for (times, software) in rounds {
            bench.taken.push(report(&mut bench.other, *times, Some(software)));
        }
        (bench.tick(tick), state(&mut bench.other, tick))
    };
    assert_eq!(play(&[([5, 11], V1)], 11), (vec![], State::Untrusted));
    assert_eq!(play(&[([20, 20], V2), ([30, 30], V2)], 31), (vec![], State::Untrusted));
    assert_eq!(play(&[([25, 32], V1)], 32), (vec![], State::Untrusted));
}

fn a_delayed_answer_does_not_shorten_a_pass(home: &Home) {
    for written_between in [false, true] {
        let home = &home.another();
        let mut bench = Bench::new(home);
        bench.round(0, Some(V1));
        bench.tick(39);
        bench.taken.push(report(&mut bench.other, [50, 50], Some(V1)));
        if written_between {
            bench.tick(70);
        }
        bench.taken.push(report(&mut bench.other, [20, 71], Some(V1)));
        assert_eq!([101, 229, 230].map(|at| bench.tick(at)), [vec![], vec![], vec![State::Unreachable]]);
    }
}

#[test]
fn a_finding_that_a_command_lost_ends_the_passes_also_when_the_daemon_catches_up() {
    let home = &Home::sqlite();
    let mut bench = Bench::new(home);
    bench.round(0, Some(V1));
    bench.writer.note_outcome(&Err(anyhow::anyhow!("full")));
    bench.other.fault_markers().note(FaultMarker::Lost);
    bench.writer.note_outcome(&Ok(()));
    bench.tick(1);
    assert_eq!((state(&mut bench.other, 1), bench.other.fault_markers().any()), (State::Unreachable, false));
}

fn a_renewal_is_written_before_the_stored_pass_ends(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(0, Some(V1));
    bench.taken.push(report(&mut bench.other, [10, 175], Some(V1)));
    assert_eq!((bench.tick(175), bench.round(189, Some(V1)), bench.last_seen()), (vec![], vec![], 175));
    bench.other.clock().set(second(189) + Duration::from_millis(600));
    bench.writer.turn(Vec::new(), true, &mut Transitions::default()).unwrap();
    assert_eq!(bench.last_seen(), 189);
}

fn a_good_answer_counts_at_once_after_one_that_came_too_late(home: &Home) {
    let mut bench = Bench::new(home);
    bench.taken.push(report(&mut bench.other, [0, 200], Some(V1)));
    assert_eq!([bench.tick(200), bench.round(201, Some(V1))], [[State::Unreachable], [State::Trusted]]);
}

fn a_good_answer_counts_at_once_after_one_that_was_held_back(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(10, Some(V2));
    bench.taken.push(report(&mut bench.other, [5, 11], Some(V1)));
    assert_eq!([bench.tick(11), bench.round(12, Some(V1))], [vec![], vec![State::Trusted]]);
}

fn a_repeated_failure_counts_after_a_command_has_found_the_device_good(home: &Home) {
    let mut bench = Bench::new(home);
    bench.round(0, Some(V2));
    let good = report(&mut bench.other, [1, 1], Some(V1));
    record(&mut bench.other, 1, &good);
    assert_eq!(bench.round(2, Some(V2)), [State::Untrusted]);
}

fn a_new_key_makes_no_token_good_but_the_stored_one(home: &Home) {
    let (mut bench, successor) = (Bench::new(home), Board::new(2));
    let round = |bench: &mut Bench, at: i64, signer: u8| {
        let report = report_by(
            &mut bench.other,
            &Board { instance_id: Board::new(1).instance_id, ..Board::new(signer) },
            [at, at],
            Some(V1),
        );
        bench.taken.push(report);
    };
    // Only the first is signed by the key that comes to be enrolled.
    for (at, signer) in [(0, 2), (40, 3)] {
        round(&mut bench, at, signer);
        bench.tick(at);
    }
    let rotated = Enrolment { key: successor.device().0.key, ..Board::new(1).device().0 };
    bench.other.change(|tx| tx.amend(ID, &rotated)).unwrap();
    assert_eq!(state(&mut bench.other, 41), State::Untrusted);
}

fn a_clock_that_ran_ahead_leaves_no_device_untrusted(home: &Home) {
    let mut bench = Bench::new(home);
    bench.other.deprecate_release(MODEL, "1.0", second(1000).into()).unwrap();
    assert_eq!(bench.round(0, Some(V1)), [State::Warning]);
    bench.tick(2000);
    assert_eq!(state(&mut bench.other, 1), State::Untrusted);
    assert_eq!([60, 120].map(|at| bench.round(at, Some(V1))).concat(), [State::Warning]);
}

fn a_clock_that_jumps_ahead_takes_no_history_with_it(home: &Home) {
    std::fs::write(home.dir().join("verifier.toml"), "history_age = '1d'").unwrap();
    let mut bench = Bench::new(home);
    bench.round(0, Some(V1));
    bench.round(1, Some(V2));
    let mut events_after = |hours: std::ops::Range<i64>| {
        for hour in hours {
            bench.tick(hour * 3600);
        }
        bench.other.history("pump-1").unwrap().len()
    };
    assert_eq!(events_after(100_000..100_002), 2);
    assert_eq!(events_after(100_002..100_020), 1);
}

on_both_stores!(
    a_held_back_token_does_not_outweigh_a_failure_that_repeats_an_earlier_one,
    a_clock_that_ran_ahead_leaves_no_device_untrusted,
    a_clock_that_jumps_ahead_takes_no_history_with_it,
    a_new_key_makes_no_token_good_but_the_stored_one,
    a_change_is_written_at_once_and_the_rest_in_batches,
    a_silent_device_lapses_three_intervals_after_its_last_answer_and_recovers_at_once,
    a_gathered_pass_does_not_undo_what_a_command_found,
    a_failure_is_recorded_even_if_better_evidence_comes_before_the_write,
    a_delayed_answer_does_not_shorten_a_pass,
    a_renewal_is_written_before_the_stored_pass_ends,
    a_good_answer_counts_at_once_after_one_that_came_too_late,
    a_good_answer_counts_at_once_after_one_that_was_held_back,
    a_repeated_failure_counts_after_a_command_has_found_the_device_good,
);
