use anyhow::Result;
use avow_appraisal::Release;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};

use super::devices::RELEASES;
use super::value::params;
use super::{Setting, Transaction, tables};

/// The stored form, which is kept out of the public type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Release")]
struct Fields {
    name: String,
    model: String,
    revoked: bool,
    deprecated_until: Option<Time>,
    expires: Option<Time>,
    is_unordered: bool,
    components: Vec<ReferenceValue>,
}

#[derive(Serialize, Deserialize)]
struct Document(#[serde(with = "Fields")] Release);

impl Transaction<'_> {
    /// Adds the release, or replaces the one of its model and name.
    pub(crate) fn put_release(&self, release: &Release) -> Result<()> {
        let row = params![release.model, release.name, serde_json::to_string(&Document(release.clone()))?];
        if self.execute("UPDATE releases SET document = ?3 WHERE model = ?1 AND name = ?2", row)? == 0 {
            self.add(&tables::RELEASES, row)?;
        }
        self.bump_revision(RELEASES).map(drop)
    }

    pub(crate) fn delete_release(&self, release: &Release) -> Result<()> {
        self.execute("DELETE FROM releases WHERE model = ?1 AND name = ?2", &[&release.model, &release.name])?;
        self.bump_revision(RELEASES).map(drop)
    }

    /// The text of the policy that the stored states rest on.
    pub(crate) fn policy(&self) -> Result<String> {
        Ok(self.setting(Setting::Policy)?.unwrap_or_default())
    }

    pub(crate) fn put_policy(&self, text: &str) -> Result<()> {
        self.set(Setting::Policy, text)?;
        self.bump_revision(RELEASES).map(drop)
    }

    /// Every release, by model and then in the order of adding.
    pub(crate) fn releases(&self) -> Result<Vec<Release>> {
        self.all("SELECT document FROM releases ORDER BY model, id", &[], |row| {
            row.document(0).map(|Document(release)| release)
        })
    }
}
