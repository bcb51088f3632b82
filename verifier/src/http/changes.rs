//! The changes that both the API and the dashboard make.

use avow_appraisal::Release;
use avow_host::process;

use super::access::Caller;
use super::app::App;
use super::problem::Problem;
use crate::fleet::{ApproveAs, Decided, DeviceAction, DevicesChanged, NewcomerSelection, ReleaseAction, Selection};
use crate::model::{Effect, MaintenanceWindow};

impl App {
    pub(super) async fn challenge(&self, caller: &Caller, device: String) -> Result<(), Problem> {
        if caller.is_dry_run() {
            return Err(Problem::bad_request("a challenge has no dry_run; leave that out"));
        }
        let verdict = self.challenges.run(move |gateway| {
            let device = gateway.path_of(&device)?;
            Ok((process::block_on(gateway.challenge(&device))?.status(), device))
        });
        let ((status, device), token) = (verdict.await?, &caller.token.name);
        tracing::info!(token, device, "token {token}: challenged {device}, which is {status}");
        Ok(())
    }

    pub(super) async fn change_devices(
        &self,
        caller: &Caller,
        selection: Selection,
        action: DeviceAction,
    ) -> Result<DevicesChanged, Problem> {
        let verb = match action {
            DeviceAction::Set(_) => "changed",
            DeviceAction::Revoke => "revoked",
            DeviceAction::Reinstate => "reinstated",
            DeviceAction::Remove => "removed",
        };
        let what = format!("{verb} {}", selection.only().unwrap_or("several devices"));
        self.change(caller, what, move |gateway, mode| gateway.change_devices(&selection, &action, mode)).await
    }

    /// Gets the listings of a release from the device that it was copied from. Returns a warning if that fails.
    pub(super) async fn pull_listings(&self, device: String, release: Release) -> Option<String> {
        let pulled = self.challenges.run(move |gateway| gateway.pull_listings(&device, &release));
        pulled.await.err().map(|problem| problem.detail)
    }

    /// Returns whether it is new.
    pub(super) async fn approve(&self, caller: &Caller, release: Release) -> Result<(bool, Effect), Problem> {
        let what = format!("approved release {} of model {}", release.name, release.model);
        self.change(caller, what, move |gateway, mode| gateway.change_in(mode, |tx| tx.approve(&release))).await
    }

    pub(super) async fn change_release(
        &self,
        caller: &Caller,
        model: &str,
        name: &str,
        action: ReleaseAction,
    ) -> Result<Effect, Problem> {
        let what = match action {
            ReleaseAction::Deprecate(until) => format!("deprecated release {name} of model {model} until {until}"),
            ReleaseAction::Revoke => format!("revoked release {name} of model {model}"),
            ReleaseAction::Reinstate | ReleaseAction::LiftRevocation => {
                format!("reinstated release {name} of model {model}")
            }
            ReleaseAction::Remove => format!("removed release {name} of model {model}"),
        };
        let (model, name) = (model.to_string(), name.to_string());
        Ok(self
            .change(caller, what, move |gateway, mode| gateway.change_release(Some(&model), &name, action, mode))
            .await?
            .1)
    }

    pub(super) async fn approve_newcomers(
        &self,
        caller: &Caller,
        selection: NewcomerSelection,
        role: ApproveAs,
    ) -> Result<(Decided, Effect), Problem> {
        self.change(caller, "approved newcomers".into(), move |gateway, mode| {
            gateway.approve_newcomers(&selection, &role, mode)
        })
        .await
    }

    pub(super) async fn reject_newcomers(
        &self,
        caller: &Caller,
        selection: NewcomerSelection,
    ) -> Result<Decided, Problem> {
        self.change(caller, "rejected newcomers".into(), move |gateway, mode| {
            gateway.reject_newcomers(&selection, mode)
        })
        .await
    }

    pub(super) async fn add_window(
        &self,
        caller: &Caller,
        window: MaintenanceWindow,
    ) -> Result<MaintenanceWindow, Problem> {
        let what = format!("added maintenance for {} until {}", window.scope(), window.until);
        self.change(caller, what, move |gateway, mode| gateway.add_window(window, mode)).await
    }

    pub(super) async fn end_window(&self, caller: &Caller, id: i64) -> Result<MaintenanceWindow, Problem> {
        self.change(caller, format!("ended maintenance window {id}"), move |gateway, mode| gateway.end_window(id, mode))
            .await
    }
}
