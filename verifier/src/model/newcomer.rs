//! A device on the waiting list.

use std::collections::BTreeMap;

use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Enrolment;

avow_appraisal::named_enum! {
    /// Why a newcomer waits.
    #[derive(ToSchema)]
    WaitCause "cause" {
        /// Its invite holds every newcomer.
        Held "held",
        /// Another device is enrolled under its name.
        NameTaken "name-taken",
        /// Its instance ID is not derived from its key.
        ChosenId "chosen-id",
        /// Its authority is a vendor's, and its serial is not listed.
        Unlisted "unlisted",
        /// A CRL of its authority is overdue.
        StaleCrl "stale-crl",
        /// Its chain fits several authorities.
        SeveralAuthorities "several-authorities",
    }
}

impl WaitCause {
    pub(crate) fn phrase(self) -> &'static str {
        match self {
            Self::Held => "its invite holds newcomers",
            Self::NameTaken => "its name is taken",
            Self::ChosenId => "its ID is not from its key",
            Self::Unlisted => "its serial is not listed",
            Self::StaleCrl => "a CRL is overdue",
            Self::SeveralAuthorities => "several authorities fit",
        }
    }
}

/// A device that has proved its key and an invite or a chain, and is not enrolled.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Newcomer {
    /// As it would be enrolled, but for its pre-shared key.
    pub(crate) device: Enrolment,
    pub(crate) cause: WaitCause,
    pub(crate) address: String,
    /// The release that it ran at its last call, or else what was wrong with its token.
    pub(crate) software: String,
    pub(crate) first_seen: Time,
    pub(crate) last_seen: Time,
    pub(crate) is_rejected: bool,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct NewcomerReport {
    /// The start of the SHA-256 of its key. Unlike its name and its instance ID, no caller can choose it.
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) instance_id: String,
    pub(crate) public_key: String,
    pub(crate) model: Option<String>,
    /// `invite:NAME` or `authority:NAME`.
    pub(crate) joined_by: String,
    /// That of its certificate.
    pub(crate) serial: Option<String>,
    pub(crate) cause: WaitCause,
    /// Where it last called from.
    pub(crate) source: String,
    /// The release that it runs, or else what is wrong with its token.
    pub(crate) software: String,
    /// Each component's digest, by its type.
    #[schema(value_type = BTreeMap<String, String>)]
    pub(crate) digests: BTreeMap<String, Hex>,
    pub(crate) first_seen: Time,
    pub(crate) last_seen: Time,
    pub(crate) rejected: bool,
}

impl Newcomer {
    pub(crate) fn id(&self) -> String {
        hex::encode(super::key_digest(&self.device.key))
    }

    pub(crate) fn source(&self) -> &str {
        self.device.joined.as_ref().map_or("", |joined| &joined.by)
    }

    pub(crate) fn report(&self) -> NewcomerReport {
        let device = &self.device;
        NewcomerReport {
            id: self.id(),
            name: device.name.clone(),
            instance_id: device.instance_id.to_string(),
            public_key: hex::encode(device.key.bytes()),
            model: device.model.clone(),
            joined_by: self.source().into(),
            serial: device.certificate.as_ref().map(|certificate| certificate.serial().into()),
            cause: self.cause,
            source: self.address.clone(),
            software: self.software.clone(),
            digests: device.own_digests.as_ref().map(|digests| digests.0.clone()).unwrap_or_default(),
            first_seen: self.first_seen,
            last_seen: self.last_seen,
            rejected: self.is_rejected,
        }
    }
}
