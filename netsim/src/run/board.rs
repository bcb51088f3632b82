//! What a device really is, and the tokens that it makes of that.

use anyhow::Result;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::eat::Labels;
use avow_proto::{Lifecycle, Profile};
use avow_transport::Psk;
use avow_verifier::Device;

use super::network;
use super::scenario::{Action, Event, Group, Version};
use crate::firmware::{self, MODEL, Statement, derive};

/// The best state that a token's maker deserves, whatever becomes of its release.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Merit {
    Trust,
    Warning,
    Refusal,
}

/// The truth behind a token.
#[derive(Debug, Clone, Copy)]
pub(super) struct Truth {
    pub(super) merit: Merit,
    /// If the device itself has just reported a whole release.
    pub(super) release: Option<Version>,
}

const IMPOSTURE: Truth = Truth { merit: Merit::Refusal, release: None };

#[derive(Clone, Copy)]
pub(super) struct Fault {
    pub(super) action: Action,
    /// Of each component, where the fault decides that.
    versions: [Version; 2],
}

pub(super) struct Board {
    pub(super) profile: Profile,
    key: SecretKey,
    instance_id: Vec<u8>,
    pub(super) release: Version,
    pub(super) boot_count: u64,
    pub(super) fault: Option<Fault>,
    /// Its last token before any fault.
    recorded: Option<Vec<u8>>,
}

impl Board {
    pub(super) fn new(secret: [u8; 32], profile: Profile, release: Version) -> Result<Self> {
        let key = SecretKey::new(Algorithm::Es256, &secret)?;
        let instance_id = key.public_key().instance_id()[..if profile == Profile::Aiss { 17 } else { 33 }].into();
        Ok(Self { profile, key, instance_id, release, boot_count: 0, fault: None, recorded: None })
    }

    pub(super) fn psk(&self) -> Result<Psk> {
        Ok(Psk::new(hex::encode(&self.instance_id).as_bytes(), &derive(0, "psk", &self.instance_id)[..16])?)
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
        Ok(device.with_model(MODEL).with_profile(self.profile))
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

    /// What its next token will deserve.
    pub(super) fn merit(&self) -> Merit {
        match self.fault.map(|fault| fault.action) {
            None | Some(Action::Rollback) => Merit::Trust,
            Some(Action::AppDebug) => Merit::Warning,
            // EAT has one claim for every kind of debugging.
            Some(Action::Debug) if Labels::of_profile(self.profile).is_some() => Merit::Warning,
            Some(_) => Merit::Refusal,
        }
    }

    /// Its answer to a nonce. A relay passes on `borrowed`, or with none the token of a device that nobody knows.
    pub(super) fn answer(&mut self, nonce: &[u8], borrowed: Option<Vec<u8>>) -> Result<(Vec<u8>, Truth)> {
        let token = match self.fault.map(|fault| fault.action) {
            Some(Action::Replay) => self.recorded.clone().map_or_else(|| self.statement(&[0; 32]).sign(&self.key), Ok),
            Some(Action::Clone) => self.imitation(nonce),
            Some(Action::Relay) => borrowed.map_or_else(|| self.twin()?.answer(nonce, None).map(|made| made.0), Ok),
            fault => {
                let token = self.statement(nonce).sign(&self.key)?;
                if fault.is_none() {
                    self.recorded = Some(token.clone());
                }
                let release = match self.fault {
                    Some(Fault { action: Action::ModifiedFirmware | Action::MixedRelease, .. }) => None,
                    Some(Fault { action: Action::Rollback, versions }) => Some(versions[0]),
                    _ => Some(self.release).filter(|_| self.reports_software()),
                };
                return Ok((token, Truth { merit: self.merit(), release }));
            }
        };
        Ok((token?, IMPOSTURE))
    }

    /// Its token, signed with another key.
    pub(super) fn imitation(&self, nonce: &[u8]) -> Result<Vec<u8>> {
        self.statement(nonce).sign(&self.twin()?.key)
    }

    fn twin(&self) -> Result<Self> {
        Self::new(derive(0, "twin", &self.instance_id), self.profile, self.release)
    }

    fn statement<'a>(&'a self, nonce: &'a [u8]) -> Statement<'a> {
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
        Statement { profile, instance_id: &self.instance_id, software, lifecycle, boot_count, nonce }
    }
}
