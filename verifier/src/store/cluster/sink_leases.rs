//! Which verifier delivers to each sink. It does for as long as it is among the verifiers.

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::to_millis;

use crate::model::{DeviceId, State};
use crate::store::postgres::SqlValue;
use crate::store::transaction::Row;
use crate::store::{Cursor, Transaction, Withheld};

impl Transaction<'_> {
    /// Makes the verifier the sink's dispatcher, unless another is. Returns where to go on, once it may: one that has not
    /// released the sink may have left a delivery under way, for as long as its `timeout`.
    ///
    /// After a rewind, the sink may have any of the states that it is to get again, so none of them counts as told.
    pub(crate) fn claim_sink(&self, sink: &str, verifier: &str, timeout: Duration) -> Result<Option<Cursor>> {
        let sql = "WITH earlier AS (SELECT delivered FROM sinks WHERE name = ?1),
                   claimed AS (UPDATE sinks SET courier = ?2, delivered = least(delivered, resume_at), resume_at = NULL,
                   quiet_until = CASE WHEN courier != ?2 THEN clock() + ?3 ELSE least(quiet_until, clock() + ?3) END,
                   wanted_at = now()
                   WHERE name = ?1 AND courier IS NOT DISTINCT FROM (SELECT courier FROM sinks WHERE name = ?1)
                   AND (courier = ?2 OR NOT EXISTS (SELECT 1 FROM verifiers WHERE id = courier))
                   AND EXISTS (SELECT 1 FROM verifiers WHERE id = ?2) RETURNING joined, delivered, quiet_until),
                   repeated AS (INSERT INTO withheld SELECT DISTINCT ?1, device, NULL, 0 FROM events
                   WHERE kind = 'state' AND id > (SELECT delivered FROM claimed) AND id <= (SELECT delivered FROM earlier)
                   ON CONFLICT (sink, device) DO UPDATE SET told = NULL)
                   SELECT joined, delivered, quiet_until <= clock() FROM claimed";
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

    /// Writes the sink's cursor and the changes to its withheld devices in one statement, since either alone could hide
    /// an event. Returns false, and writes nothing, unless the verifier is its dispatcher.
    pub(crate) fn save_sink(
        &self,
        sink: &str,
        verifier: &str,
        delivered: i64,
        withheld: &[(DeviceId, Option<Withheld>)],
    ) -> Result<bool> {
        // The released devices have an array of their own, since a join can be planned as quadratic.
        let sql = "WITH own AS (UPDATE sinks SET delivered = ?3 WHERE name = ?1 AND courier = ?2 RETURNING name),
                   released AS (DELETE FROM withheld WHERE sink = (SELECT name FROM own) AND device = ANY (?4::int8[])),
                   held AS (INSERT INTO withheld SELECT * FROM own, unnest(?5::int8[], ?6::text[], ?7::int8[])
                   ON CONFLICT (sink, device) DO UPDATE SET told = excluded.told, in_maintenance = excluded.in_maintenance)
                   SELECT 1 FROM own";
        let held: Vec<_> = withheld.iter().filter_map(|(device, held)| Some((*device, (*held)?))).collect();
        let mut parameters = SqlValue::all(&[&sink, &verifier, &delivered])?;
        parameters.extend([
            SqlValue::array(withheld.iter().filter(|(_, held)| held.is_none()).map(|(device, _)| device))?,
            SqlValue::array(held.iter().map(|(device, _)| device))?,
            SqlValue::array(held.iter().map(|(_, held)| held.told.map(State::name)))?,
            SqlValue::array(held.iter().map(|(_, held)| held.in_maintenance))?,
        ]);
        let rows = self.postgres()?.query(sql, &parameters, |_| Ok(()))?;
        Ok(rows > 0)
    }

    pub(crate) fn release_sink(&self, sink: &str, verifier: &str) -> Result<()> {
        self.execute("UPDATE sinks SET courier = NULL WHERE name = ?1 AND courier = ?2", &[&sink, &verifier]).map(drop)
    }

    /// Has the sink's dispatcher deliver again all that follows this event.
    pub(crate) fn rewind_sink(&self, sink: &str, event: i64) -> Result<()> {
        self.execute("UPDATE sinks SET resume_at = least(resume_at, ?2) WHERE name = ?1", &[&sink, &event]).map(drop)
    }
}
