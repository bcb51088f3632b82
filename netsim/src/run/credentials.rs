//! Counts the secrets and certificates that the verifier gives, and those that it should not have given.

use std::collections::{BTreeMap, HashMap};

use avow_attester::requester::Granted;
use avow_proto::binding::request::Purpose;
use serde::Serialize;

pub(super) const SECRET: &str = "disk";
const EXAMPLES: usize = 10;

/// A secret for an even number, and a certificate for an odd one.
pub(super) fn purpose_number(number: usize) -> Purpose {
    if number.is_multiple_of(2) { Purpose::Secret(SECRET.into()) } else { Purpose::Certificate { present: None } }
}

#[derive(Default, Serialize)]
pub(super) struct CredentialResults {
    /// What the devices' own requests have brought.
    pub(super) secrets: u64,
    pub(super) certificates: u64,
    pub(super) refusals: u64,
    pub(super) attacks: BTreeMap<&'static str, AttackCounts>,
    /// Secrets and certificates that went to someone who must not have them.
    pub(super) wrong: u32,
    pub(super) first_wrong: Vec<WrongGrant>,
    /// The device that each generated value has gone to.
    #[serde(skip)]
    owners: HashMap<Vec<u8>, usize>,
}

#[derive(Default, Serialize)]
pub(super) struct AttackCounts {
    pub(super) tried: u32,
    /// The rest got no answer, or succeeded.
    pub(super) refused: u32,
}

#[derive(Serialize)]
pub(super) struct WrongGrant {
    pub(super) at: f64,
    pub(super) device: String,
    pub(super) how: &'static str,
}

impl CredentialResults {
    /// Counts what a device has got. Returns false if it is another device's value of the secret.
    pub(super) fn count_grant(&mut self, device: usize, granted: &Granted) -> bool {
        let Some(value) = &granted.secret else {
            self.certificates += 1;
            return true;
        };
        self.secrets += 1;
        *self.owners.entry(value.to_vec()).or_insert(device) == device
    }

    pub(super) fn count_wrong(&mut self, at: f64, device: String, how: &'static str) {
        self.wrong += 1;
        if self.first_wrong.len() < EXAMPLES {
            self.first_wrong.push(WrongGrant { at, device, how });
        }
    }
}
