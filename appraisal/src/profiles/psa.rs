//! PSA tokens of all three generations.

use avow_proto::cbor::{Encoding, Item};
use avow_proto::cose::Algorithm;
use avow_proto::psa::{Omission, Omissions};
use avow_proto::{Error, Lifecycle, Note, psa};

use super::{NormalizedClaims, Signed, require_plain_cose};
use crate::envelope::Protection;

/// None if these are no PSA claims.
pub(super) fn read<'a>(signed: &'a Signed<'a>, claims: Item<'a>) -> Option<Result<NormalizedClaims<'a>, Error>> {
    match psa::Claims::from_item_with_omissions(claims, Encoding::default()) {
        Err(_) if psa::profile_of(claims).is_none() => None,
        read => Some(read.and_then(|(claims, omissions)| normalize(signed, &claims, omissions))),
    }
}

fn normalize<'a>(
    signed: &'a Signed<'a>,
    claims: &psa::Claims<'a>,
    omissions: Omissions,
) -> Result<NormalizedClaims<'a>, Error> {
    let (profile, format) = (claims.profile(), signed.format());
    require_plain_cose(signed, profile)?;
    if format.algorithm == Some(Algorithm::EdDsa) {
        return Err(Error::Form { profile, rule: "ECDSA and HMAC" });
    }
    let mut normalized = NormalizedClaims::new(profile, format, signed.payload());
    normalized.notes = claims.notes();
    if let Protection::Cose(message) = &signed.envelope().protection {
        normalized.notes = normalized.notes.union(psa::envelope_notes(message));
    }
    normalized.notes.add_if(format.encoding.indefinite(), Note::IndefiniteLength);
    normalized.instance_id = Some(claims.instance_id());
    normalized.nonces = vec![claims.nonce()];
    let has = |claim: Omission| !omissions.contains(claim);
    let lifecycle = Lifecycle::from_psa(claims.lifecycle()).ok_or(claims.lifecycle());
    normalized.omissions = omissions;
    normalized.implementation_id = has(Omission::ImplementationId).then_some(claims.implementation_id());
    normalized.client_id = has(Omission::ClientId).then_some(claims.client_id());
    normalized.lifecycle = has(Omission::Lifecycle).then_some(lifecycle);
    normalized.boot_seed = claims.boot_seed();
    normalized.components = Some(claims.components().into_iter().flatten().collect());
    Ok(normalized)
}
