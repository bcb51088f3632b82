//! MCUboot images, and what a device reports of each.

mod container;
mod image;
mod signing_key;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use avow_appraisal::release::{ReferenceValue, is_slot};

pub(crate) use self::image::Image;
pub(crate) use self::signing_key::SigningKey;

pub(crate) const MAX_SIZE: usize = 256 << 20;

/// Whether the file starts like an image, or like a container that is read.
pub(crate) fn looks_like(file: &[u8]) -> bool {
    file.starts_with(&image::MAGIC) || container::is_known(file)
}

/// Every image in a file, in the order of their addresses. A damaged one is an error.
pub(crate) fn images_in(file: &[u8]) -> Result<Vec<Image>> {
    let mut images = Vec::new();
    for segment in container::segments(file)? {
        let mut offset = 0;
        while let Some(skipped) = segment.bytes[offset..].windows(4).position(|word| word == image::MAGIC) {
            offset += skipped;
            let (rest, address) = (&segment.bytes[offset..], segment.address + offset as u64);
            // A bootloader has the magic number among its constants.
            if offset > 0 && !image::has_header(rest) {
                offset += 1;
                continue;
            }
            let image = Image::parse(rest, address).with_context(|| format!("the image at {address:#x}"))?;
            offset += image.size();
            images.push(image);
            ensure!(images.len() <= avow_proto::MAX_COMPONENTS, "it holds more images than a release can have");
        }
    }
    ensure!(!images.is_empty(), "it holds no MCUboot image; give the signed .bin or .hex, or use --component");
    Ok(images)
}

/// The reference values of a file's images. `kinds` names the first, or with commas between the names, each in turn.
/// Any other has the type in its boot record.
pub(crate) fn references(kinds: Option<&str>, images: &[Image]) -> Result<Vec<ReferenceValue>> {
    let kinds: Vec<_> = kinds.into_iter().flat_map(|kinds| kinds.splitn(images.len(), ',')).collect();
    let mut references = Vec::new();
    for (index, image) in images.iter().enumerate() {
        let (given, recorded) = (kinds.get(index).copied(), image.recorded_type());
        if let Some((given, recorded)) = given.zip(recorded) {
            ensure!(given == recorded || is_slot(given), "a device reports it as {recorded:?}; give that as its type");
        }
        let kind = given.or(recorded).with_context(|| match images.len() {
            1 => "it has no boot record to give its type; write --image TYPE=FILE".into(),
            count => format!("of its {count} images, one has no boot record; name each, as in --image SPE,NSPE=FILE"),
        })?;
        references.push(image.reference(kind));
    }
    Ok(references)
}
