//! The state machine's random stories, through the real writer. However its writes are delayed, batched or fail, the
//! store must end up with the states and events of applying each step alone.

use std::sync::mpsc;

use avow_appraisal::time::Time;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::model::Event;
use crate::pipeline::{Appraisal, FirstAppraiser, PendingWrite, Submission};
use crate::state::tests::script::{INTERVAL, Setup, Step, script, second};
use crate::state::tests::{OneByOne, seeds};

struct Run<'a> {
    home: &'a Home,
    clock: Clock,
    writer: StoreWriter,
    operator: Gateway,
    alone: OneByOne,
    /// What has not reached the writer yet.
    delayed: Vec<PendingWrite>,
    /// The table that is away, so that writes fail.
    broken: Option<&'static str>,
    failed_turns: usize,
}

fn start_writer(home: &Home, clock: &Clock) -> StoreWriter {
    StoreWriter::start(home.gateway_with(clock), false, None).unwrap()
}

impl<'a> Run<'a> {
    fn new(home: &'a Home) -> Self {
        let clock = Clock::manual(second(0));
        let mut operator = home.gateway_with(&clock);
        operator.change(|tx| tx.enrol(&Setup::new().enrolment())).unwrap();
        for release in Setup::new().releases() {
            operator.approve_release(&release).unwrap();
        }
        let (writer, alone) = (start_writer(home, &clock), OneByOne::new(operator.nonce_key().clone()));
        Self { home, clock, writer, operator, alone, delayed: Vec::new(), broken: None, failed_turns: 0 }
    }

    fn turn(&mut self, is_tick: bool) {
        self.writer.turn(std::mem::take(&mut self.delayed), is_tick, &mut Transitions::default()).unwrap();
        self.failed_turns += usize::from(self.writer.failure().is_some());
    }

    /// After this only renewals wait, and a reader cannot tell.
    fn catch_up(&mut self, place: &str) {
        if let Some(table) = self.broken.take() {
            self.home.rename_table("away", table);
        }
        self.turn(true);
        assert_eq!(self.writer.failure(), None, "{place}");
        let standing = self.operator.standing("pump-1").unwrap();
        assert_eq!((standing.state, &standing.reasons), (self.alone.state.state, &self.alone.state.reasons), "{place}");
    }

    fn change(&mut self, before: Setup, after: Setup) {
        let changed = self.operator.change(|tx| {
            if before.enrolment() != after.enrolment() {
                return tx.amend(ID, &after.enrolment());
            }
            let changed = (0..2).find(|index| before.releases()[*index] != after.releases()[*index]);
            tx.store().put_release(&after.releases()[changed.unwrap_or(0)])?;
            tx.reappraise_model(None)
        });
        changed.unwrap();
        self.alone.change(after, self.clock.now());
    }

    fn compare_store(&mut self, place: &str) {
        let stored = self.operator.read(|view| Ok((view.device_state(ID)?, view.evidence(ID)?, view.history(ID)?)));
        let (state, evidence, events) = stored.unwrap();
        let events: Vec<_> = events.into_iter().map(|event| Event { id: 0, ..event }).collect();
        for (index, (stored, expected)) in events.iter().zip(&self.alone.events).enumerate() {
            assert_eq!(stored, expected, "{place}, event {index}");
        }
        assert_eq!(
            (events.len(), &state, &evidence),
            (self.alone.events.len(), &self.alone.state, &self.alone.evidence),
            "{place}"
        );
    }
}

/// Returns how many turns have failed, and how many callers have got a result.
fn play(home: &Home, seed: u64) -> (usize, usize) {
    std::fs::write(home.dir().join("verifier.toml"), "history_events = 1000").unwrap();
    let (mut run, mut rng) = (Run::new(home), StdRng::seed_from_u64(seed));
    let first_appraiser = FirstAppraiser::new(&run.operator, INTERVAL);
    let (mut setup, mut former_setup, mut latest) = (Setup::new(), Setup::new(), Time::default());
    let (answered, answers) = mpsc::channel();
    for (index, step) in script(seed).into_iter().enumerate() {
        let (place, now) = (format!("seed {seed}, step {index}: {step:?}"), run.clock.now());
        match step {
            Step::Token(..) | Step::Silence => {
                let (nonce, asked_at, answer) = match step {
                    Step::Token(token, asked) => {
                        let (nonce, token) = token.answer(run.operator.nonce_key(), &mut rng);
                        (nonce, second(asked), Ok(token))
                    }
                    _ => ([0; 32], now, Err("silent".into())),
                };
                // A worker may not have heard of the last change yet.
                let known = if rng.random_bool(0.1) { former_setup } else { setup };
                let submission = Submission::scheduled(ID, known.enrolment().into(), nonce, asked_at, now, answer);
                let Appraisal::PendingWrite(mut observed) = first_appraiser.appraise(submission, &known.appraiser())
                else {
                    panic!()
                };
                let expected = run.alone.observe(observed.observation()).summary;
                if rng.random_bool(0.3) {
                    let (answered, clock, place) = (answered.clone(), run.clock.clone(), place.clone());
                    observed = observed.with_reply(Some(Box::new(move |accepted| {
                        if let Ok(accepted) = accepted {
                            answered.send((accepted.state(), expected.at(clock.now()).state, place)).unwrap();
                        }
                    })));
                }
                run.delayed.push(observed);
            }
            Step::Wait(time) | Step::SetClock(time) => {
                if matches!(step, Step::SetClock(_)) {
                    run.catch_up(&place);
                }
                run.clock.set(second(time));
                run.alone.apply(|device| device.advance(second(time)));
            }
            Step::Change(new) => {
                run.catch_up(&place);
                run.change(setup, new);
                former_setup = std::mem::replace(&mut setup, new);
                run.catch_up(&place);
            }
            Step::Restart => {
                run.catch_up(&place);
                run.writer.finish().unwrap();
                run.compare_store(&place);
                run.writer = start_writer(home, &run.clock);
            }
        }
        // A delayed write cannot tell a time that was in the future when its round ended, and is not any more. It then
        // takes a good answer for a late one. So nothing is delayed while the clock may be about to pass such a time.
        latest = latest.max(run.clock.now());
        let is_behind = run.clock.now() < latest;
        match rng.random_range(0..20) {
            _ if is_behind => run.catch_up(&place),
            0..6 => run.catch_up(&place),
            6..12 if run.delayed.is_empty() => run.turn(true),
            6..14 => run.turn(false),
            14 if run.broken.is_none() => {
                let table = *run.broken.insert(["standings", "evidence", "events"][rng.random_range(0..3)]);
                home.rename_table(table, "away");
                run.turn(true);
            }
            _ => {}
        }
    }
    let place = format!("seed {seed}, at the end");
    run.catch_up(&place);
    run.writer.finish().unwrap();
    run.compare_store(&place);
    let answers: Vec<_> = answers.try_iter().collect();
    for (told, expected, place) in &answers {
        assert_eq!(told, expected, "{place}");
    }
    (run.failed_turns, answers.len())
}

fn the_store_gets_the_states_and_events_of_applying_each_step_alone(home: &Home) {
    let (mut failed_turns, mut answers) = (0, 0);
    for seed in seeds(if home.url().is_some() { 12 } else { 40 }) {
        let played = play(&home.another(), seed);
        failed_turns += played.0;
        answers += played.1;
    }
    assert!(failed_turns > 10 && answers > 50, "{failed_turns} turns failed, and {answers} callers were answered");
}

on_both_stores!(the_store_gets_the_states_and_events_of_applying_each_step_alone);
