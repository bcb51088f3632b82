//! The verifiers that run.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::{Time, to_millis};
use serde::{Deserialize, Serialize};

use crate::model::Overload;
use crate::store::{Setting, Transaction};

/// What a verifier says of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct MemberInfo {
    pub(crate) name: String,
    pub(crate) sites: Vec<String>,
    /// Its interval, in milliseconds.
    pub(crate) every: u64,
    pub(crate) version: String,
    pub(crate) overload: Option<Overload>,
}

pub(crate) struct Member {
    pub(crate) id: String,
    pub(crate) info: MemberInfo,
    pub(crate) joined_at: Time,
    /// When its leases end, unless it renews them.
    pub(crate) expires_at: Time,
    /// Whether its leases have run out. It keeps them until it is evicted.
    pub(crate) has_lapsed: bool,
    /// Whether the devices have been divided since it joined.
    pub(crate) is_counted: bool,
}

impl Member {
    pub(crate) fn every(&self) -> Duration {
        Duration::from_millis(self.info.every)
    }

    /// Any verifier reaches the devices with no site, which is the empty one.
    pub(crate) fn reaches(&self, site: &str) -> bool {
        site.is_empty() || self.info.sites.iter().any(|own| own == site)
    }
}

impl Transaction<'_> {
    /// The oldest first. A file's store has none.
    pub(crate) fn members(&self) -> Result<Vec<Member>> {
        if !self.is_shared() {
            return Ok(Vec::new());
        }
        let sql = "SELECT id, document, joined_at, expires_at < clock(), is_counted, expires_at FROM verifiers
                   ORDER BY joined_at, id";
        self.all(sql, &[], |row| {
            let (id, info, joined_at) = (row.get(0)?, row.document(1)?, row.get(2)?);
            Ok(Member {
                id,
                info,
                joined_at,
                expires_at: row.get(5)?,
                has_lapsed: row.get(3)?,
                is_counted: row.get(4)?,
            })
        })
    }

    /// Extends all of a verifier's leases. One that is new, or has been evicted, joins by this.
    pub(crate) fn renew_membership(&self, id: &str, info: &MemberInfo, lease: Duration) -> Result<()> {
        let sql = "INSERT INTO verifiers VALUES (?1, ?2, clock(), clock() + ?3)
                   ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at";
        self.execute(sql, &[&id, &serde_json::to_string(info)?, &to_millis(lease)]).map(drop)
    }

    /// Says whether a verifier on a database is overloaded, or with no `id`, the one on a file.
    pub(crate) fn set_overload(&self, id: Option<&str>, overload: Option<Overload>) -> Result<()> {
        let Some(id) = id else {
            return match overload {
                Some(overload) => self.set(Setting::Overload, overload.factor().to_string()),
                None => self.unset(Setting::Overload),
            };
        };
        let Some(member) = self.members()?.into_iter().find(|member| member.id == id) else { return Ok(()) };
        let document = serde_json::to_string(&MemberInfo { overload, ..member.info })?;
        self.execute("UPDATE verifiers SET document = ?2 WHERE id = ?1", &[&id, &document]).map(drop)
    }

    pub(crate) fn count_member(&self, id: &str) -> Result<()> {
        self.execute("UPDATE verifiers SET is_counted = true WHERE id = ?1", &[&id]).map(drop)
    }

    pub(crate) fn delete_member(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM verifiers WHERE id = ?1", &[&id]).map(drop)
    }

    /// Returns whether it has gone, which it has not if it has just come back.
    pub(crate) fn evict_if_lapsed(&self, id: &str) -> Result<bool> {
        Ok(self.execute("DELETE FROM verifiers WHERE id = ?1 AND expires_at < clock()", &[&id])? == 1)
    }

    /// Ends a verifier's open transactions. One that was paused during its turn to write would hold up all others.
    pub(crate) fn interrupt_member(&self, id: &str) -> Result<()> {
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'avow ' || ?1
                   AND xact_start IS NOT NULL AND usename = current_user AND datname = current_database()";
        self.execute(sql, &[&id]).map(drop)
    }
}
