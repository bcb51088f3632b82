//! A secret, and the devices that it is granted to.

use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Conditions, DeviceId, Labels};

pub(crate) const LARGEST_SECRET: usize = 16 << 10;

/// The devices that a grant is for: those that match all that it has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scope {
    /// By the store's number, since a device can choose its name, and could take a removed one's.
    pub(crate) device: Option<DeviceId>,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
}

/// One grant, without the value. A name can have several, each with a value of its own.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Secret {
    pub(crate) name: String,
    pub(crate) scope: Scope,
    pub(crate) conditions: Conditions,
    /// Whether each device gets a value of its own.
    pub(crate) is_generated: bool,
    pub(crate) created: Time,
}

/// A grant of a secret. It never has the value.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct SecretReport {
    pub(crate) name: String,
    pub(crate) device: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) labels: Labels,
    /// Whether each device gets a value of its own.
    pub(crate) generated: bool,
    #[serde(flatten)]
    pub(crate) conditions: Conditions,
    pub(crate) created: Time,
}

impl Secret {
    /// What its value is sealed with, so that no other grant can open it.
    pub(crate) fn associated_data(&self) -> Vec<u8> {
        serde_json::json!(["secret", self.name, self.scope.key()]).to_string().into()
    }

    /// `device` is the name of the scope's device.
    pub(crate) fn report(self, device: Option<String>) -> SecretReport {
        let Self { name, scope: Scope { model, labels, .. }, conditions, is_generated, created } = self;
        SecretReport { name, device, model, labels, generated: is_generated, conditions, created }
    }
}

impl Scope {
    /// Tells the grants of one name apart. Stored values are sealed with it, so it must never change.
    pub(crate) fn key(&self) -> String {
        serde_json::json!([self.device, self.model, self.labels.as_str()]).to_string()
    }
}

impl SecretReport {
    /// Its devices, in words.
    pub(crate) fn audience(&self) -> String {
        let parts = [
            self.device.as_ref().map(|name| format!("device {name}")),
            self.model.as_ref().map(|name| format!("model {name}")),
            (!self.labels.is_empty()).then(|| format!("label {}", self.labels)),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(" with ")
    }
}
