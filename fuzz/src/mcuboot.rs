//! The input is an MCUboot image. It is also tried with its hash put right, which no fuzzer would find.

use avow_proto::cbor::Value;
use avow_verifier::fuzzing::image_digest;
use sha2::{Digest, Sha256, Sha384, Sha512};

const MAGIC: u32 = 0x96f3_b83d;
const KIND: &str = "SPE";
/// From the end of what is hashed to the value of the first entry behind it.
const TO_FIRST_VALUE: usize = 8;

fn area(magic: u16, entries: &[(u16, &[u8])]) -> Vec<u8> {
    let head = |kind: u16, length: usize| [kind.to_le_bytes(), (length as u16).to_le_bytes()].concat();
    let body: Vec<u8> = entries.iter().flat_map(|(kind, value)| [&head(*kind, value.len()), *value].concat()).collect();
    [head(magic, body.len() + 4), body].concat()
}

/// An image with a boot record, and one without, raw and in each container.
pub fn seeds() -> Vec<Vec<u8>> {
    let record = [(1, KIND.into()), (4, "7.0.0".into()), (5, Value::Bytes(vec![5; 32]))];
    let record = Value::Map(record.map(|(label, value): (i64, Value)| (label.into(), value)).into());
    let image = |protected: Vec<u8>| {
        let words = [MAGIC, 0, 32 | (protected.len() as u32) << 16, 4, 0, 0x0103_0201, 9, 0];
        let hashed = [words.map(u32::to_le_bytes).as_flattened(), b"code", &protected].concat();
        [hashed.clone(), area(0x6907, &[(0x10, &Sha256::digest(&hashed)), (2, b"key")])].concat()
    };
    let (plain, recorded) = (image(Vec::new()), image(area(0x6908, &[(0x60, &record.encode())])));
    let line = |mark: &str, head: &[u8], sum: u8| {
        let bytes = [head, &plain].concat();
        let checksum = bytes.iter().fold(sum, |rest, byte| rest.wrapping_sub(*byte));
        format!("{mark}{}{checksum:02x}\n", hex::encode(bytes))
    };
    let length = plain.len() as u8;
    let intel = line(":", &[length, 0, 0, 0], 0) + ":00000001FF\n";
    let head = [0x0a32_4655, 0x9e5d_5157, 0, 0, length.into(), 0, 1, 0].map(u32::to_le_bytes);
    let uf2 = [head.as_flattened(), &plain, &vec![0; 480 - plain.len()]].concat();
    vec![intel.into(), line("S1", &[length + 3, 0, 0], 0xff).into(), uf2, plain, recorded]
}

/// The header, the code and the protected area.
fn hashed_length(image: &[u8]) -> Option<usize> {
    let &[a, b, c, d, e, f, g, h] = image.get(8..)?.first_chunk()?;
    let sizes =
        [u16::from_le_bytes([a, b]).into(), u16::from_le_bytes([c, d]).into(), u32::from_le_bytes([e, f, g, h])];
    Some(sizes.map(|size| size as usize).iter().sum())
}

fn with_right_hash(image: &[u8]) -> Option<Vec<u8>> {
    let (length, mut image) = (hashed_length(image)?, image.to_vec());
    let hash = Sha256::digest(image.get(..length)?);
    image.get_mut(length + TO_FIRST_VALUE..)?.get_mut(..hash.len())?.copy_from_slice(&hash);
    Some(image)
}

/// The digest that is approved is the hash of all that the bootloader hashes.
pub fn check(image: &[u8]) -> bool {
    let is_approved = |image: &[u8]| {
        let Ok(digest) = image_digest(KIND, image) else { return false };
        let Some(digest) = digest.filter(|_| image.starts_with(&MAGIC.to_le_bytes())) else { return true };
        let hashed = &image[..hashed_length(image).unwrap()];
        let hashes =
            [Sha256::digest(hashed).to_vec(), Sha384::digest(hashed).to_vec(), Sha512::digest(hashed).to_vec()];
        assert!(hashes.contains(&digest.0));
        true
    };
    is_approved(image) | with_right_hash(image).is_some_and(|image| is_approved(&image))
}
