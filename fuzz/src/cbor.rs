//! The input is one CBOR item. Our reader is compared with `minicbor`'s decoder.
//!
//! The comparison goes one way, since our reader is the stricter: it also refuses duplicate keys and deep nesting.

use avow_proto::cbor::{Item, Kind, MAX_DEPTH, Value};
use minicbor::Decoder;
use minicbor::data::Type;
use minicbor::decode::Error;

use crate::cose;

/// Forms that our writer never makes, in hex.
const UNUSUAL: [&str; 7] = [
    // Integers at the ends of their range, and longer than they need be.
    "851bffffffffffffffff3bffffffffffffffff18001900013a00000001",
    // Floats of each width, with a subnormal, an infinity and a NaN.
    "87f93e00f90001f9fc00f97e01f98000fa47c35000fb3ff199999999999a",
    // Simple values.
    "87e0f4f5f6f7f820f8ff",
    // Strings in chunks.
    "835f42010240420304ff7f616162c3a9ff5fff",
    // Indefinite arrays and maps, inside and around definite ones.
    "839f0182029fffffbf6161a1019f02ffff03",
    // Tags of tags.
    "d9d9f7d83ddb000000010000000000",
    // Keys of several types.
    "a50100410100616100810100f93c0000",
];

/// Whole tokens, the unusual forms, and the deepest nesting.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = cose::seeds();
    seeds.extend(UNUSUAL.map(|text| hex::decode(text).unwrap()));
    seeds.push([vec![0x81; MAX_DEPTH], vec![0]].concat());
    seeds
}

/// If we accept the input, `minicbor` reads it too, and each item in it has the same extent and the same value.
pub fn check(input: &[u8]) -> bool {
    let Ok((item, _)) = Item::parse(input) else { return false };
    let mut decoder = Decoder::new(input);
    compare(item, &mut decoder).expect("minicbor refuses what we accept");
    assert_eq!(decoder.position(), input.len());
    true
}

/// Reads the item at the decoder's position, and panics unless it is `item`.
fn compare(item: Item<'_>, decoder: &mut Decoder<'_>) -> Result<(), Error> {
    let start = decoder.position();
    match item.kind() {
        Kind::Int(value) => {
            assert_eq!(i128::from(decoder.int()?), value);
            assert_eq!(item.int(), Some(value));
        }
        Kind::Bytes(bytes) => {
            assert_eq!(decoder.bytes()?, bytes);
            assert_eq!(item.bytes(), Some(bytes));
        }
        Kind::Text(text) => {
            assert_eq!(decoder.str()?, text);
            assert_eq!(item.text(), Some(text));
        }
        Kind::ChunkedBytes(_) => {
            assert_eq!(decoder.datatype()?, Type::BytesIndef);
            let chunks: Vec<&[u8]> = decoder.bytes_iter()?.collect::<Result<_, _>>()?;
            assert_eq!(Value::from(item), Value::Bytes(chunks.concat()));
        }
        Kind::ChunkedText(_) => {
            assert_eq!(decoder.datatype()?, Type::StringIndef);
            let text: String = decoder.str_iter()?.collect::<Result<_, _>>()?;
            assert_eq!(Value::from(item), Value::Text(text));
        }
        Kind::Array(items) => {
            let length = decoder.array()?;
            for element in items {
                compare(element, decoder)?;
            }
            check_end(decoder, length, items.count())?;
        }
        Kind::Map(entries) => {
            let length = decoder.map()?;
            for (key, value) in entries {
                compare(key, decoder)?;
                compare(value, decoder)?;
            }
            check_end(decoder, length, entries.count())?;
        }
        Kind::Tag(tag, content) => {
            assert_eq!(decoder.tag()?.as_u64(), tag);
            compare(content, decoder)?;
        }
        Kind::Bool(value) => assert_eq!(decoder.bool()?, value),
        Kind::Null => decoder.null()?,
        Kind::Simple(23) => decoder.undefined()?,
        Kind::Simple(value) => assert_eq!(decoder.simple()?, value),
        Kind::Float(ours) => {
            let theirs = decoder.f64()?;
            // Bits tell 0 from -0. Our reader does not keep the payload of a half-precision NaN.
            assert!(theirs.to_bits() == ours.to_bits() || theirs.is_nan() && ours.is_nan(), "{theirs} is not {ours}");
        }
        other => panic!("{other:?} is not compared"),
    }
    assert_eq!(item.encoded(), &decoder.input()[start..decoder.position()]);
    Ok(())
}

/// Checks that an array or map ends after the `count` members that we found in it.
fn check_end(decoder: &mut Decoder<'_>, length: Option<u64>, count: usize) -> Result<(), Error> {
    if let Some(length) = length {
        assert_eq!(length, count as u64);
    } else {
        assert_eq!(decoder.datatype()?, Type::Break);
        decoder.set_position(decoder.position() + 1);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This covers the first byte of every head, and every half-precision float.
    #[test]
    fn the_readers_agree_on_all_short_items() {
        for [high, low] in (0..=u16::MAX).map(u16::to_be_bytes) {
            check(&[low]);
            check(&[high, low]);
            assert!(check(&[0xf9, high, low]));
        }
    }

    #[test]
    fn the_readers_agree_after_any_change_of_one_byte() {
        for seed in UNUSUAL.map(|text| hex::decode(text).unwrap()) {
            for index in 0..seed.len() {
                let mut input = seed.clone();
                for byte in 0..=u8::MAX {
                    input[index] = byte;
                    check(&input);
                }
            }
        }
    }
}
