//! Maintenance windows.

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use serde_json::{Value, json};

use super::{Gateway, Mode, NotFound, Selection};
use crate::model::{Action, AuditEntry, MaintenanceWindow};

fn describe(window: &MaintenanceWindow) -> Value {
    json!({"from": window.from, "until": window.until, "covers": window.scope()})
}

impl Gateway {
    /// The store gives it its ID, actor and note. A start in the past is now.
    pub(crate) fn add_window(&mut self, mut window: MaintenanceWindow, mode: Mode) -> Result<MaintenanceWindow> {
        if !window.devices.is_empty() || !window.labels.is_empty() || window.model.is_some() {
            let names =
                self.select(&Selection::new(window.devices.clone(), window.labels.clone(), window.model.clone())?)?;
            window.devices = if window.devices.is_empty() { Vec::new() } else { names };
        }
        let actor = self.actor();
        let added = self.change_as(actor.clone(), mode, |tx| {
            let (id, from) = (tx.store.next_window_id()?, window.from.max(tx.now));
            ensure!(
                from < window.until,
                "the window would end at {}, which is past or before its start; give a later end",
                window.until
            );
            let window = MaintenanceWindow { id, from, actor: actor.name, note: actor.note, ..window };
            tx.store.put_window(&window)?;
            tx.log(AuditEntry::new(
                Action::MaintenanceAdd,
                &format!("window {id}"),
                None,
                Value::Null,
                describe(&window),
            ))?;
            Ok(window)
        });
        Ok(added?.0)
    }

    /// Ends a window now. One that has not begun never does, and one that is over stays as it is.
    pub(crate) fn end_window(&mut self, id: i64, mode: Mode) -> Result<MaintenanceWindow> {
        let ended = self.change_as(self.actor(), mode, |tx| {
            let missing =
                || NotFound { what: format!("there is no window {id}"), hint: "`avow-verifier maintenance list`" };
            let before = tx.store.window(id)?.ok_or_else(missing)?;
            let after =
                MaintenanceWindow { from: before.from.min(tx.now), until: before.until.min(tx.now), ..before.clone() };
            if after != before {
                tx.store.put_window(&after)?;
                tx.log(AuditEntry::new(
                    Action::MaintenanceEnd,
                    &format!("window {id}"),
                    None,
                    describe(&before),
                    describe(&after),
                ))?;
            }
            Ok(after)
        });
        Ok(ended?.0)
    }

    /// Those that are open or still to come, and `with_past`, those that are over.
    pub(crate) fn windows(&mut self, with_past: bool) -> Result<Vec<MaintenanceWindow>> {
        let start = if with_past { Time(i64::MIN) } else { self.now() };
        self.read(|view| view.windows_ending_after(start))
    }
}
