//! How far each receiver of alerts has got.

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::config::choose;

use super::Transaction;
use super::transaction::Row;
use super::value::params;
use crate::model::{DeviceId, DeviceMap, ReceiverNote, State};

/// A sink that is further behind than this no longer keeps old events from being deleted.
pub(crate) const MOST_UNDELIVERED: i64 = 1_000_000;

/// A sink's place among the events.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Cursor {
    /// Of the events up to this one, it gets only each device's latest, and the removals.
    pub(crate) joined: i64,
    pub(crate) delivered: i64,
}

/// A device whose latest changes a sink has not been told on purpose.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Withheld {
    /// The state that the sink knows, if any.
    pub(crate) told: Option<State>,
    pub(crate) in_maintenance: bool,
}

impl Transaction<'_> {
    /// How many events the sink has yet to look at. None if it has never run.
    pub(crate) fn undelivered(&self, sink: &str) -> Result<Option<i64>> {
        self.cursor(sink)?.map(|cursor| Ok((self.last_event()? - cursor.delivered).max(0))).transpose()
    }

    /// The last event that no sink waits for.
    pub(crate) fn last_delivered(&self) -> Result<i64> {
        let slowest: Option<i64> = self.value("SELECT min(delivered) FROM sinks", &[])?;
        Ok(match slowest {
            Some(slowest) => slowest.max(self.last_event()? - MOST_UNDELIVERED),
            None => i64::MAX,
        })
    }

    /// Returns the sink's cursor. From now on, events are kept until it has taken them.
    pub(crate) fn register_sink(&self, name: &str) -> Result<Cursor> {
        let joined = self.last_event()?;
        let sql = "INSERT INTO sinks (name, joined, delivered) VALUES (?1, ?2, 0) ON CONFLICT DO NOTHING";
        self.execute(sql, &[&name, &joined])?;
        Ok(self.cursor(name)?.unwrap_or(Cursor { joined, delivered: 0 }))
    }

    /// Resets each sink to a new one, which gets every device's latest state.
    pub(crate) fn restart_sinks(&self) -> Result<()> {
        self.execute("DELETE FROM withheld", &[])?;
        self.execute("UPDATE sinks SET joined = ?1, delivered = 0", &[&self.last_event()?]).map(drop)
    }

    /// Another verifier may have any sink in its settings, so a database gives one up only after 30 days without a dispatcher.
    pub(crate) fn forget_sinks_but(&self, kept: &[String]) -> Result<()> {
        let unwanted = if self.is_shared() { "WHERE wanted_at < now() - interval '30 days'" } else { "" };
        let names = self.all(&format!("SELECT name FROM sinks {unwanted}"), &[], |row| row.get::<String>(0))?;
        let forget = |name: &String| self.execute("DELETE FROM sinks WHERE name = ?1", &[name]).map(drop);
        names.iter().filter(|name| !kept.contains(name)).try_for_each(forget)
    }

    pub(crate) fn cursor(&self, sink: &str) -> Result<Option<Cursor>> {
        let read = |row: &Row<'_>| Ok(Cursor { joined: row.get(0)?, delivered: row.get(1)? });
        self.first("SELECT joined, delivered FROM sinks WHERE name = ?1", &[&sink], read)
    }

    pub(crate) fn set_delivered(&self, sink: &str, event: i64) -> Result<()> {
        self.execute("UPDATE sinks SET delivered = ?2 WHERE name = ?1", &[&sink, &event]).map(drop)
    }

    pub(crate) fn set_receiver_note(&self, sink: &str, note: &ReceiverNote) -> Result<()> {
        self.execute("UPDATE sinks SET note = ?2 WHERE name = ?1", params![sink, serde_json::to_string(note)?])
            .map(drop)
    }

    /// Each sink's note, with the last event that it has taken and the time of the next.
    pub(crate) fn receiver_notes(&self) -> Result<Vec<(ReceiverNote, i64, Option<Time>)>> {
        // A database keeps a sink long after the last verifier has dropped it. A dispatcher claims it each hour.
        let is_wanted = if self.is_shared() { "wanted_at > now() - interval '65 minutes'" } else { "TRUE" };
        let sql = format!(
            "SELECT note, delivered, (SELECT time FROM events WHERE id > delivered ORDER BY id LIMIT 1) FROM sinks
             WHERE note IS NOT NULL AND {is_wanted} ORDER BY note"
        );
        self.all(&sql, &[], |row| Ok((row.document(0)?, row.get(1)?, row.get(2)?)))
    }

    pub(crate) fn withheld(&self, sink: &str) -> Result<DeviceMap<Withheld>> {
        let mut found = DeviceMap::default();
        self.for_each("SELECT device, told, in_maintenance FROM withheld WHERE sink = ?1", &[&sink], |row| {
            let told = row.get_ref(1)?.as_str_or_null()?.map(choose).transpose()?;
            found.insert(row.get(0)?, Withheld { told, in_maintenance: row.get(2)? });
            Ok(())
        })?;
        Ok(found)
    }

    pub(crate) fn set_withheld(&self, sink: &str, device: DeviceId, withheld: Option<Withheld>) -> Result<()> {
        let Some(Withheld { told, in_maintenance }) = withheld else {
            return self
                .execute("DELETE FROM withheld WHERE sink = ?1 AND device = ?2", params![sink, device])
                .map(drop);
        };
        let sql = "INSERT INTO withheld VALUES (?1, ?2, ?3, ?4) ON CONFLICT (sink, device) DO UPDATE SET told = ?3, in_maintenance = ?4";
        self.execute(sql, params![sink, device, told.map(State::name), in_maintenance]).map(drop)
    }
}
