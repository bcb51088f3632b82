//! Access tokens and the browsers that have signed in with them, by the hashes of their secrets.

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::config::choose;

use super::Transaction;
use super::transaction::Row;
use crate::model::AccessToken;

/// For each token. A further one ends the oldest.
const MOST_SIGN_INS: u32 = 256;

fn read(row: &Row<'_>) -> Result<AccessToken> {
    let (role, until) = (choose(row.get_ref(1)?.as_str()?)?, row.get(3)?);
    Ok(AccessToken { name: row.get(0)?, role, created: row.get(2)?, until, models: row.document(4)? })
}

impl Transaction<'_> {
    /// Returns false if the name is taken.
    pub(crate) fn add_access_token(&self, token: &AccessToken, hash: &[u8]) -> Result<bool> {
        let sql = "INSERT INTO access_tokens VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO NOTHING";
        let models = serde_json::to_string(&token.models)?;
        Ok(self.execute(sql, &[&token.name, &hash, &token.role.name(), &token.created, &token.until, &models])? == 1)
    }

    /// Returns false if there is none.
    pub(crate) fn delete_access_token(&self, name: &str) -> Result<bool> {
        Ok(self.execute("DELETE FROM access_tokens WHERE name = ?1", &[&name])? == 1)
    }

    pub(crate) fn access_tokens(&self) -> Result<Vec<AccessToken>> {
        self.all("SELECT name, role, created_at, expires_at, models FROM access_tokens ORDER BY name", &[], read)
    }

    pub(crate) fn access_token(&self, hash: &[u8]) -> Result<Option<AccessToken>> {
        self.first(
            "SELECT name, role, created_at, expires_at, models FROM access_tokens WHERE hash = ?1",
            &[&hash],
            read,
        )
    }

    pub(crate) fn add_sign_in(&self, hash: &[u8], token: &str, ends: Time) -> Result<()> {
        self.execute("INSERT INTO sign_ins VALUES (?1, ?2, ?3)", &[&hash, &token, &ends])?;
        let sql = "DELETE FROM sign_ins WHERE token = ?1 AND hash NOT IN
                   (SELECT hash FROM sign_ins WHERE token = ?1 ORDER BY ends_at DESC LIMIT ?2)";
        self.execute(sql, &[&token, &MOST_SIGN_INS]).map(drop)
    }

    pub(crate) fn delete_sign_in(&self, hash: &[u8]) -> Result<()> {
        self.execute("DELETE FROM sign_ins WHERE hash = ?1", &[&hash]).map(drop)
    }

    /// The token behind a sign-in that has not ended.
    pub(crate) fn signed_in_with(&self, hash: &[u8], now: Time) -> Result<Option<AccessToken>> {
        let sql = "SELECT name, role, created_at, expires_at, models FROM sign_ins JOIN access_tokens ON name = token
                   WHERE sign_ins.hash = ?1 AND ends_at > ?2";
        self.first(sql, &[&hash, &now], read)
    }
}
