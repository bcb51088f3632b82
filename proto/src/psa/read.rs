use super::component::Source;
use super::labels::{FIELDS, Field, OLD_BOOT_SEED, identifier};
use super::{Claims, Component, Components};
use crate::cbor::{Encoding, Item};
use crate::{ClaimFault, Error, Note, Notes, Profile};

/// The generation whose keys a claims map uses, if it has any claim that only PSA defines.
///
/// This goes by the keys first, so that a token cannot escape PSA's rules by dropping its profile claim.
pub fn profile_of(claims: Item<'_>) -> Option<Profile> {
    let (mut current, mut legacy, mut named) = (false, false, None);
    for (key, value) in claims.entries()? {
        match key.int::<i64>() {
            Some(265) => named = [Profile::Psa, Profile::Psa2].into_iter().find(|p| identifier(*p) == value.text()),
            Some(2394..=2396 | 2399) => current = true,
            Some(-75003..=-75000 | -75009..=-75006) => legacy = true,
            _ => {}
        }
    }
    named.or(current.then_some(Profile::Psa)).or(legacy.then_some(Profile::PsaLegacy))
}

impl<'a> Claims<'a> {
    /// Reads the payload of a token, in whichever generation it is.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Error> {
        let (item, encoding) = Item::parse(payload)?;
        Self::from_item(item, encoding)
    }

    /// Like [`Self::parse`], for CBOR that is already parsed.
    pub fn from_item(item: Item<'a>, encoding: Encoding) -> Result<Self, Error> {
        if encoding.indefinite_strings() {
            return Err(Error::ChunkedString);
        }
        let entries = item.entries().ok_or(Error::Malformed("the claims are not a map"))?;
        let profile = profile_of(item).ok_or(Error::UnknownProfile)?;
        let mut found = Found { profile, values: [None; FIELDS], notes: Notes::default() };
        found.notes.add_if(encoding.indefinite(), Note::IndefiniteLength);
        for (key, value) in entries {
            match key.int().and_then(|label| Field::with_label(label, profile)) {
                Some(field) => found.values[field as usize] = Some(value),
                None if profile == Profile::Psa && key.int() == Some(OLD_BOOT_SEED) => {
                    found.notes.add_if(true, Note::OldBootSeedKey);
                }
                // Legacy keys beside a current profile claim: the token claims to be something else.
                None if key.int() == Some(265) => return Err(Error::UnknownProfile),
                None => found.notes.add_if(true, Note::UnknownClaim),
            }
        }
        found.check_profile()?;
        let mut claims = Self {
            profile,
            nonce: found.required(Field::Nonce, Item::bytes, "a single byte string")?,
            instance_id: found.required(Field::InstanceId, Item::bytes, "a byte string")?,
            implementation_id: found.required(Field::ImplementationId, Item::bytes, "a byte string")?,
            client_id: found.required(Field::ClientId, Item::int, "a 32-bit integer")?,
            lifecycle: found.required(Field::Lifecycle, Item::int, "a 16-bit unsigned integer")?,
            boot_seed: found.optional(Field::BootSeed, Item::bytes, "a byte string")?,
            certification_reference: found.optional(Field::CertificationReference, Item::text, "text")?,
            verification_service: found.optional(Field::VerificationService, Item::text, "text")?,
            components: found.components()?,
            notes: found.notes,
        };
        claims.notes = claims.notes.union(claims.check()?);
        Ok(claims)
    }
}

/// The claims of one map, sorted into their fields.
struct Found<'a> {
    profile: Profile,
    values: [Option<Item<'a>>; FIELDS],
    notes: Notes,
}

impl<'a> Found<'a> {
    fn fault(&self, field: Field, fault: ClaimFault) -> Error {
        Error::Claim { profile: self.profile, claim: field.name(), fault }
    }

    fn optional<T>(
        &self,
        field: Field,
        read: fn(Item<'a>) -> Option<T>,
        form: &'static str,
    ) -> Result<Option<T>, Error> {
        let value = self.values[field as usize];
        value.map(|value| read(value).ok_or(self.fault(field, ClaimFault::MustBe(form)))).transpose()
    }

    fn required<T>(&self, field: Field, read: fn(Item<'a>) -> Option<T>, form: &'static str) -> Result<T, Error> {
        self.optional(field, read, form)?.ok_or(self.fault(field, ClaimFault::Missing))
    }

    fn check_profile(&mut self) -> Result<(), Error> {
        let legacy = self.profile == Profile::PsaLegacy;
        let expected = identifier(self.profile).unwrap_or_default();
        match self.optional(Field::Profile, Item::text, "text")? {
            Some(name) if name == expected => {}
            Some(name) if legacy && name.eq_ignore_ascii_case(expected) => self.notes.add_if(true, Note::ProfileCase),
            Some(_) => return Err(Error::UnknownProfile),
            None if legacy => {}
            None => return Err(self.fault(Field::Profile, ClaimFault::Missing)),
        }
        Ok(())
    }

    fn components(&mut self) -> Result<Option<Components<'a>>, Error> {
        let is_one = |item: Item<'a>| (item.int() == Some(1)).then_some(());
        let declared_absent = self.optional(Field::NoMeasurements, is_one, "the integer 1")?.is_some();
        match self.optional(Field::Components, Item::items, "an array")? {
            None if declared_absent => Ok(None),
            None => Err(self.fault(Field::Components, ClaimFault::Missing)),
            Some(_) if declared_absent => {
                Err(self.fault(Field::NoMeasurements, ClaimFault::MustBe("absent when there are components")))
            }
            Some(items) => {
                let profile = self.profile;
                for item in items {
                    Component::read(item, &mut self.notes).map_err(|(claim, fault)| Error::Claim {
                        profile,
                        claim,
                        fault,
                    })?;
                }
                Ok(Some(Components(Source::Received(items))))
            }
        }
    }
}
