//! Each profile's rules, and its way to the normalized claims. A new profile is a file here and an arm in [`read`].

mod aiss;
mod eat;
mod normalized;
mod psa;

use avow_proto::cbor::Item;
use avow_proto::psa::Omission;
use avow_proto::{Error, Profile};

pub(crate) use self::eat::EatClaims;
pub(crate) use self::normalized::NormalizedClaims;
use crate::envelope::Signed;
use crate::policy::waiver_for;
use crate::reason::{Reason, ReasonCode, refusal};
use crate::verdict::Verdict;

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
        Error::UnknownProfile => (None, unknown_profile(signed.item().and_then(profile_claim))),
        _ => (None, refusal(error)),
    })
}

fn profile_claim(claims: Item<'_>) -> Option<&str> {
    [265, -75000].into_iter().find_map(|label| claims.get(label)?.text())
}

/// The verdict on a PSA token that lacks a claim which the policy does not waive.
pub(crate) fn refuse_omission(omission: Omission, claims: &NormalizedClaims<'_>) -> Verdict {
    let remedy = format!("a model's policy can accept that, with {}", waiver_for(claims.omissions));
    let (profile, reason) = if omission == Omission::KnownProfile {
        let name = Item::parse(claims.payload).ok().and_then(|(claims, _)| profile_claim(claims));
        let message = format!("the token has the claims of PSA, and names another profile; {remedy}");
        (None, ReasonCode::UnknownProfile.because(message).seeing(name.unwrap_or_default()))
    } else {
        let message = format!("{}; {remedy}", omission.error(claims.profile));
        (Some(claims.profile), ReasonCode::ProfileViolation.because(message))
    };
    Verdict {
        profile,
        format: Some(claims.format.clone()),
        claims: Some(claims.shown()),
        ..Verdict::untrusted(vec![reason])
    }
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
