//! The strict CBOR reader.

use avow_proto::Error;
use avow_proto::cbor::{CborFault, Item, Kind, join_chunks};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn fault(text: &str) -> Option<CborFault> {
    match Item::parse(&hex::decode(text).unwrap()) {
        Err(Error::Cbor { fault, .. }) => Some(fault),
        _ => None,
    }
}

#[test]
fn invalid_items_are_refused_by_name() {
    use CborFault::*;
    let cases = [
        ("", Truncated),
        ("5bffffffffffffffff00", Truncated),
        ("9bffffffffffffffff", Truncated),
        ("bf01", Truncated),
        ("0000", TrailingBytes),
        ("1c", NotWellFormed),
        ("ff", NotWellFormed),
        ("f818", NotWellFormed),
        ("62c328", NotWellFormed),
        ("5f6161ff", NotWellFormed),
        ("bf01ff", NotWellFormed),
        ("a201000100", DuplicateKey),
        ("a20100180100", DuplicateKey),
        ("a26161007f6161ff00", DuplicateKey),
        ("81a21b0000000100000000001b000000010000000001", DuplicateKey),
    ];
    for (text, expected) in cases {
        assert_eq!(fault(text), Some(expected), "{text}");
    }
}

#[test]
fn a_duplicate_is_found_in_a_large_map() {
    let entries: String = (0..100).map(|key| format!("18{key:02x}00")).collect();
    assert_eq!(fault(&format!("b864{entries}")), None);
    assert_eq!(fault(&format!("b865{entries}186300")), Some(CborFault::DuplicateKey));
}

#[test]
fn keys_that_are_no_integer_or_string_count_by_their_bytes() {
    assert_eq!(fault("a2f97e0000f97e0000"), Some(CborFault::DuplicateKey));
    assert_eq!(fault("a2f97e0000f97e0100"), None);
}

#[test]
fn nesting_stops_at_32() {
    for opening in ["81", "c1", "a100"] {
        assert_eq!(fault(&format!("{}00", opening.repeat(32))), None);
        assert_eq!(fault(&format!("{}00", opening.repeat(33))), Some(CborFault::TooDeep));
    }
}

#[test]
fn optional_forms_are_reported_and_chunks_joined() {
    let bytes = hex::decode("9f5f4101420203ff1801f93e00ff").unwrap();
    let (item, encoding) = Item::parse(&bytes).unwrap();
    assert!(encoding.indefinite_containers() && encoding.indefinite_strings() && encoding.non_preferred());
    assert_eq!(hex::encode(join_chunks(item, &mut [0; 32]).unwrap()), "83430102031801f93e00");
    assert!(matches!(item.array::<3>().unwrap()[2].kind(), Kind::Float(1.5)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_we_accept_another_reader_accepts(bytes in proptest::collection::vec(any::<u8>(), 0..6)) {
        if Item::parse(&bytes).is_ok() {
            let mut decoder = minicbor::Decoder::new(&bytes);
            prop_assert!(decoder.skip().is_ok());
            prop_assert_eq!(decoder.position(), bytes.len());
        }
    }
}
