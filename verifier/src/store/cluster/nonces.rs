//! The nonces of pushed evidence that have been used, at any verifier.

use std::collections::HashSet;

use anyhow::Result;
use avow_appraisal::ReasonCode;
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::Time;

use crate::state::CLOCK_SLACK;
use crate::store::postgres::SqlValue;
use crate::store::{Setting, Transaction};

impl Transaction<'_> {
    /// A mark in the future was set by clocks that were wrong, and would refuse every nonce.
    fn nonces_forgotten_until(&self, now: Time) -> Result<Time> {
        let mark = self.setting(Setting::NoncesForgottenUntil)?.map(Time);
        Ok(mark.filter(|mark| *mark <= now + CLOCK_SLACK).unwrap_or_default())
    }

    /// Spends nonces, each given with its time of issue. Returns for each why it could not be spent, if so.
    pub(crate) fn spend_nonces(&self, nonces: &[(Time, Nonce)], now: Time) -> Result<Vec<Option<ReasonCode>>> {
        let (forgotten, mut fresh) = (self.nonces_forgotten_until(now)?, HashSet::new());
        let columns =
            [SqlValue::array(nonces.iter().map(|pair| pair.0))?, SqlValue::array(nonces.iter().map(|pair| pair.1))?];
        let sql = "INSERT INTO spent_nonces SELECT * FROM unnest(?1::int8[], ?2::bytea[])
                   ON CONFLICT DO NOTHING RETURNING nonce";
        self.postgres()?.query(sql, &columns, |row| row.get::<Nonce>(0).map(|nonce| _ = fresh.insert(nonce)))?;
        let refusal = |(issued_at, nonce): &(Time, Nonce)| {
            if *issued_at <= forgotten {
                Some(ReasonCode::NonceExpired)
            } else if fresh.remove(nonce) {
                None
            } else {
                Some(ReasonCode::Replay)
            }
        };
        Ok(nonces.iter().map(refusal).collect())
    }

    /// No nonce that was issued up to `time` can be spent from now on.
    pub(crate) fn forget_nonces_until(&self, time: Time, now: Time) -> Result<()> {
        self.set(Setting::NoncesForgottenUntil, time.max(self.nonces_forgotten_until(now)?).0.to_string())?;
        self.execute("DELETE FROM spent_nonces WHERE issued_at <= ?1", &[&time]).map(drop)
    }
}
