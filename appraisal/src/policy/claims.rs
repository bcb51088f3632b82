//! Rules on the values of claims. They read the claims as `inspect` shows them, so they hold for every profile.

use avow_common::named::{ByName, Named, choose};
use avow_proto::Lifecycle;
use avow_proto::eat::IntendedUse;
use serde::Deserialize;
use serde_json::Value;

use super::{Rules, listed};
use crate::reason::{Reason, ReasonCode, or_absent};

const EARTH_RADIUS: f64 = 6_371_009.0;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Circle {
    latitude: f64,
    longitude: f64,
    /// Metres.
    radius: f64,
}

impl Circle {
    /// How far from the centre the device may be, given its accuracy, in metres along a sphere.
    fn reach(self, location: &Value) -> Option<f64> {
        let (latitude, longitude) =
            (location["latitude"].as_f64()?.to_radians(), location["longitude"].as_f64()?.to_radians());
        let half_sine = |angle: f64| (angle / 2.0).sin().powi(2);
        let (own_latitude, own_longitude) = (self.latitude.to_radians(), self.longitude.to_radians());
        let haversine = half_sine(latitude - own_latitude)
            + latitude.cos() * own_latitude.cos() * half_sine(longitude - own_longitude);
        let accuracy = location.get("accuracy").map_or(Some(0.0), Value::as_f64)?;
        Some(2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin() + accuracy)
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Equal, but for the letter case of hex and the form of a number.
fn is_same(wanted: &Value, found: &Value) -> bool {
    match (wanted, found) {
        (Value::String(wanted), Value::String(found)) if hex::decode(wanted).is_ok() => {
            wanted == found || wanted.to_lowercase() == *found
        }
        (Value::Number(wanted), Value::Number(found)) if wanted.is_f64() || found.is_f64() => {
            wanted.as_f64() == found.as_f64()
        }
        _ => wanted == found,
    }
}

fn is_at_least<T: Named + Ord>(least: ByName<T>, found: &Value) -> bool {
    found.as_str().and_then(|name| choose::<T>(name).ok()).is_some_and(|found| found >= least.0)
}

impl Rules {
    pub(super) fn validate_claim_rules(&self) -> Result<(), String> {
        for id in self.oem_ids.iter().flatten() {
            if !id.is_i64() && id.as_str().is_none_or(|id| hex::decode(id).is_err()) {
                return Err(format!("the OEM ID {id} is neither a number nor plain hex"));
            }
        }
        for intent in self.intended_uses.iter().flatten() {
            let is_known = intent.as_str().is_some_and(|name| IntendedUse::NAMES.contains(&name))
                || matches!(intent.as_i64(), Some(6..=255));
            if !is_known {
                let names = IntendedUse::NAMES.join(", ");
                return Err(format!("unknown intended use {intent}; choose from {names}, or a number above 5"));
            }
        }
        for (name, value) in &self.claims {
            name.check_value(value)?;
        }
        let is_on_earth =
            |circle: Circle| circle.latitude.abs() <= 90.0 && circle.longitude.abs() <= 180.0 && circle.radius > 0.0;
        if !self.location.is_none_or(is_on_earth) {
            return Err("the location needs degrees on Earth, and a radius in metres above 0".into());
        }
        Ok(())
    }

    pub(crate) fn reads_claims(&self) -> bool {
        let typed = [
            self.min_security_level.is_some(),
            self.secure_boot.is_some(),
            self.min_debug_status.is_some(),
            self.location.is_some(),
        ];
        let listed = [self.oem_ids.is_some(), self.intended_uses.is_some(), self.single_nonce, !self.claims.is_empty()];
        typed.contains(&true) || listed.contains(&true) || self.required_claims.len() + self.prohibited_claims.len() > 0
    }

    pub(crate) fn check_claims(&self, claims: &Value, code: ReasonCode, reasons: &mut Vec<Reason>) {
        let mut require = |name: &str, found: Option<&Value>, expected: String, holds: &dyn Fn(&Value) -> bool| {
            if !found.is_some_and(holds) {
                let verb = if found.is_some() { "has a value that is not allowed" } else { "is missing" };
                reasons.push(
                    code.because(format!("claim {name} {verb}")).expecting(expected).seeing(or_absent(found.map(text))),
                );
            }
        };
        let mut require_claim = |name: &str, expected: String, holds: &dyn Fn(&Value) -> bool| {
            require(name, claims.get(name), expected, holds)
        };
        if let Some(least) = self.min_security_level {
            require_claim("security_level", format!("{} or more", least.0.name()), &|found| is_at_least(least, found));
        }
        if let Some(wanted) = self.secure_boot {
            require_claim("secure_boot", wanted.to_string(), &|found| *found == wanted);
        }
        if let Some(least) = self.min_debug_status {
            require_claim("debug_status", format!("{} or more", least.0.name()), &|found| is_at_least(least, found));
        }
        for (name, allowed) in [("oem_id", &self.oem_ids), ("intended_use", &self.intended_uses)] {
            if let Some(allowed) = allowed {
                require_claim(name, listed(allowed, text), &|found| {
                    allowed.iter().any(|wanted| is_same(wanted, found))
                });
            }
        }
        if let Some(circle @ Circle { latitude, longitude, radius }) = self.location {
            let is_inside = |found: &Value| circle.reach(found).is_some_and(|reach| reach <= radius);
            require_claim("location", format!("within {radius} m of {latitude}, {longitude}"), &is_inside);
        }
        if self.single_nonce {
            let count = claims.get("nonce").map(|nonce| Value::from(nonce.as_array().map_or(1, Vec::len)));
            require("nonce", count.as_ref(), "1 nonce".into(), &|count| *count == 1);
        }
        for name in &self.required_claims {
            require(&name.0, name.find(claims), "any value".into(), &|_| true);
        }
        for (name, wanted) in &self.claims {
            require(&name.0, name.find(claims), text(wanted), &|found| is_same(wanted, found));
        }
        for name in self.prohibited_claims.iter().filter(|name| name.occurs_in(claims)) {
            reasons
                .push(code.because(format!("claim {} is prohibited", name.0)).expecting("nothing").seeing("a value"));
        }
    }

    /// The rules that have reason codes of their own.
    pub(crate) fn check_psa(&self, lifecycle: Option<Lifecycle>, client_id: Option<i32>, reasons: &mut Vec<Reason>) {
        if let Some(allowed) =
            self.lifecycles.as_ref().filter(|allowed| lifecycle.is_none_or(|state| !allowed.contains(&ByName(state))))
        {
            let reason = ReasonCode::Lifecycle.because("the policy does not allow this lifecycle state");
            reasons.push(
                reason
                    .expecting(listed(allowed, |state| state.0.to_string()))
                    .seeing(or_absent(lifecycle.map(Lifecycle::name))),
            );
        }
        if let Some(allowed) =
            self.client_ids.as_ref().filter(|allowed| client_id.is_none_or(|id| !allowed.contains(&id)))
        {
            let reason = ReasonCode::ClientId.because("the policy does not allow this caller");
            reasons.push(reason.expecting(listed(allowed, i32::to_string)).seeing(or_absent(client_id)));
        }
    }
}
