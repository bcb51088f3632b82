//! The verifiers that run.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::store::Transaction;
use crate::time::{self, Time};

/// What a verifier says of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub(crate) name: String,
    pub(crate) sites: Vec<String>,
    /// Its interval, in milliseconds.
    pub(crate) every: u64,
    pub(crate) version: String,
}

pub(crate) struct Member {
    pub(crate) id: String,
    pub(crate) introduction: Introduction,
    pub(crate) joined_at: Time,
    /// Whether its leases have run out. It keeps them until it is dismissed.
    pub(crate) has_lapsed: bool,
    /// Whether the devices have been divided since it joined.
    pub(crate) is_counted: bool,
}

impl Member {
    pub(crate) fn every(&self) -> Duration {
        Duration::from_millis(self.introduction.every)
    }

    /// Any verifier reaches the devices with no site, which is the empty one.
    pub(crate) fn reaches(&self, site: &str) -> bool {
        site.is_empty() || self.introduction.sites.iter().any(|own| own == site)
    }
}

impl Transaction<'_> {
    /// The oldest first. A file's store has none.
    pub(crate) fn members(&self) -> Result<Vec<Member>> {
        if !self.is_shared() {
            return Ok(Vec::new());
        }
        let sql =
            "SELECT id, document, joined_at, expires_at < clock(), is_counted FROM verifiers ORDER BY joined_at, id";
        self.all(sql, &[], |row| {
            let (id, introduction, joined_at) = (row.get(0)?, row.document(1)?, row.get(2)?);
            Ok(Member { id, introduction, joined_at, has_lapsed: row.get(3)?, is_counted: row.get(4)? })
        })
    }

    /// Extends all of a verifier's leases. One that is new, or has been dismissed, joins by this.
    pub(crate) fn attend(&self, id: &str, introduction: &Introduction, lease: Duration) -> Result<()> {
        let sql = "INSERT INTO verifiers VALUES (?1, ?2, clock(), clock() + ?3)
                   ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at";
        self.execute(sql, &[&id, &serde_json::to_string(introduction)?, &time::to_millis(lease)]).map(drop)
    }

    pub(crate) fn count_member(&self, id: &str) -> Result<()> {
        self.execute("UPDATE verifiers SET is_counted = true WHERE id = ?1", &[&id]).map(drop)
    }

    pub(crate) fn delete_member(&self, id: &str) -> Result<()> {
        self.execute("DELETE FROM verifiers WHERE id = ?1", &[&id]).map(drop)
    }

    /// Returns whether it has gone, which it has not if it has just come back.
    pub(crate) fn dismiss_if_lapsed(&self, id: &str) -> Result<bool> {
        Ok(self.execute("DELETE FROM verifiers WHERE id = ?1 AND expires_at < clock()", &[&id])? == 1)
    }

    /// Ends a verifier's open transactions. One that was paused during its turn to write would hold up all others.
    pub(crate) fn interrupt_member(&self, id: &str) -> Result<()> {
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'avow ' || ?1
                   AND xact_start IS NOT NULL AND usename = current_user AND datname = current_database()";
        self.execute(sql, &[&id]).map(drop)
    }
}
