//! What a device really is, and the tokens that it makes of that.

use anyhow::Result;
use avow_proto::binding::answer::Fingerprint;
use avow_proto::binding::invite::InviteLine;
use avow_proto::cose::{Algorithm, PublicKey, SecretKey};
use avow_proto::eat::Labels;
use avow_proto::{Lifecycle, Profile};
use avow_transport::Psk;
use avow_verifier::Device;

use super::network;
use super::scenario::{Action, Event, Group, Version};
use crate::firmware::{self, TokenClaims, derive};

/// The best status that a token may get, before any revocation or rollback of its release is considered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ExpectedStatus {
    Trusted,
    Warning,
    Untrusted,
}

/// What is really so of a token, which the scorer compares with the verdict.
#[derive(Debug, Clone, Copy)]
pub(super) struct GroundTruth {
    pub(super) expected_status: ExpectedStatus,
    /// The release, if the token is fresh, the device's own, and lists a whole release.
    pub(super) release: Option<Version>,
}

const FORGED: GroundTruth = GroundTruth { expected_status: ExpectedStatus::Untrusted, release: None };

#[derive(Clone, Copy)]
pub(super) struct Fault {
    pub(super) action: Action,
    /// The version of each component, for a rollback or a mixed release.
    versions: [Version; 2],
}

pub(super) struct SimDevice {
    pub(super) profile: Profile,
    key: SecretKey,
    instance_id: Vec<u8>,
    pub(super) release: Version,
    pub(super) boot_count: u64,
    pub(super) fault: Option<Fault>,
    /// Its last token before any fault.
    recorded: Option<Vec<u8>>,
    /// Its invite and its name, until it has joined.
    pub(super) invite: Option<(InviteLine, String)>,
    /// What it has pinned of the verifier's key.
    pub(super) verifier: Option<Fingerprint>,
    /// The pre-shared key that it has got by joining.
    pub(super) given_psk: Option<Vec<u8>>,
}

impl SimDevice {
    pub(super) fn new(secret: [u8; 32], profile: Profile, release: Version) -> Result<Self> {
        let key = SecretKey::new(Algorithm::Es256, &secret)?;
        let instance_id = key.public_key().instance_id()[..if profile == Profile::Aiss { 17 } else { 33 }].into();
        Ok(Self {
            profile,
            key,
            instance_id,
            release,
            boot_count: 0,
            fault: None,
            recorded: None,
            invite: None,
            verifier: None,
            given_psk: None,
        })
    }

    pub(super) fn psk(&self) -> Result<Psk> {
        let key = self.given_psk.clone().unwrap_or_else(|| derive(0, "psk", &self.instance_id)[..16].into());
        Ok(Psk::new(hex::encode(&self.instance_id).as_bytes(), &key)?)
    }

    pub(super) fn public_key(&self) -> PublicKey {
        self.key.public_key()
    }

    pub(super) fn enrolment(&self, name: &str, number: usize, group: &Group) -> Result<Device> {
        let mut device = Device::new(name, &self.instance_id, self.key.public_key().as_bytes())?;
        if group.dtls {
            device = device.with_psk(self.psk()?.key());
        }
        if !group.pushes {
            let scheme = if group.dtls { "coaps" } else { "coap" };
            device = device.with_address(format!("{scheme}://{}", network::address_of(number)).parse()?);
        }
        if group.is_enrolled_as_refusing {
            device = device.refusing_bound_challenges();
        }
        Ok(device.with_model(group.model()).with_profile(self.profile))
    }

    /// AISS says nothing of software.
    pub(super) fn reports_software(&self) -> bool {
        self.profile != Profile::Aiss
    }

    /// The fault that the event would cause here, unless it would change nothing.
    pub(super) fn fault_by(&self, &Event { action, release, .. }: &Event) -> Option<Fault> {
        let (applies, versions) = match action {
            Action::ModifiedFirmware => (self.reports_software(), [self.release; 2]),
            Action::Rollback => (self.reports_software() && release < self.release, [release; 2]),
            Action::MixedRelease => (self.reports_software() && release != self.release, [self.release, release]),
            _ => (true, [self.release; 2]),
        };
        applies.then_some(Fault { action, versions })
    }

    /// The status that the device's next token should get.
    pub(super) fn expected_status(&self) -> ExpectedStatus {
        match self.fault.map(|fault| fault.action) {
            None | Some(Action::Rollback) => ExpectedStatus::Trusted,
            Some(Action::AppDebug) => ExpectedStatus::Warning,
            // EAT has one claim for every kind of debugging.
            Some(Action::Debug) if Labels::of_profile(self.profile).is_some() => ExpectedStatus::Warning,
            Some(_) => ExpectedStatus::Untrusted,
        }
    }

    /// Its answer to a nonce. A relay passes on `borrowed`, or with none the token of a device that nobody knows.
    pub(super) fn answer(&mut self, nonce: &[u8], relayed: Option<Vec<u8>>) -> Result<(Vec<u8>, GroundTruth)> {
        let token = match self.fault.map(|fault| fault.action) {
            Some(Action::Replay) => self.recorded.clone().map_or_else(|| self.claims(&[0; 32]).sign(&self.key), Ok),
            Some(Action::Clone) => self.forged_token(nonce),
            Some(Action::Relay) => relayed.map_or_else(|| self.twin()?.answer(nonce, None).map(|made| made.0), Ok),
            fault => {
                let token = self.claims(nonce).sign(&self.key)?;
                if fault.is_none() {
                    self.recorded = Some(token.clone());
                }
                let release = match self.fault {
                    Some(Fault { action: Action::ModifiedFirmware | Action::MixedRelease, .. }) => None,
                    Some(Fault { action: Action::Rollback, versions }) => Some(versions[0]),
                    _ => Some(self.release).filter(|_| self.reports_software()),
                };
                return Ok((token, GroundTruth { expected_status: self.expected_status(), release }));
            }
        };
        Ok((token?, FORGED))
    }

    /// Its token, signed with another key.
    pub(super) fn forged_token(&self, nonce: &[u8]) -> Result<Vec<u8>> {
        self.claims(nonce).sign(&self.twin()?.key)
    }

    fn twin(&self) -> Result<Self> {
        Self::new(derive(0, "twin", &self.instance_id), self.profile, self.release)
    }

    fn claims<'a>(&'a self, nonce: &'a [u8]) -> TokenClaims<'a> {
        let of = |version: Version| firmware::software(&version.to_string());
        let (mut software, mut lifecycle) = (of(self.release), Lifecycle::Secured);
        match self.fault {
            Some(Fault { action: Action::ModifiedFirmware, .. }) => software[1][31] ^= 1,
            Some(Fault { action: Action::Rollback | Action::MixedRelease, versions }) => {
                software = [of(versions[0])[0], of(versions[1])[1]];
            }
            Some(Fault { action: Action::Debug, .. }) => lifecycle = Lifecycle::RecoverableRotDebug,
            Some(Fault { action: Action::AppDebug, .. }) => lifecycle = Lifecycle::NonRotDebug,
            _ => {}
        }
        let Self { profile, boot_count, .. } = *self;
        TokenClaims { profile, instance_id: &self.instance_id, software, lifecycle, boot_count, nonce }
    }
}
