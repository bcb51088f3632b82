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
    [Profile::Psa, Profile::Psa2, Profile::PsaLegacy, Profile::Aiss].into_iter().flat_map(avow_common::claims::names)
}

impl TryFrom<String> for ClaimName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if let Some(key) = Key::from_readable_key(&name.as_str().into()) {
            return match name_of_key(&key).next() {
                Some(known) => Err(format!("the claim {name} has a name; write {known}")),
                None => Ok(Self(key.readable_key().text().unwrap_or_default().into())),
            };
        }
        let is_known = match name.strip_prefix("location.") {
            Some(field) => Location::names().any(|known| known == field),
            None => Claims::names().chain(fixed_claims().map(|claim| claim.1)).any(|known| known == name),
        };
        match (is_known, name_of_key(&name.as_str().into()).next()) {
            (true, _) => Ok(Self(name)),
            (_, Some(known)) => Err(format!("there is no claim {name:?}; write {known}")),
            _ => Err(format!(
                "there is no claim {name:?}; use a name that `inspect` shows, a number, or a JSON name in 'quotes'"
            )),
        }
    }
}

fn name_of_key(key: &Key) -> impl Iterator<Item = &'static str> {
    let of_eat = [Labels::Rfc9711, Labels::Draft2021].into_iter().filter_map(|labels| Claims::name_of(key, labels));
    of_eat.chain(fixed_claims().filter(|claim| key.int() == Some(claim.0)).map(|claim| claim.1))
}

impl ClaimName {
    /// Whether the claim is anywhere under this signature: in a claims set too, or under another profile's key for it.
    pub(super) fn occurs_in(&self, claims: &Value) -> bool {
        let is_alias = |key: &String| {
            Key::from_readable_key(&key.as_str().into()).is_some_and(|key| name_of_key(&key).any(|name| name == self.0))
        };
        let mut sets = claims.get("submodules").and_then(Value::as_object).into_iter().flatten();
        self.find(claims).is_some()
            || claims.as_object().is_some_and(|claims| claims.keys().any(is_alias))
            || sets.any(|(_, set)| self.occurs_in(set))
    }

    /// Whether the claim is one that a token's fingerprint leaves out, or can hold one.
    pub(super) fn is_volatile(&self) -> bool {
        ["nonce", "watermark", "issued_at", "expires", "not_before", "uptime", "cwt_id", "jwt_id", "submodules"]
            .contains(&self.0.as_str())
    }

    /// Refuses a value that the claim could never have.
    pub(super) fn check_value(&self, value: &Value) -> Result<(), String> {
        if !Claims::names().any(|name| name == self.0) {
            return Ok(());
        }
        let value = Key::deserialize(value).map_err(|error| error.to_string())?;
        Claims::from_readable(&Key::Map(vec![(self.0.as_str().into(), value)])).map(drop)
    }

    pub(super) fn find<'a>(&self, claims: &'a Value) -> Option<&'a Value> {
        match self.0.strip_prefix("location.") {
            Some(field) => claims.get("location")?.get(field),
            None => claims.get(&self.0),
        }
    }
}
