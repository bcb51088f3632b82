//! Maintenance windows.

use anyhow::Result;
use avow_appraisal::time::Time;

use super::Transaction;
use super::tables::MAINTENANCE;
use super::value::params;
use crate::model::MaintenanceWindow;

impl Transaction<'_> {
    /// No window is ever deleted, so no ID is given twice.
    pub(crate) fn next_window_id(&self) -> Result<i64> {
        Ok(self.value("SELECT max(id) FROM maintenance", &[])?.unwrap_or(0) + 1)
    }

    /// Adds the window, or replaces the one with its ID.
    pub(crate) fn put_window(&self, window: &MaintenanceWindow) -> Result<()> {
        self.put(&MAINTENANCE, params![window.id, window.until, serde_json::to_string(window)?])
    }

    pub(crate) fn window(&self, id: i64) -> Result<Option<MaintenanceWindow>> {
        self.first("SELECT document FROM maintenance WHERE id = ?1", &[&id], |row| row.document(0))
    }

    /// In the order of their adding.
    pub(crate) fn windows_ending_after(&self, time: Time) -> Result<Vec<MaintenanceWindow>> {
        self.all("SELECT document FROM maintenance WHERE ends_at > ?1 ORDER BY id", &[&time], |row| row.document(0))
    }
}
