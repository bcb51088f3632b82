//! Challenges that wait for a verifier at the device's site, and their answers.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::{from_millis, to_millis};
use bytes::Bytes;

use crate::model::{Answer, DeviceId};
use crate::store::Transaction;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RelayedChallenge {
    pub(crate) device: DeviceId,
    pub(crate) nonce: Nonce,
    pub(crate) timeout: Duration,
}

impl Transaction<'_> {
    /// Nobody runs it after `wait` is over.
    pub(crate) fn post_relayed_challenge(&self, challenge: RelayedChallenge, site: &str, wait: Duration) -> Result<()> {
        self.execute("DELETE FROM errands WHERE expires_at < clock() - 60000", &[])?;
        let [timeout, wait] = [challenge.timeout, wait].map(to_millis);
        let sql = "INSERT INTO errands VALUES (?1, ?2, ?3, ?4, clock() + ?5)";
        self.execute(sql, &[&challenge.nonce, &challenge.device, &site, &timeout, &wait]).map(drop)
    }

    /// Takes one that nobody else has.
    pub(crate) fn take_relayed_challenge(&self, sites: &[String]) -> Result<Option<RelayedChallenge>> {
        let sql = "UPDATE errands SET is_taken = true WHERE nonce IN (SELECT nonce FROM errands
                   WHERE site = ?1 AND NOT is_taken AND expires_at > clock() LIMIT 1 FOR UPDATE SKIP LOCKED)
                   AND NOT is_taken RETURNING device, nonce, timeout";
        let mut taken = None;
        self.for_each_among(sql, sites, &[], |row| {
            taken =
                Some(RelayedChallenge { device: row.get(0)?, nonce: row.get(1)?, timeout: from_millis(row.get(2)?) });
            Ok(())
        })?;
        Ok(taken)
    }

    pub(crate) fn answer_relayed_challenge(&self, nonce: &Nonce, answer: &Answer) -> Result<()> {
        let sql = "UPDATE errands SET token = ?2, trouble = ?3 WHERE nonce = ?1";
        self.execute(sql, &[nonce, &answer.as_deref().ok(), &answer.as_ref().err()]).map(drop)
    }

    /// Ends the relayed challenge, if it has its answer.
    pub(crate) fn collect_relayed_answer(&self, nonce: &Nonce) -> Result<Option<Answer>> {
        let sql = "DELETE FROM errands WHERE nonce = ?1 AND (token IS NOT NULL OR trouble IS NOT NULL)
                   RETURNING token, trouble";
        self.first(sql, &[nonce], |row| {
            let (token, cause): (Option<Vec<u8>>, Option<String>) = (row.get(0)?, row.get(1)?);
            Ok(token.map(Bytes::from).ok_or(cause.unwrap_or_default()))
        })
    }
}
