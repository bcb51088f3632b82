//! Which verifier delivers to each sink. It does for as long as it is among the verifiers.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::to_millis;

use crate::store::transaction::Row;
use crate::store::{Cursor, Transaction};

impl Transaction<'_> {
    /// Makes the verifier the sink's dispatcher, unless another is. Returns where to go on, once it may: one that has not
    /// released the sink may have left a delivery under way, for as long as its `timeout`.
    pub(crate) fn claim_sink(&self, sink: &str, verifier: &str, timeout: Duration) -> Result<Option<Cursor>> {
        let sql = "UPDATE sinks SET courier = ?2, delivered = least(delivered, resume_at), resume_at = NULL,
                   quiet_until = CASE WHEN courier != ?2 THEN clock() + ?3 ELSE least(quiet_until, clock() + ?3) END,
                   wanted_at = now()
                   WHERE name = ?1 AND courier IS NOT DISTINCT FROM (SELECT courier FROM sinks WHERE name = ?1)
                   AND (courier = ?2 OR NOT EXISTS (SELECT 1 FROM verifiers WHERE id = courier))
                   AND EXISTS (SELECT 1 FROM verifiers WHERE id = ?2) RETURNING joined, delivered, quiet_until <= clock()";
        let read =
            |row: &Row<'_>| Ok(row.get::<bool>(2)?.then_some(Cursor { joined: row.get(0)?, delivered: row.get(1)? }));
        Ok(self.first(sql, &[&sink, &verifier, &to_millis(timeout)], read)?.flatten())
    }

    /// Whether the verifier is the sink's dispatcher, and can go on from where it is.
    pub(crate) fn keeps_sink(&self, sink: &str, verifier: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM sinks WHERE name = ?1 AND courier = ?2 AND resume_at IS NULL
                   AND wanted_at > now() - interval '1 hour'";
        Ok(self.value::<i64>(sql, &[&sink, &verifier])?.is_some())
    }

    pub(crate) fn set_delivered_by(&self, sink: &str, verifier: &str, event: i64) -> Result<()> {
        let sql = "UPDATE sinks SET delivered = ?3 WHERE name = ?1 AND courier = ?2";
        self.execute(sql, &[&sink, &verifier, &event]).map(drop)
    }

    pub(crate) fn release_sink(&self, sink: &str, verifier: &str) -> Result<()> {
        self.execute("UPDATE sinks SET courier = NULL WHERE name = ?1 AND courier = ?2", &[&sink, &verifier]).map(drop)
    }

    /// Has the sink's dispatcher deliver again all that follows this event.
    pub(crate) fn rewind_sink(&self, sink: &str, event: i64) -> Result<()> {
        self.execute("UPDATE sinks SET resume_at = least(resume_at, ?2) WHERE name = ?1", &[&sink, &event]).map(drop)
    }
}
