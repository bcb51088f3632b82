use anyhow::Result;
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::AcceptedProfile;
use avow_host::key::Key;
use avow_host::link::MaxDatagram;
use avow_host::record::WholeRecord;
use avow_proto::Profile;
use avow_transport::Uri;

use super::Enrolment;

/// An enrolled device: who it is, and what its tokens must show.
#[derive(Debug, Clone, PartialEq)]
pub struct Device(pub(crate) Enrolment);

impl Device {
    /// A `psa` device. `key` is the content of a key file in any usual form, such as PEM or a raw ECDSA point.
    ///
    /// Give an Ed25519 key as PEM or a JWK, and an HMAC secret as a JWK: bare bytes could be either.
    pub fn new(name: &str, instance_id: &[u8], key: &[u8]) -> Result<Self> {
        let key = Key::parse(key, None)?;
        key.check_certain().map(|()| Self(Enrolment::new(Some(name.into()), Hex(instance_id.into()), &key)))
    }

    /// The device in an enrolment record, such as `avow-attester init` prints.
    pub fn from_record(record: &[u8]) -> Result<Self> {
        Ok(Self(Enrolment::from_record(WholeRecord::parse(record)?, None)?))
    }

    /// Sets the model whose releases it must run.
    #[must_use]
    pub fn with_model(self, model: &str) -> Self {
        Self(Enrolment { model: Some(model.into()), ..self.0 })
    }

    /// Sets the profile of its tokens.
    #[must_use]
    pub fn with_profile(mut self, profile: Profile) -> Self {
        self.0.set_profile(AcceptedProfile::Only(profile));
        self
    }

    /// Lets its tokens be of any generation of PSA, as when an update of TF-M changes the profile.
    #[must_use]
    pub fn with_any_psa_generation(mut self) -> Self {
        self.0.set_profile(AcceptedProfile::AnyPsa);
        self
    }

    /// Sets where it is challenged.
    #[must_use]
    pub fn with_address(self, address: Uri) -> Self {
        Self(Enrolment { address: Some(address), ..self.0 })
    }

    /// Sets how often it is challenged or pushes, in place of the verifier's interval. Its pass lasts three of these.
    #[must_use]
    pub fn with_interval(mut self, interval: std::time::Duration) -> Self {
        self.0.set_own_interval(Some(interval));
        self
    }

    /// Lets only the verifiers at this site challenge it, where several share a database.
    #[must_use]
    pub fn with_site(self, site: &str) -> Self {
        Self(Enrolment { site: Some(site.into()), ..self.0 })
    }

    /// Sets its pre-shared key for DTLS, which a `coaps://` address needs.
    #[must_use]
    pub fn with_psk(self, key: &[u8]) -> Self {
        Self(Enrolment { psk: Some(SecretHex(key.into())), ..self.0 })
    }

    /// Sets the longest UDP payload that its link carries. A challenge then uses blocks that fit.
    #[must_use]
    pub fn with_max_datagram(self, size: u16) -> Self {
        Self(Enrolment { max_datagram: Some(MaxDatagram(size.max(64))), ..self.0 })
    }

    /// Says that it signs a bound challenge for no caller. Without that, it gets no secret and no certificate.
    #[must_use]
    pub fn refusing_bound_challenges(self) -> Self {
        Self(Enrolment { refuses_bound_challenges: true, ..self.0 })
    }

    /// Adds a label, or gives the one with this key another value.
    pub fn with_label(mut self, key: &str, value: &str) -> Result<Self> {
        self.0.labels = self.0.labels.changed_by(&[(key.into(), Some(value.into()))].into())?;
        Ok(self)
    }

    /// The device's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }
}
