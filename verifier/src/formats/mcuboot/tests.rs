use avow_host::binary::Hex;
use avow_proto::cbor::Value;
use sha2::{Digest, Sha256};

use super::*;

fn area(magic: u16, entries: &[(u16, &[u8])]) -> Vec<u8> {
    let head = |kind: u16, length: usize| [kind.to_le_bytes(), (length as u16).to_le_bytes()].concat();
    let body: Vec<u8> = entries.iter().flat_map(|(kind, value)| [&head(*kind, value.len()), *value].concat()).collect();
    [head(magic, body.len() + 4), body].concat()
}

fn image_with(flags: u32, protected: &[(u16, &[u8])]) -> Vec<u8> {
    let protected = if protected.is_empty() { Vec::new() } else { area(0x6908, protected) };
    let words = [0x96f3_b83d, 0, 32 | (protected.len() as u32) << 16, 4, flags, 0x0103_0201, 9, 0];
    let hashed = [words.map(u32::to_le_bytes).as_flattened(), b"code", &protected].concat();
    [hashed.clone(), area(0x6907, &[(0x10, &Sha256::digest(&hashed)), (2, b"key")])].concat()
}

fn recorded_as(kind: &str) -> Vec<u8> {
    let record =
        Value::Map(vec![(1.into(), kind.into()), (4.into(), "7.0.0".into()), (5.into(), Value::Bytes(vec![5; 32]))]);
    image_with(0, &[(0x60, &record.encode())])
}

fn read(kinds: Option<&str>, file: &[u8]) -> Result<Vec<ReferenceValue>> {
    references(kinds, &images_in(file)?)
}

fn labels(kinds: Option<&str>, file: &[u8]) -> String {
    match read(kinds, file) {
        Ok(references) => references.iter().map(ReferenceValue::label).collect::<Vec<_>>().join(" "),
        Err(error) => format!("{error:#}"),
    }
}

#[test]
fn the_boot_record_goes_before_the_header() {
    let plain = read(Some("SPE"), &image_with(0, &[])).unwrap().remove(0);
    assert_eq!(
        (plain.version.as_deref(), plain.signer_id),
        (Some("1.2.259"), Some(Hex(Sha256::digest(b"key").to_vec())))
    );
    let recorded = read(None, &recorded_as("SPE")).unwrap().remove(0);
    assert_eq!((recorded.version.as_deref(), recorded.signer_id), (Some("7.0.0"), Some(Hex(vec![5; 32]))));
    assert!(labels(Some("App"), &recorded_as("SPE")).contains("\"SPE\""));
    assert_eq!(labels(Some("RT_2"), &recorded_as("SPE")), "RT_2");
}

#[test]
fn any_change_to_what_is_hashed_and_any_cut_is_refused() {
    let image = image_with(0, &[]);
    for index in 0..image.len() {
        let mut changed = image.clone();
        changed[index] ^= 0x10;
        assert!(images_in(&changed).is_err() || index >= 36, "{index}");
        assert!(images_in(&image[..index]).is_err(), "{index}");
    }
}

#[test]
fn each_image_in_a_file_is_found_and_a_bootloader_is_passed_over() {
    let bootloader = [&b"code"[..], &image::MAGIC, &[0x47; 40]].concat();
    let merged = [bootloader, recorded_as("SPE"), vec![0xff; 99], recorded_as("NSPE")].concat();
    assert_eq!([labels(None, &merged), labels(Some("SPE"), &merged)], ["SPE NSPE", "SPE NSPE"]);
    assert!(labels(None, &merged[..merged.len() - 1]).contains("cut short"));

    let unrecorded = image_with(0, &[]).repeat(2);
    assert_eq!(labels(Some("A,B"), &unrecorded), "A B");
    assert!(labels(Some("A"), &unrecorded).contains("SPE,NSPE=FILE"));
}

#[test]
fn an_encrypted_or_compressed_image_gives_the_hash_that_it_states() {
    let mut encrypted = image_with(4, &[]);
    let expected = read(Some("App"), &encrypted).unwrap();
    assert_eq!(images_in(&encrypted).unwrap()[0].remark(), None);
    encrypted[33] ^= 1;
    assert_eq!(read(Some("App"), &encrypted).unwrap(), expected);
    assert!(images_in(&encrypted).unwrap()[0].remark().unwrap().contains("unchecked"));

    assert_eq!(read(Some("App"), &image_with(0x400, &[(0x71, &[7; 32])])).unwrap()[0].digest, Some(Hex(vec![7; 32])));
    assert!(labels(Some("App"), &image_with(0x400, &[])).contains("compressed"));
}

#[test]
fn containers_give_the_same_image_or_are_named() {
    let image = recorded_as("SPE");
    let line = |mark: &str, bytes: Vec<u8>, sum: u8| {
        let checksum = bytes.iter().fold(sum, |rest, byte| rest.wrapping_sub(*byte));
        format!("{mark}{}{checksum:02X}\r\n", hex::encode_upper(bytes))
    };
    let (mut intel, mut motorola, mut uf2) = (line(":", vec![2, 0, 0, 4, 0x10, 0], 0), String::new(), Vec::new());
    for (index, row) in image.chunks(16).enumerate().rev() {
        let (length, offset) = (row.len() as u8, 16 * index as u8);
        intel += &line(":", [&[length, 0, offset, 0], row].concat(), 0);
        motorola += &line("S3", [&[length + 5, 0x10, 0, 0, offset], row].concat(), 0xff);
        let head = [0x0a32_4655, 0x9e5d_5157, 0, 0x1000_0000 + u32::from(offset), length.into(), 0, 0, 0];
        uf2.extend([head.map(u32::to_le_bytes).as_flattened(), row, &vec![0; 480 - row.len()]].concat());
    }
    assert!(labels(None, intel.as_bytes()).contains("cut short"));
    intel += ":00000001FF\n";
    for file in [intel.as_bytes(), motorola.as_bytes(), &uf2] {
        assert_eq!(read(None, file).unwrap(), read(None, &image).unwrap());
        assert_eq!(images_in(file).unwrap()[0].describe()["address"], "0x10000000");
        assert!(images_in(&file[..file.len() - 9]).is_err());
    }
    assert!(labels(None, intel.replacen("3DB8", "3DB9", 1).as_bytes()).contains("damaged"));
    assert!(labels(None, &[b"PK\x03\x04", &image[..]].concat()).contains("ZIP"));
    assert!(labels(None, b"\x7fELF").contains("not signed"));
}
