//! What a verifier knows of the attester that a token should come from.

use std::collections::BTreeMap;

use avow_common::binary::Hex;
use avow_common::named::{AcceptedProfile, KeyHolder};
use avow_common::watermark::Uuid;
use avow_proto::Profile;

use crate::envelope::UnverifiedIdentity;
use crate::key::TrustedKey;
use crate::reason::{Reason, ReasonCode};
use crate::time::Time;

/// An enrolled device: who it is, and what its tokens must show.
#[derive(Clone)]
#[non_exhaustive]
pub struct Attester<'a> {
    #[doc(hidden)]
    pub name: &'a str,
    #[doc(hidden)]
    pub credentials: Credentials<'a>,
    /// The credentials that were replaced, and until when they count.
    #[doc(hidden)]
    pub former: Option<(Credentials<'a>, Time)>,
    #[doc(hidden)]
    pub profile: Profile,
    #[doc(hidden)]
    pub any_psa_generation: bool,
    /// Without one, the model is the implementation ID that a token gives.
    #[doc(hidden)]
    pub model: Option<&'a str>,
    #[doc(hidden)]
    pub implementation_id: Option<&'a [u8]>,
    #[doc(hidden)]
    pub client_id: Option<i32>,
    #[doc(hidden)]
    pub revoked: bool,
    /// When the endorsement of its key ends.
    #[doc(hidden)]
    pub expires: Option<Time>,
    #[doc(hidden)]
    pub certificate: Option<CertificateStatus>,
    #[doc(hidden)]
    pub encryption_key: Option<&'a [u8]>,
    #[doc(hidden)]
    pub watermark: Option<ExpectedWatermark<'a>>,
    #[doc(hidden)]
    pub submodules: Vec<Attester<'a>>,
    /// By type. Each counts only where a release leaves that component to each device.
    #[doc(hidden)]
    pub own_digests: Option<&'a BTreeMap<String, Hex>>,
}

/// A key, and what changes together with it.
#[derive(Clone, Copy)]
pub struct Credentials<'a> {
    pub instance_id: &'a [u8],
    pub key: &'a TrustedKey,
    pub key_holder: KeyHolder,
    /// Until when another enrolled device has the same key.
    pub shared_until: Option<Time>,
    /// The profile that went with a replaced key, if the present one has another.
    pub former_profile: Option<AcceptedProfile>,
}

impl Credentials<'_> {
    /// Whether a PSA token may carry this ID in place of the enrolled one, since both are derived from the key.
    pub(crate) fn also_derive(&self, instance_id: &[u8]) -> bool {
        self.key.other_instance_id(self.instance_id).is_some_and(|other| other == instance_id)
    }

    fn have_instance_id(&self, wanted: &[u8]) -> bool {
        self.instance_id == wanted || self.also_derive(wanted)
    }
}

/// Whether the certificate that vouches for a device's key still counts.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CertificateStatus {
    ValidUntil(Time),
    Revoked,
    AuthorityRemoved,
}

impl CertificateStatus {
    /// Why it does not count at `now`, if so.
    pub fn failure(self, now: Time) -> Option<Reason> {
        let (subject, message) = match self {
            Self::ValidUntil(end) if now < end => return None,
            Self::ValidUntil(end) => ("expired", format!("the device's certificate chain expired at {end}")),
            Self::Revoked => ("revoked", "a CRL lists the device's certificate, or one above it".into()),
            Self::AuthorityRemoved => {
                ("without authority", "the authority that certified the device is removed".into())
            }
        };
        Some(ReasonCode::FactoryCertificate.because(message).about(subject))
    }

    pub fn end(self) -> Option<Time> {
        if let Self::ValidUntil(end) = self { Some(end) } else { None }
    }
}

#[derive(Clone, Copy)]
pub struct ExpectedWatermark<'a> {
    pub id: Uuid,
    /// The key of a software watermark. Without it, the right watermark is an input of each appraisal.
    pub software_key: Option<&'a [u8]>,
}

impl<'a> Attester<'a> {
    /// A device with the profile `psa`.
    pub fn new(name: &'a str, instance_id: &'a [u8], key: &'a TrustedKey) -> Self {
        Self {
            name,
            credentials: Credentials {
                instance_id,
                key,
                key_holder: KeyHolder::Software,
                shared_until: None,
                former_profile: None,
            },
            former: None,
            profile: Profile::Psa,
            any_psa_generation: false,
            model: None,
            implementation_id: None,
            client_id: None,
            revoked: false,
            expires: None,
            certificate: None,
            encryption_key: None,
            watermark: None,
            submodules: Vec::new(),
            own_digests: None,
        }
    }

    /// Sets the model whose releases it must run.
    #[must_use]
    pub fn with_model(self, model: &'a str) -> Self {
        Self { model: Some(model), ..self }
    }

    /// Sets the profile of its tokens.
    #[must_use]
    pub fn with_profile(self, profile: Profile) -> Self {
        Self { profile, ..self }
    }

    /// Lets its tokens be of any generation of PSA, as when an update of TF-M changes the profile.
    #[must_use]
    pub fn with_any_psa_generation(self) -> Self {
        Self { profile: Profile::Psa, any_psa_generation: true, ..self }
    }

    /// Adds a device whose token must be nested in each of this one's.
    #[must_use]
    pub fn with_submodule(mut self, submodule: Self) -> Self {
        self.submodules.push(submodule);
        self
    }

    pub(crate) fn instance_id(&self) -> &'a [u8] {
        self.credentials.instance_id
    }

    /// Whether this is its instance ID, or was before its key was replaced.
    pub(crate) fn has_instance_id(&self, wanted: &[u8]) -> bool {
        self.credentials.have_instance_id(wanted)
            || self.former.is_some_and(|(former, _)| former.have_instance_id(wanted))
    }

    /// Whether the device has changed its ID and kept its key, and the token has the old ID.
    pub(crate) fn is_named_as_before(&self, token: &[u8]) -> bool {
        let Some((former, _)) = self.former.filter(|(former, _)| former.key == self.credentials.key) else {
            return false;
        };
        let Ok(UnverifiedIdentity { instance_id: Some(claimed), .. }) = UnverifiedIdentity::by(token) else {
            return false;
        };
        claimed != self.instance_id() && former.have_instance_id(&claimed)
    }

    /// The attester as it was before its key was replaced, and until when that counts.
    pub(crate) fn before_rotation(&self) -> Option<(Self, Time)> {
        let (credentials, until) = self.former?;
        let mut former = Self { credentials, former: None, ..self.clone() };
        if let Some(accepted) = credentials.former_profile {
            former.profile = accepted.profile();
            former.any_psa_generation = accepted == AcceptedProfile::AnyPsa;
        }
        Some((former, until))
    }

    pub(crate) fn accepts_profile(&self, profile: Profile) -> bool {
        profile == self.profile || (self.any_psa_generation && profile.is_psa())
    }
}

impl std::fmt::Debug for Attester<'_> {
    /// Leaves out the keys, some of which are secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Attester").field("name", &self.name).field("model", &self.model).finish_non_exhaustive()
    }
}
