//! Names of claims in a policy. A name that no token could have is refused, since its rule would never apply.

use avow_proto::Profile;
use avow_proto::cbor::Value as Key;
use avow_proto::eat::{Claims, Labels, Location};
use serde::Deserialize;
use serde_json::Value;

/// A claim as `inspect` shows it, or `location.` and one of its fields.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct ClaimName(pub(super) String);

fn fixed_claims() -> impl Iterator<Item = (i64, &'static str)> {
    [Profile::Psa, Profile::Psa2, Profile::PsaLegacy, Profile::Aiss].into_iter().flat_map(avow_host::claims::names)
}

impl TryFrom<String> for ClaimName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if let Some(key) = Key::from_readable_key(&name.as_str().into()) {
            let of_eat =
                [Labels::Rfc9711, Labels::Draft2021].into_iter().find_map(|labels| Claims::name_of(&key, labels));
            return match of_eat.or(fixed_claims().find(|claim| key.int() == Some(claim.0)).map(|claim| claim.1)) {
                Some(known) => Err(format!("the claim {name} has a name; write {known}")),
                None => Ok(Self(key.readable_key().text().unwrap_or_default().into())),
            };
        }
        let is_known = match name.strip_prefix("location.") {
            Some(field) => Location::names().any(|known| known == field),
            None => Claims::names().chain(fixed_claims().map(|claim| claim.1)).any(|known| known == name),
        };
        let wire_name = [Labels::Rfc9711, Labels::Draft2021]
            .into_iter()
            .find_map(|labels| Claims::name_of(&name.as_str().into(), labels));
        match (is_known, wire_name) {
            (true, _) => Ok(Self(name)),
            (_, Some(known)) => Err(format!("there is no claim {name:?}; write {known}")),
            _ => Err(format!(
                "there is no claim {name:?}; use a name that `inspect` shows, a number, or a JSON name in 'quotes'"
            )),
        }
    }
}

impl ClaimName {
    pub(super) fn find<'a>(&self, claims: &'a Value) -> Option<&'a Value> {
        match self.0.strip_prefix("location.") {
            Some(field) => claims.get("location")?.get(field),
            None => claims.get(&self.0),
        }
    }
}
