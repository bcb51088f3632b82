//! PSA tokens of all three generations.

use avow_proto::{Error, psa};

use super::envelope::Signed;
use super::facts::Facts;

pub(super) fn read<'a>(signed: &Signed<'a>) -> Result<Facts<'a>, Error> {
    let claims = psa::Claims::from_item(signed.claims(), signed.encoding())?;
    Ok(Facts {
        profile: claims.profile(),
        instance_id: claims.instance_id(),
        nonce: claims.nonce(),
        implementation_id: claims.implementation_id(),
        client_id: claims.client_id(),
        lifecycle: claims.lifecycle(),
        components: claims.components().into_iter().flatten().collect(),
        notes: claims.notes().union(signed.notes()),
        payload: signed.claims().encoded(),
    })
}
