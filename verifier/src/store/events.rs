//! The history of each device, and how far it has been delivered.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::Transaction;
use super::tables::EVENTS;
use super::transaction::Row;
use super::value::params;
use crate::model::{DeviceId, Event};

/// A sink that is further behind than this no longer keeps old events from being deleted.
const MOST_UNDELIVERED: i64 = 1_000_000;

/// A sink's place among the events.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Cursor {
    /// Of the events up to this one, it gets only each device's latest, and the removals.
    pub(crate) joined: i64,
    pub(crate) delivered: i64,
}

/// Whether a row of `events` tells the present state of its device.
macro_rules! is_latest {
    () => {
        "(kind IN ('state', 'update') AND NOT EXISTS
          (SELECT 1 FROM events later WHERE later.device = events.device AND later.id > events.id AND later.kind != 'reboot'))"
    };
}

fn read(row: &Row<'_>) -> Result<Event> {
    Ok(Event { id: row.get(0)?, ..row.document(1)? })
}

impl Transaction<'_> {
    pub(crate) fn add_event(&self, device: DeviceId, event: &Event, token: Option<&[u8]>) -> Result<()> {
        self.add(&EVENTS, params![device, event.time, event.kind.name(), serde_json::to_string(event)?, token])
            .map(drop)
    }

    pub(crate) fn last_event(&self) -> Result<i64> {
        Ok(self.value("SELECT max(id) FROM events", &[])?.unwrap_or(0))
    }

    /// The highest ID that an event has had, even if that one is gone.
    pub(crate) fn highest_event(&self) -> Result<i64> {
        self.highest_id(&EVENTS)
    }

    /// The latest changes in the whole fleet, newest first.
    pub(crate) fn recent_changes(&self, limit: u32) -> Result<Vec<Event>> {
        self.all("SELECT id, document FROM events WHERE kind != 'reboot' ORDER BY id DESC LIMIT ?1", &[&limit], read)
    }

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

    /// Keeps each device's last `count` reboots, or its last `count` other events. So reboots push out nothing else.
    pub(crate) fn trim_histories(
        &self,
        devices: &[DeviceId],
        of_reboots: bool,
        count: u32,
        delivered: i64,
    ) -> Result<()> {
        if self.is_shared() {
            let sql = "DELETE FROM events WHERE id <= ?4 AND id IN (SELECT id FROM
                       (SELECT id, row_number() OVER (PARTITION BY device ORDER BY id DESC) AS place FROM events
                        WHERE device = ?1 AND (kind = 'reboot') = ?2) AS ranked WHERE place > ?3)";
            return self.for_each_among(sql, devices, &[&of_reboots, &count, &delivered], |_| Ok(()));
        }
        for device in devices {
            let sql =
                "SELECT id FROM events WHERE device = ?1 AND (kind = 'reboot') = ?2 ORDER BY id DESC LIMIT 1 OFFSET ?3";
            if let Some(last) = self.value::<i64>(sql, &[device, &of_reboots, &count])? {
                let sql = "DELETE FROM events WHERE device = ?1 AND (kind = 'reboot') = ?2 AND id <= ?3";
                self.execute(sql, &[device, &of_reboots, &last.min(delivered)])?;
            }
        }
        Ok(())
    }

    pub(crate) fn forget_events_before(&self, time: Time) -> Result<()> {
        let sql = concat!("DELETE FROM events WHERE time < ?1 AND id <= ?2 AND NOT ", is_latest!());
        self.execute(sql, &[&time, &self.last_delivered()?]).map(drop)
    }

    /// Oldest first.
    pub(crate) fn history(&self, device: DeviceId) -> Result<Vec<Event>> {
        self.all("SELECT id, document FROM events WHERE device = ?1 ORDER BY id", &[&device], read)
    }

    /// The device that last had this name, if it is gone.
    pub(crate) fn removed_device(&self, name: &str) -> Result<Option<DeviceId>> {
        let mut last = None;
        self.for_each("SELECT device, document FROM events WHERE kind = 'removed' ORDER BY id", &[], |row| {
            if row.document::<Event>(1)?.device == name {
                last = row.get(0)?;
            }
            Ok(())
        })?;
        Ok(last)
    }

    pub(crate) fn token_of(&self, event: &Event) -> Result<Option<Vec<u8>>> {
        self.value("SELECT token FROM events WHERE id = ?1", &[&event.id])
    }

    /// Up to `limit` events that follow the cursor, oldest first.
    pub(crate) fn events_after(&self, cursor: Cursor, limit: u32) -> Result<Vec<Event>> {
        let sql = concat!(
            "SELECT id, document FROM events WHERE id > ?1 AND (id > ?2 OR kind = 'removed' OR ",
            is_latest!(),
            ") ORDER BY id LIMIT ?3"
        );
        self.all(sql, &[&cursor.delivered, &cursor.joined, &limit], read)
    }

    /// Returns the sink's cursor. From now on, events are kept until it has taken them.
    pub(crate) fn register_sink(&self, name: &str) -> Result<Cursor> {
        let joined = self.last_event()?;
        let sql = "INSERT INTO sinks (name, joined, delivered) VALUES (?1, ?2, 0) ON CONFLICT DO NOTHING";
        self.execute(sql, &[&name, &joined])?;
        Ok(self.cursor(name)?.unwrap_or(Cursor { joined, delivered: 0 }))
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
}
