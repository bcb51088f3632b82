//! PSA tokens of all three generations.

use avow_proto::cbor::{Encoding, Item};
use avow_proto::{Error, Notes, psa};

use super::Facts;
use crate::model::Component;

pub(super) fn read(claims: Item<'_>, encoding: Encoding, envelope_notes: Notes) -> Result<Facts, Error> {
    let claims = psa::Claims::from_item(claims, encoding)?;
    let component = |component: psa::Component<'_>| Component {
        kind: component.kind().map(String::from),
        digest: component.digest().into(),
        version: component.version().map(String::from),
        signer_id: component.signer_id().map(Vec::from),
    };
    Ok(Facts {
        profile: claims.profile(),
        instance_id: claims.instance_id().into(),
        nonce: claims.nonce().into(),
        implementation_id: claims.implementation_id().into(),
        client_id: claims.client_id(),
        lifecycle: claims.lifecycle(),
        components: claims.components().into_iter().flatten().map(component).collect(),
        notes: claims.notes().union(envelope_notes),
    })
}
