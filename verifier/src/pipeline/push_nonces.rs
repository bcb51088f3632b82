//! Nonces for whoever asks. Each is its own time of issue, sealed, so handing one out stores nothing.
//!
//! A lone verifier seals under a key that lasts one run, and alone remembers which are spent. Several share a key, time
//! nonces by the wall clock, and spend each in the database too.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, anyhow};
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::Time;
use avow_appraisal::{Reason, ReasonCode};
use avow_transport::Instant;
use aws_lc_rs::aead::{self, AES_256_GCM_SIV, Aad, LessSafeKey, UnboundKey};

use crate::clock::Moment;
use crate::state::CLOCK_SLACK;

/// Only a key that is enrolled or vouched for can spend a nonce. Beyond this many, the oldest expire early.
const MOST_SPENT: usize = 1 << 18;

/// The time of issue in microseconds, and a serial number.
type Stamp = (u64, u64);

pub(crate) struct PushNonceIssuer {
    key: LessSafeKey,
    lifetime: Duration,
    spent: Mutex<Spent>,
    /// If other verifiers have the same key: the first serial number, which sets our nonces apart from theirs.
    shared: Option<u64>,
}

#[derive(Default)]
struct Spent {
    stamps: BTreeSet<Stamp>,
    /// The latest that has been forgotten. None up to it is accepted again.
    forgotten: Option<Stamp>,
}

/// GCM-SIV is safe with a fixed nonce as long as the plaintexts differ.
fn fixed() -> aead::Nonce {
    aead::Nonce::assume_unique_for_key([0; 12])
}

impl PushNonceIssuer {
    /// Unless it is shared, `secret` must be new at every start.
    pub(crate) fn new(secret: [u8; 32], lifetime: Duration) -> Result<Self> {
        let key = UnboundKey::new(&AES_256_GCM_SIV, &secret).map_err(|_| anyhow!("cannot make the key for nonces"))?;
        Ok(Self { key: LessSafeKey::new(key), lifetime, spent: Mutex::default(), shared: None })
    }

    pub(crate) fn shared(self) -> Self {
        Self { shared: Some(rand::random()), ..self }
    }

    fn reading(&self, now: Moment) -> Instant {
        if self.shared.is_some() { Instant::ZERO + (now.time - Time::default()) } else { now.instant }
    }

    /// When a nonce was issued, if other verifiers know it too.
    pub(crate) fn shared_since(&self, nonce: &Nonce) -> Option<Time> {
        self.shared.as_ref()?;
        self.open(nonce).map(|(_, (micros, _))| Time::default() + Duration::from_micros(micros))
    }

    pub(crate) fn lifetime(&self) -> Duration {
        self.lifetime
    }

    /// `serial` must differ from call to call.
    pub(crate) fn issue(&self, now: Moment, serial: u64) -> Option<Nonce> {
        let serial = self.shared.as_ref().map_or(serial, |first| first.wrapping_add(serial));
        let mut sealed = [self.reading(now).as_micros(), serial].map(u64::to_be_bytes).concat();
        self.key.seal_in_place_append_tag(fixed(), Aad::empty(), &mut sealed).ok()?;
        sealed.try_into().ok()
    }

    fn open(&self, nonce: &[u8]) -> Option<(Nonce, Stamp)> {
        let nonce = Nonce::try_from(nonce).ok()?;
        let mut sealed = nonce;
        let (time, serial) = self.key.open_in_place(fixed(), Aad::empty(), &mut sealed).ok()?.split_first_chunk()?;
        Some((nonce, (u64::from_be_bytes(*time), u64::from_be_bytes(serial.try_into().ok()?))))
    }

    /// Whether it is ours and within its lifetime, which is far cheaper to check than a signature. It may be spent.
    pub(super) fn is_current(&self, now: Moment, nonce: &[u8]) -> bool {
        self.open(nonce).is_some_and(|(_, stamp)| self.reading(now) - Instant::from_micros(stamp.0) < self.lifetime)
    }

    /// Spends the first of a token's nonces that is ours, and returns it with its age.
    pub(super) fn redeem(&self, now: Moment, nonces: &[Vec<u8>]) -> Result<(Nonce, Duration), Reason> {
        let (nonce, stamp) = (nonces.iter().find_map(|nonce| self.open(nonce)))
            .ok_or_else(|| ReasonCode::NonceMismatch.because("the token has no nonce from this run of the verifier"))?;
        let now = self.reading(now);
        let age = |stamp: &Stamp| now - Instant::from_micros(stamp.0);
        // A nonce from the future was issued before the wall clock was set back, so its age is unknown.
        let is_ahead = |stamp: &Stamp| self.shared.is_some() && Instant::from_micros(stamp.0) > now + CLOCK_SLACK;
        let mut spent = self.spent.lock().unwrap_or_else(PoisonError::into_inner);
        if age(&stamp) >= self.lifetime
            || is_ahead(&stamp)
            || Some(stamp) <= spent.forgotten.filter(|last| !is_ahead(last))
        {
            return Err(ReasonCode::NonceExpired.because("the nonce is past its lifetime"));
        }
        if !spent.stamps.insert(stamp) {
            return Err(ReasonCode::Replay.because("the nonce has been used"));
        }
        while spent.stamps.len() > MOST_SPENT || spent.stamps.first().is_some_and(|oldest| age(oldest) >= self.lifetime)
        {
            spent.forgotten = spent.stamps.pop_first();
        }
        Ok((nonce, age(&stamp)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment { instant: Instant::ZERO + Duration::from_secs(seconds), time: Time::from_seconds(seconds as i64) }
    }

    fn push_nonces(run: u8) -> PushNonceIssuer {
        PushNonceIssuer::new([run; 32], Duration::from_secs(60)).unwrap()
    }

    fn redeem(push_nonces: &PushNonceIssuer, second: u64, nonce: Nonce) -> Result<u64, ReasonCode> {
        push_nonces
            .redeem(at(second), &[vec![1; 32], nonce.into()])
            .map(|(_, age)| age.as_secs())
            .map_err(|reason| reason.code())
    }

    #[test]
    fn a_nonce_is_good_once_for_its_lifetime_and_in_one_run() {
        let ours = push_nonces(1);
        let [first, second, mut altered] = [1, 2, 3].map(|serial| ours.issue(at(10), serial).unwrap());
        altered[3] ^= 1;
        assert_eq!(redeem(&push_nonces(2), 11, first), Err(ReasonCode::NonceMismatch));
        assert_eq!(redeem(&ours, 11, altered), Err(ReasonCode::NonceMismatch));
        assert_eq!([69, 69].map(|time| redeem(&ours, time, first)), [Ok(59), Err(ReasonCode::Replay)]);
        assert_eq!(redeem(&ours, 70, second), Err(ReasonCode::NonceExpired));
    }

    #[test]
    fn a_forgotten_nonce_is_refused_even_to_a_worker_that_lags() {
        let ours = push_nonces(1);
        let (old, new) = (ours.issue(at(0), 1).unwrap(), ours.issue(at(61), 2).unwrap());
        assert_eq!([redeem(&ours, 1, old), redeem(&ours, 61, new)], [Ok(1), Ok(0)]);
        assert_eq!(ours.spent.lock().unwrap().stamps.len(), 1);
        assert_eq!(redeem(&ours, 59, old), Err(ReasonCode::NonceExpired));
    }

    #[test]
    fn a_shared_nonce_goes_by_the_wall_clock_and_is_refused_from_the_future() {
        let [ours, theirs] = [(); 2].map(|()| push_nonces(1).shared());
        let issue = |second: u64| theirs.issue(Moment { instant: Instant::ZERO, ..at(second) }, 0).unwrap();
        assert_eq!([&ours, &push_nonces(1)].map(|one| one.shared_since(&issue(990))), [Some(at(990).time), None]);
        let ahead = 1000 + CLOCK_SLACK.as_secs();
        let expired = Err(ReasonCode::NonceExpired);
        assert_eq!(
            [990, 940, ahead, ahead + 1].map(|second| redeem(&ours, 1000, issue(second))),
            [Ok(10), expired, Ok(0), expired]
        );
    }

    #[test]
    fn a_full_table_forgets_the_oldest_and_still_refuses_it() {
        let ours = push_nonces(1);
        let [old, new] = [0, 5].map(|time| ours.issue(at(time), 0).unwrap());
        redeem(&ours, 1, old).unwrap();
        ours.spent.lock().unwrap().stamps.extend((1..MOST_SPENT as u64).map(|serial| (1, serial)));
        assert_eq!([redeem(&ours, 6, new), redeem(&ours, 6, old)], [Ok(1), Err(ReasonCode::NonceExpired)]);
        assert_eq!(ours.spent.lock().unwrap().stamps.len(), MOST_SPENT);
    }
}
