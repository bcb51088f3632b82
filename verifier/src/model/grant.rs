//! Decides whether a device may have a secret or a certificate.

use avow_appraisal::time::Time;
use avow_host::record::KeyHolder;
use avow_proto::binding::request::is_plain_name;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{CaRules, DeviceId, Enrolment, Labels, Scope, Secret, State};

/// What a grant asks of a device, besides a pass.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct Conditions {
    /// A device in the state `warning` gets it too.
    pub(crate) allow_warning: bool,
    /// Only a device whose key holder is not `software`.
    pub(crate) require_hardware_key: bool,
    /// Only a device that an operator has enrolled or approved.
    pub(crate) require_approval: bool,
}

impl Conditions {
    /// In words, for those that differ from the default.
    pub(crate) fn phrases(self) -> Vec<&'static str> {
        let all = [
            (self.allow_warning, "allows warnings"),
            (self.require_hardware_key, "needs a hardware key"),
            (self.require_approval, "needs approval"),
        ];
        all.into_iter().filter_map(|(is_set, phrase)| is_set.then_some(phrase)).collect()
    }
}

avow_appraisal::named_enum! {
    /// Why an enrolled device gets no secret or certificate.
    #[derive(ToSchema)]
    Denial "cause" {
        /// It is untrusted.
        Untrusted "untrusted",
        /// It has no pass.
        NoPass "no-pass",
        /// Nothing says that it refuses to sign a bound challenge for a caller.
        SignsAnyChallenge "signs-any-challenge",
        /// Another device has the same attestation key.
        SharedKey "shared-key",
        /// No grant is for this device.
        NotGranted "not-granted",
        /// Two grants of the secret fit it equally well.
        SeveralGrants "several-grants",
        /// It has a warning, and the grant allows none.
        Warning "warning",
        /// The grant needs a key in hardware.
        SoftwareKey "software-key",
        /// The grant needs an operator's approval of the device.
        NotApproved "not-approved",
        /// Its name cannot stand in a certificate.
        UnfitName "unfit-name",
        /// It has asked too often.
        TooOften "too-often",
        /// The verifier lacks its storage key, or its authority has expired.
        Unavailable "unavailable",
    }
}

impl Denial {
    /// For an operator.
    pub(crate) fn phrase(self) -> &'static str {
        match self {
            Self::Untrusted => "it is untrusted",
            Self::NoPass => "it has no pass now; its own request can earn one",
            Self::SignsAnyChallenge => "it may sign any challenge; see `device set --refuses-bound-challenges`",
            Self::SharedKey => "another device has the same key",
            Self::NotGranted => "no grant is for it",
            Self::SeveralGrants => "two grants fit it equally well; remove one",
            Self::Warning => "it has a warning; see --allow-warning",
            Self::SoftwareKey => "its key is not in hardware",
            Self::NotApproved => "no operator has approved it; see `device set --approve`",
            Self::UnfitName => "its name is not up to 63 letters, digits and -_.",
            Self::TooOften => "it has asked too often",
            Self::Unavailable => "the storage key is missing, or the CA has expired",
        }
    }

    /// Whether the device should simply ask again.
    pub(crate) fn is_temporary(self) -> bool {
        matches!(self, Self::NoPass | Self::TooOften | Self::Unavailable)
    }

    /// What a device is told about a secret. Whatever depends on a grant would show that the name exists.
    pub(crate) fn without_grant(self) -> Self {
        match self {
            Self::SeveralGrants | Self::Warning | Self::SoftwareKey | Self::NotApproved => Self::NotGranted,
            own => own,
        }
    }
}

/// A device as it is enrolled now.
#[derive(Clone, Copy)]
pub(crate) struct Recipient<'a> {
    pub(crate) id: DeviceId,
    pub(crate) device: &'a Enrolment,
    pub(crate) state: State,
    pub(crate) now: Time,
}

impl Recipient<'_> {
    /// Whether it has a pass, and a bound request with its signature is surely its own.
    pub(crate) fn check(self) -> Result<(), Denial> {
        require(self.state != State::Untrusted, Denial::Untrusted)?;
        require(self.state.is_pass(), Denial::NoPass)?;
        require(self.device.refuses_bound_challenges, Denial::SignsAnyChallenge)?;
        require(self.device.key_shared_until.is_none_or(|until| until <= self.now), Denial::SharedKey)
    }

    fn meets(self, conditions: Conditions) -> Result<(), Denial> {
        require(self.state == State::Trusted || conditions.allow_warning, Denial::Warning)?;
        let has_hardware_key = matches!(self.device.key_holder.0, KeyHolder::HardwareKey | KeyHolder::RootOfTrust);
        require(has_hardware_key || !conditions.require_hardware_key, Denial::SoftwareKey)?;
        require(self.device.is_approved() || !conditions.require_approval, Denial::NotApproved)
    }

    pub(crate) fn is_in(self, scope: &Scope) -> bool {
        scope.device.is_none_or(|id| id == self.id) && self.device.is_in_group(&scope.model, &scope.labels)
    }

    /// Of the grants of one name, the one that decides for this device.
    pub(crate) fn narrowest_among(self, grants: &[Secret]) -> Option<&Secret> {
        grants.iter().filter(|grant| self.is_in(&grant.scope)).max_by_key(|grant| rank(grant))
    }

    /// That grant, if the device meets its conditions.
    pub(crate) fn secret_among(self, grants: &[Secret]) -> Result<&Secret, Denial> {
        self.check()?;
        let narrowest = self.narrowest_among(grants).ok_or(Denial::NotGranted)?;
        // Generated values go by the name alone, so such grants differ only in their conditions.
        for grant in grants.iter().filter(|grant| self.is_in(&grant.scope) && rank(grant) == rank(narrowest)) {
            require(grant == narrowest || (grant.is_generated && narrowest.is_generated), Denial::SeveralGrants)?;
            self.meets(grant.conditions)?;
        }
        Ok(narrowest)
    }

    /// Whether it may get a certificate, and keep those that it has. `rules` is None if there is no authority.
    pub(crate) fn may_hold_certificate(self, rules: Option<&CaRules>) -> Result<(), Denial> {
        self.check()?;
        let has_model = |rules: &&CaRules| self.device.model.as_ref().is_some_and(|model| rules.models.contains(model));
        self.meets(rules.filter(has_model).ok_or(Denial::NotGranted)?.conditions)?;
        require(is_plain_name(&self.device.name), Denial::UnfitName)
    }
}

impl Enrolment {
    /// Only the enrolled model counts. Without one, a device is judged by the model that its own token names.
    pub(crate) fn is_in_group(&self, model: &Option<String>, labels: &Labels) -> bool {
        (model.is_none() || *model == self.model) && labels.are_in(self.labels.as_str())
    }

    /// Whether a grant could be for the device as it was `earlier`, and not as it is now.
    pub(crate) fn may_get_less_than(&self, earlier: &Self) -> bool {
        !self.is_in_group(&earlier.model, &earlier.labels)
            || self.key_holder != earlier.key_holder
            || (earlier.refuses_bound_challenges && !self.refuses_bound_challenges)
    }
}

/// Higher for a grant that is narrower.
fn rank(grant: &Secret) -> impl Ord + use<> {
    let Scope { device, model, labels } = &grant.scope;
    (device.is_some(), labels.pairs().count(), model.is_some())
}

fn require(holds: bool, denial: Denial) -> Result<(), Denial> {
    if holds { Ok(()) } else { Err(denial) }
}
