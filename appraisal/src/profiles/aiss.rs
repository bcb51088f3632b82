//! AISS tokens.

use avow_proto::cbor::Item;
use avow_proto::{Error, Note, Profile, aiss};

use super::{NormalizedClaims, Signed, require_plain_cose};
use crate::envelope::Protection;

/// None if these are no AISS claims.
pub(super) fn read<'a>(signed: &'a Signed<'a>, claims: Item<'a>) -> Option<Result<NormalizedClaims<'a>, Error>> {
    aiss::is_aiss(claims).then(|| normalize(signed, claims))
}

fn normalize<'a>(signed: &'a Signed<'a>, item: Item<'a>) -> Result<NormalizedClaims<'a>, Error> {
    require_plain_cose(signed, Profile::Aiss)?;
    let mut normalized = NormalizedClaims::new(Profile::Aiss, signed.format(), signed.payload());
    if let Protection::Cose(message) = &signed.envelope().protection {
        aiss::check_envelope(message)?;
        normalized.notes.add_if(message.tags().cose().is_none(), Note::MissingTag);
    }
    let claims = aiss::Claims::from_item(item, signed.format().encoding)?;
    normalized.instance_id = Some(claims.instance_id());
    normalized.nonces = vec![claims.nonce()];
    normalized.implementation_id = Some(claims.implementation_id());
    normalized.lifecycle = Some(Ok(claims.lifecycle()));
    normalized.boot_count = Some(claims.boot_count());
    normalized.watermark = claims.watermark();
    Ok(normalized)
}
