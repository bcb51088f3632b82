use avow_appraisal::time::Time;
use serde::Serialize;

use super::Action;

avow_appraisal::named_enum! {
    /// What an access token may do over HTTP.
    #[derive(utoipa::ToSchema)]
    Role "role" {
        /// See everything about the fleet.
        ReadOnly "read-only",
        /// Also challenge, enrol, approve and revoke.
        Admin "admin",
        /// Only approve new releases. It cannot read.
        Approve "approve",
        /// Only enrol new devices. It cannot read.
        Enrol "enrol",
    }
}

/// An access token, without its secret.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct AccessToken {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) created: Time,
    pub(crate) until: Option<Time>,
    /// The models to which a token that approves or enrols is limited. With none, it is good for all.
    pub(crate) models: Vec<String>,
}

/// The token does not allow what was asked.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Forbidden(String);

impl AccessToken {
    /// Whether it is made for one job, and can neither read nor sign in.
    pub(crate) fn is_limited(&self) -> bool {
        matches!(self.role, Role::Approve | Role::Enrol)
    }

    /// Fails if it has expired, or is no longer among the `stored` tokens.
    pub(crate) fn require_current(&self, stored: &[Self], now: Time) -> Result<(), Forbidden> {
        let is_stored = stored.iter().any(|token| (&token.name, token.created) == (&self.name, self.created));
        if is_stored && self.until.is_none_or(|until| now < until) {
            Ok(())
        } else {
            Err(Forbidden(format!("the token {} has been revoked, or has expired", self.name)))
        }
    }

    /// Fails unless it may make this change to a device or release of `model`.
    pub(crate) fn permit(&self, action: Action, model: Option<&str>) -> Result<(), Forbidden> {
        let has_model = self.models.is_empty() || self.models.iter().any(|own| Some(own.as_str()) == model);
        let is_allowed = match (self.role, action) {
            (Role::Admin, _) | (Role::Approve, Action::Apply) => true,
            (Role::Approve, Action::ReleaseAdd) | (Role::Enrol, Action::DeviceAdd) => has_model,
            _ => false,
        };
        if is_allowed { Ok(()) } else { Err(self.refusal()) }
    }

    pub(crate) fn refusal(&self) -> Forbidden {
        let models =
            if self.models.is_empty() { String::new() } else { format!(" of model {}", self.models.join(" or ")) };
        let limit = match self.role {
            Role::Approve => format!("can only approve new releases{models}"),
            Role::Enrol => format!("can only enrol new devices{models}"),
            _ => "is read-only".into(),
        };
        Forbidden(format!("the token {} {limit}; make another with `avow-verifier token add NAME --admin`", self.name))
    }
}
