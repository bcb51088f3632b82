//! AISS tokens.

use avow_proto::cbor::Item;
use avow_proto::{Error, Note, Profile, aiss};

use super::{Facts, Signed, require_plain_cose};
use crate::appraisal::envelope::Core;

/// None if these are no AISS claims.
pub(super) fn read<'a>(signed: &'a Signed<'a>, claims: Item<'a>) -> Option<Result<Facts<'a>, Error>> {
    aiss::is_aiss(claims).then(|| facts(signed, claims))
}

fn facts<'a>(signed: &'a Signed<'a>, claims: Item<'a>) -> Result<Facts<'a>, Error> {
    require_plain_cose(signed, Profile::Aiss)?;
    let mut facts = Facts::new(Profile::Aiss, signed.form(), signed.payload());
    if let Core::Cose(message) = &signed.envelope().core {
        aiss::check_envelope(message)?;
        facts.notes.add_if(message.tags().cose().is_none(), Note::MissingTag);
    }
    let claims = aiss::Claims::from_item(claims, signed.form().encoding)?;
    (facts.instance_id, facts.nonces) = (Some(claims.instance_id()), vec![claims.nonce()]);
    (facts.implementation_id, facts.lifecycle) = (Some(claims.implementation_id()), Some(Ok(claims.lifecycle())));
    (facts.boot_count, facts.watermark) = (Some(claims.boot_count()), claims.watermark());
    Ok(facts)
}
