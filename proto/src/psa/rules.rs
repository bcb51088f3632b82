//! The rules on claim values, which reading and writing share.

use super::{Claims, Components, Omission, Omissions, is_hash_length};
use crate::ClaimFault::{Missing, MustBe};
use crate::{ClaimFault, Error, MAX_COMPONENTS, Note, Notes, Profile};

const HASH_SIZED: ClaimFault = MustBe("32, 48 or 64 bytes long");

impl Claims<'_> {
    /// Refuses what is always refused, and returns the harmless deviations.
    pub(super) fn check(&self) -> Result<Notes, Error> {
        let mut omissions = Omissions::default();
        let notes = self.check_values(&mut omissions)?;
        match omissions.iter().next() {
            Some(omission) => Err(omission.error(self.profile)),
            None => Ok(notes),
        }
    }

    /// Checks the claims that are there, and adds those that are not to `omissions`.
    pub(super) fn check_values(&self, omissions: &mut Omissions) -> Result<Notes, Error> {
        let legacy = self.profile == Profile::PsaLegacy;
        let mut notes = Notes::default();

        self.require(is_hash_length(self.nonce.len()), "nonce", HASH_SIZED)?;
        self.require(
            self.client_id != 0 || omissions.contains(Omission::ClientId),
            "client_id",
            MustBe("other than 0"),
        )?;

        self.require((7..=33).contains(&self.instance_id.len()), "instance_id", MustBe("33 bytes long"))?;
        notes.add_if(self.instance_id.len() != 33 || self.instance_id.first() != Some(&1), Note::InstanceId);

        let length = self.implementation_id.len();
        let is_allowed = length == 32 || legacy && length > 32 || omissions.contains(Omission::ImplementationId);
        self.require(is_allowed, "implementation_id", MustBe("32 bytes long"))?;
        notes.add_if(length > 32, Note::LongId);

        omissions.add_if(legacy && self.boot_seed.is_none(), Omission::BootSeed);
        let seed_lengths = if legacy { 32..=32 } else { 8..=32 };
        notes.add_if(self.boot_seed.is_some_and(|seed| !seed_lengths.contains(&seed.len())), Note::BootSeedLength);

        let odd_reference = self.certification_reference.is_some_and(|text| !is_certification_reference(text, legacy));
        notes.add_if(odd_reference, Note::CertificationReference);

        match self.components {
            Some(components) => self.check_components(components, &mut notes, omissions)?,
            None => self.require(legacy, "components", Missing)?,
        }
        Ok(notes)
    }

    fn check_components(
        &self,
        components: Components<'_>,
        notes: &mut Notes,
        omissions: &mut Omissions,
    ) -> Result<(), Error> {
        let legacy = self.profile == Profile::PsaLegacy;
        let mut count = 0;
        // One bit for each type seen, so that the earlier components are searched only when two types might be equal.
        let mut seen_kinds = 0u64;
        let mut rest = components;
        while let Some(component) = rest.try_next(notes) {
            let component = component.map_err(|(claim, fault)| Error::Claim { profile: self.profile, claim, fault })?;
            self.require(count < MAX_COMPONENTS, "components", MustBe("a list of at most 256"))?;
            omissions.add_if(!legacy && component.signer_id().is_none(), Omission::SignerId);
            notes.add_if(component.signer_id().is_none(), Note::NoSignerId);
            let hashes =
                [("components.digest", Some(component.digest())), ("components.signer_id", component.signer_id())];
            for (claim, hash) in hashes {
                let Some(hash) = hash else { continue };
                self.require(is_hash_length(hash.len()) || legacy && hash.len() > 32, claim, HASH_SIZED)?;
                notes.add_if(!is_hash_length(hash.len()), Note::LongId);
            }
            if let Some(kind) = component.kind() {
                let bit = 1 << (kind.bytes().fold(0u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte)) % 64);
                let repeated = seen_kinds & bit != 0 && components.take(count).any(|other| other.kind() == Some(kind));
                notes.add_if(repeated, Note::RepeatedComponentType);
                seen_kinds |= bit;
            }
            count += 1;
        }
        self.require(count > 0, "components", MustBe("a list of at least one"))
    }

    pub(super) fn require(&self, holds: bool, claim: &'static str, fault: ClaimFault) -> Result<(), Error> {
        holds.then_some(()).ok_or(Error::Claim { profile: self.profile, claim, fault })
    }
}

/// An EAN-13, followed in the later generations by a dash and five digits.
fn is_certification_reference(text: &str, legacy: bool) -> bool {
    text.len() == if legacy { 13 } else { 19 }
        && text.bytes().enumerate().all(|(index, byte)| if index == 13 { byte == b'-' } else { byte.is_ascii_digit() })
}
