use super::*;
use crate::cbor::{Encoding, Item};
use crate::cose::Message;

/// Whether a claims map names the AISS profile, or has a claim that only AISS defines.
pub fn is_aiss(claims: Item<'_>) -> bool {
    claims.entries().into_iter().flatten().any(|(key, value)| match key.int() {
        Some(PROFILE) => value.text().is_some_and(|name| IDENTIFIERS.contains(&name)),
        label => matches!(label, Some(LIFECYCLE..=BOOT_COUNT)),
    })
}

/// Holds the envelope to the profile: COSE_Sign1 with ECDSA, no tag 61, definite lengths and preferred serialization.
pub fn check_envelope(message: &Message<'_>) -> Result<(), Error> {
    check_algorithm(message.algorithm()?)?;
    if message.tags().cwt() {
        return Err(Error::Form { profile: Profile::Aiss, rule: "COSE with no tag 61" });
    }
    check_encoding(message.encoding())
}

fn check_encoding(encoding: Encoding) -> Result<(), Error> {
    match (encoding.indefinite(), encoding.non_preferred()) {
        (true, _) => Err(Error::Form { profile: Profile::Aiss, rule: "definite lengths" }),
        (_, true) => Err(Error::Form { profile: Profile::Aiss, rule: "preferred serialization" }),
        _ => Ok(()),
    }
}

fn required<'a, T>(
    value: Option<Item<'a>>,
    claim: &'static str,
    read: impl FnOnce(Item<'a>) -> Option<T>,
    form: &'static str,
) -> Result<T, Error> {
    read(value.ok_or(fault(claim, ClaimFault::Missing))?).ok_or(fault(claim, ClaimFault::MustBe(form)))
}

impl<'a> Claims<'a> {
    /// Reads the payload of a token. Unknown claims are ignored.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Error> {
        let (item, encoding) = Item::parse(payload)?;
        Self::from_item(item, encoding)
    }

    /// Like [`Self::parse`], for CBOR that is already parsed.
    #[doc(hidden)]
    pub fn from_item(item: Item<'a>, encoding: Encoding) -> Result<Self, Error> {
        check_encoding(encoding)?;
        item.entries().ok_or(Error::Malformed("the claims are not a map"))?;
        if !IDENTIFIERS.contains(&required(item.get(PROFILE), "profile", Item::text, "a URI")?) {
            return Err(Error::UnknownProfile);
        }
        let counts = [BOOT_COUNT, EAT_BOOT_COUNT].map(|label| item.get(label));
        require(counts.contains(&None) || counts[0] == counts[1], "boot_count", "the same under both of its keys")?;
        let lifecycle = |item: Item<'_>| Lifecycle::ALL.get(item.int::<usize>()?).copied();
        let pair =
            |item: Item<'a>| item.array().and_then(|[id, code]| Some((id.bytes()?.try_into().ok()?, code.bytes()?)));
        let watermark = item.get(WATERMARK).map(|mark| {
            required(Some(mark), "watermark", pair, "a UUID and bytes").and_then(|(id, code)| Watermark::new(id, code))
        });
        let claims = Self {
            nonce: required(item.get(NONCE), "nonce", Item::bytes, "a single byte string")?,
            instance_id: required(item.get(INSTANCE_ID), "instance_id", Item::bytes, "a byte string")?,
            implementation_id: required(
                item.get(IMPLEMENTATION_ID),
                "implementation_id",
                Item::bytes,
                "a byte string",
            )?,
            lifecycle: required(item.get(LIFECYCLE), "lifecycle", lifecycle, "from 0 to 6")?,
            boot_count: required(counts[0].or(counts[1]), "boot_count", Item::int, "an unsigned integer")?,
            watermark: watermark.transpose()?,
        };
        claims.check().map(|()| claims)
    }
}
