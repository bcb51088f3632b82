use std::hash::{DefaultHasher, Hash, Hasher};

use avow_proto::cbor::Item;

use super::{Shown, Verdict};

/// The keys of PSA's and AISS's nonce, and of the watermark, which is a function of it.
const OF_THE_ROUND: [i64; 3] = [10, -75008, 2502];

impl Verdict {
    /// Equal for two tokens if they got the same verdict and differ only in what changes by itself from round to round,
    /// so that either can stand for both when releases change. Another version may hash
    /// differently, which only costs a write in full.
    pub(crate) fn fingerprint(&self) -> i64 {
        let mut hasher = DefaultHasher::new();
        self.feed(&mut hasher);
        hasher.finish() as i64
    }

    /// Whether the fingerprint leaves out claims, since no key has vouched for them.
    pub(crate) fn has_unread_part(&self) -> bool {
        (self.claims.is_none() && !self.reasons.is_empty())
            || self.submodules.iter().any(|part| part.verdict.has_unread_part())
    }

    fn feed(&self, hasher: &mut DefaultHasher) {
        (self.status, &self.release, &self.reasons, &self.form, self.notes, self.review_at).hash(hasher);
        match &self.claims {
            Some(Shown::Payload(payload)) => {
                let claims = Item::parse(payload).ok().and_then(|(claims, _)| claims.entries()).into_iter().flatten();
                for (key, value) in
                    claims.filter(|(key, _)| key.int().is_none_or(|label| !OF_THE_ROUND.contains(&label)))
                {
                    (key.encoded(), value.encoded()).hash(hasher);
                }
            }
            Some(Shown::Eat(claims)) => {
                let mut claims = claims.clone();
                claims.nonce.take().map(|nonces| nonces.len()).hash(hasher);
                let times = [&mut claims.issued_at, &mut claims.expires, &mut claims.not_before]
                    .map(|time| time.take().is_some());
                (times, claims.uptime.take().is_some(), claims.cwt_id.take().is_some(), claims.jwt_id.take().is_some())
                    .hash(hasher);
                claims.submodules = None;
                claims.to_readable().map(|readable| readable.encode()).ok().hash(hasher);
            }
            None => {}
        }
        for part in &self.submodules {
            (&part.name, part.kind).hash(hasher);
            part.verdict.feed(hasher);
        }
    }
}
