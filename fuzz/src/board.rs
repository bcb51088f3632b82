//! One enrolled device, and what must hold of any verdict on it.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use avow_proto::Profile;
use avow_proto::cbor::Value;
use avow_proto::cose::{Algorithm, HmacKey, SecretKey, Signer};
use avow_verifier::{Appraiser, Device, Release, Verdict};
use serde_json::json;

pub(crate) const NONCE: [u8; 32] = [9; 32];
pub(crate) const INSTANCE_ID: [u8; 17] = [1; 17];
pub(crate) const LONG_INSTANCE_ID: [u8; 33] = [1; 33];
pub(crate) const IMPLEMENTATION_ID: [u8; 32] = [7; 32];
pub(crate) const ENCRYPTION_KEY: [u8; 16] = [4; 16];
pub(crate) const SOFTWARE: [(&str, [u8; 32]); 2] = [("App", [2; 32]), ("BL", [3; 32])];
pub(crate) const NOW: i64 = 1_800_000_000;

/// HMAC is quick, so it signs wherever a profile allows that.
pub(crate) static MAC: LazyLock<HmacKey<'_>> = LazyLock::new(|| HmacKey::new(Algorithm::Hs256, &[5; 32]).unwrap());
pub(crate) static ES256: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::new(Algorithm::Es256, &[6; 32]).unwrap());
static APPRAISER: LazyLock<Appraiser> = LazyLock::new(|| Appraiser::default().with_release(release("pump")));

pub(crate) fn release(model: &str) -> Release {
    SOFTWARE.iter().fold(Release::new(model, "1.0"), |release, (kind, digest)| release.with_component(kind, digest))
}

pub(crate) fn device(profile: Profile, key: &dyn Signer) -> Device {
    let key = match key.algorithm().is_mac() {
        true => json!({"kty": "oct", "k_hex": hex::encode([5; 32])}),
        false => hex::encode(ES256.public_key().as_bytes()).into(),
    };
    let record = json!({
        "name": "pump-7",
        "model": "pump",
        "instance_id": hex::encode(if profile.is_psa() { &LONG_INSTANCE_ID[..] } else { &INSTANCE_ID }),
        "key": key,
        "profile": profile.name(),
        "encryption_key": matches!(profile, Profile::Eat | Profile::Eat2021).then(|| hex::encode(ENCRYPTION_KEY)),
    });
    Device::from_record(record.to_string().as_bytes()).unwrap()
}

fn appraise(device: &Device, token: &[u8], nonce: &[u8]) -> Verdict {
    APPRAISER.appraise(device, token, Some(nonce), UNIX_EPOCH + Duration::from_secs(NOW as u64))
}

/// The claims as the verdict shows them, if the token passes.
pub(crate) fn trusted_claims(device: &Device, token: &[u8]) -> Option<serde_json::Value> {
    let verdict = appraise(device, token, &NONCE);
    // Showing a refusal reads the claims once more.
    let mut shown = serde_json::to_value(&verdict).unwrap();
    verdict.status().is_pass().then(|| {
        assert!(
            !appraise(device, token, b"a nonce that no token has, 32 B.").status().is_pass(),
            "it passes for another nonce"
        );
        shown["claims"].take()
    })
}

/// Whether a token that the device's key has signed passes. With a changed signature, it must not.
pub(crate) fn passes_if_intact(device: &Device, mut token: Vec<u8>) -> bool {
    let passes = trusted_claims(device, &token).is_some();
    if passes {
        let in_signature = token.len() - 5;
        token[in_signature] = if token[in_signature] == b'A' { b'B' } else { b'A' };
        assert_eq!(trusted_claims(device, &token), None);
    }
    passes
}

/// Tokens that the keys have signed. The fuzzer has no key, so whatever passes must say what one of these says.
pub(crate) struct Genuine {
    pub(crate) tokens: Vec<Vec<u8>>,
    devices: Vec<(Device, Vec<serde_json::Value>)>,
}

impl Genuine {
    pub(crate) fn new(devices: Vec<Device>, tokens: Vec<Vec<u8>>) -> Self {
        let with_claims = |device: Device| {
            let claims = tokens.iter().filter_map(|token| trusted_claims(&device, token)).collect();
            (device, claims)
        };
        Self { devices: devices.into_iter().map(with_claims).collect(), tokens }
    }

    /// Whether `token` passes for any device.
    pub(crate) fn check(&self, token: &[u8]) -> bool {
        let passed = self.devices.iter().filter_map(|(device, signed)| {
            trusted_claims(device, token).inspect(|claims| assert!(signed.contains(claims), "nobody signed {claims}"))
        });
        passed.count() > 0
    }
}

/// The value under one of `labels`, found without the profiles' readers.
pub(crate) fn claim<'a>(claims: &'a Value, labels: &[i64]) -> Vec<&'a Value> {
    labels.iter().filter_map(|label| claims.get(*label)).collect()
}

pub(crate) fn has_bytes(claims: &Value, labels: &[i64], bytes: &[u8]) -> bool {
    claim(claims, labels).iter().any(|value| value.bytes() == Some(bytes))
}
