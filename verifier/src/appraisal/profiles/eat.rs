//! General EAT, of both generations.

use avow_host::claims::Payload;
use avow_proto::eat::{Claims, Labels, MAX_SUBMODULE_DEPTH, MeasuredComponent, Submodule};
use avow_proto::psa::Component;
use avow_proto::{Error, MAX_COMPONENTS, Note, Notes, Profile};

use super::{Facts, Signed};
use crate::appraisal::envelope::encoding_of;
use crate::model::Form;

/// A name is repeated in each reason about a component within it.
const LONGEST_NAME: usize = 128;

/// All that one signature vouches for: the claims, with each detached set in the place of its digest.
pub(in crate::appraisal) struct Entity {
    pub(in crate::appraisal) claims: Claims,
    /// The names of detached sets that no digest vouches for.
    pub(in crate::appraisal) strays: Vec<String>,
    /// The Content-Formats of measurements that cannot be compared with a release.
    pub(in crate::appraisal) unread_formats: Vec<u16>,
    /// Its own, and under `submodule/name` those of its claims sets.
    components: Vec<MeasuredComponent>,
    labels: Labels,
    form: Form,
    notes: Notes,
}

impl Entity {
    pub(super) fn read(signed: &Signed<'_>, expected: Option<Profile>) -> Result<Self, Error> {
        let form = signed.form().clone();
        if form.tags.is_some_and(|tags| tags.cwt() && tags.cose().is_none()) {
            return Err(Error::Malformed("the CWT tag must enclose a COSE tag"));
        }
        let payload = Payload::parse(signed.payload(), form.is_json, expected)?;
        let (Some(labels), Some(claims)) = (Labels::of_profile(payload.profile), payload.eat()) else {
            return Err(Error::UnknownProfile);
        };
        let (mut claims, mut pool) = (claims?, signed.envelope().detached.iter().collect());
        let (components, unread_formats, strays, notes) = Default::default();
        let mut entity = Self { claims: Claims::default(), strays, unread_formats, components, labels, form, notes };
        entity.gather(&mut claims, "", &mut pool, 0)?;
        entity.notes = if entity.form.is_json { claims.check_from_json(labels) } else { claims.check(labels) }?;
        entity.notes.add_if(labels == Labels::Draft2021 && expected.is_none(), Note::Labels2021);
        (entity.claims, entity.strays) = (claims, pool.into_iter().map(|(name, _)| name.clone()).collect());
        Ok(entity)
    }

    fn gather(
        &mut self,
        claims: &mut Claims,
        prefix: &str,
        pool: &mut Vec<&(String, Vec<u8>)>,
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
                && let Some(index) = pool.iter().position(|set| set.0 == *name && digest.matches(&set.1))
            {
                *submodule = Submodule::Claims(self.read_detached(&pool.swap_remove(index).1)?.into());
            }
            if let Submodule::Claims(set) = submodule {
                self.gather(set, &format!("{prefix}{name}/"), pool, depth + 1)?;
            }
        }
        Ok(())
    }

    fn read_detached(&mut self, encoded: &[u8]) -> Result<Claims, Error> {
        if self.form.bundle == Some(true) {
            return Claims::from_json(encoded, self.labels);
        }
        self.form.encoding = self.form.encoding.union(encoding_of(encoded));
        Claims::from_cbor(encoded, self.labels)
    }

    pub(super) fn facts<'a>(&'a self, signed: &Signed<'a>) -> Facts<'a> {
        let component = |measured: &'a MeasuredComponent| {
            let component = Component::new(&measured.digest).with_kind(&measured.name);
            let component = measured.version.as_deref().into_iter().fold(component, Component::with_version);
            measured.signer_id.as_deref().into_iter().fold(component, Component::with_signer_id)
        };
        let mut facts = Facts::new(self.labels.profile(), &self.form, signed.payload());
        facts.instance_id = self.claims.instance_id.as_deref();
        facts.nonces = self.claims.nonce.iter().flatten().map(Vec::as_slice).collect();
        facts.components = Some(self.components.iter().map(component).collect());
        facts.boot_seed = self.claims.boot_seed.as_deref();
        (facts.boot_count, facts.entity, facts.notes) = (self.claims.boot_count, Some(self), self.notes);
        facts
    }
}
