//! The nonces of pushed evidence that have been used, at any verifier.

use std::collections::HashSet;

use anyhow::Result;

use crate::model::ReasonCode;
use crate::protocol::nonce::Nonce;
use crate::store::postgres::Cell;
use crate::store::{CLOCK_SLACK, Setting, Transaction};
use crate::time::Time;

impl Transaction<'_> {
    /// A mark in the future was set by clocks that were wrong, and would refuse every nonce.
    fn nonces_forgotten_until(&self, now: Time) -> Result<Time> {
        let mark = self.setting(Setting::NoncesForgottenUntil)?.map(Time);
        Ok(mark.filter(|mark| *mark <= now + CLOCK_SLACK).unwrap_or_default())
    }

    /// Spends nonces, each given with its time of issue. Returns for each why it could not be spent, if so.
    pub(crate) fn spend_nonces(&self, nonces: &[(Time, Nonce)], now: Time) -> Result<Vec<Option<ReasonCode>>> {
        let (forgotten, mut fresh) = (self.nonces_forgotten_until(now)?, HashSet::new());
        let columns = [Cell::array(nonces.iter().map(|pair| pair.0))?, Cell::array(nonces.iter().map(|pair| pair.1))?];
        let sql = "INSERT INTO spent_nonces SELECT * FROM unnest(?1::int8[], ?2::bytea[])
                   ON CONFLICT DO NOTHING RETURNING nonce";
        self.postgres()?.query(sql, &columns, |row| row.get::<Nonce>(0).map(|nonce| _ = fresh.insert(nonce)))?;
        let refusal = |(issued_at, nonce): &(Time, Nonce)| match *issued_at <= forgotten {
            true => Some(ReasonCode::NonceExpired),
            false => (!fresh.remove(nonce)).then_some(ReasonCode::Replay),
        };
        Ok(nonces.iter().map(refusal).collect())
    }

    /// No nonce that was issued up to `time` can be spent from now on.
    pub(crate) fn forget_nonces_until(&self, time: Time, now: Time) -> Result<()> {
        self.set(Setting::NoncesForgottenUntil, time.max(self.nonces_forgotten_until(now)?).0.to_string())?;
        self.execute("DELETE FROM spent_nonces WHERE issued_at <= ?1", &[&time]).map(drop)
    }
}
