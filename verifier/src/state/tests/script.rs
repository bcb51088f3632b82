//! Random stories of one device, and what they take to be played on the real code.

use std::time::Duration;

use avow_appraisal::nonce::{Nonce, NonceKey};
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, Release, TrustedKey};
use avow_host::binary::Hex;
use avow_host::config::ByName;
use avow_proto::Profile;
use avow_proto::cose::{self, Algorithm, HmacKey};
use avow_proto::eat::{Claims, Labels, MeasuredComponent};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::model::{Enrolment, FormerKey};
use crate::testing::{Board, MODEL};

pub(crate) const INTERVAL: Duration = Duration::from_secs(60);
const INSTANCE_ID: [u8; 17] = [1; 17];
const STEPS: usize = 120;

pub(crate) fn second(number: i64) -> Time {
    Time(1_000_000_000 + number * 1000)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Token {
    /// The index of a release, or beyond them for unknown software.
    pub(super) software: usize,
    pub(super) key: u8,
    pub(super) boot: u64,
    pub(super) has_the_nonce: bool,
}

/// What the operator has last done to a release.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Change {
    Approve,
    DeprecateUntil(i64),
    Revoke,
}

/// The grounds: the releases and the enrolment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Setup {
    pub(super) releases: [Change; 2],
    pub(super) key: u8,
    pub(super) former_key: Option<(u8, i64)>,
    pub(super) is_revoked: bool,
}

/// Times are in seconds, and absolute.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Step {
    /// With when it was asked for.
    Token(Token, i64),
    Silence,
    /// Time passes.
    Wait(i64),
    /// Someone sets the clock.
    SetClock(i64),
    Change(Setup),
    Restart,
}

/// Mostly a sound device in a quiet fleet, so that there are renewals to merge.
pub(crate) fn script(seed: u64) -> Vec<Step> {
    let mut rng = StdRng::seed_from_u64(seed);
    let (mut now, mut setup, mut steps) = (0, Setup::new(), Vec::new());
    let mut usual = Token { software: 0, key: setup.key, boot: 1, has_the_nonce: true };
    while steps.len() < STEPS {
        let age = if rng.random_bool(0.7) { 0 } else { 10 * [1, 2, 3, 6, 17, 19][rng.random_range(0..6)] };
        let step = match rng.random_range(0..100) {
            0..36 => Step::Token(usual, now - age),
            36..39 => Step::Token(Token { software: rng.random_range(0..3), ..usual }, now - age),
            39..41 => Step::Token(Token { key: rng.random_range(1..4), ..usual }, now - age),
            41..44 => Step::Token(Token { boot: usual.boot - 1, ..usual }, now - age),
            44..45 => Step::Token(Token { has_the_nonce: false, ..usual }, now - age),
            45..50 => {
                usual = Token {
                    software: rng.random_range(0..2),
                    key: setup.key,
                    boot: usual.boot + rng.random_range(0..2),
                    ..usual
                };
                Step::Token(usual, now - age)
            }
            50..54 => Step::Silence,
            54..88 => {
                now += 10 * [1, 1, 1, 2, 3, 6, 12, 20][rng.random_range(0..8)];
                Step::Wait(now)
            }
            88..90 => {
                now += [-9000, -200, -10, 400, 9000][rng.random_range(0..5)];
                Step::SetClock(now)
            }
            90..92 => Step::Restart,
            92..97 => {
                let end = Change::DeprecateUntil(now + 10 * rng.random_range(-1..30));
                setup.releases[rng.random_range(0..2)] =
                    [Change::Approve, Change::Approve, Change::Approve, end, end, Change::Revoke]
                        [rng.random_range(0..6)];
                Step::Change(setup)
            }
            97..99 => {
                setup.former_key = Some((setup.key, now + 10 * rng.random_range(0..20)));
                setup.key = setup.key % 3 + 1;
                Step::Change(setup)
            }
            _ => {
                steps.push(Step::Change(Setup { is_revoked: true, ..setup }));
                steps.push(Step::Token(usual, now));
                Step::Change(setup)
            }
        };
        steps.push(step);
    }
    steps
}

fn key(number: u8) -> TrustedKey {
    TrustedKey::hmac(Algorithm::Hs256, &[number; 32])
}

impl Setup {
    pub(crate) fn new() -> Self {
        Self { releases: [Change::Approve; 2], key: 1, former_key: None, is_revoked: false }
    }

    pub(crate) fn enrolment(self) -> Enrolment {
        let instance_id = Hex(INSTANCE_ID.into());
        let former_key = self.former_key.map(|(number, until)| {
            let (key, instance_id, until) = (key(number), instance_id.clone(), second(until));
            Box::new(FormerKey {
                key,
                instance_id,
                until,
                key_shared_until: None,
                key_holder: None,
                profile: None,
                psk: None,
            })
        });
        Enrolment {
            instance_id,
            key: key(self.key),
            former_key,
            revoked: self.is_revoked,
            profile: ByName(Profile::Eat),
            ..Board::new(1).device().0
        }
    }

    pub(crate) fn releases(self) -> Vec<Release> {
        let release = |(index, change): (usize, Change)| Release {
            revoked: change == Change::Revoke,
            deprecated_until: if let Change::DeprecateUntil(end) = change { Some(second(end)) } else { None },
            is_unordered: true,
            ..Release::new(MODEL, ["a", "b"][index]).with_component("App", &[index as u8 + 1; 32])
        };
        self.releases.into_iter().enumerate().map(release).collect()
    }

    pub(crate) fn appraiser(self) -> Appraiser {
        self.releases().into_iter().fold(Appraiser::default(), Appraiser::with_release)
    }
}

impl Token {
    /// A new nonce, and the answer to it.
    pub(crate) fn answer(self, nonce_key: &NonceKey, rng: &mut StdRng) -> (Nonce, Bytes) {
        let nonce = nonce_key.make(rng);
        let mut claims = Claims::default();
        claims.nonce = Some(vec![if self.has_the_nonce { nonce.into() } else { vec![0; 32] }]);
        claims.instance_id = Some(INSTANCE_ID.into());
        claims.boot_count = Some(self.boot);
        claims.measurements = Some(vec![MeasuredComponent::new("App", &[self.software as u8 + 1; 32]).to_cbor()]);
        let secret = [self.key; 32];
        let signer = HmacKey::new(Algorithm::Hs256, &secret).unwrap();
        (nonce, cose::sign_to_vec(&signer, &claims.to_cbor(Labels::Rfc9711).unwrap()).unwrap().into())
    }
}
