use super::Claims;
use super::labels::{Field, identifier};
use crate::cbor::Writer;
use crate::cose::{self, Algorithm, Signer};
use crate::{ClaimFault, Error, Lifecycle};

impl Claims<'_> {
    /// Writes the signed token into `buffer` and returns its length. Any deviation from the profile is an error.
    pub fn sign(&self, signer: &dyn Signer, buffer: &mut [u8]) -> Result<usize, Error> {
        self.signed_size(signer.algorithm())?;
        cose::sign_with(signer, &|writer| self.write(writer), buffer)
    }

    /// The exact length of the token that [`Self::sign`] writes.
    pub fn signed_size(&self, algorithm: Algorithm) -> Result<usize, Error> {
        identifier(self.profile).ok_or(Error::UnknownProfile)?;
        if let Some(note) = self.check()?.iter().next() {
            return Err(Error::Deviation(note));
        }
        self.require(
            Lifecycle::from_psa(self.lifecycle).is_some(),
            "lifecycle",
            ClaimFault::MustBe("a defined state"),
        )?;
        cose::signed_size(algorithm, &|writer| self.write(writer))
    }

    fn write(&self, writer: &mut Writer<'_>) {
        // `check` has made sure that the profile has a key for each claim that is present.
        let key = |field: Field| field.label(self.profile).unwrap_or_default();
        let optional =
            [self.boot_seed.is_some(), self.certification_reference.is_some(), self.verification_service.is_some()];
        writer.map(7 + optional.into_iter().filter(|present| *present).count());
        writer.int(key(Field::Nonce)).bytes(self.nonce);
        writer.int(key(Field::InstanceId)).bytes(self.instance_id);
        writer.int(key(Field::Profile)).text(identifier(self.profile).unwrap_or_default());
        self.boot_seed.map(|seed| writer.int(key(Field::BootSeed)).bytes(seed));
        writer.int(key(Field::ClientId)).int(self.client_id.into());
        writer.int(key(Field::Lifecycle)).int(self.lifecycle.into());
        writer.int(key(Field::ImplementationId)).bytes(self.implementation_id);
        self.certification_reference.map(|text| writer.int(key(Field::CertificationReference)).text(text));
        match self.components {
            Some(components) => {
                writer.int(key(Field::Components)).array(components.count());
                components.for_each(|component| component.write(writer));
            }
            None => _ = writer.int(key(Field::NoMeasurements)).int(1),
        }
        self.verification_service.map(|text| writer.int(key(Field::VerificationService)).text(text));
    }
}
