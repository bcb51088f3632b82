//! Who has changed what.

use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{AccessToken, StateCounts};

/// Whoever makes a change, and what they say of it.
#[derive(Debug, Clone)]
pub(crate) struct Actor {
    /// `user:`, `token:`, `file:`, `invite:`, `authority:` or `device:`, and a name.
    pub(crate) name: String,
    /// The account that a user has become with `sudo`.
    pub(crate) run_as: Option<String>,
    pub(crate) note: Option<String>,
    /// It may limit what they can change.
    pub(crate) token: Option<AccessToken>,
}

impl Actor {
    /// The user who has started this process.
    pub(crate) fn user() -> Self {
        let account = avow_host::service::starting_user();
        let behind_sudo = std::env::var("SUDO_USER").ok().filter(|name| !name.is_empty() && name != account);
        let name = format!("user:{}", behind_sudo.as_deref().unwrap_or(account));
        Self { name, run_as: behind_sudo.map(|_| account.into()), note: None, token: None }
    }

    pub(crate) fn token(token: AccessToken) -> Self {
        Self { name: format!("token:{}", token.name), run_as: None, note: None, token: Some(token) }
    }

    /// For an edit that the verifier finds, and whose author it cannot know.
    pub(crate) fn file(name: &str) -> Self {
        Self::named(format!("file:{name}"))
    }

    pub(crate) fn named(name: String) -> Self {
        Self { name, run_as: None, note: None, token: None }
    }

    pub(crate) fn with_note(self, note: Option<&str>) -> anyhow::Result<Self> {
        let note = note.map(str::trim).filter(|note| !note.is_empty());
        check_note(note)?;
        Ok(Self { note: note.map(String::from), ..self })
    }
}

pub(crate) fn check_note(note: Option<&str>) -> anyhow::Result<()> {
    const LONGEST: usize = 2000;
    anyhow::ensure!(
        note.is_none_or(|note| note.len() <= LONGEST),
        "a note may have {LONGEST} bytes at most; shorten it"
    );
    Ok(())
}

avow_appraisal::named_enum! {
    /// What kind of change an entry of the audit log is.
    #[derive(ToSchema)]
    Action "action" {
        /// One device was enrolled.
        DeviceAdd "device.add",
        /// A large file of devices was enrolled.
        DeviceImport "device.import",
        /// A device's settings or labels were changed.
        DeviceSet "device.set",
        /// A rollback or a fallen boot count was accepted.
        DeviceAccept "device.accept",
        /// A device got a new key.
        DeviceRotateKey "device.rotate-key",
        /// A device was revoked.
        DeviceRevoke "device.revoke",
        /// Its revocation was lifted.
        DeviceReinstate "device.reinstate",
        /// A device was forgotten.
        DeviceRemove "device.remove",
        /// A newcomer on the waiting list was approved as a device's successor.
        DeviceSucceed "device.succeed",
        /// A newcomer on the waiting list was rejected.
        DeviceReject "device.reject",
        /// A release was approved.
        ReleaseAdd "release.add",
        /// The end of a release's endorsement was moved.
        ReleaseRenew "release.renew",
        /// A release got an end date, or another.
        ReleaseDeprecate "release.deprecate",
        /// A release was revoked.
        ReleaseRevoke "release.revoke",
        /// Its revocation or its end date was lifted.
        ReleaseReinstate "release.reinstate",
        /// A release was forgotten.
        ReleaseRemove "release.remove",
        /// Another policy was put in force.
        PolicyApply "policy.apply",
        /// A fleet file made the changes that stand before this entry.
        Apply "apply",
        /// An access token was made.
        TokenAdd "token.add",
        /// An access token was ended.
        TokenRevoke "token.revoke",
        /// A maintenance window was added.
        MaintenanceAdd "maintenance.add",
        /// A maintenance window was ended early.
        MaintenanceEnd "maintenance.end",
        /// An invite was made.
        InviteAdd "invite.add",
        /// An invite was ended.
        InviteRevoke "invite.revoke",
        /// A certificate authority was named for a model.
        AuthorityAdd "authority.add",
        /// An authority got CRLs, serials or other settings.
        AuthoritySet "authority.set",
        /// An authority was removed.
        AuthorityRemove "authority.remove",
        /// The key that signs results was replaced.
        ResultKeyReplace "result-key.replace",
        /// A secret was granted.
        SecretAdd "secret.add",
        /// A grant got another value or other conditions.
        SecretReplace "secret.replace",
        /// A grant was removed.
        SecretRemove "secret.remove",
        /// A device got a secret.
        SecretGive "secret.give",
        /// A device asked for a secret, and did not get it.
        SecretRefuse "secret.refuse",
        /// An operator read a device's generated secret.
        SecretRecover "secret.recover",
        /// The storage key was given up, and with it all generated values.
        SecretReset "secret.reset",
        /// The verifier's own certificate authority was made or imported.
        CaInit "ca.init",
        /// It got other settings, or a new certificate.
        CaSet "ca.set",
        /// It was removed.
        CaRemove "ca.remove",
        /// A device was refused a certificate, for another cause than the last time.
        CertificateRefuse "certificate.refuse",
        /// The store was restored from a backup.
        StoreRestore "store.restore",
        /// The store was copied into a database.
        StoreCopy "store.copy",
    }
}

impl Action {
    pub(crate) fn is_about_devices(self) -> bool {
        self.name().starts_with("device.")
    }
}

/// An entry of the audit log. It holds no secret.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct AuditEntry {
    /// Rises with each entry. The store assigns it.
    pub(crate) id: i64,
    pub(crate) time: Time,
    /// `user:NAME`, `token:NAME`, `invite:NAME`, `authority:NAME`, `device:NAME` or `file:policy.toml`.
    pub(crate) actor: String,
    /// The account that the user had become with `sudo`.
    pub(crate) run_as: Option<String>,
    pub(crate) action: Action,
    /// The name of what was changed, or for several devices, their number.
    pub(crate) subject: String,
    /// That of the device or release.
    pub(crate) model: Option<String>,
    /// The names, if several devices were changed alike; or the device whose secret it is about. Left out otherwise.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) devices: Vec<String>,
    /// The fields that changed, as they were. Null if it is new.
    #[schema(value_type = Option<Object>)]
    pub(crate) before: Value,
    /// The same fields afterwards. Null if it is gone.
    #[schema(value_type = Option<Object>)]
    pub(crate) after: Value,
    /// How many devices got each state by it. Null where one change has several entries.
    pub(crate) became: Option<StateCounts>,
    pub(crate) note: Option<String>,
}

impl AuditEntry {
    /// An entry with what differs between two descriptions. The transaction fills in the rest.
    pub(crate) fn new(action: Action, subject: &str, model: Option<&str>, before: Value, after: Value) -> Self {
        let (before, after) = match (before, after) {
            (Value::Object(before), Value::Object(after)) => {
                let (before, after) = differing(before, after);
                (before.into(), after.into())
            }
            (before, after) => (without_unset(before), without_unset(after)),
        };
        Self {
            id: 0,
            time: Time::default(),
            actor: String::new(),
            run_as: None,
            action,
            subject: subject.into(),
            model: model.map(String::from),
            devices: Vec::new(),
            before,
            after,
            became: None,
            note: None,
        }
    }

    pub(crate) fn is_about(&self, name: &str) -> bool {
        self.subject == name || self.before["name"] == name || self.devices.iter().any(|device| device == name)
    }

    /// A line for each field that has changed, with long values cut short. Of a device that came or went, only a few.
    pub(crate) fn changes(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some((before, after)) = self.before["policy"].as_str().zip(self.after["policy"].as_str()) {
            let rules = |text: &'_ str| {
                text.lines()
                    .map(str::trim)
                    .filter(|line| !line.is_empty() && !line.starts_with('#'))
                    .map(String::from)
                    .collect::<Vec<_>>()
            };
            let (before, after) = (rules(before), rules(after));
            lines.extend(before.iter().filter(|line| !after.contains(line)).map(|line| format!("- {line}")));
            lines.extend(after.iter().filter(|line| !before.contains(line)).map(|line| format!("+ {line}")));
            return lines;
        }
        let is_whole = self.before.is_null() || self.after.is_null();
        add_changes("", &self.before, &self.after, is_whole, &mut lines);
        if is_whole && matches!(self.action, Action::DeviceAdd | Action::DeviceRemove) {
            lines.retain(|line| ["instance_id:", "address:", "labels."].iter().any(|start| line.starts_with(start)));
        }
        lines
    }
}

/// `is_whole` says that the subject came or went, so that each field has one value.
fn add_changes(path: &str, before: &Value, after: &Value, is_whole: bool, lines: &mut Vec<String>) {
    let keys = [before, after].into_iter().filter_map(Value::as_object).flat_map(Map::keys);
    let keys: std::collections::BTreeSet<_> = keys.collect();
    for key in &keys {
        let path = if path.is_empty() { key.to_string() } else { format!("{path}.{key}") };
        add_changes(&path, &before[key], &after[key], is_whole, lines);
    }
    if keys.is_empty() && !path.is_empty() && before != after {
        lines.push(match is_whole {
            true => format!("{path}: {}", brief(if after.is_null() { before } else { after })),
            false => format!("{path}: {} -> {}", brief(before), brief(after)),
        });
    }
}

fn brief(value: &Value) -> String {
    const LONGEST: usize = 140;
    let text = match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(brief).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => {
            fields.values().filter(|field| !field.is_null()).map(brief).collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    };
    if text.chars().count() > LONGEST { text.chars().take(LONGEST).chain(['…']).collect() } else { text }
}

/// Keeps the fields that differ, also within objects. One that a side lacks is null there.
fn differing(
    mut before: Map<String, Value>,
    mut after: Map<String, Value>,
) -> (Map<String, Value>, Map<String, Value>) {
    let keys: Vec<_> = before.keys().chain(after.keys()).cloned().collect();
    let (mut old, mut new) = (Map::new(), Map::new());
    for key in keys {
        let values = match (before.remove(&key).unwrap_or_default(), after.remove(&key).unwrap_or_default()) {
            (one, other) if one == other => continue,
            (Value::Object(one), Value::Object(other)) => {
                let (one, other) = differing(one, other);
                (one.into(), other.into())
            }
            values => values,
        };
        old.insert(key.clone(), values.0);
        new.insert(key, values.1);
    }
    (old, new)
}

/// Most settings of a device are not set, and would bury those that are.
fn without_unset(mut value: Value) -> Value {
    let is_unset = |field: &Value| match field {
        Value::Null | Value::Bool(false) => true,
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        _ => false,
    };
    if let Value::Object(fields) = &mut value {
        fields.retain(|_, field| !is_unset(field));
    }
    value
}

/// Who last approved a release, by adding or reinstating it.
#[derive(Debug, Clone)]
pub(crate) struct Approver {
    pub(crate) actor: String,
    pub(crate) time: Time,
    pub(crate) note: Option<String>,
}

/// By model and release.
pub(crate) type Approvers = std::collections::HashMap<(String, String), Approver>;
