//! Holds what the verifier says of each device against the truth. It shares no code with the appraisal.
//!
//! No verifier can know of a fault before the device's next token. So a state is judged by the last token that was
//! appraised, and the time until a fault shows is measured apart.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use avow_transport::Instant;
use avow_verifier::State;
use sha2::{Digest, Sha256};

use super::scenario::{Group, Version};
use super::sim_device::{ExpectedStatus, GroundTruth};

const PASS_INTERVALS: u32 = 3;
/// More tokens than one device can have in flight.
const TOKENS_KEPT: usize = 12;
/// The resolution of the verifier's clock.
const MILLISECOND: Duration = Duration::from_millis(1);

/// How a device's state compares with the ground truth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Score {
    Right,
    /// `untrusted` for an answer over plain CoAP that was changed on its way. Only DTLS can prevent that.
    Framed,
    /// The state should be this one.
    Wrong(State),
}

struct IssuedToken {
    /// A hash of the token and of the nonce that it answers.
    digest: u64,
    truth: GroundTruth,
    at: Instant,
}

/// The appraised token that decides the device's state.
#[derive(Clone, Copy)]
struct LastAppraisal {
    /// None if the device never gave this token for this nonce, or if that has counted before.
    truth: Option<GroundTruth>,
    asked_at: Instant,
    issued_at: Instant,
    /// Whether the verifier has crashed since, and may not have stored this appraisal.
    may_be_lost: bool,
}

struct DeviceRecord<'a> {
    group: &'a Group,
    /// The tokens that the device has sent itself, newest first.
    sent: VecDeque<IssuedToken>,
    /// The tokens that a relay has got from it. They are kept apart, so that they cannot evict those in `sent`.
    relayed: VecDeque<IssuedToken>,
    last_appraisal: Option<LastAppraisal>,
    /// The newest release that the device has shown. An older one is a rollback.
    newest: Option<Version>,
    /// When a man in the middle last answered in its place.
    intercepted_at: Option<Instant>,
    is_revoked: bool,
}

pub(super) struct Scorer<'a> {
    records: Vec<DeviceRecord<'a>>,
    revoked: BTreeSet<Version>,
}

fn digest(token: &[u8], nonce: &[u8]) -> u64 {
    let hash: [u8; 32] = Sha256::new().chain_update(nonce).chain_update(token).finalize().into();
    u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}

impl DeviceRecord<'_> {
    fn expected_state(&self, truth: GroundTruth, revoked: &BTreeSet<Version>) -> State {
        match (truth.expected_status, truth.release) {
            (ExpectedStatus::Untrusted, _) => State::Untrusted,
            (_, Some(release)) if revoked.contains(&release) => State::Untrusted,
            (_, Some(release)) if self.newest > Some(release) => State::Warning,
            (ExpectedStatus::Warning, _) => State::Warning,
            (ExpectedStatus::Trusted, _) => State::Trusted,
        }
    }

    fn note_release(&mut self, revoked: &BTreeSet<Version>) {
        let running = self.last_appraisal.and_then(|last_appraisal| last_appraisal.truth?.release);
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
        let record = |group| DeviceRecord {
            group,
            sent: VecDeque::new(),
            relayed: VecDeque::new(),
            last_appraisal: None,
            newest: None,
            intercepted_at: None,
            is_revoked: false,
        };
        Self { records: groups.map(record).collect(), revoked: BTreeSet::new() }
    }

    /// The device has given this token for this nonce.
    pub(super) fn issued(
        &mut self,
        at: Instant,
        device: usize,
        token: &[u8],
        nonce: &[u8],
        truth: GroundTruth,
        is_relayed: bool,
    ) {
        let record = &mut self.records[device];
        let tokens = if is_relayed { &mut record.relayed } else { &mut record.sent };
        tokens.truncate(TOKENS_KEPT - 1);
        tokens.push_front(IssuedToken { digest: digest(token, nonce), truth, at });
    }

    /// The verifier has taken this token as the device's answer to this nonce.
    pub(super) fn appraised(&mut self, asked_at: Instant, device: usize, token: &[u8], nonce: &[u8]) {
        let (record, digest) = (&mut self.records[device], digest(token, nonce));
        // The oldest match counts: a replayed token that meets its own nonce again was made by a healthy device.
        let issued = record.sent.iter().chain(&record.relayed).rfind(|issued| issued.digest == digest);
        let (truth, issued_at) = issued.map_or((None, asked_at), |issued| (Some(issued.truth), issued.at));
        record.sent.retain(|issued| issued.digest != digest);
        record.relayed.retain(|issued| issued.digest != digest);
        let is_good = truth.is_some_and(|truth| record.expected_state(truth, &self.revoked) != State::Untrusted);
        let latest = record.last_appraisal.map_or(asked_at, |last_appraisal| last_appraisal.asked_at.max(asked_at));
        // A good answer that was held back must not clear what a later one has shown.
        if asked_at == latest || !is_good {
            record.last_appraisal = Some(LastAppraisal { truth, asked_at: latest, issued_at, may_be_lost: false });
            record.note_release(&self.revoked);
        }
    }

    pub(super) fn revoked(&mut self, release: Version) {
        self.revoked.insert(release);
        for record in &mut self.records {
            record.note_release(&self.revoked);
        }
    }

    pub(super) fn revoked_device(&mut self, device: usize) {
        self.records[device].is_revoked = true;
    }

    /// Whether a token of the device that shows this may earn a secret or a certificate now.
    pub(super) fn deserves_credential(&self, device: usize, truth: GroundTruth) -> bool {
        let record = &self.records[device];
        let is_eligible = record.group.is_granted && record.group.is_enrolled_as_refusing && !record.is_revoked;
        is_eligible && record.expected_state(truth, &self.revoked) == State::Trusted
    }

    pub(super) fn intercepted(&mut self, at: Instant, device: usize) {
        self.records[device].intercepted_at = Some(at);
    }

    /// The verifier has died with renewals unwritten, so passes may end early.
    pub(super) fn verifier_killed(&mut self) {
        for record in &mut self.records {
            if let Some(last_appraisal) = &mut record.last_appraisal {
                last_appraisal.may_be_lost = true;
            }
        }
    }

    /// When the token was asked for that decides the device's state.
    pub(super) fn last_asked_at(&self, device: usize) -> Option<Instant> {
        self.records[device].last_appraisal.map(|last_appraisal| last_appraisal.asked_at)
    }

    /// When the device's pass should end, or else when it must have ended.
    pub(super) fn next_expiry(&self, now: Instant, device: usize) -> Option<Instant> {
        let record = &self.records[device];
        let LastAppraisal { asked_at, issued_at, .. } = record.last_appraisal?;
        [asked_at, issued_at]
            .map(|start| start + record.lifetime() + 2 * MILLISECOND)
            .into_iter()
            .find(|end| *end > now)
    }

    pub(super) fn score(&self, now: Instant, device: usize, state: State) -> Score {
        let record = &self.records[device];
        if record.is_revoked {
            return if state == State::Untrusted { Score::Right } else { Score::Wrong(State::Untrusted) };
        }
        let Some(LastAppraisal { truth, asked_at, issued_at, may_be_lost }) = record.last_appraisal else {
            return if state == State::Untrusted || state.is_pass() {
                Score::Wrong(State::Pending)
            } else {
                Score::Right
            };
        };
        let Some(truth) = truth else {
            return match state {
                State::Untrusted if record.can_be_framed(asked_at) => Score::Framed,
                State::Untrusted => Score::Wrong(State::Unreachable),
                _ if state.is_pass() => Score::Wrong(State::Untrusted),
                _ => Score::Right,
            };
        };
        let expected = record.expected_state(truth, &self.revoked);
        let must_have_ended = expected.is_pass() && now > issued_at + record.lifetime() + MILLISECOND;
        let may_have_ended = expected.is_pass() && (may_be_lost || now + MILLISECOND >= asked_at + record.lifetime());
        match state {
            State::Unreachable if may_have_ended => Score::Right,
            _ if must_have_ended => Score::Wrong(State::Unreachable),
            _ if state == expected => Score::Right,
            _ => Score::Wrong(expected),
        }
    }
}

#[cfg(test)]
mod tests {
    use State::{Pending, Trusted, Unreachable, Untrusted, Warning};

    use super::*;
    use crate::run::scenario::Scenario;

    const GOOD: GroundTruth = GroundTruth { expected_status: ExpectedStatus::Trusted, release: Some(Version::FIRST) };
    const TOKEN: &[u8] = b"token";
    const NONCE: &[u8] = b"nonce";

    fn at(seconds: u64) -> Instant {
        Instant::from_micros(seconds * 1_000_000)
    }

    /// The states that would pass at this second, for a device that pushes each minute.
    fn allowed(second: u64, history: impl Fn(&mut Scorer)) -> Vec<State> {
        let scenario = Scenario::parse("duration = '1h'\n[[group]]\nname = 'g'\ncount = 1\nmode = 'push'").unwrap();
        let mut scorer = Scorer::new(scenario.groups.iter());
        history(&mut scorer);
        let states = [Trusted, Warning, Untrusted, Unreachable, Pending];
        states.into_iter().filter(|state| scorer.score(at(second), 0, *state) == Score::Right).collect()
    }

    fn attest(scorer: &mut Scorer, second: u64, truth: GroundTruth) {
        scorer.issued(at(second), 0, TOKEN, NONCE, truth, false);
        scorer.appraised(at(second), 0, TOKEN, NONCE);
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
            scorer.appraised(at(1), 0, TOKEN, NONCE);
        };
        let for_another = |scorer: &mut Scorer| {
            scorer.issued(at(0), 0, TOKEN, NONCE, GOOD, false);
            scorer.appraised(at(1), 0, TOKEN, b"other");
        };
        assert_eq!([allowed(2, twice), allowed(2, for_another)], [[Unreachable, Pending]; 2]);
    }

    #[test]
    fn a_replay_that_meets_its_own_nonce_is_the_sound_token() {
        let history = |scorer: &mut Scorer| {
            scorer.issued(at(0), 0, TOKEN, NONCE, GOOD, false);
            attest(scorer, 1, GroundTruth { expected_status: ExpectedStatus::Untrusted, ..GOOD });
        };
        assert_eq!(allowed(2, history), [Trusted]);
    }

    #[test]
    fn neither_silence_nor_an_earlier_answer_clears_a_refusal() {
        let history = |scorer: &mut Scorer| {
            attest(scorer, 10, GroundTruth { expected_status: ExpectedStatus::Untrusted, ..GOOD });
            attest(scorer, 5, GOOD);
        };
        assert_eq!([allowed(11, history), allowed(999, history)], [[Untrusted]; 2]);
    }

    #[test]
    fn a_rollback_is_a_warning_and_a_revoked_release_a_refusal() {
        let newer: Version = toml::Value::from("1.1").try_into().unwrap();
        let revoking = |release: Option<Version>| {
            allowed(2, |scorer| {
                attest(scorer, 0, GroundTruth { release: Some(newer), ..GOOD });
                attest(scorer, 1, GOOD);
                if let Some(release) = release {
                    scorer.revoked(release);
                }
            })
        };
        assert_eq!([None, Some(newer), Some(Version::FIRST)].map(revoking), [[Warning], [Trusted], [Untrusted]]);
    }
}
