//! General EAT, of both generations.

use avow_common::claims::Payload;
use avow_proto::eat::{Claims, Labels, MAX_SUBMODULE_DEPTH, MeasuredComponent, Submodule};
use avow_proto::psa::Component;
use avow_proto::{Error, MAX_COMPONENTS, Note, Notes, Profile};

use super::{NormalizedClaims, Signed};
use crate::envelope::encoding_of;
use crate::format::TokenFormat;

/// A name is repeated in each reason about a component within it.
const LONGEST_NAME: usize = 128;

/// All that one signature vouches for: the claims, with each detached set in the place of its digest.
pub(crate) struct EatClaims {
    pub(crate) claims: Claims,
    /// The names of detached sets that no digest vouches for.
    pub(crate) unvouched_sets: Vec<String>,
    /// The Content-Formats of measurements that cannot be compared with a release.
    pub(crate) unread_formats: Vec<u16>,
    /// Its own, and under `submodule/name` those of its claims sets.
    components: Vec<MeasuredComponent>,
    labels: Labels,
    format: TokenFormat,
    notes: Notes,
}

impl EatClaims {
    pub(super) fn read(signed: &Signed<'_>, expected: Option<Profile>) -> Result<Self, Error> {
        let format = signed.format().clone();
        if format.tags.is_some_and(|tags| tags.cwt() && tags.cose().is_none()) {
            return Err(Error::Malformed("the CWT tag must enclose a COSE tag"));
        }
        let payload = Payload::parse(signed.payload(), format.is_json, expected)?;
        let (Some(labels), Some(claims)) = (Labels::of_profile(payload.profile), payload.eat()) else {
            return Err(Error::UnknownProfile);
        };
        let (mut claims, mut detached) = (claims?, signed.envelope().detached.iter().collect());
        let mut eat = Self {
            claims: Claims::default(),
            unvouched_sets: Vec::new(),
            unread_formats: Vec::new(),
            components: Vec::new(),
            labels,
            format,
            notes: Notes::default(),
        };
        eat.collect_components(&mut claims, "", &mut detached, 0)?;
        eat.notes = if eat.format.is_json { claims.check_from_json(labels) } else { claims.check(labels) }?;
        eat.notes.add_if(labels == Labels::Draft2021 && expected.is_none(), Note::Labels2021);
        eat.claims = claims;
        eat.unvouched_sets = detached.into_iter().map(|(name, _)| name.clone()).collect();
        Ok(eat)
    }

    fn collect_components(
        &mut self,
        claims: &mut Claims,
        prefix: &str,
        detached: &mut Vec<&(String, Vec<u8>)>,
        depth: usize,
    ) -> Result<(), Error> {
        for measurement in claims.measurements.iter().flatten() {
            match measurement.component() {
                Some(mut component) => {
                    component.name.insert_str(0, prefix);
                    self.components.push(component);
                }
                None => self.unread_formats.push(measurement.content_format),
            }
        }
        if self.components.len() > MAX_COMPONENTS {
            return Err(Error::Malformed("the token lists more than 256 components"));
        }
        for (name, submodule) in claims.submodules.iter_mut().flatten() {
            if depth == MAX_SUBMODULE_DEPTH {
                return Err(Error::Malformed("submodules are nested more than 8 deep"));
            }
            if name.len() > LONGEST_NAME {
                return Err(Error::Malformed("a submodule's name is longer than 128 bytes"));
            }
            if let Submodule::Digest(digest) = submodule
                && let Some(index) = detached.iter().position(|set| set.0 == *name && digest.matches(&set.1))
            {
                *submodule = Submodule::Claims(self.read_detached(&detached.swap_remove(index).1)?.into());
            }
            if let Submodule::Claims(set) = submodule {
                self.collect_components(set, &format!("{prefix}{name}/"), detached, depth + 1)?;
            }
        }
        Ok(())
    }

    fn read_detached(&mut self, encoded: &[u8]) -> Result<Claims, Error> {
        if self.format.bundle == Some(true) {
            return Claims::from_json(encoded, self.labels);
        }
        self.format.encoding = self.format.encoding.union(encoding_of(encoded));
        Claims::from_cbor(encoded, self.labels)
    }

    pub(super) fn normalize<'a>(&'a self, signed: &Signed<'a>) -> NormalizedClaims<'a> {
        let component = |measured: &'a MeasuredComponent| {
            let mut component = Component::new(&measured.digest).with_kind(&measured.name);
            if let Some(version) = &measured.version {
                component = component.with_version(version);
            }
            if let Some(signer_id) = &measured.signer_id {
                component = component.with_signer_id(signer_id);
            }
            component
        };
        let mut claims = NormalizedClaims::new(self.labels.profile(), &self.format, signed.payload());
        claims.instance_id = self.claims.instance_id.as_deref();
        claims.nonces = self.claims.nonce.iter().flatten().map(Vec::as_slice).collect();
        claims.components = Some(self.components.iter().map(component).collect());
        claims.boot_seed = self.claims.boot_seed.as_deref();
        claims.boot_count = self.claims.boot_count;
        claims.eat = Some(self);
        claims.notes = self.notes;
        claims
    }
}
