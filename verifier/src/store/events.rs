//! The history of each device.

use std::ops::Range;

use anyhow::Result;
use avow_appraisal::time::Time;

use super::tables::EVENTS;
use super::transaction::Row;
use super::value::params;
use super::{Cursor, Transaction};
use crate::model::{DeviceId, Event};

/// Whether a row of `events` tells the present state of its device.
macro_rules! is_latest {
    ($($narrower:literal)?) => {
        concat!(
            "(kind IN ('state', 'update') AND NOT EXISTS
              (SELECT 1 FROM events later WHERE later.device = events.device AND later.id > events.id AND later.kind != 'reboot'",
            $($narrower,)?
            "))"
        )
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

    pub(crate) fn token_of(&self, event: &Event) -> Result<Option<Vec<u8>>> {
        self.value("SELECT token FROM events WHERE id = ?1", &[&event.id])
    }

    /// Up to `limit` events of the period whose IDs are below `before`, newest first.
    pub(crate) fn events_before(&self, before: i64, period: &Range<Time>, limit: u32) -> Result<Vec<Event>> {
        let sql =
            "SELECT id, document FROM events WHERE id < ?1 AND time >= ?2 AND time < ?3 ORDER BY id DESC LIMIT ?4";
        self.all(sql, params![before, period.start, period.end, limit], read)
    }

    /// The event that tells the device's present state.
    pub(crate) fn latest_change(&self, device: DeviceId) -> Result<Option<Event>> {
        self.first(concat!("SELECT id, document FROM events WHERE device = ?1 AND ", is_latest!()), &[&device], read)
    }

    /// When the device's state first changed after `event`; or `with_updates`, when anything did.
    pub(crate) fn next_change_at(&self, device: DeviceId, event: i64, with_updates: bool) -> Result<Option<Time>> {
        let sql = "SELECT time FROM events WHERE device = ?1 AND kind IN ('state', 'removed', ?2) AND id > ?3 ORDER BY id LIMIT 1";
        self.value(sql, params![device, if with_updates { "update" } else { "state" }, event])
    }

    /// Up to `limit` events that follow the cursor, oldest first.
    pub(crate) fn events_after(&self, cursor: Cursor, limit: u32) -> Result<Vec<Event>> {
        Ok(self.device_events_after(cursor, limit)?.into_iter().map(|(_, event)| event).collect())
    }

    /// The same, each with its device.
    pub(crate) fn device_events_after(&self, cursor: Cursor, limit: u32) -> Result<Vec<(DeviceId, Event)>> {
        self.events_with_states_as_of(i64::MAX, cursor, limit)
    }

    /// Like [`Self::device_events_after`], but with each device's state at the cursor's joining, even if that has changed
    /// since. Later events are told as changes from that state, so it must not be left out.
    pub(crate) fn events_for_sink(&self, cursor: Cursor, limit: u32) -> Result<Vec<(DeviceId, Event)>> {
        self.events_with_states_as_of(cursor.joined, cursor, limit)
    }

    fn events_with_states_as_of(&self, event: i64, cursor: Cursor, limit: u32) -> Result<Vec<(DeviceId, Event)>> {
        let sql = concat!(
            "SELECT id, document, device FROM events WHERE id > ?1 AND (id > ?2 OR kind = 'removed' OR ",
            is_latest!(" AND later.id <= ?4"),
            ") ORDER BY id LIMIT ?3"
        );
        self.all(sql, &[&cursor.delivered, &cursor.joined, &limit, &event], |row| Ok((row.get(2)?, read(row)?)))
    }
}
