use super::labels::{FIELDS, Field, OLD_BOOT_SEED, identifier};
use super::{Claims, Components, Omission, Omissions};
use crate::cbor::{Encoding, Item};
use crate::{ClaimFault, Error, Note, Notes, Profile};

/// The generation whose keys a claims map uses, if it has any claim that only PSA defines.
///
/// This goes by the keys first, so that a token cannot escape PSA's rules by dropping its profile claim.
pub fn profile_of(claims: Item<'_>) -> Option<Profile> {
    Sorted::new(claims)?.profile()
}

/// The values of one map under the keys of every generation.
#[derive(Default)]
struct Sorted<'a> {
    current: [Option<Item<'a>>; FIELDS],
    legacy: [Option<Item<'a>>; FIELDS],
    old_boot_seed: Option<Item<'a>>,
    has_unknown: bool,
}

impl<'a> Sorted<'a> {
    fn new(claims: Item<'a>) -> Option<Self> {
        let mut sorted = Self::default();
        for (key, value) in claims.entries()? {
            let label = key.int::<i64>();
            let field = |profile: Profile| Field::with_label(label?, profile);
            if let Some(field) = field(Profile::Psa) {
                sorted.current[field as usize] = Some(value);
            } else if let Some(field) = field(Profile::PsaLegacy) {
                sorted.legacy[field as usize] = Some(value);
            } else if label == Some(OLD_BOOT_SEED) {
                sorted.old_boot_seed = Some(value);
            } else {
                sorted.has_unknown = true;
            }
        }
        Some(sorted)
    }

    fn profile(&self) -> Option<Profile> {
        use Field::*;
        let has = |values: &[Option<Item<'_>>], fields: &[Field]| {
            fields.iter().any(|field| values[*field as usize].is_some())
        };
        let own = [ClientId, Lifecycle, ImplementationId, Components];
        let name = self.current[Profile as usize].and_then(Item::text);
        match [crate::Profile::Psa, crate::Profile::Psa2].into_iter().find(|profile| identifier(*profile) == name) {
            Some(named) => Some(named),
            None if has(&self.current, &own) => Some(crate::Profile::Psa),
            // Early EAT writers borrowed the legacy keys of the nonce, the ID and the boot seed, so those prove nothing.
            None => (has(&self.legacy, &own) || has(&self.legacy, &[Profile, NoMeasurements]))
                .then_some(crate::Profile::PsaLegacy),
        }
    }

    fn select(mut self) -> Result<Found<'a>, Error> {
        let (profile, mut notes) = (self.profile().ok_or(Error::UnknownProfile)?, Notes::default());
        if profile == Profile::Psa2 {
            core::mem::swap(&mut self.current[Field::BootSeed as usize], &mut self.old_boot_seed);
        }
        let (values, others) = match profile {
            // Legacy keys beside a current profile claim: the token claims to be something else.
            Profile::PsaLegacy if self.current[Field::Profile as usize].is_some() => return Err(Error::UnknownProfile),
            Profile::PsaLegacy => (self.legacy, self.current),
            _ => (self.current, self.legacy),
        };
        let stray_seed = if profile == Profile::Psa { Note::OldBootSeedKey } else { Note::UnknownClaim };
        notes.add_if(self.old_boot_seed.is_some(), stray_seed);
        notes.add_if(self.has_unknown || others.iter().any(Option::is_some), Note::UnknownClaim);
        Ok(Found { profile, values, notes })
    }
}

impl<'a> Claims<'a> {
    /// Reads the payload of a token, in whichever generation it is.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Error> {
        let (item, encoding) = Item::parse(payload)?;
        Self::from_item(item, encoding)
    }

    /// Like [`Self::parse`], for CBOR that is already parsed.
    #[doc(hidden)]
    pub fn from_item(item: Item<'a>, encoding: Encoding) -> Result<Self, Error> {
        let (claims, omissions) = Self::from_item_with_omissions(item, encoding)?;
        match omissions.iter().next() {
            Some(omission) => Err(omission.error(claims.profile)),
            None => Ok(claims),
        }
    }

    /// Also reads claims that lack what a verifier's policy may waive. The getter of such a claim returns a blank.
    #[doc(hidden)]
    pub fn from_item_with_omissions(item: Item<'a>, encoding: Encoding) -> Result<(Self, Omissions), Error> {
        if encoding.indefinite_strings() {
            return Err(Error::ChunkedString);
        }
        let mut found = Sorted::new(item).ok_or(Error::Malformed("the claims are not a map"))?.select()?;
        let profile = found.profile;
        found.notes.add_if(encoding.indefinite(), Note::IndefiniteLength);
        let mut omissions = Omissions::default();
        found.check_profile(&mut omissions)?;
        let implementation_id = found.optional(Field::ImplementationId, Item::bytes, "a byte string")?;
        let client_id = found.optional(Field::ClientId, Item::int, "a 32-bit integer")?;
        let lifecycle = found.optional(Field::Lifecycle, Item::int, "a 16-bit unsigned integer")?;
        omissions.add_if(implementation_id.is_none(), Omission::ImplementationId);
        omissions.add_if(client_id.is_none(), Omission::ClientId);
        omissions.add_if(lifecycle.is_none(), Omission::Lifecycle);
        let mut claims = Self {
            profile,
            nonce: found.required(Field::Nonce, Item::bytes, "a single byte string")?,
            instance_id: found.required(Field::InstanceId, Item::bytes, "a byte string")?,
            implementation_id: implementation_id.unwrap_or_default(),
            client_id: client_id.unwrap_or_default(),
            lifecycle: lifecycle.unwrap_or_default(),
            boot_seed: found.optional(Field::BootSeed, Item::bytes, "a byte string")?,
            certification_reference: found.optional(Field::CertificationReference, Item::text, "text")?,
            verification_service: found.optional(Field::VerificationService, Item::text, "text")?,
            components: found.components()?,
            notes: found.notes,
        };
        claims.notes = claims.notes.union(claims.check_values(&mut omissions)?);
        Ok((claims, omissions))
    }
}

fn is_later_generation(name: &str) -> bool {
    name.starts_with("http://arm.com/psa/") || name.starts_with("tag:psacertified.org,2023:")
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

    fn check_profile(&mut self, omissions: &mut Omissions) -> Result<(), Error> {
        let legacy = self.profile == Profile::PsaLegacy;
        let expected = identifier(self.profile).unwrap_or_default();
        match self.optional(Field::Profile, Item::text, "text")? {
            Some(name) if name == expected => {}
            Some(name) if legacy && name.eq_ignore_ascii_case(expected) => self.notes.add_if(true, Note::ProfileCase),
            // Drafts of the later generations had these keys too, with other meanings.
            Some(name) if legacy && is_later_generation(name) => return Err(Error::UnknownProfile),
            // The legacy claim is optional, so no rule rests on it. A URI, though, names rules of its own.
            Some(name) if legacy && !name.contains(':') => self.notes.add_if(true, Note::ProfileName),
            Some(_) => omissions.add_if(true, Omission::KnownProfile),
            None => omissions.add_if(!legacy, Omission::Profile),
        }
        Ok(())
    }

    fn components(&mut self) -> Result<Option<Components<'a>>, Error> {
        let declaration = self.values[Field::NoMeasurements as usize];
        let is_one = declaration.and_then(Item::int) == Some(1);
        self.notes.add_if(declaration.is_some() && !is_one, Note::NoMeasurementsValue);
        match self.optional(Field::Components, Item::items, "an array")? {
            None if declaration.is_some() => Ok(None),
            None => Err(self.fault(Field::Components, ClaimFault::Missing)),
            Some(_) if is_one => {
                Err(self.fault(Field::NoMeasurements, ClaimFault::MustBe("absent when there are components")))
            }
            Some(items) => Ok(Some(Components::received(items))),
        }
    }
}
