//! The history of each device, and how far it has been delivered.

use std::time::Duration;

use anyhow::Result;
use rusqlite::Row;

use super::{DeviceId, Transaction, document};
use crate::model::{Event, EventKind};
use crate::time::Time;

/// A sink that is further behind than this no longer keeps old events from being deleted.
const MOST_UNDELIVERED: i64 = 1_000_000;

/// How much history is kept. A device's latest change and undelivered events are kept besides.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) events: u32,
    pub(crate) age: Duration,
}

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
    Ok(Event { id: row.get(0)?, ..document(row, 1)? })
}

impl Transaction<'_> {
    pub(crate) fn add_event(&self, device: DeviceId, event: &Event, token: Option<&[u8]>) -> Result<()> {
        let sql = "INSERT INTO events (device, time, kind, document, token) VALUES (?1, ?2, ?3, ?4, ?5)";
        self.execute(sql, (device.0, event.time.0, event.kind.name(), serde_json::to_string(event)?, token)).map(drop)
    }

    pub(crate) fn last_event(&self) -> Result<i64> {
        Ok(self.first("SELECT coalesce(max(id), 0) FROM events", [], |row| Ok(row.get(0)?))?.unwrap_or(0))
    }

    /// The highest ID that an event has had, even if that one is gone.
    pub(crate) fn highest_event(&self) -> Result<i64> {
        Ok(self.first("SELECT seq FROM sqlite_sequence WHERE name = 'events'", [], |row| Ok(row.get(0)?))?.unwrap_or(0))
    }

    /// The latest changes in the whole fleet, newest first.
    pub(crate) fn recent_changes(&self, limit: u32) -> Result<Vec<Event>> {
        self.all("SELECT id, document FROM events WHERE kind != 'reboot' ORDER BY id DESC LIMIT ?1", [limit], read)
    }

    /// How many events the sink has yet to look at. None if it has never run.
    pub(crate) fn undelivered(&self, sink: &str) -> Result<Option<i64>> {
        self.cursor(sink)?.map(|cursor| Ok((self.last_event()? - cursor.delivered).max(0))).transpose()
    }

    /// The last event that no sink waits for.
    pub(crate) fn last_delivered(&self) -> Result<i64> {
        let slowest: Option<i64> = self.first("SELECT min(delivered) FROM sinks", [], |row| Ok(row.get(0)?))?.flatten();
        Ok(match slowest {
            Some(slowest) => slowest.max(self.last_event()? - MOST_UNDELIVERED),
            None => i64::MAX,
        })
    }

    /// Keeps the device's last `count` events like `newest`. Reboots count apart, so that they push out nothing else.
    pub(crate) fn trim_history(&self, device: DeviceId, newest: EventKind, count: u32, delivered: i64) -> Result<()> {
        let sql =
            "SELECT id FROM events WHERE device = ?1 AND (kind = 'reboot') = ?2 ORDER BY id DESC LIMIT 1 OFFSET ?3";
        let is_reboot = newest == EventKind::Reboot;
        let Some(last) = self.first(sql, (device.0, is_reboot, count), |row| Ok(row.get::<_, i64>(0)?))? else {
            return Ok(());
        };
        let sql = "DELETE FROM events WHERE device = ?1 AND (kind = 'reboot') = ?2 AND id <= ?3";
        self.execute(sql, (device.0, is_reboot, last.min(delivered))).map(drop)
    }

    pub(crate) fn forget_events_before(&self, time: Time) -> Result<()> {
        let sql = concat!("DELETE FROM events WHERE time < ?1 AND id <= ?2 AND NOT ", is_latest!());
        self.execute(sql, (time.0, self.last_delivered()?)).map(drop)
    }

    /// Oldest first.
    pub(crate) fn history(&self, device: DeviceId) -> Result<Vec<Event>> {
        self.all("SELECT id, document FROM events WHERE device = ?1 ORDER BY id", [device.0], read)
    }

    /// The device that last had this name, if it is gone.
    pub(crate) fn removed_device(&self, name: &str) -> Result<Option<DeviceId>> {
        let sql =
            "SELECT device FROM events WHERE kind = 'removed' AND document ->> 'device' = ?1 ORDER BY id DESC LIMIT 1";
        self.first(sql, [name], |row| Ok(DeviceId(row.get(0)?)))
    }

    pub(crate) fn token_of(&self, event: &Event) -> Result<Option<Vec<u8>>> {
        Ok(self.first("SELECT token FROM events WHERE id = ?1", [event.id], |row| Ok(row.get(0)?))?.flatten())
    }

    /// Up to `limit` events that follow the cursor, oldest first.
    pub(crate) fn events_after(&self, cursor: Cursor, limit: u32) -> Result<Vec<Event>> {
        let sql = concat!(
            "SELECT id, document FROM events WHERE id > ?1 AND (id > ?2 OR kind = 'removed' OR ",
            is_latest!(),
            ") ORDER BY id LIMIT ?3"
        );
        self.all(sql, (cursor.delivered, cursor.joined, limit), read)
    }

    /// Makes these the only sinks, and returns their cursors.
    pub(crate) fn register_sinks(&self, names: &[String]) -> Result<Vec<Cursor>> {
        self.execute(
            "DELETE FROM sinks WHERE name NOT IN (SELECT value FROM json_each(?1))",
            [serde_json::to_string(names)?],
        )?;
        let register = |name: &String| {
            let joined = self.last_event()?;
            self.execute("INSERT OR IGNORE INTO sinks VALUES (?1, ?2, 0)", (name, joined))?;
            Ok(self.cursor(name)?.unwrap_or(Cursor { joined, delivered: 0 }))
        };
        names.iter().map(register).collect()
    }

    pub(crate) fn cursor(&self, sink: &str) -> Result<Option<Cursor>> {
        let read = |row: &Row<'_>| Ok(Cursor { joined: row.get(0)?, delivered: row.get(1)? });
        self.first("SELECT joined, delivered FROM sinks WHERE name = ?1", [sink], read)
    }

    pub(crate) fn set_delivered(&self, sink: &str, event: i64) -> Result<()> {
        self.execute("UPDATE sinks SET delivered = ?2 WHERE name = ?1", (sink, event)).map(drop)
    }
}
