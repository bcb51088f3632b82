//! Maintenance windows: times in which some receivers are not alerted. No state depends on one.

use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Event, Labels};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct MaintenanceWindow {
    pub(crate) id: i64,
    pub(crate) from: Time,
    pub(crate) until: Time,
    /// It covers the devices that have all these labels, this model and one of these names, as far as each is given.
    pub(crate) labels: Labels,
    pub(crate) model: Option<String>,
    pub(crate) devices: Vec<String>,
    /// Who added it.
    pub(crate) actor: String,
    pub(crate) note: Option<String>,
}

impl MaintenanceWindow {
    pub(crate) fn is_open_at(&self, time: Time) -> bool {
        (self.from..self.until).contains(&time)
    }

    pub(crate) fn covers(&self, event: &Event) -> bool {
        self.labels.are_in(event.labels.as_str())
            && (self.model.is_none() || self.model == event.model)
            && (self.devices.is_empty() || self.devices.contains(&event.device))
    }

    /// Its devices, in words.
    pub(crate) fn scope(&self) -> String {
        let mut words = if self.devices.is_empty() { "all devices".into() } else { self.devices.join(", ") };
        if let Some(model) = &self.model {
            words += &format!(" of model {model}");
        }
        if !self.labels.is_empty() {
            words += &format!(" with {}", self.labels);
        }
        words
    }
}
