//! Tells whether two tokens say the same, so that one can stand for the other.

use std::hash::{DefaultHasher, Hash, Hasher};

use avow_proto::cbor::Item;
use avow_proto::eat::Claims;

use super::{Verdict, VerifiedClaims};

/// The keys of PSA's and AISS's nonce, and of the watermark, which is a function of the nonce.
const VOLATILE_KEYS: [i64; 3] = [10, -75008, 2502];

impl Verdict {
    /// A hash of a passing token, without the claims that change by themselves from round to round.
    ///
    /// Two tokens with the same fingerprint get the same verdict, whatever the releases and the policy are. Another
    /// version of Avow may hash differently, which only makes the next token count as new.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> Option<u64> {
        self.claims_hash().filter(|_| self.status.is_pass())
    }

    /// Whether both tokens are genuine and say the same, so that no release or policy could tell them apart.
    #[doc(hidden)]
    pub fn repeats(&self, other: &Self) -> bool {
        self.reasons == other.reasons && self.claims_hash().is_some_and(|hash| other.claims_hash() == Some(hash))
    }

    fn claims_hash(&self) -> Option<u64> {
        let mut hasher = DefaultHasher::new();
        self.checked_with?.hash(&mut hasher);
        self.hash_claims(&mut hasher);
        Some(hasher.finish())
    }

    fn hash_claims(&self, hasher: &mut DefaultHasher) {
        (self.checked_with, &self.format, self.notes).hash(hasher);
        match &self.claims {
            Some(VerifiedClaims::Payload(payload)) => hash_payload(payload, hasher),
            Some(VerifiedClaims::Eat(claims)) => hash_eat(Claims::clone(claims), hasher),
            None => {}
        }
        for submodule in &self.submodules {
            (&submodule.name, submodule.kind).hash(hasher);
            submodule.verdict.hash_claims(hasher);
        }
    }
}

fn hash_payload(payload: &[u8], hasher: &mut DefaultHasher) {
    let Some(entries) = Item::parse(payload).ok().and_then(|(claims, _)| claims.entries()) else { return };
    for (key, value) in entries {
        // A policy can require or prohibit a volatile claim, so its presence counts.
        key.encoded().hash(hasher);
        if key.int().is_none_or(|label| !VOLATILE_KEYS.contains(&label)) {
            value.encoded().hash(hasher);
        }
    }
}

fn hash_eat(mut claims: Claims, hasher: &mut DefaultHasher) {
    claims.nonce.take().map(|nonces| nonces.len()).hash(hasher);
    let present = [
        claims.issued_at.take().is_some(),
        claims.expires.take().is_some(),
        claims.not_before.take().is_some(),
        claims.uptime.take().is_some(),
        claims.cwt_id.take().is_some(),
        claims.jwt_id.take().is_some(),
        // Each submodule is hashed with its own verdict.
        claims.submodules.take().is_some(),
    ];
    present.hash(hasher);
    claims.to_readable().map(|readable| readable.encode()).ok().hash(hasher);
}
