//! The input is read as a token file. It is also written in each text form, which must give it back.

use avow_host::binary::decode;
use avow_proto::cbor::Value;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};

use crate::board::MAC;

/// Shorter tokens do not exist. A dump of them has one row, which cannot be told from plain hex.
const SHORTEST: usize = 36;
/// More rows would only slow the search.
const LONGEST: usize = 80;

fn in_groups(bytes: &[u8], size: usize, separator: &str) -> String {
    bytes.chunks(size).map(hex::encode).collect::<Vec<_>>().join(separator)
}

fn rows(bytes: &[u8], row: impl Fn(usize, &[u8], String) -> String) -> String {
    let shown = |byte: &u8| if (0x20..0x7f).contains(byte) { char::from(*byte) } else { '.' };
    let line = |(index, bytes): (usize, &[u8])| row(16 * index, bytes, bytes.iter().map(shown).collect()) + "\n";
    bytes.chunks(16).enumerate().map(line).collect()
}

/// Hex, a C array, `xxd`, `hexdump -C`, `od`, base64 in both alphabets, and two logs with no offsets.
fn forms(token: &[u8]) -> [String; 9] {
    let halves = |row: &[u8]| row.chunks(8).map(|half| in_groups(half, 1, " ")).collect::<Vec<_>>().join("  ");
    [
        hex::encode_upper(token),
        format!("{{0x{}}};", in_groups(token, 1, ", 0x")),
        rows(token, |offset, row, text| format!("{offset:08x}: {:<39}  {text}", in_groups(row, 2, " "))),
        rows(token, |offset, row, text| format!("{offset:08x}  {:<48}  |{text}|", halves(row))),
        rows(token, |offset, row, _| format!("{offset:06x} {}", in_groups(row, 1, " ")))
            + &format!("{:06x}", token.len()),
        STANDARD.encode(token),
        URL_SAFE_NO_PAD.encode(token),
        rows(token, |offset, row, text| format!("I ({offset}) app: {:<48} |{text}|", halves(row))),
        rows(token, |_, row, text| format!("<info> app: {:<47}   {text}", in_groups(row, 1, " "))),
    ]
}

/// A token, raw and in each form.
pub fn seeds() -> Vec<Vec<u8>> {
    let token = crate::psa::token(avow_proto::Profile::Psa, &*MAC);
    forms(&token).map(Vec::from).into_iter().chain([token]).collect()
}

/// No file grows past a token's size by being read, and each form of a token gives that token.
pub fn check(input: &[u8]) -> bool {
    let token = Value::Tag(18, Value::Bytes(input[..input.len().min(LONGEST)].into()).into()).encode();
    for form in forms(&token).iter().filter(|_| token.len() >= SHORTEST) {
        assert_eq!(decode(form.as_bytes()).ok().as_ref(), Some(&token), "{form}");
    }
    decode(input).inspect(|bytes| assert!(bytes.len() <= 3 * input.len() + avow_proto::MAX_TOKEN_SIZE + 64)).is_ok()
}
