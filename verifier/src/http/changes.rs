//! The changes that both the API and the dashboard make.

use anyhow::Result;
use avow_appraisal::Release;
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::process;

use super::app::App;
use super::problem::Problem;
use crate::fleet::SubmodulePath;
use crate::model::AccessToken;

impl App {
    pub(super) async fn challenge(&self, admin: &AccessToken, device: String) -> Result<(), Problem> {
        let name = device.clone();
        let verdict = self.challenges.run(move |gateway| process::block_on(gateway.challenge(&name))).await?;
        tracing::info!(
            token = admin.name,
            device,
            "token {}: challenged {device}, which is {}",
            admin.name,
            verdict.status()
        );
        Ok(())
    }

    /// Returns the name of the device, or for a submodule, of the one around it.
    pub(super) async fn revoke_device(&self, admin: &AccessToken, device: String) -> Result<String, Problem> {
        let revoked = self.change(admin, format!("revoked {device}"), move |gateway| {
            gateway.revoke_device(&device)?;
            Ok(gateway.read(|view| SubmodulePath::find(view, &device))?.root.name)
        });
        revoked.await
    }

    /// Returns the name of the device, or for a submodule, of the one around it.
    pub(super) async fn accept_component(
        &self,
        admin: &AccessToken,
        device: String,
        kind: String,
        digest: Option<Hex>,
    ) -> Result<String, Problem> {
        let accepted = self.change(admin, format!("accepted {kind:?} of {device}"), move |gateway| {
            gateway.accept_component(&device, &kind, digest)?;
            Ok(gateway.read(|view| SubmodulePath::find(view, &device))?.root.name)
        });
        accepted.await
    }

    /// Gets the listings of a release from the device that it was copied from. Returns a warning if that fails.
    pub(super) async fn pull_listings(&self, device: String, release: Release) -> Option<String> {
        let pulled = self.challenges.run(move |gateway| gateway.pull_listings(&device, &release));
        pulled.await.err().map(|problem| problem.detail)
    }

    /// Returns whether it is new.
    pub(super) async fn approve(&self, admin: &AccessToken, release: Release) -> Result<bool, Problem> {
        let action = format!("approved release {} of model {}", release.name, release.model);
        self.change(admin, action, move |gateway| gateway.approve_release(&release)).await
    }

    pub(super) async fn deprecate(
        &self,
        admin: &AccessToken,
        model: &str,
        name: &str,
        until: Time,
    ) -> Result<(), Problem> {
        let action = format!("deprecated release {name} of model {model} until {until}");
        let (model, name) = (model.to_string(), name.to_string());
        self.change(admin, action, move |gateway| gateway.deprecate_release(&model, &name, until.into())).await
    }

    /// Returns how many devices have become untrusted.
    pub(super) async fn revoke_release(&self, admin: &AccessToken, model: &str, name: &str) -> Result<usize, Problem> {
        let (action, model, name) =
            (format!("revoked release {name} of model {model}"), model.to_string(), name.to_string());
        self.change(admin, action, move |gateway| gateway.change(|tx| tx.revoke(&model, &name))).await
    }
}
