//! Invites, authorities and the waiting list.

use anyhow::Result;
use avow_appraisal::time::Time;
use sha2::{Digest, Sha256};

use super::Transaction;
use super::staging::is_enrolled;
use super::value::params;
use crate::model::{Authority, DeviceId, Enrolment, Invite, KeyDigest, Newcomer, key_digest};

/// The authorities as they were last read, with their digests.
#[derive(Default)]
pub(crate) struct AuthorityCache {
    digests: Vec<Vec<u8>>,
    authorities: Vec<Authority>,
}

impl AuthorityCache {
    pub(crate) fn current(&mut self, store: &Transaction<'_>) -> Result<&[Authority]> {
        let digests = store.all("SELECT digest FROM authorities ORDER BY name", &[], |row| row.get(0))?;
        if digests != self.digests {
            *self = Self { authorities: store.authorities()?, digests };
        }
        Ok(&self.authorities)
    }
}

impl Transaction<'_> {
    /// Adds the invite, or replaces the one with its name.
    pub(crate) fn put_invite(&self, invite: &Invite) -> Result<()> {
        let sql = "INSERT INTO invites VALUES (?1, ?2, ?3) ON CONFLICT (name) DO UPDATE SET document = ?3";
        self.execute(sql, params![invite.name, invite.secret()?.id().to_vec(), serde_json::to_string(invite)?])
            .map(drop)
    }

    pub(crate) fn invite_named(&self, name: &str) -> Result<Option<Invite>> {
        self.first("SELECT document FROM invites WHERE name = ?1", &[&name], |row| row.document(0))
    }

    pub(crate) fn invite_with(&self, id: &[u8]) -> Result<Option<Invite>> {
        self.first("SELECT document FROM invites WHERE id = ?1", &[&id], |row| row.document(0))
    }

    pub(crate) fn invites(&self) -> Result<Vec<Invite>> {
        self.all("SELECT document FROM invites ORDER BY name", &[], |row| row.document(0))
    }

    /// Adds the authority, or replaces the one with its name.
    pub(crate) fn put_authority(&self, authority: &Authority) -> Result<()> {
        let sql =
            "INSERT INTO authorities VALUES (?1, ?2, ?3) ON CONFLICT (name) DO UPDATE SET digest = ?2, document = ?3";
        let document = serde_json::to_string(authority)?;
        self.execute(sql, params![authority.name, Sha256::digest(&document).to_vec(), document]).map(drop)
    }

    pub(crate) fn delete_authority(&self, name: &str) -> Result<()> {
        self.execute("DELETE FROM authorities WHERE name = ?1", &[&name]).map(drop)
    }

    pub(crate) fn authorities(&self) -> Result<Vec<Authority>> {
        self.all("SELECT document FROM authorities ORDER BY name", &[], |row| row.document(0))
    }

    pub(crate) fn note_replaced_key(&self, digest: KeyDigest) -> Result<()> {
        self.execute("INSERT INTO replaced_keys VALUES (?1) ON CONFLICT (digest) DO NOTHING", &[&digest]).map(drop)
    }

    pub(crate) fn replaced_keys(&self) -> Result<Vec<KeyDigest>> {
        self.all("SELECT digest FROM replaced_keys", &[], |row| row.get(0))
    }

    pub(crate) fn is_key_replaced(&self, digest: KeyDigest) -> Result<bool> {
        Ok(self.value::<i64>("SELECT 1 FROM replaced_keys WHERE digest = ?1", &[&digest])?.is_some())
    }

    /// The devices that have enrolled themselves, or by a certificate, and of which `is_wanted` holds.
    pub(crate) fn newcomers_enrolled(&self, is_wanted: impl Fn(&Enrolment) -> bool) -> Result<Vec<DeviceId>> {
        let sql = concat!(
            "SELECT id, document FROM devices WHERE (document LIKE '%\"joined\":%' OR document LIKE '%\"certificate\":%') AND ",
            is_enrolled!("id"),
            " ORDER BY id"
        );
        let mut ids = Vec::new();
        self.for_each(sql, &[], |row| {
            if is_wanted(&row.document(1)?) {
                ids.push(row.get(0)?);
            }
            Ok(())
        })?;
        Ok(ids)
    }

    /// Adds the newcomer, or replaces the one with its key.
    pub(crate) fn put_newcomer(&self, newcomer: &Newcomer) -> Result<()> {
        let sql = "INSERT INTO newcomers VALUES (?1, ?2, ?3, ?4, ?5)
                   ON CONFLICT (digest) DO UPDATE SET source = ?2, is_rejected = ?3, last_seen = ?4, document = ?5";
        let (digest, document) = (key_digest(&newcomer.device.key), serde_json::to_string(newcomer)?);
        self.execute(sql, params![digest, newcomer.source(), newcomer.is_rejected, newcomer.last_seen, document])
            .map(drop)
    }

    pub(crate) fn newcomer(&self, digest: KeyDigest) -> Result<Option<Newcomer>> {
        self.first("SELECT document FROM newcomers WHERE digest = ?1", &[&digest], |row| row.document(0))
    }

    /// Those that have come first stand first.
    pub(crate) fn newcomers(&self) -> Result<Vec<Newcomer>> {
        let mut newcomers: Vec<Newcomer> =
            self.all("SELECT document FROM newcomers ORDER BY digest", &[], |row| row.document(0))?;
        newcomers.sort_by_key(|newcomer| newcomer.first_seen);
        Ok(newcomers)
    }

    /// How many wait: in all, or by one invite or authority.
    pub(crate) fn count_waiting(&self, source: Option<&str>) -> Result<u32> {
        let count = match source {
            Some(source) => {
                self.value("SELECT count(*) FROM newcomers WHERE source = ?1 AND is_rejected = 0", &[&source])
            }
            None => self.value("SELECT count(*) FROM newcomers WHERE is_rejected = 0", &[]),
        };
        Ok(count?.unwrap_or(0))
    }

    pub(crate) fn delete_newcomer(&self, digest: KeyDigest) -> Result<()> {
        self.execute("DELETE FROM newcomers WHERE digest = ?1", &[&digest]).map(drop)
    }

    /// Returns how many there were.
    pub(crate) fn delete_waiting_of(&self, source: &str) -> Result<usize> {
        self.execute("DELETE FROM newcomers WHERE source = ?1 AND is_rejected = 0", &[&source])
    }

    pub(crate) fn forget_newcomers_before(&self, time: Time) -> Result<()> {
        self.execute("DELETE FROM newcomers WHERE last_seen < ?1", &[&time]).map(drop)
    }
}
