//! Holds what the verifier says of each device against the truth. It shares no code with the appraisal.
//!
//! No verifier can know of a fault before the device's next token. So a state is judged by the last token that was
//! appraised, and the time until a fault shows is measured apart.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use avow_transport::Instant;
use avow_verifier::State;
use sha2::{Digest, Sha256};

use super::board::{Merit, Truth};
use super::scenario::{Group, Version};

const PASS_INTERVALS: u32 = 3;
/// More than a device can have on their way at once.
const TOKENS_KEPT: usize = 12;
/// The verifier counts in these.
const MILLISECOND: Duration = Duration::from_millis(1);

/// What a state amounts to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ruling {
    Right,
    /// `untrusted` for an answer over plain CoAP that was changed on its way. Only DTLS can prevent that.
    Framed,
    /// It should be this.
    Wrong(State),
}

struct Made {
    /// Of the token, and of the nonce that it was given for.
    digest: u64,
    truth: Truth,
    at: Instant,
}

/// The token on which a state must rest.
#[derive(Clone, Copy)]
struct Basis {
    /// None if the device never gave this token for this nonce, or if that has counted before.
    truth: Option<Truth>,
    asked_at: Instant,
    made_at: Instant,
    /// The verifier may have lost it since.
    may_be_lost: bool,
}

struct Record<'a> {
    group: &'a Group,
    /// The tokens that it has sent itself, and those that a relay has had from it. Neither crowds out the other.
    made: [VecDeque<Made>; 2],
    basis: Option<Basis>,
    /// The release from which a fall is a rollback.
    newest: Option<Version>,
    /// When a man in the middle last answered in its place.
    intercepted_at: Option<Instant>,
}

pub(super) struct Scorer<'a> {
    records: Vec<Record<'a>>,
    revoked: BTreeSet<Version>,
}

fn digest(token: &[u8], nonce: &[u8]) -> u64 {
    let hash: [u8; 32] = Sha256::new().chain_update(nonce).chain_update(token).finalize().into();
    u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}

impl Record<'_> {
    fn deserves(&self, truth: Truth, revoked: &BTreeSet<Version>) -> State {
        match (truth.merit, truth.release) {
            (Merit::Refusal, _) => State::Untrusted,
            (_, Some(release)) if revoked.contains(&release) => State::Untrusted,
            (_, Some(release)) if self.newest > Some(release) => State::Warning,
            (Merit::Warning, _) => State::Warning,
            (Merit::Trust, _) => State::Trusted,
        }
    }

    fn note_release(&mut self, revoked: &BTreeSet<Version>) {
        let running = self.basis.and_then(|basis| basis.truth?.release);
        self.newest = [self.newest, running].into_iter().flatten().filter(|one| !revoked.contains(one)).max();
    }

    fn can_be_framed(&self, asked_at: Instant) -> bool {
        let may_be_changed = self.intercepted_at >= Some(asked_at) || self.group.link.corruption > 0.0;
        may_be_changed && !self.group.pushes && !self.group.dtls
    }

    fn lifetime(&self) -> Duration {
        self.group.interval * PASS_INTERVALS
    }
}

impl<'a> Scorer<'a> {
    /// It takes the group of each device.
    pub(super) fn new(groups: impl Iterator<Item = &'a Group>) -> Self {
        let record =
            |group| Record { group, made: Default::default(), basis: None, newest: None, intercepted_at: None };
        Self { records: groups.map(record).collect(), revoked: BTreeSet::new() }
    }

    /// The device has given this token for this nonce.
    pub(super) fn made(
        &mut self,
        at: Instant,
        device: usize,
        (token, nonce): (&[u8], &[u8]),
        truth: Truth,
        is_lent: bool,
    ) {
        let made = &mut self.records[device].made[usize::from(is_lent)];
        made.truncate(TOKENS_KEPT - 1);
        made.push_front(Made { digest: digest(token, nonce), truth, at });
    }

    /// The verifier has taken this token as the device's answer to this nonce.
    pub(super) fn appraised(&mut self, asked_at: Instant, device: usize, (token, nonce): (&[u8], &[u8])) {
        let (record, digest) = (&mut self.records[device], digest(token, nonce));
        // The first counts: a replay that happens to meet its own nonce again is the token of a sound device.
        let made = record.made.iter().flatten().rfind(|made| made.digest == digest);
        let (truth, made_at) = made.map_or((None, asked_at), |made| (Some(made.truth), made.at));
        record.made.iter_mut().for_each(|made| made.retain(|made| made.digest != digest));
        let is_good = truth.is_some_and(|truth| record.deserves(truth, &self.revoked) != State::Untrusted);
        let latest = record.basis.map_or(asked_at, |basis| basis.asked_at.max(asked_at));
        // A good answer that was held back must not clear what a later one has shown.
        if asked_at == latest || !is_good {
            record.basis = Some(Basis { truth, asked_at: latest, made_at, may_be_lost: false });
            record.note_release(&self.revoked);
        }
    }

    pub(super) fn revoked(&mut self, release: Version) {
        self.revoked.insert(release);
        self.records.iter_mut().for_each(|record| record.note_release(&self.revoked));
    }

    pub(super) fn intercepted(&mut self, at: Instant, device: usize) {
        self.records[device].intercepted_at = Some(at);
    }

    /// The verifier has died with renewals unwritten, so passes may end early.
    pub(super) fn verifier_killed(&mut self) {
        self.records.iter_mut().flat_map(|record| &mut record.basis).for_each(|basis| basis.may_be_lost = true);
    }

    /// When the device's pass should end, or else when it must have ended.
    pub(super) fn next_expiry(&self, now: Instant, device: usize) -> Option<Instant> {
        let record = &self.records[device];
        let Basis { asked_at, made_at, .. } = record.basis?;
        [asked_at, made_at].map(|start| start + record.lifetime() + 2 * MILLISECOND).into_iter().find(|end| *end > now)
    }

    pub(super) fn rule(&self, now: Instant, device: usize, state: State) -> Ruling {
        let record = &self.records[device];
        let Some(Basis { truth, asked_at, made_at, may_be_lost }) = record.basis else {
            return if state == State::Untrusted || state.is_pass() {
                Ruling::Wrong(State::Pending)
            } else {
                Ruling::Right
            };
        };
        let Some(truth) = truth else {
            return match state {
                State::Untrusted if record.can_be_framed(asked_at) => Ruling::Framed,
                State::Untrusted => Ruling::Wrong(State::Unreachable),
                _ if state.is_pass() => Ruling::Wrong(State::Untrusted),
                _ => Ruling::Right,
            };
        };
        let deserved = record.deserves(truth, &self.revoked);
        let must_have_ended = deserved.is_pass() && now > made_at + record.lifetime() + MILLISECOND;
        let may_have_ended = deserved.is_pass() && (may_be_lost || now + MILLISECOND >= asked_at + record.lifetime());
        match state {
            State::Unreachable if may_have_ended => Ruling::Right,
            _ if must_have_ended => Ruling::Wrong(State::Unreachable),
            _ if state == deserved => Ruling::Right,
            _ => Ruling::Wrong(deserved),
        }
    }
}

#[cfg(test)]
mod tests {
    use State::{Pending, Trusted, Unreachable, Untrusted, Warning};

    use super::*;
    use crate::run::scenario::Scenario;

    const GOOD: Truth = Truth { merit: Merit::Trust, release: Some(Version::FIRST) };
    const ANSWER: (&[u8], &[u8]) = (b"token", b"nonce");

    fn at(seconds: u64) -> Instant {
        Instant::from_micros(seconds * 1_000_000)
    }

    /// The states that would pass at this second, for a device that pushes each minute.
    fn allowed(second: u64, history: impl Fn(&mut Scorer)) -> Vec<State> {
        let scenario = Scenario::parse("duration = '1h'\n[[group]]\nname = 'g'\ncount = 1\nmode = 'push'").unwrap();
        let mut scorer = Scorer::new(scenario.groups.iter());
        history(&mut scorer);
        let states = [Trusted, Warning, Untrusted, Unreachable, Pending];
        states.into_iter().filter(|state| scorer.rule(at(second), 0, *state) == Ruling::Right).collect()
    }

    fn attest(scorer: &mut Scorer, second: u64, truth: Truth) {
        scorer.made(at(second), 0, ANSWER, truth, false);
        scorer.appraised(at(second), 0, ANSWER);
    }

    #[test]
    fn a_pass_needs_a_good_token_of_the_last_three_intervals() {
        assert_eq!(allowed(5, |_| {}), [Unreachable, Pending]);
        assert_eq!(allowed(179, |scorer| attest(scorer, 0, GOOD)), [Trusted]);
        assert_eq!(allowed(181, |scorer| attest(scorer, 0, GOOD)), [Unreachable]);
    }

    #[test]
    fn a_token_counts_once_and_for_its_own_nonce() {
        let twice = |scorer: &mut Scorer| {
            attest(scorer, 0, GOOD);
            scorer.appraised(at(1), 0, ANSWER);
        };
        let for_another = |scorer: &mut Scorer| {
            scorer.made(at(0), 0, ANSWER, GOOD, false);
            scorer.appraised(at(1), 0, (b"token", b"other"));
        };
        assert_eq!([allowed(2, twice), allowed(2, for_another)], [[Unreachable, Pending]; 2]);
    }

    #[test]
    fn a_replay_that_meets_its_own_nonce_is_the_sound_token() {
        let history = |scorer: &mut Scorer| {
            scorer.made(at(0), 0, ANSWER, GOOD, false);
            attest(scorer, 1, Truth { merit: Merit::Refusal, ..GOOD });
        };
        assert_eq!(allowed(2, history), [Trusted]);
    }

    #[test]
    fn neither_silence_nor_an_earlier_answer_clears_a_refusal() {
        let history = |scorer: &mut Scorer| {
            attest(scorer, 10, Truth { merit: Merit::Refusal, ..GOOD });
            attest(scorer, 5, GOOD);
        };
        assert_eq!([allowed(11, history), allowed(999, history)], [[Untrusted]; 2]);
    }

    #[test]
    fn a_rollback_is_a_warning_and_a_revoked_release_a_refusal() {
        let newer: Version = toml::Value::from("1.1").try_into().unwrap();
        let revoking = |release: Option<Version>| {
            allowed(2, |scorer| {
                attest(scorer, 0, Truth { release: Some(newer), ..GOOD });
                attest(scorer, 1, GOOD);
                release.into_iter().for_each(|release| scorer.revoked(release));
            })
        };
        assert_eq!([None, Some(newer), Some(Version::FIRST)].map(revoking), [[Warning], [Trusted], [Untrusted]]);
    }
}
