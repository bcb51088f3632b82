//! Holds the state machine against a plain reference, over random stories. `daemon/tests/model.rs` plays the same
//! stories through the real writer.

mod reference;
pub(crate) mod script;

use avow_appraisal::Appraiser;
use avow_appraisal::nonce::NonceKey;
use avow_appraisal::time::Time;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::reference::Reference;
use self::script::{INTERVAL, Setup, Step, Token, script, second};
use super::*;
use crate::model::{DeviceId, Enrolment, Event, EventKind, State};

/// As many stories as `AVOW_SEEDS` says, or else `usual`.
pub(crate) fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("AVOW_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

/// The state machine with each step applied alone, at once.
pub(crate) struct OneByOne {
    device: Enrolment,
    appraiser: Appraiser,
    nonce_key: NonceKey,
    pub(crate) state: DeviceState,
    pub(crate) evidence: Option<Evidence>,
    pub(crate) events: Vec<Event>,
}

impl OneByOne {
    pub(crate) fn new(nonce_key: NonceKey) -> Self {
        let setup = Setup::new();
        Self {
            device: setup.enrolment(),
            appraiser: setup.appraiser(),
            nonce_key,
            state: DeviceState::new(second(0)),
            evidence: None,
            events: Vec::new(),
        }
    }

    pub(crate) fn apply<T>(&mut self, step: impl FnOnce(&mut Transition<'_>) -> T) -> T {
        let context = AppraisalContext { device: &self.device, appraiser: &self.appraiser, nonce_key: &self.nonce_key };
        let mut transition = Transition::new(context, self.state.clone(), self.evidence.take());
        let value = step(&mut transition);
        self.events.extend(transition.events.into_iter().map(|(event, _)| event));
        self.state = transition.state;
        self.evidence = transition.evidence;
        value
    }

    pub(crate) fn observe(&mut self, observation: &Observation) -> ObservationResult {
        self.apply(|device| device.observe(observation, OtherVerifiers::None, observation.seen_at))
    }

    pub(crate) fn change(&mut self, setup: Setup, now: Time) {
        self.device = setup.enrolment();
        self.appraiser = setup.appraiser();
        self.apply(|device| device.reappraise(now));
    }

    /// As a worker makes it.
    fn observation(&self, token: Token, [asked, seen]: [i64; 2], rng: &mut StdRng) -> Observation {
        let (nonce, token) = token.answer(&self.nonce_key, rng);
        let evidence =
            Evidence { token, nonce: nonce.into(), received_at: second(seen), signatures: Vec::new(), watermark: None };
        let context = AppraisalContext { device: &self.device, appraiser: &self.appraiser, nonce_key: &self.nonce_key };
        let (verdict, _) = context.appraise(&evidence, None, second(seen));
        let own_interval = self.device.own_interval();
        let outcome = RoundOutcome::Token(ReceivedToken::new(evidence, &verdict, own_interval, INTERVAL, None));
        Observation { origin: Origin::Schedule, asked_at: second(asked), seen_at: second(seen), outcome }
    }

    fn states(&self) -> Vec<State> {
        let changes = self.events.iter().filter(|event| event.kind == EventKind::State);
        [State::Pending].into_iter().chain(changes.filter_map(|event| event.state)).collect()
    }
}

#[test]
fn the_state_machine_agrees_with_the_reference() {
    let mut effects = Vec::new();
    for seed in seeds(300) {
        let (mut machine, mut reference) = (OneByOne::new(NonceKey::new(b"secret")), Reference::new());
        let (mut now, mut rng) = (0, StdRng::seed_from_u64(seed));
        for (index, step) in script(seed).into_iter().enumerate() {
            match step {
                Step::Token(token, asked) => {
                    let applied = machine.observe(&machine.observation(token, [asked, now], &mut rng));
                    reference.token(token, asked);
                    let (told, on_record) = (applied.summary.at(second(now)), &machine.state);
                    let is_on_record = (told.state, &told.release) == (on_record.state, &on_record.release);
                    assert!(!told.state.is_pass() || is_on_record, "seed {seed}, step {index}");
                    effects.push(applied.effect);
                }
                Step::Silence => {
                    let outcome = RoundOutcome::NoResponse("silent".into());
                    machine.observe(&Observation {
                        origin: Origin::Schedule,
                        asked_at: second(now),
                        seen_at: second(now),
                        outcome,
                    });
                    reference.silence();
                }
                Step::Wait(time) | Step::SetClock(time) => {
                    now = time;
                    let read = machine.state.clone().status_at(second(now)).state;
                    machine.apply(|device| device.advance(second(now)));
                    reference.set_clock(now);
                    assert_eq!(read.is_pass(), machine.state.state.is_pass(), "seed {seed}, step {index}");
                }
                Step::Change(setup) => {
                    machine.change(setup, second(now));
                    reference.change(setup);
                }
                // All that the machine knows is stored.
                Step::Restart => {}
            }
            assert_eq!(machine.states(), reference.states, "seed {seed}, step {index}: {step:?}");
            assert_eq!(Some(&machine.state.state), reference.states.last());
        }
    }
    for effect in [RecordEffect::Recorded, RecordEffect::Renewed, RecordEffect::Refused] {
        assert!(effects.iter().filter(|seen| **seen == effect).count() > effects.len() / 20, "{effect:?} is too rare");
    }
}

const GOOD: Token = Token { software: 0, key: 1, boot: 1, has_the_nonce: true };
const BAD: Token = Token { software: 2, ..GOOD };

#[test]
fn a_late_failure_earns_no_pass_when_its_software_is_approved() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    let only_first = Setup { releases: [script::Change::Approve, script::Change::Revoke], ..Setup::new() };
    machine.change(only_first, second(0));
    machine.observe(&machine.observation(BAD, [10, 10], rng));
    machine.observe(&machine.observation(Token { software: 1, ..GOOD }, [5, 11], rng));
    machine.change(Setup::new(), second(12));
    assert_eq!(machine.states(), [State::Pending, State::Untrusted, State::Unreachable]);
}

#[test]
fn a_late_copy_of_the_failure_on_record_costs_no_pass_when_its_software_is_approved() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    machine.change(Setup { releases: [script::Change::Revoke; 2], ..Setup::new() }, second(0));
    machine.observe(&machine.observation(GOOD, [10, 10], rng));
    machine.observe(&machine.observation(GOOD, [5, 11], rng));
    machine.change(Setup::new(), second(12));
    assert_eq!(machine.states(), [State::Pending, State::Untrusted, State::Trusted]);
}

#[test]
fn a_batch_that_is_too_large_keeps_each_devices_last_failure() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    let story = [(GOOD, 10), (BAD, 20), (GOOD, 30), (BAD, 50), (BAD, 35), (GOOD, 40), (GOOD, 45)];
    let mut batch = WriteBatch::default();
    for (seen, (token, asked)) in (60..).zip(story) {
        batch.add(DeviceId(0), machine.observation(token, [asked, seen], rng), None, ());
    }
    assert_eq!(batch.shed(), 0);
    let filler = machine.observation(GOOD, [0, 0], rng);
    for id in 1..=65_536 {
        batch.add(DeviceId(id), filler.clone(), None, ());
    }
    assert_eq!(batch.shed(), 4);
    for (observation, ()) in &batch.queues()[&DeviceId(0)] {
        machine.observe(observation);
    }
    assert_eq!(machine.states(), [State::Pending, State::Untrusted]);
}

#[test]
fn a_clock_that_is_set_back_during_a_round_does_not_lengthen_the_pass() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    machine.observe(&machine.observation(GOOD, [3600, 0], rng));
    let states = [179, 180].map(|now| machine.state.clone().status_at(second(now)).state);
    assert_eq!(states, [State::Trusted, State::Unreachable]);
}

#[test]
fn rounds_that_began_under_a_longer_interval_earn_only_the_pass_of_the_present_one() {
    for (shorter, end) in [(None, 181), (Some(INTERVAL / 2), 91)] {
        let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
        machine.device.set_own_interval(Some(100 * INTERVAL));
        let [first, next] = [0, 1].map(|time| machine.observation(GOOD, [time, time], rng));
        machine.device.set_own_interval(shorter);
        machine.observe(&first);
        let placement = WriteBatch::default().add(DeviceId(1), next.clone(), Some(&machine.state), ());
        assert!(matches!(placement, BatchPlacement::Queued));
        machine.observe(&next);
        assert_eq!(machine.state.validity.unwrap().expires_at, second(end));
    }
}

#[test]
fn a_late_token_gets_the_pass_on_record_only_if_that_has_all_its_warnings() {
    const OLD: Token = Token { software: 1, ..GOOD };
    for (on_record, late, told) in
        [(GOOD, OLD, State::Unreachable), (OLD, OLD, State::Warning), (OLD, GOOD, State::Warning)]
    {
        let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
        let releases = [script::Change::Approve, script::Change::DeprecateUntil(999)];
        machine.change(Setup { releases, ..Setup::new() }, second(0));
        machine.observe(&machine.observation(on_record, [10, 10], rng));
        let late = Observation { origin: Origin::Operator, ..machine.observation(late, [5, 11], rng) };
        assert_eq!(machine.observe(&late).summary.state, told);
    }
}

#[test]
fn a_late_failure_counts_on_a_database_if_its_verifier_has_had_the_lease_all_along() {
    for (leased_at, expected) in [(5, State::Untrusted), (6, State::Trusted)] {
        let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
        machine.observe(&machine.observation(GOOD, [10, 10], rng));
        let (late, others) =
            (machine.observation(BAD, [5, 11], rng), OtherVerifiers::OnDatabase { leased_at: Some(second(leased_at)) });
        machine.apply(|device| device.observe(&late, others, second(11)));
        assert_eq!(machine.state.state, expected);
    }
}

#[test]
fn a_failure_wins_against_a_challenge_of_the_same_millisecond() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    for token in [GOOD, BAD, GOOD] {
        machine.observe(&machine.observation(token, [10, 10], rng));
    }
    assert_eq!(machine.states(), [State::Pending, State::Trusted, State::Untrusted]);
}

#[test]
fn an_answer_that_has_waited_until_the_end_of_its_pass_gives_none() {
    let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    let [good, bad] = [GOOD, BAD].map(|token| machine.observe(&machine.observation(token, [0, 0], rng)).summary);
    assert_eq!([179, 180].map(|now| good.clone().at(second(now)).state), [State::Trusted, State::Unreachable]);
    assert_eq!(bad.at(second(180)).state, State::Untrusted);
}

#[test]
fn no_renewal_outlasts_the_pass_or_its_date_or_a_rule_on_each_single_token() {
    let is_renewal = |until: i64, policy: &str, time: i64| {
        let (mut machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
        machine.change(Setup { releases: [script::Change::DeprecateUntil(until); 2], ..Setup::new() }, second(0));
        machine.observe(&machine.observation(GOOD, [0, 0], rng));
        let next = machine.observation(GOOD, [time, time], rng);
        machine.appraiser = machine.appraiser.clone().with_policy(policy).unwrap();
        machine.apply(|device| device.reappraise(second(1)));
        matches!(WriteBatch::default().add(DeviceId(1), next, Some(&machine.state), ()), BatchPlacement::Renewal(..))
    };
    assert!(is_renewal(100, "", 99) && !is_renewal(100, "", 100) && !is_renewal(999, "", 180));
    assert!(!is_renewal(100, "[model.other]\nclaims.uptime = 1", 99));
}

#[test]
fn a_shortened_queue_keeps_the_rounds_that_decide() {
    let (machine, rng) = (OneByOne::new(NonceKey::new(b"secret")), &mut StdRng::seed_from_u64(1));
    let story = [(GOOD, 10), (BAD, 50), (GOOD, 60), (BAD, 20), (BAD, 30), (GOOD, 40), (GOOD, 45)];
    let mut queue = story.map(|(token, asked)| (machine.observation(token, [asked, 70], rng), asked)).to_vec();
    batch::shorten(&mut queue);
    assert_eq!(queue.into_iter().map(|(_, asked)| asked).collect::<Vec<_>>(), [50, 60, 30, 45]);
}
