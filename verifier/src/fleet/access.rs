//! Who may use HTTP. Secrets have 256 random bits, so a plain hash keeps them safe.

use std::time::Duration;

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::text::check_name;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Gateway, Mode, NotFound};
use crate::model::{AccessToken, Action, AuditEntry, Role};

fn new_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

fn unless_ended(token: Option<AccessToken>, now: Time) -> Option<AccessToken> {
    token.filter(|token| token.until.is_none_or(|until| now < until))
}

impl Gateway {
    /// Makes a token for the API and the dashboard, and returns its secret. Only a hash of that is kept.
    pub fn add_access_token(&mut self, name: &str, role: Role) -> Result<String> {
        self.grant(&AccessToken { name: name.into(), role, created: self.clock.now(), until: None, models: Vec::new() })
    }

    /// Ends an access token, and every sign-in with it.
    pub fn revoke_access_token(&mut self, name: &str) -> Result<()> {
        let revoked = self.change_as(self.actor(), Mode::Commit, |tx| {
            let token = tx.store.access_tokens()?.into_iter().find(|token| token.name == name);
            let token = token.ok_or_else(|| NotFound {
                what: format!("there is no token {name:?}"),
                hint: "`avow-verifier token list`",
            })?;
            tx.store.delete_access_token(name)?;
            tx.log(AuditEntry::new(Action::TokenRevoke, name, None, json!(token), Value::Null))
        });
        revoked.map(drop)
    }

    pub(crate) fn grant(&mut self, token: &AccessToken) -> Result<String> {
        check_name("token name", &token.name)?;
        for model in &token.models {
            check_name("model", model)?;
        }
        ensure!(token.until.is_none_or(|until| until > token.created), "--until is in the past; give a later date");
        let secret = format!("avow_{}", new_secret());
        self.change_as(self.actor(), Mode::Commit, |tx| {
            let is_new = tx.store.add_access_token(token, &Sha256::digest(&secret))?;
            ensure!(is_new, "there is a token {} already; choose another name, or `token revoke` it first", token.name);
            tx.log(AuditEntry::new(Action::TokenAdd, &token.name, None, Value::Null, json!(token)))
        })?;
        Ok(secret)
    }

    /// The token with this secret, if it still works.
    pub(crate) fn bearer_of(&mut self, secret: &str) -> Result<Option<AccessToken>> {
        self.store.read(|view| view.access_token(&Sha256::digest(secret))).map(|token| unless_ended(token, self.now()))
    }

    /// Returns the secret for a browser's cookie.
    pub(crate) fn sign_in(&mut self, token: &AccessToken, lifetime: Duration) -> Result<String> {
        let secret = new_secret();
        self.store
            .write(|store| store.add_sign_in(&Sha256::digest(&secret), &token.name, self.clock.now() + lifetime))?;
        Ok(secret)
    }

    /// The token behind a cookie's secret, if both still work.
    pub(crate) fn signed_in_with(&mut self, secret: &str) -> Result<Option<AccessToken>> {
        self.store
            .read(|view| view.signed_in_with(&Sha256::digest(secret), self.clock.now()))
            .map(|token| unless_ended(token, self.now()))
    }

    pub(crate) fn sign_out(&mut self, secret: &str) -> Result<()> {
        self.store.write(|store| store.delete_sign_in(&Sha256::digest(secret)))
    }
}
