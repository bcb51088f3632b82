//! What is enrolled of a device.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_appraisal::attester::{CertificateStatus, Credentials, ExpectedWatermark};
use avow_appraisal::time::Time;
use avow_appraisal::{Attester, Reason, TrustedKey};
use avow_host::binary::{Hex, SecretHex};
use avow_host::command::Command;
use avow_host::config::{AcceptedProfile, ByName, optional_text};
use avow_host::duration::LONGEST;
use avow_host::key::Key;
use avow_host::link::{BlockSize, MaxDatagram};
use avow_host::record::{KeyHolder, WholeRecord};
use avow_host::text::check_name;
use avow_host::watermark::Uuid;
use avow_proto::cose::Verifier;
use avow_proto::eat::{self, MAX_SUBMODULE_DEPTH};
use avow_proto::{MAX_COMPONENTS, Profile};
use avow_transport::Uri;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{FactoryCertificate, Joined, KeyDigest, Labels, key_digest, trusted_key};

/// The store's number for a device. None is used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DeviceId(pub(crate) i64);

/// No stranger chooses these keys, so the hash can be a fast one.
pub(crate) type DeviceMap<T> = std::collections::HashMap<DeviceId, T, foldhash::fast::FixedState>;

/// The fields of a [`Device`](super::Device), as they are stored. They hold secrets, so the public type does not serialize.
///
/// [`Self::attester`] is the part that appraisal needs. The rest says how the device is reached.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Enrolment {
    pub(crate) name: String,
    pub(crate) instance_id: Hex,
    pub(crate) key: TrustedKey,
    /// Until when another device has the same key. The store keeps this current.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_shared_until: Option<Time>,
    pub(crate) profile: ByName<Profile>,
    /// Without one, the model is the implementation ID that a token gives.
    pub(crate) model: Option<String>,
    #[serde(with = "optional_text")]
    pub(crate) address: Option<Uri>,
    /// Of several verifiers, only those at this site challenge it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) site: Option<String>,
    pub(crate) implementation_id: Option<Hex>,
    pub(crate) client_id: Option<i32>,
    pub(crate) key_holder: ByName<KeyHolder>,
    pub(crate) revoked: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) psk: Option<SecretHex>,
    /// The identity that goes with that key, whoever calls, if not its instance ID in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) psk_identity: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_datagram: Option<MaxDatagram>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) block_size: Option<BlockSize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) former_key: Option<Box<FormerKey>>,
    /// When the endorsement of its key ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<Time>,
    /// An endorsement does not say which generation of PSA token a device sends.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) any_psa_generation: bool,
    /// How often it is challenged or pushes, in milliseconds, if not at the verifier's interval.
    #[serde(rename = "push_every", skip_serializing_if = "Option::is_none")]
    pub(crate) every: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) encryption_key: Option<SecretHex>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) watermark: Option<Box<WatermarkCheck>>,
    /// The devices whose tokens must be nested in this one's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) submodules: Vec<Enrolment>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) own_digests: Option<Box<OwnDigests>>,
    /// A change to these alone does not raise the store's revision, so read them from the store and not from a cache.
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub(crate) labels: Labels,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) joined: Option<Box<Joined>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) certificate: Option<Box<FactoryCertificate>>,
    /// Whether it is known to sign a bound challenge for no caller. Only then is a bound request surely its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) refuses_bound_challenges: bool,
    /// [`Self::secret_id`], once its key or its instance ID has changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_secret_id: Option<Box<Hex>>,
}

/// By type: each component's digest at enrolment, or as an operator has accepted it since. One counts only where a
/// release leaves that component to each device.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct OwnDigests(pub(crate) BTreeMap<String, Hex>);

impl OwnDigests {
    pub(crate) fn unless_empty(digests: BTreeMap<String, Hex>) -> Option<Box<Self>> {
        (!digests.is_empty()).then(|| Self(digests).into())
    }

    fn check(&self) -> Result<()> {
        ensure!(self.0.len() <= MAX_COMPONENTS, "a device may have {MAX_COMPONENTS} digests of its own at most");
        for (kind, digest) in &self.0 {
            ensure!(digest.0.len() <= 64, "the digest of {kind:?} is longer than 64 bytes");
        }
        Ok(())
    }
}

/// A key that has been replaced, and what went with it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FormerKey {
    pub(crate) key: TrustedKey,
    pub(crate) instance_id: Hex,
    pub(crate) until: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_shared_until: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_holder: Option<ByName<KeyHolder>>,
    /// Only if that was replaced too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) psk: Option<SecretHex>,
    /// Likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) profile: Option<ByName<AcceptedProfile>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct WatermarkCheck {
    pub(crate) id: Uuid,
    pub(crate) source: WatermarkSource,
}

/// What tells the verifier the right watermark for a nonce.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum WatermarkSource {
    StandIn(SecretHex),
    /// Only the operator can set this. A record comes from the device, and must not make the gateway run anything.
    Command(Command),
}

impl Enrolment {
    pub(crate) fn new(name: Option<String>, instance_id: Hex, key: &Key) -> Self {
        Self {
            name: name.unwrap_or_else(|| instance_id.to_string()),
            instance_id,
            key: trusted_key(key),
            key_shared_until: None,
            profile: ByName(Profile::Psa),
            model: None,
            address: None,
            site: None,
            implementation_id: None,
            client_id: None,
            key_holder: ByName(KeyHolder::Software),
            revoked: false,
            psk: None,
            psk_identity: None,
            max_datagram: None,
            block_size: None,
            former_key: None,
            expires: None,
            any_psa_generation: false,
            every: None,
            encryption_key: None,
            watermark: None,
            submodules: Vec::new(),
            own_digests: None,
            labels: Labels::default(),
            joined: None,
            certificate: None,
            refuses_bound_challenges: false,
            first_secret_id: None,
        }
    }

    pub(crate) fn from_record(
        WholeRecord { record, has_any_psa_profile, digests, refuses_bound_challenges, .. }: WholeRecord,
        watermark_command: Option<Command>,
    ) -> Result<Self> {
        record.key.check_certain()?;
        let source = watermark_command
            .map(WatermarkSource::Command)
            .or(record.watermark_stand_in_key.map(WatermarkSource::StandIn));
        let check = |id: Uuid| {
            let source = source.context(
                "the device has a watermark; name the program that knows the right one with --watermark-command",
            )?;
            anyhow::Ok(Box::new(WatermarkCheck { id, source }))
        };
        let defaults = Self::new(record.name, record.instance_id, &record.key);
        Ok(Self {
            profile: record.profile.unwrap_or(defaults.profile),
            any_psa_generation: has_any_psa_profile,
            own_digests: OwnDigests::unless_empty(digests),
            model: record.model.or_else(|| record.implementation_id.as_ref().map(Hex::to_string)),
            implementation_id: record.implementation_id,
            client_id: record.client_id,
            key_holder: record.key_holder.unwrap_or(defaults.key_holder),
            psk: record.psk,
            refuses_bound_challenges,
            encryption_key: record.encryption_key,
            watermark: record.watermark_id.map(check).transpose()?,
            ..defaults
        })
    }

    pub(crate) fn accepted_profile(&self) -> AcceptedProfile {
        if self.any_psa_generation { AcceptedProfile::AnyPsa } else { AcceptedProfile::Only(self.profile.0) }
    }

    pub(crate) fn set_profile(&mut self, accepted: AcceptedProfile) {
        self.profile = ByName(accepted.profile());
        self.any_psa_generation = accepted == AcceptedProfile::AnyPsa;
    }

    /// What its tokens are appraised by.
    pub(crate) fn attester(&self) -> Attester<'_> {
        let mut attester = Attester::new(&self.name, &self.instance_id.0, &self.key).with_profile(self.profile.0);
        attester.credentials.key_holder = self.key_holder.0;
        attester.credentials.shared_until = self.key_shared_until;
        if let Some(former) = &self.former_key {
            let credentials = Credentials {
                instance_id: &former.instance_id.0,
                key: &former.key,
                key_holder: former.key_holder.unwrap_or(self.key_holder).0,
                shared_until: former.key_shared_until,
                former_profile: former.profile.map(|profile| profile.0),
            };
            attester.former = Some((credentials, former.until));
        }
        if let Some(check) = &self.watermark {
            let software_key = match &check.source {
                WatermarkSource::StandIn(key) => Some(&key.0[..]),
                WatermarkSource::Command(_) => None,
            };
            attester.watermark = Some(ExpectedWatermark { id: check.id, software_key });
        }
        attester.any_psa_generation = self.any_psa_generation;
        attester.model = self.model.as_deref();
        attester.implementation_id = self.implementation_id.as_ref().map(|id| &id.0[..]);
        attester.client_id = self.client_id;
        attester.revoked = self.revoked;
        attester.expires = self.expires;
        attester.certificate = self.certificate.as_ref().map(|certificate| certificate.status);
        attester.encryption_key = self.encryption_key.as_ref().map(|key| &key.0[..]);
        attester.own_digests = self.own_digests.as_ref().map(|digests| &digests.0);
        attester.submodules = self.submodules.iter().map(Self::attester).collect();
        attester
    }

    /// Each of its own keys, with the time until which it counts.
    pub(crate) fn keys(&self) -> Vec<(KeyDigest, Time)> {
        let mut keys = vec![(key_digest(&self.key), Time::NEVER)];
        if let Some(former) = &self.former_key
            && key_digest(&former.key) != keys[0].0
        {
            keys.push((key_digest(&former.key), former.until));
        }
        keys
    }

    /// Sets until when each key of the device and of its submodules is shared. `until` gets its holder's instance ID.
    pub(crate) fn set_shared_keys(&mut self, until: &impl Fn(&[u8], &TrustedKey) -> Option<Time>) {
        self.key_shared_until = until(&self.instance_id.0, &self.key);
        if let Some(former) = &mut self.former_key {
            former.key_shared_until = until(&self.instance_id.0, &former.key);
        }
        for submodule in &mut self.submodules {
            submodule.set_shared_keys(until);
        }
    }

    /// Whether `other` has all the settings that an operator gave this one, whatever other devices are enrolled.
    pub(crate) fn has_settings_of(&self, other: &Self) -> bool {
        let [mut own, mut other] = [self.clone(), other.clone()];
        own.set_shared_keys(&|_, _| None);
        other.set_shared_keys(&|_, _| None);
        // A record that is made again has today's digests. Enrolling it must neither fail nor accept them.
        other.own_digests.clone_from(&own.own_digests);
        // The same goes for the record of an attester that has been upgraded.
        other.refuses_bound_challenges = own.refuses_bound_challenges;
        // Labels that were added since do not contradict it either.
        if other.labels.are_in(own.labels.as_str()) {
            other.labels.clone_from(&own.labels);
        }
        own == other
    }

    /// What its generated secrets are derived from. It outlasts a new name, a new key and a restored backup.
    pub(crate) fn secret_id(&self) -> Hex {
        // Anyone could enrol another device's public key as an HMAC secret.
        let kind = [u8::from(self.key.algorithm().is_mac())];
        let of_identity =
            || Sha256::new().chain_update(kind).chain_update(key_digest(&self.key)).chain_update(&self.instance_id.0);
        self.first_secret_id.as_deref().cloned().unwrap_or_else(|| Hex(of_identity().finalize().to_vec()))
    }

    /// Whether an operator has named this very device: by enrolling it, approving it, or listing its serial.
    pub(crate) fn is_approved(&self) -> bool {
        self.joined.as_ref().is_none_or(|joined| joined.is_approved)
    }

    /// Whether a CRL lists its factory certificate, or one above it. Its key may then be stolen, as if it were revoked.
    pub(crate) fn is_on_a_crl(&self) -> bool {
        self.certificate.as_ref().is_some_and(|certificate| certificate.status == CertificateStatus::Revoked)
    }

    /// Why its factory certificate no longer counts, whatever the date.
    pub(crate) fn withdrawn_certificate(&self) -> Option<Reason> {
        self.certificate.as_ref()?.status.failure(Time(i64::MIN))
    }

    /// For a list or a CoRIM, which have no place for a certificate. Its end and its withdrawal must not get lost.
    pub(crate) fn without_certificate(self) -> Self {
        let expires = Time::earliest(self.expires, self.certificate.as_ref().map(|certificate| certificate.until));
        Self { revoked: self.revoked || self.withdrawn_certificate().is_some(), expires, certificate: None, ..self }
    }

    /// This device and all that are enrolled within it.
    pub(crate) fn with_submodules(&self) -> Vec<&Self> {
        [self].into_iter().chain(self.submodules.iter().flat_map(Self::with_submodules)).collect()
    }

    /// The IDs that are enrolled for it. No other device may have one of them.
    pub(crate) fn instance_ids(&self) -> impl Iterator<Item = &Hex> {
        let former = self.former_key.as_ref().map(|former| &former.instance_id).filter(|id| **id != self.instance_id);
        [&self.instance_id].into_iter().chain(former)
    }

    pub(crate) fn has_instance_id(&self, wanted: &[u8]) -> bool {
        self.instance_ids().any(|id| id.0 == wanted) || self.derived_instance_ids().any(|(_, id)| id == wanted)
    }

    /// For each key that its enrolled ID is derived from, the ID that other PSA firmware derives.
    pub(crate) fn derived_instance_ids(&self) -> impl Iterator<Item = (&TrustedKey, [u8; 33])> {
        let former = self.former_key.as_ref().map(|former| (&former.key, &former.instance_id));
        let keys = [(&self.key, &self.instance_id)].into_iter().chain(former).filter(|_| self.profile.0.is_psa());
        keys.filter_map(|(key, id)| Some((key, key.other_instance_id(&id.0)?)))
    }

    /// The device as it was before its key was replaced, and until when that counts.
    pub(crate) fn as_before(&self) -> Option<(Self, Time)> {
        let FormerKey { key, instance_id, until, key_holder, psk, .. } = *self.former_key.clone()?;
        let (key_holder, psk) = (key_holder.unwrap_or(self.key_holder), psk.or(self.psk.clone()));
        Some((Self { key, instance_id, key_holder, psk, former_key: None, ..self.clone() }, until))
    }

    /// The time between its rounds, if that is not the verifier's interval.
    pub(crate) fn own_interval(&self) -> Option<Duration> {
        self.every.map(Duration::from_millis)
    }

    pub(crate) fn set_own_interval(&mut self, interval: Option<Duration>) {
        self.every = interval.map(|interval| interval.clamp(Duration::from_millis(1), LONGEST).as_millis() as u64);
    }

    /// Whether it is on a verifier's schedule.
    pub(crate) fn is_pulled(&self) -> bool {
        self.address.is_some() && !self.revoked
    }

    pub(crate) fn wants_watermark(&self) -> bool {
        self.watermark.is_some() || self.submodules.iter().any(Self::wants_watermark)
    }

    pub(crate) fn watermark_command(&self) -> Option<&Command> {
        if let WatermarkSource::Command(command) = &self.watermark.as_ref()?.source { Some(command) } else { None }
    }

    fn depth(&self) -> usize {
        self.submodules.iter().map(|child| child.depth() + 1).max().unwrap_or(0)
    }

    /// Refuses what could never be trusted or challenged.
    pub(crate) fn check(&self) -> Result<()> {
        check_name("device name", &self.name)?;
        ensure!(!self.name.contains("://"), "the device name {:?} reads as an address; choose another", self.name);
        if let Some(model) = &self.model {
            check_name("model", model)?;
        }
        if let Some(site) = &self.site {
            check_name("site", site)?;
        }
        let length = self.instance_id.0.len();
        ensure!((7..=33).contains(&length), "the instance ID has {length} bytes, but must have 7 to 33 (33 for PSA)");
        ensure!(self.client_id != Some(0), "no token can have the client ID 0; the non-secure side is usually -1");
        let is_whole = self.implementation_id.as_ref().is_none_or(|id| id.0.len() >= 32);
        ensure!(is_whole, "the implementation ID must have 32 bytes; `inspect` shows the one in a token");
        if let Some(address) = &self.address {
            check_address(address)?;
        }
        self.own_digests.as_deref().map(OwnDigests::check).transpose()?;
        self.check_dtls()?;
        self.check_profile()?;
        ensure!(self.depth() <= MAX_SUBMODULE_DEPTH, "submodules may be nested at most {MAX_SUBMODULE_DEPTH} deep");
        for (index, child) in self.submodules.iter().enumerate() {
            let name = &child.name;
            ensure!(
                self.submodules[..index].iter().all(|other| other.name != *name),
                "{} has a submodule {name} already",
                self.name
            );
            ensure!(
                child.address.is_none(),
                "the submodule {name} is reached through its device, so it takes no address"
            );
            ensure!(child.labels.is_empty(), "the submodule {name} takes no labels; give them to its device");
            ensure!(child.watermark_command().is_none(), "the submodule {name} cannot have a watermark command");
            child.check()?;
        }
        Ok(())
    }

    fn check_profile(&self) -> Result<()> {
        let (profile, is_eat) = (self.profile.0, eat::Labels::of_profile(self.profile.0).is_some());
        let settings = [
            ("a client ID", self.client_id.is_some(), profile.is_psa()),
            ("an implementation ID", self.implementation_id.is_some(), !is_eat),
            ("a watermark", self.watermark.is_some(), profile == Profile::Aiss),
            ("encryption", self.encryption_key.is_some(), is_eat),
            ("submodules", !self.submodules.is_empty(), is_eat),
        ];
        for (setting, is_set, applies) in settings {
            ensure!(
                !is_set || applies,
                "{} has the profile {profile}, which has no place for {setting}; check its profile",
                self.name
            );
        }
        let is_aes_key = self.encryption_key.as_ref().is_none_or(|key| matches!(key.0.len(), 16 | 24 | 32));
        ensure!(is_aes_key, "an encryption key has 16, 24 or 32 bytes");
        Ok(())
    }

    /// The secrets that `other` has in another value, which their descriptions do not show.
    pub(crate) fn replaced_secrets(&self, other: &Self) -> Vec<&'static str> {
        let secrets = [
            ("key", self.key != other.key && other.key.algorithm().is_mac()),
            ("psk", self.psk != other.psk),
            ("encryption_key", self.encryption_key != other.encryption_key),
            ("watermark", self.watermark != other.watermark),
        ];
        secrets.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
    }

    /// What a listing may show: everything but secrets.
    pub(crate) fn describe(&self) -> Value {
        let former = self.former_key.as_ref().map(|former| {
            let mut key = former.key.describe();
            key["instance_id"] = json!(former.instance_id);
            key["until"] = json!(former.until);
            key
        });
        let every = self.own_interval().map(avow_host::duration::exact);
        json!({
            "name": self.name,
            "instance_id": self.instance_id,
            "other_instance_ids": self.derived_instance_ids().map(|(_, id)| hex::encode(id)).collect::<Value>(),
            "model": self.model,
            "labels": self.labels,
            "profile": self.profile,
            "address": self.address.as_ref().map(Uri::to_string),
            "site": self.site,
            "every": every,
            "push_every": every.as_ref().filter(|_| self.address.is_none()),
            "keys": Some(self.key.describe()).into_iter().chain(former).collect::<Value>(),
            "endorsed_until": self.expires,
            "any_psa_generation": self.any_psa_generation,
            "key_holder": self.key_holder,
            "implementation_id": self.implementation_id,
            "client_id": self.client_id,
            "revoked": self.revoked,
            "joined_by": self.joined.as_ref().map(|joined| &joined.by),
            "approved": self.is_approved(),
            "factory_certificate": self.certificate.as_deref().map(FactoryCertificate::describe),
            "refuses_bound_challenges": self.refuses_bound_challenges,
            "has_psk": self.psk.is_some(),
            "psk_identity": self.psk_identity,
            "max_datagram": self.max_datagram,
            "block_size": self.block_size,
            "digests": self.own_digests,
            "encrypted": self.encryption_key.is_some(),
            "watermark": self.watermark.as_ref().map(|check| {
                json!({"id": check.id, "checked_by": self.watermark_command().map_or("software stand-in", Command::program)})
            }),
            "submodules": self.submodules.iter().map(Self::describe).collect::<Value>(),
        })
    }
}

pub(crate) fn check_address(address: &Uri) -> Result<()> {
    ensure!(address.literal().is_none_or(|socket| socket.port() != 0), "{address}: no device listens on port 0");
    Ok(())
}

/// A device's own interval, from the two fields of a list or a request. `push_every` is only for a device that pushes.
pub(crate) fn own_interval_of(
    every: Option<Duration>,
    push_every: Option<Duration>,
    has_address: bool,
) -> Result<Option<Duration>> {
    ensure!(
        push_every.is_none() || !has_address,
        "a device with an address is challenged, so it takes no push_every; use every"
    );
    ensure!(
        every.zip(push_every).is_none_or(|(one, other)| one == other),
        "every and push_every differ; give only one"
    );
    Ok(every.or(push_every))
}
