//! Challenges that wait for a verifier at the device's site, and their answers.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;

use crate::protocol::nonce::Nonce;
use crate::protocol::pull::Answer;
use crate::store::{DeviceId, Transaction};
use crate::time;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Errand {
    pub(crate) device: DeviceId,
    pub(crate) nonce: Nonce,
    pub(crate) timeout: Duration,
}

impl Transaction<'_> {
    /// Nobody runs it after `patience` is over.
    pub(crate) fn post_errand(&self, errand: Errand, site: &str, patience: Duration) -> Result<()> {
        self.execute("DELETE FROM errands WHERE expires_at < clock() - 60000", &[])?;
        let [timeout, patience] = [errand.timeout, patience].map(time::to_millis);
        let sql = "INSERT INTO errands VALUES (?1, ?2, ?3, ?4, clock() + ?5)";
        self.execute(sql, &[&errand.nonce, &errand.device, &site, &timeout, &patience]).map(drop)
    }

    /// Takes one that nobody else has.
    pub(crate) fn take_errand(&self, sites: &[String]) -> Result<Option<Errand>> {
        let sql = "UPDATE errands SET is_taken = true WHERE nonce IN (SELECT nonce FROM errands
                   WHERE site = ?1 AND NOT is_taken AND expires_at > clock() LIMIT 1 FOR UPDATE SKIP LOCKED)
                   AND NOT is_taken RETURNING device, nonce, timeout";
        let mut taken = None;
        self.for_each_among(sql, sites, &[], |row| {
            taken = Some(Errand { device: row.get(0)?, nonce: row.get(1)?, timeout: time::from_millis(row.get(2)?) });
            Ok(())
        })?;
        Ok(taken)
    }

    pub(crate) fn answer_errand(&self, nonce: &Nonce, answer: &Answer) -> Result<()> {
        let sql = "UPDATE errands SET token = ?2, trouble = ?3 WHERE nonce = ?1";
        self.execute(sql, &[nonce, &answer.as_deref().ok(), &answer.as_ref().err()]).map(drop)
    }

    /// Ends the errand, if it has its answer.
    pub(crate) fn collect_errand(&self, nonce: &Nonce) -> Result<Option<Answer>> {
        let sql = "DELETE FROM errands WHERE nonce = ?1 AND (token IS NOT NULL OR trouble IS NOT NULL)
                   RETURNING token, trouble";
        self.first(sql, &[nonce], |row| {
            let (token, trouble): (Option<Vec<u8>>, Option<String>) = (row.get(0)?, row.get(1)?);
            Ok(token.map(Bytes::from).ok_or(trouble.unwrap_or_default()))
        })
    }
}
