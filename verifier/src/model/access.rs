use avow_appraisal::time::Time;
use serde::Serialize;

avow_appraisal::named_enum! {
    /// What an access token may do over HTTP.
    #[derive(utoipa::ToSchema)]
    Role "role" {
        /// See everything about the fleet.
        ReadOnly "read-only",
        /// Also challenge, enrol, approve and revoke.
        Admin "admin",
    }
}

/// An access token, without its secret.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct AccessToken {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) created: Time,
    pub(crate) until: Option<Time>,
}
