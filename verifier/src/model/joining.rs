//! How devices get in with no hand on each: by an invite, or by a certificate from an authority.

use std::time::Duration;

use anyhow::Result;
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::ByName;
use avow_host::record::KeyHolder;
use avow_host::text::check_name;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Enrolment, Labels};

/// What a newcomer is enrolled with. The operator sets all of it, and the device none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) model: String,
    pub(crate) labels: Labels,
    pub(crate) key_holder: ByName<KeyHolder>,
    /// In milliseconds. Without it, the device pushes at the verifier's interval.
    pub(crate) every: Option<u64>,
}

impl Terms {
    pub(crate) fn new(
        model: String,
        labels: Labels,
        key_holder: Option<KeyHolder>,
        every: Option<Duration>,
    ) -> Result<Self> {
        check_name("model", &model)?;
        let every = every.map(|every| every.as_millis() as u64);
        Ok(Self { model, labels, key_holder: ByName(key_holder.unwrap_or(KeyHolder::Software)), every })
    }

    pub(super) fn interval(&self) -> Option<String> {
        self.every.map(|every| avow_host::duration::exact(Duration::from_millis(every)))
    }

    pub(crate) fn apply(&self, device: &mut Enrolment) {
        device.model = Some(self.model.clone());
        device.labels = self.labels.clone();
        device.key_holder = self.key_holder;
        device.every = self.every;
    }
}

/// How a device has enrolled itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Joined {
    /// `invite:NAME` or `authority:NAME`.
    pub(crate) by: String,
    /// Whether an operator has named this very device: by approving it, or by listing its serial.
    pub(crate) is_approved: bool,
    /// That of the pre-shared key that was made for it. No other is handed out or replaced.
    pub(crate) psk_digest: Option<Hex>,
}

impl Enrolment {
    /// For a device that has joined.
    pub(crate) fn give_psk(&mut self, psk: SecretHex) {
        if let Some(joined) = &mut self.joined {
            joined.psk_digest = Some(digest_of(&psk));
        }
        self.psk = Some(psk);
    }

    /// Whether its pre-shared key is from [`Self::give_psk`], and not an operator's.
    pub(crate) fn has_given_psk(&self) -> bool {
        let given = self.joined.as_ref().and_then(|joined| joined.psk_digest.as_ref());
        given.is_some() && given == self.psk.as_ref().map(digest_of).as_ref()
    }
}

fn digest_of(psk: &SecretHex) -> Hex {
    Hex(Sha256::digest(&psk.0).to_vec())
}

avow_appraisal::named_enum! {
    /// What has become of a request to enrol. The device is told the name.
    JoinOutcome "outcome" {
        /// It is enrolled now.
        Enrolled "enrolled",
        /// It was enrolled already.
        Repeated "repeated",
        /// It waits for an operator.
        Waiting "waiting",
        /// The request cannot be read.
        Malformed "malformed",
        /// The token is not signed by the key, or not for this request.
        BadToken "bad-token",
        /// The nonce is not this verifier's, or is past its lifetime.
        StaleNonce "nonce-expired",
        /// The nonce has been used.
        Replay "replay",
        /// The invite is not this verifier's, or the proof is wrong.
        UnknownInvite "unknown-invite",
        /// All the invite's uses are taken.
        InviteSpent "invite-spent",
        /// The invite's date has passed.
        InviteExpired "invite-expired",
        /// The invite is revoked.
        InviteRevoked "invite-revoked",
        /// No authority vouches for the chain.
        UnknownAuthority "unknown-authority",
        /// A certificate of the chain is not valid now.
        CertificateExpired "certificate-expired",
        /// A CRL lists a certificate of the chain.
        CertificateRevoked "certificate-revoked",
        /// The key is that of a revoked device, or has been replaced.
        RevokedDevice "revoked-device",
        /// The name is not one that a caller may choose.
        BadName "bad-name",
        /// Another device has the instance ID or the key.
        IdTaken "id-taken",
        /// An operator has rejected it.
        Rejected "rejected",
        /// It would have to wait, and there is no room.
        ListFull "waiting-list-full",
    }
}
