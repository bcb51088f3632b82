//! An invite: a secret with which a number of devices may enrol themselves.

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::binary::SecretHex;
use avow_host::config::ByName;
use avow_host::record::KeyHolder;
use avow_proto::binding::invite::InviteSecret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Labels, Terms};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invite {
    pub(crate) name: String,
    pub(crate) secret: SecretHex,
    pub(crate) address: String,
    pub(crate) terms: Terms,
    pub(crate) uses: u32,
    /// A newcomer that waits has used it too.
    pub(crate) used: u32,
    pub(crate) until: Time,
    pub(crate) hold: bool,
    pub(crate) revoked: bool,
}

avow_appraisal::named_enum! {
    /// Whether an invite lets a further device in.
    #[derive(ToSchema)]
    InviteStatus "status" {
        /// It does.
        Open "open",
        /// All its uses are taken.
        Spent "spent",
        /// Its date has passed.
        Expired "expired",
        /// An operator has ended it.
        Revoked "revoked",
    }
}

/// An invite, without its secret.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct InviteReport {
    pub(crate) name: String,
    pub(crate) status: InviteStatus,
    pub(crate) model: String,
    pub(crate) labels: Labels,
    pub(crate) address: String,
    pub(crate) uses: u32,
    pub(crate) used: u32,
    pub(crate) until: Time,
    /// Whether its newcomers wait for approval.
    pub(crate) hold: bool,
    #[schema(value_type = String)]
    key_holder: ByName<KeyHolder>,
    /// How often its devices push. Null for the verifier's interval.
    every: Option<String>,
}

impl Invite {
    pub(crate) fn secret(&self) -> Result<InviteSecret> {
        Ok(InviteSecret(self.secret.0[..].try_into()?))
    }

    pub(crate) fn source(&self) -> String {
        format!("invite:{}", self.name)
    }

    pub(crate) fn status(&self, now: Time) -> InviteStatus {
        if self.revoked {
            InviteStatus::Revoked
        } else if self.used >= self.uses {
            InviteStatus::Spent
        } else if self.until <= now {
            InviteStatus::Expired
        } else {
            InviteStatus::Open
        }
    }

    pub(crate) fn report(&self, now: Time) -> InviteReport {
        let Self { name, address, terms, uses, used, until, hold, .. } = self.clone();
        let (every, Terms { model, labels, key_holder, .. }) = (terms.interval(), terms);
        InviteReport {
            name,
            status: self.status(now),
            model,
            labels,
            address,
            uses,
            used,
            until,
            hold,
            key_holder,
            every,
        }
    }
}
