//! How devices get in with no hand on each: by an invite, or by a certificate from an authority.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::ByName;
use avow_host::record::KeyHolder;
use avow_host::text::check_name;
use avow_proto::binding::invite::InviteSecret;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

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

    fn interval(&self) -> Option<String> {
        self.every.map(|every| avow_host::duration::exact(Duration::from_millis(every)))
    }

    pub(crate) fn apply(&self, device: &mut Enrolment) {
        device.model = Some(self.model.clone());
        device.labels = self.labels.clone();
        device.key_holder = self.key_holder;
        device.every = self.every;
    }
}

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

/// A certificate authority whose chains vouch for the keys of one model's devices.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Authority {
    pub(crate) name: String,
    pub(crate) terms: Terms,
    /// In DER. One whose issuer is not among them is a trust anchor.
    pub(crate) certificates: Vec<Hex>,
    /// By the hash of their issuer's key, in hex.
    pub(crate) crls: BTreeMap<String, Revocations>,
    /// Whether it certifies no device but the operator's.
    pub(crate) is_own: bool,
    /// The operator's devices: each certificate's serial number in hex, or `CN=` and its common name.
    pub(crate) serials: BTreeSet<String>,
    /// The operator's word that its devices sign no bound challenge for a caller.
    pub(crate) refuses_bound_challenges: bool,
}

/// What all CRLs of one issuer have said.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revocations {
    /// In hex, with no zeros in front.
    pub(crate) serials: BTreeSet<String>,
    pub(crate) next_update: Option<Time>,
}

/// An authority, without its certificates and lists.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct AuthorityReport {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) labels: Labels,
    /// Whether its devices are enrolled with no approval.
    pub(crate) own: bool,
    /// The SHA-256 of each of its certificates.
    pub(crate) certificates: Vec<String>,
    pub(crate) listed_serials: usize,
    pub(crate) revoked_serials: usize,
    /// The first date by which one of its CRLs is to be replaced.
    pub(crate) next_crl: Option<Time>,
    #[schema(value_type = String)]
    key_holder: ByName<KeyHolder>,
    /// How often its devices push. Null for the verifier's interval.
    every: Option<String>,
    refuses_bound_challenges: bool,
}

impl Authority {
    pub(crate) fn new(name: &str, terms: Terms) -> Self {
        let (certificates, crls, serials) = Default::default();
        Self { name: name.into(), terms, certificates, crls, is_own: false, serials, refuses_bound_challenges: false }
    }

    pub(crate) fn source(&self) -> String {
        format!("authority:{}", self.name)
    }

    pub(crate) fn next_crl(&self) -> Option<Time> {
        self.crls.values().filter_map(|crl| crl.next_update).min()
    }

    /// `issuer` is the hash of its key.
    pub(crate) fn revokes(&self, issuer: &str, serial: &str) -> bool {
        self.crls.get(issuer).is_some_and(|crl| crl.serials.contains(serial))
    }

    pub(crate) fn lists(&self, certificate: &FactoryCertificate) -> bool {
        let name = certificate.common_name.as_ref().map(|name| format!("CN={name}"));
        self.serials.contains(certificate.serial()) || name.is_some_and(|name| self.serials.contains(&name))
    }

    pub(crate) fn report(&self) -> AuthorityReport {
        AuthorityReport {
            name: self.name.clone(),
            model: self.terms.model.clone(),
            labels: self.terms.labels.clone(),
            own: self.is_own,
            every: self.terms.interval(),
            certificates: self.certificates.iter().map(|der| hex::encode(Sha256::digest(&der.0))).collect(),
            listed_serials: self.serials.len(),
            revoked_serials: self.crls.values().map(|crl| crl.serials.len()).sum(),
            next_crl: self.next_crl(),
            key_holder: self.terms.key_holder,
            refuses_bound_challenges: self.refuses_bound_challenges,
        }
    }
}

/// What is kept of the chain that a device was enrolled by.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FactoryCertificate {
    pub(crate) authority: String,
    pub(crate) common_name: Option<String>,
    /// For the device's certificate and each above it: the hash of its issuer's key, and its serial number.
    pub(crate) path: Vec<(String, String)>,
    /// Likewise for the certificates that this one has renewed. A CRL that lists one may mean that the key is stolen.
    pub(crate) earlier: Vec<(String, String)>,
    /// When the first certificate of the path expires, or the trust anchor.
    pub(crate) until: Time,
    /// The store keeps this current.
    pub(crate) status: CertificateStatus,
    /// Whether the device's instance ID was derived from its key, for want of a token.
    pub(crate) is_id_assumed: bool,
}

impl FactoryCertificate {
    pub(crate) fn serial(&self) -> &str {
        self.path.first().map_or("", |(_, serial)| serial)
    }

    /// What is kept once `new`, which is valid and for the same key, has been shown. None if that changes nothing.
    pub(crate) fn renewed_by(&self, new: &Self) -> Option<Self> {
        if new.authority != self.authority || new.until <= self.until || self.status == CertificateStatus::Revoked {
            return None;
        }
        let earlier =
            self.earlier.iter().chain(&self.path).filter(|entry| !new.path.contains(entry)).cloned().collect();
        Some(Self { earlier, is_id_assumed: self.is_id_assumed, ..new.clone() })
    }

    pub(crate) fn describe(&self) -> Value {
        let status = match self.status {
            CertificateStatus::ValidUntil(_) => None,
            withdrawn => Some(withdrawn),
        };
        json!({"authority": self.authority, "common_name": self.common_name, "serial": self.serial(), "until": self.until, "withdrawn": status})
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
    pub(crate) by: String,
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
            by: self.source().into(),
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
