//! PSA tokens of all three generations.

use avow_proto::cbor::{Encoding, Item};
use avow_proto::cose::Algorithm;
use avow_proto::{Error, Lifecycle, Note, psa};

use super::{Facts, Signed, require_plain_cose};
use crate::appraisal::envelope::Core;

/// None if these are no PSA claims.
pub(super) fn read<'a>(signed: &'a Signed<'a>, claims: Item<'a>) -> Option<Result<Facts<'a>, Error>> {
    match psa::Claims::from_item(claims, Encoding::default()) {
        Err(_) if psa::profile_of(claims).is_none() => None,
        claims => Some(claims.and_then(|claims| facts(signed, &claims))),
    }
}

fn facts<'a>(signed: &'a Signed<'a>, claims: &psa::Claims<'a>) -> Result<Facts<'a>, Error> {
    let (profile, form) = (claims.profile(), signed.form());
    require_plain_cose(signed, profile)?;
    if form.algorithm == Some(Algorithm::EdDsa) {
        return Err(Error::Form { profile, rule: "ECDSA and HMAC" });
    }
    let mut facts = Facts::new(profile, form, signed.payload());
    facts.notes = claims.notes();
    if let Core::Cose(message) = &signed.envelope().core {
        facts.notes = facts.notes.union(psa::envelope_notes(message));
    }
    facts.notes.add_if(form.encoding.indefinite(), Note::IndefiniteLength);
    (facts.instance_id, facts.nonces) = (Some(claims.instance_id()), vec![claims.nonce()]);
    (facts.implementation_id, facts.client_id) = (Some(claims.implementation_id()), Some(claims.client_id()));
    facts.lifecycle = Some(Lifecycle::from_psa(claims.lifecycle()).ok_or(claims.lifecycle()));
    facts.boot_seed = claims.boot_seed();
    facts.components = Some(claims.components().into_iter().flatten().collect());
    Ok(facts)
}
