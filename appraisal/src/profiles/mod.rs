//! Each profile's rules, and its way to the normalized claims. A new profile is a file here and an arm in [`read`].

mod aiss;
mod eat;
mod normalized;
mod psa;

use avow_proto::{Error, Profile};

pub(crate) use self::eat::EatClaims;
pub(crate) use self::normalized::NormalizedClaims;
use crate::envelope::Signed;
use crate::reason::{Reason, ReasonCode, refusal};

/// Holds the claims to the rules of their profile. A refusal names the profile, if that much is clear.
///
/// The claims' own keys decide the profile, so that no token escapes PSA's or AISS's rules as a general EAT. `expected`
/// only chooses between the generations of EAT.
pub(crate) fn read<'a>(
    signed: &'a Signed<'a>,
    expected: Option<Profile>,
    eat: &'a mut Option<EatClaims>,
) -> Result<NormalizedClaims<'a>, (Option<Profile>, Reason)> {
    let special = signed.item().and_then(|item| psa::read(signed, item).or_else(|| aiss::read(signed, item)));
    let claims = special.unwrap_or_else(|| Ok(eat.insert(EatClaims::read(signed, expected)?).normalize(signed)));
    claims.map_err(|error| match error {
        Error::Claim { profile, .. } | Error::Form { profile, .. } => (Some(profile), refusal(error)),
        Error::UnknownProfile => {
            let name =
                signed.item().and_then(|claims| [265, -75000].into_iter().find_map(|label| claims.get(label)?.text()));
            (None, unknown_profile(name))
        }
        _ => (None, refusal(error)),
    })
}

pub(crate) fn unknown_profile(name: Option<&str>) -> Reason {
    let reason =
        ReasonCode::UnknownProfile.because("the token's profile is neither built in nor declared in the policy");
    match name {
        Some(name) => reason.seeing(name),
        None => reason,
    }
}

fn require_plain_cose(signed: &Signed<'_>, profile: Profile) -> Result<(), Error> {
    let is_plain = signed.format().bundle.is_none() && signed.format().cipher.is_none();
    is_plain.then_some(()).ok_or(Error::Form { profile, rule: "a token that is neither bundled nor encrypted" })
}
