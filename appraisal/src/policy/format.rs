//! Rules on how a token is encoded and protected.

use avow_common::named::ByName;
use serde::{Deserialize, Serialize};

use super::{Rules, listed};
use crate::format::TokenFormat;
use crate::reason::{Reason, ReasonCode};

/// What rules on the format need to know besides the format.
#[derive(Clone, Copy)]
pub(crate) struct TokenContext {
    /// Whether its key ID names the expected device.
    pub(crate) has_key_id: bool,
    pub(crate) has_instance_id: bool,
    pub(crate) is_nested: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Encoding {
    Cbor,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Protection {
    Sign,
    Mac,
    SignThenEncrypt,
    MacThenEncrypt,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum KeyIdentification {
    Kid,
    InstanceId,
}

fn name(value: &impl Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}

/// What was expected and what was seen, unless one of the things found is allowed.
fn outside<T: PartialEq + Serialize>(allowed: &Option<Vec<T>>, found: &[T]) -> Option<(String, String)> {
    let allowed = allowed.as_ref().filter(|allowed| !found.iter().any(|one| allowed.contains(one)))?;
    Some((listed(allowed, name), listed(found, name)))
}

fn differs(wanted: Option<bool>, found: bool) -> Option<(String, String)> {
    let word = |is_there: bool| String::from(if is_there { "present" } else { "absent" });
    (wanted == Some(!found)).then(|| (word(!found), word(found)))
}

impl Rules {
    pub(super) fn has_format_rules(&self) -> bool {
        let lists =
            [self.encodings.is_some(), self.protections.is_some(), self.algorithms.is_some(), self.ciphers.is_some()];
        let switches = [self.indefinite_containers, self.indefinite_strings, self.cwt_tag, self.cose_tag, self.bundles];
        lists.contains(&true)
            || switches.iter().any(Option::is_some)
            || self.preferred_serialization
            || self.key_identification.is_some()
    }

    pub(crate) fn check_format(
        &self,
        format: &TokenFormat,
        TokenContext { has_key_id, has_instance_id, is_nested }: TokenContext,
        code: ReasonCode,
        reasons: &mut Vec<Reason>,
    ) {
        let encoding = |is_json: bool| if is_json { Encoding::Json } else { Encoding::Cbor };
        let protection = match (format.algorithm.is_some_and(|algorithm| algorithm.is_mac()), format.cipher.is_some()) {
            (false, false) => Protection::Sign,
            (true, false) => Protection::Mac,
            (false, true) => Protection::SignThenEncrypt,
            (true, true) => Protection::MacThenEncrypt,
        };
        let identifiers = [(has_key_id, KeyIdentification::Kid), (has_instance_id, KeyIdentification::InstanceId)];
        let identifiers: Vec<_> =
            identifiers.into_iter().filter(|(is_there, _)| *is_there).map(|(_, kind)| kind).collect();
        let forbids = |allowed: Option<bool>, found: bool| differs(allowed.filter(|allowed| !allowed), found);
        let faults = [
            ("encodings", outside(&self.encodings, &[encoding(format.is_json)])),
            (
                "encodings",
                format
                    .bundle
                    .filter(|is_json| *is_json != format.is_json)
                    .and_then(|is_json| outside(&self.encodings, &[encoding(is_json)])),
            ),
            ("protections", outside(&self.protections, &[protection])),
            ("algorithms", outside(&self.algorithms, format.algorithm.map(ByName).as_slice())),
            ("ciphers", outside(&self.ciphers, format.cipher.map(ByName).as_slice())),
            ("indefinite_containers", forbids(self.indefinite_containers, format.encoding.indefinite_containers())),
            ("indefinite_strings", forbids(self.indefinite_strings, format.encoding.indefinite_strings())),
            (
                "preferred_serialization",
                differs(self.preferred_serialization.then_some(true), !format.encoding.non_preferred()),
            ),
            // Nesting and bundling add this tag, whatever the token's own profile says.
            (
                "cwt_tag",
                differs(
                    self.cwt_tag.filter(|_| !is_nested && format.bundle.is_none()),
                    format.tags.is_some_and(|tags| tags.cwt()),
                ),
            ),
            ("cose_tag", differs(self.cose_tag, format.tags.is_some_and(|tags| tags.cose().is_some()))),
            ("bundles", forbids(self.bundles, format.bundle.is_some())),
            ("key_identification", outside(&self.key_identification, &identifiers)),
        ];
        for (rule, (expected, observed)) in faults.into_iter().filter_map(|(rule, fault)| Some((rule, fault?))) {
            reasons
                .push(code.because(format!("the token breaks the rule {rule}")).expecting(expected).seeing(observed));
        }
    }
}
