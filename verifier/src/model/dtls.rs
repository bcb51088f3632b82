//! Which pre-shared key is a device's.

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_transport::{Psk, Uri};

use super::Enrolment;

/// How long an identity may be for tinydtls, and so for RIOT and Contiki-NG.
pub(crate) const SHORT_IDENTITY: usize = 32;

/// The short form of an instance ID in hex is its start.
pub(crate) fn short_identity(identity: &[u8]) -> &[u8] {
    &identity[..identity.len().min(SHORT_IDENTITY)]
}

impl Enrolment {
    fn presented_psk(&self) -> Option<Result<Psk, avow_transport::PskError>> {
        let key = self.psk.as_ref()?;
        Some(Psk::new(self.psk_identity.clone().unwrap_or_else(|| self.instance_id.to_string()).as_bytes(), &key.0))
    }

    fn while_rotating(&self, now: Time) -> Option<Self> {
        self.as_before().filter(|(_, until)| now < *until).map(|(former, _)| former)
    }

    /// What a challenge may present: the present key, and a replaced one that still counts.
    pub(crate) fn psks(&self, now: Time) -> [Option<Psk>; 2] {
        let present = self.presented_psk().and_then(Result::ok);
        let former = self.while_rotating(now).and_then(|former| former.presented_psk()?.ok());
        [present.clone(), former.filter(|former| Some(former) != present.as_ref())]
    }

    /// The key of a client that calls itself `identity`, if that is this device's name, its own identity, or its
    /// instance ID in hex: whole or short, and under either derivation.
    pub(crate) fn key_under(&self, identity: &[u8], now: Time) -> Option<Vec<u8>> {
        let is_id_of = |device: &Self| {
            let Ok(id) = hex::decode(identity) else { return false };
            let fits = |own: &[u8]| id == own || identity.len() == SHORT_IDENTITY && own.starts_with(&id);
            fits(&device.instance_id.0)
                || device.key.other_instance_id(&device.instance_id.0).is_some_and(|other| fits(&other))
        };
        let is_name = |name: &String| identity == name.as_bytes();
        let psk = if is_name(&self.name) || self.psk_identity.as_ref().is_some_and(is_name) || is_id_of(self) {
            self.psk.clone()
        } else {
            self.while_rotating(now).filter(is_id_of)?.psk
        };
        psk.map(|psk| psk.0)
    }

    /// A session outlasts a change of enrolment, so this is asked of each token.
    pub(crate) fn owns_session(&self, session: &Psk, now: Time) -> bool {
        self.key_under(session.identity(), now).is_some_and(|key| key == session.key())
    }

    pub(super) fn check_dtls(&self) -> Result<()> {
        self.presented_psk().transpose()?;
        ensure!(
            self.psk.is_some() || !self.address.as_ref().is_some_and(Uri::is_secure),
            "a coaps:// address needs the device's pre-shared key: in its record, with --psk, or in a list's column psk"
        );
        ensure!(self.psk.is_some() || self.psk_identity.is_none(), "--psk-identity needs a key; give it with --psk");
        Ok(())
    }
}
