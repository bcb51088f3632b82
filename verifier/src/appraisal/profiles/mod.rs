//! Each profile's rules, and its way to the facts. A new profile is a file here and an arm in [`read`].

mod aiss;
mod eat;
mod psa;

use avow_proto::{Error, Profile};

pub(super) use self::eat::Entity;
use super::envelope::Signed;
use super::facts::Facts;
use super::refusal;
use crate::model::{Reason, ReasonCode};

/// Holds the claims to the rules of their profile. A refusal names the profile, if that much is clear.
///
/// The claims' own keys decide the profile, so that no token escapes PSA's or AISS's rules as a general EAT. `expected`
/// only chooses between the generations of EAT.
pub(super) fn read<'a>(
    signed: &'a Signed<'a>,
    expected: Option<Profile>,
    entity: &'a mut Option<Entity>,
) -> Result<Facts<'a>, (Option<Profile>, Reason)> {
    let special = signed.item().and_then(|claims| psa::read(signed, claims).or_else(|| aiss::read(signed, claims)));
    let facts = special.unwrap_or_else(|| Ok(entity.insert(Entity::read(signed, expected)?).facts(signed)));
    facts.map_err(|error| match error {
        Error::Claim { profile, .. } | Error::Form { profile, .. } => (Some(profile), refusal(error)),
        Error::UnknownProfile => {
            let name =
                signed.item().and_then(|claims| [265, -75000].into_iter().find_map(|label| claims.get(label)?.text()));
            (None, unknown_profile(name))
        }
        _ => (None, refusal(error)),
    })
}

pub(super) fn unknown_profile(name: Option<&str>) -> Reason {
    let reason =
        ReasonCode::UnknownProfile.because("the token's profile is neither built in nor declared in the policy");
    name.into_iter().fold(reason, Reason::seeing)
}

fn require_plain_cose(signed: &Signed<'_>, profile: Profile) -> Result<(), Error> {
    let is_plain = signed.form().bundle.is_none() && signed.form().cipher.is_none();
    is_plain.then_some(()).ok_or(Error::Form { profile, rule: "a token that is neither bundled nor encrypted" })
}
