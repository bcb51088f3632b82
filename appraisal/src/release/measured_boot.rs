//! How TF-M reports an image through its measured-boot partition, as on the RP2350 and RSE.
//!
//! The type is the name of a slot, and the digest is the slot's value after it was extended once with the image's hash.

use sha2::{Digest, Sha256, Sha384, Sha512};

pub fn is_slot(kind: &str) -> bool {
    kind.strip_prefix("RT_").is_some_and(|number| number.parse::<u8>().is_ok())
}

/// The slot of the image that has this type in its boot record, or that is named by its slot.
pub(super) fn slot_of(kind: &str) -> Option<&str> {
    match kind {
        "SPE" | "NSPE_SPE" => Some("RT_0"),
        "NSPE" => Some("RT_1"),
        _ => is_slot(kind).then_some(kind),
    }
}

/// The slot's value under each hash function that the partition can be built with.
pub(super) fn extensions(digest: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    [32, 48, 64].into_iter().filter_map(|size| extend(digest, size))
}

/// The value of a slot of `size` bytes, which starts as zeros.
pub(super) fn extend(digest: &[u8], size: usize) -> Option<Vec<u8>> {
    let input = [&vec![0; size], digest].concat();
    match size {
        32 => Some(Sha256::digest(input).to_vec()),
        48 => Some(Sha384::digest(input).to_vec()),
        64 => Some(Sha512::digest(input).to_vec()),
        _ => None,
    }
}
