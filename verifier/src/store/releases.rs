use anyhow::Result;

use super::devices::RELEASES;
use super::{Transaction, document};
use crate::model::Release;

impl Transaction<'_> {
    /// Adds the release, or replaces the one of its model and name.
    pub(crate) fn put_release(&self, release: &Release) -> Result<()> {
        let sql = "INSERT INTO releases (model, name, document) VALUES (?1, ?2, ?3)
                   ON CONFLICT (model, name) DO UPDATE SET document = ?3";
        self.execute(sql, (&release.model, &release.name, serde_json::to_string(release)?))?;
        self.announce(RELEASES).map(drop)
    }

    pub(crate) fn delete_release(&self, release: &Release) -> Result<()> {
        self.execute("DELETE FROM releases WHERE model = ?1 AND name = ?2", (&release.model, &release.name))?;
        self.announce(RELEASES).map(drop)
    }

    /// The text of the policy that the stored states rest on.
    pub(crate) fn policy(&self) -> Result<String> {
        Ok(self.setting("policy")?.unwrap_or_default())
    }

    pub(crate) fn put_policy(&self, text: &str) -> Result<()> {
        self.set("policy", Some(text))?;
        self.announce(RELEASES).map(drop)
    }

    /// Every release, by model and then in the order of adding.
    pub(crate) fn releases(&self) -> Result<Vec<Release>> {
        self.all("SELECT document FROM releases ORDER BY model, id", [], |row| document(row, 0))
    }
}
