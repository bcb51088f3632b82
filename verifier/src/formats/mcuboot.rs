//! What the bootloader would report of an MCUboot image. Its hash is checked, and its signature is not.

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::release::ReferenceValue;
use avow_host::binary::Hex;
use avow_proto::cbor::Item;
use avow_proto::psa::Component;
use sha2::{Digest, Sha256, Sha384, Sha512};

pub(crate) const MAX_SIZE: usize = 256 << 20;

const MAGIC: u32 = 0x96f3_b83d;
const PROTECTED_AREA: u16 = 0x6908;
const OPEN_AREA: u16 = 0x6907;
const KEY_HASH: u16 = 0x01;
const PUBLIC_KEY: u16 = 0x02;
const BOOT_RECORD: u16 = 0x60;
/// The flags for AES-128 and AES-256.
const ENCRYPTED: u32 = 0x04 | 0x08;
const COMPRESSED: u32 = 0x200 | 0x400 | 0x800;

/// The type of a hash's entry, and its function.
type Hash = (u16, fn(&[u8]) -> Vec<u8>);
const HASHES: [Hash; 3] = [(0x10, digest::<Sha256>), (0x11, digest::<Sha384>), (0x12, digest::<Sha512>)];

fn digest<D: Digest>(bytes: &[u8]) -> Vec<u8> {
    D::digest(bytes).to_vec()
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N]> {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().context("it is cut short")
}

fn half_word(bytes: &[u8], offset: usize) -> Result<u16> {
    field(bytes, offset).map(u16::from_le_bytes)
}

fn word(bytes: &[u8], offset: usize) -> Result<u32> {
    field(bytes, offset).map(u32::from_le_bytes)
}

/// The types and values in the area at the start of `bytes`.
fn entries(bytes: &[u8], magic: u16) -> Result<Vec<(u16, &[u8])>> {
    ensure!(half_word(bytes, 0)? == magic, "its TLVs are not where its header says");
    let (mut rest, mut entries) = (bytes.get(4..half_word(bytes, 2)?.into()).context("it is cut short")?, Vec::new());
    while !rest.is_empty() {
        let (kind, length) = (half_word(rest, 0)?, half_word(rest, 2)?);
        let (value, more) = rest[4..].split_at_checked(length.into()).context("a TLV runs past the end of its area")?;
        entries.push((kind, value));
        rest = more;
    }
    Ok(entries)
}

pub(crate) fn reference(kind: &str, image: &[u8]) -> Result<ReferenceValue> {
    ensure!(word(image, 0).ok() == Some(MAGIC), "it is no MCUboot image; give the signed .bin, or use --component");
    let flags = word(image, 16)?;
    ensure!(
        flags & (ENCRYPTED | COMPRESSED) == 0,
        "it is encrypted or compressed, so its hash cannot be checked; give the plain image"
    );
    let code_end = usize::from(half_word(image, 8)?).saturating_add(word(image, 12)? as usize);
    let (hashed, tail) =
        image.split_at_checked(code_end.saturating_add(half_word(image, 10)?.into())).context("it is cut short")?;
    let protected = if hashed.len() > code_end { entries(&hashed[code_end..], PROTECTED_AREA)? } else { Vec::new() };
    let open = entries(tail, OPEN_AREA)?;
    let find = |entries: &[(u16, &[u8])], wanted: u16| {
        entries.iter().find(|entry| entry.0 == wanted).map(|entry| entry.1.to_vec())
    };

    let Some((stated, hash)) = HASHES.iter().find_map(|(kind, hash)| Some((find(&open, *kind)?, hash))) else {
        bail!("it has no hash")
    };
    ensure!(stated == hash(hashed), "its hash does not match its content; build or fetch it again");
    let [major, minor] = field(image, 20)?;
    let mut reference = ReferenceValue {
        version: Some(format!("{major}.{minor}.{}", half_word(image, 22)?)),
        signer_id: find(&open, KEY_HASH).or_else(|| Some(hash(&find(&open, PUBLIC_KEY)?))).map(Hex),
        ..Component::new(&stated).with_kind(kind).into()
    };
    // With measured boot, the bootloader passes this record on, with the hash filled in.
    if let Some(record) = find(&protected, BOOT_RECORD) {
        let (record, _) = Item::parse(&record).context("its boot record is damaged")?;
        let recorded = record.get(1).and_then(Item::text).unwrap_or(kind);
        ensure!(recorded == kind, "a device reports it as {recorded:?}; give that as its type");
        reference.version = record.get(4).and_then(Item::text).map(String::from).or(reference.version);
        if let Some(signer) = record.get(5).and_then(Item::bytes) {
            reference.signer_id = ReferenceValue::from(Component::new(&stated).with_signer_id(signer)).signer_id;
        }
    }
    Ok(reference)
}

#[cfg(test)]
mod tests {
    use avow_proto::cbor::Value;

    use super::*;

    fn area(magic: u16, entries: &[(u16, &[u8])]) -> Vec<u8> {
        let head = |kind: u16, length: usize| [kind.to_le_bytes(), (length as u16).to_le_bytes()].concat();
        let body: Vec<u8> =
            entries.iter().flat_map(|(kind, value)| [&head(*kind, value.len()), *value].concat()).collect();
        [head(magic, body.len() + 4), body].concat()
    }

    fn image(protected: &[u8]) -> Vec<u8> {
        let sizes = [32, 0, protected.len() as u8, 0, 4, 0, 0, 0];
        let hashed = [
            &MAGIC.to_le_bytes()[..],
            &[0; 4],
            &sizes,
            &[0; 4],
            &[1, 2, 3, 1, 9, 0, 0, 0],
            &[0; 4],
            b"code",
            protected,
        ]
        .concat();
        [hashed.clone(), area(OPEN_AREA, &[(0x10, &Sha256::digest(&hashed)), (PUBLIC_KEY, b"key")])].concat()
    }

    #[test]
    fn the_boot_record_goes_before_the_header() {
        let plain = reference("SPE", &image(&[])).unwrap();
        assert_eq!((plain.version.as_deref(), plain.signer_id), (Some("1.2.259"), Some(Hex(digest::<Sha256>(b"key")))));
        let record = Value::Map(vec![
            (1.into(), "SPE".into()),
            (4.into(), "7.0.0".into()),
            (5.into(), Value::Bytes(vec![5; 32])),
        ]);
        let image = image(&area(PROTECTED_AREA, &[(BOOT_RECORD, &record.encode())]));
        let recorded = reference("SPE", &image).unwrap();
        assert_eq!((recorded.version.as_deref(), recorded.signer_id), (Some("7.0.0"), Some(Hex(vec![5; 32]))));
        assert!(reference("App", &image).unwrap_err().to_string().contains("\"SPE\""));
    }

    #[test]
    fn any_change_to_what_is_hashed_and_any_cut_is_refused() {
        let image = image(&[]);
        for index in 0..image.len() {
            let mut changed = image.clone();
            changed[index] ^= 0x10;
            assert!(reference("SPE", &changed).is_err() || index >= 36, "{index}");
            assert!(reference("SPE", &image[..index]).is_err(), "{index}");
        }
    }
}
