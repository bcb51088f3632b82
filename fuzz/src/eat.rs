//! The input is an EAT payload in CBOR, which the enrolled key then signs.

use std::sync::LazyLock;

use avow_proto::eat::{Claims, Digest, HashAlgorithm, Labels, MeasuredComponent, Submodule};
use avow_proto::{Error, cose, json};
use avow_verifier::Device;

use crate::board::{self, INSTANCE_ID, MAC, NONCE, NOW, SOFTWARE};

pub(crate) const LABELS: [Labels; 2] = [Labels::Rfc9711, Labels::Draft2021];
pub(crate) static DEVICES: LazyLock<[Device; 2]> =
    LazyLock::new(|| LABELS.map(|labels| board::device(labels.profile(), &*MAC)));

fn set(readable: &str) -> Claims {
    Claims::from_readable(&json::parse(readable.as_bytes()).unwrap()).unwrap()
}

/// What a healthy device says, with as many kinds of claim as `labels` has keys for.
pub(crate) fn claims(labels: Labels) -> Claims {
    let own = match labels {
        Labels::Rfc9711 => {
            r#""hardware_model": "0102", "hardware_version": ["1.2", 1], "software_name": "os",
            "semipermanent_ids": {"a": "0102030405060708"}, "approvals": [["https://a.example", "b", "c"]],
            "measurement_results": [["a", [["b", "success"]]]]"#
        }
        _ => r#""origination": "a", "chip_version": "1", "chip_version_scheme": 1"#,
    };
    let mut claims = set(&format!(
        r#"{{"issuer": "a", "audience": ["a", "b"], "expires": 1900000000, "not_before": 5, "issued_at": 6,
        "oem_id": "acde48", "uptime": 7, "secure_boot": true, "debug_status": "disabled-since-boot", "boot_count": 3,
        "location": {{"latitude": 1.5, "longitude": -2, "timestamp": 5}}, "intended_use": "generic",
        "submodules": {{"radio": {{"uptime": 1}}}}, {own}}}"#
    ));
    (claims.nonce, claims.instance_id) = (Some(vec![NONCE.into()]), Some(INSTANCE_ID.into()));
    let [one, other] = SOFTWARE.map(|(kind, digest)| MeasuredComponent::new(kind, &digest));
    claims.measurements = Some(vec![one.to_cbor(), other.to_json()]);
    claims
}

/// Healthy claims that sign the digest of `detached`.
pub(crate) fn vouching_for(detached: &[u8]) -> Claims {
    let mut claims = claims(Labels::Rfc9711);
    claims.submodules = Some(vec![("os".into(), Submodule::Digest(Digest::of(HashAlgorithm::Sha256, detached)))]);
    claims
}

/// A payload of each generation.
pub fn seeds() -> Vec<Vec<u8>> {
    LABELS.map(|labels| claims(labels).to_cbor(labels).unwrap()).into()
}

/// See [`check_payload`].
pub fn check(payload: &[u8]) -> bool {
    check_payload(payload, Claims::from_cbor, Claims::to_cbor, cose::sign_to_vec(&*MAC, payload).ok())
}

/// Claims that can be written again read back the same. Those that pass are fresh, in date and the release.
pub fn check_payload(
    payload: &[u8],
    read: fn(&[u8], Labels) -> Result<Claims, Error>,
    write: fn(&Claims, Labels) -> Result<Vec<u8>, Error>,
    token: Option<Vec<u8>>,
) -> bool {
    let passes = |(labels, device): (Labels, &Device)| {
        let claims = read(payload, labels).ok();
        if let Some(written) = claims.as_ref().and_then(|claims| write(claims, labels).ok()) {
            // As text, since a heading may be NaN.
            assert_eq!(format!("{:?}", read(&written, labels).unwrap()), format!("{:?}", claims.as_ref().unwrap()));
        }
        let passes = token.clone().is_some_and(|token| board::passes_if_intact(device, token));
        if passes {
            check_trusted(&claims.unwrap());
        }
        passes
    };
    LABELS.into_iter().zip(&*DEVICES).filter(|pair| passes(*pair)).count() > 0
}

fn check_trusted(claims: &Claims) {
    assert!(claims.nonce.iter().flatten().any(|nonce| *nonce == NONCE));
    assert!(claims.instance_id.as_ref().is_none_or(|id| *id == INSTANCE_ID));
    let leeway = 300;
    assert!(claims.expires.is_none_or(|end| end > NOW - leeway));
    assert!(claims.not_before.is_none_or(|start| start <= NOW + leeway));
    let mut digests = digests_in(claims);
    digests.sort();
    assert_eq!(digests, SOFTWARE.map(|(_, digest)| digest));
}

fn digests_in(claims: &Claims) -> Vec<Vec<u8>> {
    let own = claims.measurements.iter().flatten().map(|measurement| measurement.component().unwrap().digest);
    let nested = claims.submodules.iter().flatten().flat_map(|(_, submodule)| match submodule {
        Submodule::Claims(set) => digests_in(set),
        _ => panic!("no submodule is enrolled, and no detached set was sent"),
    });
    own.chain(nested).collect()
}
