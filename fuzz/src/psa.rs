//! The input is a PSA payload of any generation, which the enrolled key then signs.

use std::sync::LazyLock;

use avow_proto::cbor::Value;
use avow_proto::cose::{self, Message, Signer};
use avow_proto::psa::{Claims, Component};
use avow_proto::{MAX_TOKEN_SIZE, Profile};
use avow_verifier::Device;

use crate::board::{self, IMPLEMENTATION_ID, LONG_INSTANCE_ID, MAC, NONCE, SOFTWARE, claim, has_bytes};

const PROFILES: [Profile; 3] = [Profile::Psa, Profile::PsaLegacy, Profile::Psa2];
static DEVICES: LazyLock<[Device; 3]> = LazyLock::new(|| PROFILES.map(|profile| board::device(profile, &*MAC)));

fn sign(claims: &Claims<'_>, key: &dyn Signer) -> Option<Vec<u8>> {
    let mut token = vec![0; MAX_TOKEN_SIZE];
    claims.sign(key, &mut token).ok().map(|length| token[..length].into())
}

pub(crate) fn token(profile: Profile, key: &dyn Signer) -> Vec<u8> {
    let software = SOFTWARE.each_ref().map(|(kind, digest)| {
        Component::new(digest).with_kind(kind).with_signer_id(&[8; 32]).with_version("1.0").with_description("sha-256")
    });
    let claims = Claims::new(profile, &LONG_INSTANCE_ID, &IMPLEMENTATION_ID).with_nonce(&NONCE);
    let claims = claims.with_boot_seed(&[6; 32]).with_verification_service("a").with_components(&software);
    sign(&claims, key).unwrap()
}

/// A payload of each generation.
pub fn seeds() -> Vec<Vec<u8>> {
    PROFILES.map(|profile| Message::parse(&token(profile, &*MAC)).unwrap().unverified_payload().into()).into()
}

/// Claims that can be written again read back the same. Those that pass are fresh, secured and the release.
pub fn check(payload: &[u8]) -> bool {
    if let Some((read, token)) = Claims::parse(payload).ok().and_then(|read| Some((read, sign(&read, &*MAC)?))) {
        let again = Claims::parse(Message::parse(&token).unwrap().verify(&*MAC).unwrap().payload()).unwrap();
        assert_eq!(fields(&read), fields(&again));
    }
    let Ok(token) = cose::sign_to_vec(&*MAC, payload) else { return false };
    let passes = DEVICES.iter().filter(|device| board::passes_if_intact(device, token.clone())).count();
    assert!(passes <= 1, "it passes under two profiles");
    if passes == 1 {
        check_trusted(&Value::parse(payload).unwrap());
    }
    passes == 1
}

fn fields(claims: &Claims<'_>) -> String {
    let bytes = (claims.nonce(), claims.instance_id(), claims.implementation_id(), claims.boot_seed());
    let texts = (claims.certification_reference(), claims.verification_service());
    let software = claims.components().map(Vec::from_iter);
    format!("{:?}", (claims.profile(), claims.client_id(), claims.lifecycle(), bytes, texts, software))
}

fn check_trusted(claims: &Value) {
    assert!(has_bytes(claims, &[10, -75008], &NONCE) && has_bytes(claims, &[256, -75009], &LONG_INSTANCE_ID));
    assert!(
        claim(claims, &[2395, -75002])
            .iter()
            .any(|state| matches!(state.int(), Some(0x3000..=0x30ff | 0x4000..=0x40ff)))
    );
    let is_release = |components: &&Value| {
        let mut digests: Vec<_> = components.items().into_iter().flatten().map(|one| one.get(2)?.bytes()).collect();
        digests.sort();
        digests == SOFTWARE.each_ref().map(|(_, digest)| Some(&digest[..]))
    };
    assert!(claim(claims, &[2399, -75006]).iter().any(is_release));
}
