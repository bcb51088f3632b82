//! Single values, each stored as bytes.

use std::str::FromStr;

use anyhow::{Context, Result};
use avow_appraisal::Release;
use avow_appraisal::policy::Policy;
use avow_host::key::Key;
use avow_proto::cose::Algorithm;

use super::{StoreError, Transaction};
use crate::clock::machine_time;

#[derive(Clone, Copy)]
pub(crate) enum Setting {
    NonceSecret,
    ResultKey,
    /// The keys that it has replaced, as JSON.
    FormerResultKeys,
    /// The key of the secrets and of the authority, sealed under the storage key, in hex.
    DataKey,
    /// The verifier's own certificate authority, as JSON.
    Ca,
    Policy,
    /// The interval of the daemon that started last, in milliseconds.
    RunningInterval,
    /// How far that daemon is overloaded, if it is. It says nothing once the daemon has ended.
    Overload,
    /// The text of `verifier.toml`. Only a backup has it.
    BackedUpSettings,
    /// The text of a `policy.toml` that was not in force yet. Only a backup has it.
    BackedUpPolicy,
    /// When a backup was made, in milliseconds. Only a backup has it.
    BackedUpAt,
    /// The text that `policy.toml` had when another policy was put in force, until the file has been rewritten.
    SupersededPolicyFile,
    /// When the record for reports begins, in milliseconds, if that is later than the store does.
    SpansSince,
    /// The database that a file's store has been copied into.
    CopiedTo,
    /// No nonce that was issued up to this time is accepted, since those that were spent are forgotten.
    NoncesForgottenUntil,
}

impl Setting {
    fn name(self) -> &'static str {
        match self {
            Self::NonceSecret => "nonce_secret",
            Self::ResultKey => "result_key",
            Self::FormerResultKeys => "former_result_keys",
            Self::DataKey => "data_key",
            Self::Ca => "ca",
            Self::Policy => "policy",
            Self::RunningInterval => "running_interval",
            Self::Overload => "overload",
            Self::BackedUpSettings => "backed_up_settings",
            Self::BackedUpPolicy => "backed_up_policy",
            Self::BackedUpAt => "backed_up_at",
            Self::SupersededPolicyFile => "superseded_policy_file",
            Self::SpansSince => "spans_since",
            Self::CopiedTo => "copied_to",
            Self::NoncesForgottenUntil => "nonces_forgotten_until",
        }
    }
}

impl Transaction<'_> {
    /// Does the part of a migration that SQL cannot. `format` is the one that the store had: 0 for a new one.
    pub(super) fn finish_migration(&self, format: i64) -> Result<()> {
        match format {
            0 => self.make_secrets(),
            1..=3 => {
                self.index_all_keys()?;
                self.index_removals()?;
                self.set(Setting::SpansSince, machine_time().0.to_string())?;
                // Those versions left rules unchecked that stood below a nested token, or in the profile of a claims set.
                let has_rules = !Policy::parse(&self.policy()?).is_ok_and(|policy| policy.is_empty());
                // They also trusted software that had ended under another signer.
                let releases = self.releases()?;
                let has_twin = |ending: &Release| {
                    releases.iter().any(|other| other.name != ending.name && other.is_same_software(ending))
                };
                if has_rules || releases.iter().filter(|release| release.is_ending()).any(has_twin) {
                    let sql = "UPDATE findings SET review_at = (SELECT received_at FROM evidence WHERE evidence.device = findings.device)";
                    self.execute(sql, &[])?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn make_secrets(&self) -> Result<()> {
        self.set(Setting::NonceSecret, rand::random::<[u8; 32]>())?;
        self.set(Setting::ResultKey, Key::generate(Algorithm::Es256)?.as_str())
    }

    pub(crate) fn nonce_secret(&self) -> Result<Vec<u8>> {
        self.bytes(Setting::NonceSecret)?.with_context(StoreError::damage)
    }

    fn bytes(&self, setting: Setting) -> Result<Option<Vec<u8>>> {
        self.value("SELECT value FROM settings WHERE name = ?1", &[&setting.name()])
    }

    pub(crate) fn setting<T: FromStr>(&self, setting: Setting) -> Result<Option<T>> {
        let parse = |bytes: Vec<u8>| str::from_utf8(&bytes).ok().and_then(|text| text.parse().ok());
        self.bytes(setting)?.map(|bytes| parse(bytes).with_context(StoreError::damage)).transpose()
    }

    pub(crate) fn set(&self, setting: Setting, value: impl AsRef<[u8]>) -> Result<()> {
        let sql = "INSERT INTO settings VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
        self.execute(sql, &[&setting.name(), &value.as_ref()]).map(drop)
    }

    pub(crate) fn unset(&self, setting: Setting) -> Result<()> {
        self.execute("DELETE FROM settings WHERE name = ?1", &[&setting.name()]).map(drop)
    }
}
