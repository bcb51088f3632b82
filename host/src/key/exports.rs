//! A public key as tools for chips print it. Each reader returns bytes that are DER or a point.

use crate::binary;

/// Takes a point out of the DER string in which PKCS #11 gives it, or out of a TPM's TPM2B_PUBLIC.
pub(super) fn unwrap_point(bytes: &[u8]) -> Option<Vec<u8>> {
    match bytes {
        [4, 0x81, length, point @ ..] | [4, length, point @ ..] if usize::from(*length) == point.len() => {
            Some(point.into())
        }
        [3, 0x81, length, 0, point @ ..] | [3, length, 0, point @ ..] if usize::from(*length) == point.len() + 1 => {
            Some(point.into())
        }
        // The type is TPM_ALG_ECC, and the structure ends with the two coordinates, each after its length.
        [_, _, 0, 0x23, ..] => [32, 48].into_iter().find_map(|size| {
            let (x, y) = bytes.get(bytes.len().checked_sub(2 * (size + 2))?..)?.split_at(size + 2);
            let head = [0, size as u8];
            Some([&[4], x.strip_prefix(&head)?, y.strip_prefix(&head)?].concat())
        }),
        _ => None,
    }
}

/// For text that has more in it than the key's digits.
pub(super) fn bytes_in(text: &str) -> Option<Vec<u8>> {
    in_openssh_line(text).or_else(|| in_c_array(text)).or_else(|| after_label(text))
}

/// The key is the last of the line's strings, each of which comes after its length.
fn in_openssh_line(text: &str) -> Option<Vec<u8>> {
    let blob = text.strip_prefix("ecdsa-sha2-").or(text.strip_prefix("ssh-ed25519"))?.split(' ').nth(1)?;
    let blob = binary::from_base64(blob).ok()?;
    let (mut rest, mut last) = (&blob[..], &[][..]);
    while let Some((length, more)) = rest.split_first_chunk() {
        (last, rest) = more.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    }
    // Bare bytes could be an HMAC secret too, so an Ed25519 key is put in the string of PKCS #11.
    Some([&[4, last.len() as u8], last].concat()).filter(|_| last.len() < 128).or(Some(last.into()))
}

/// As `imgtool getpub` and `xxd -i` write it.
fn in_c_array(text: &str) -> Option<Vec<u8>> {
    let (array, rest) = text.split_once('{')?.1.split_once('}')?;
    binary::from_hex(array).ok().filter(|_| !rest.contains('{'))
}

/// As `openssl pkey -text` and `pkcs11-tool --list-objects` write it. A listing of several keys is not read.
fn after_label(text: &str) -> Option<Vec<u8>> {
    let label = ["pub:", "EC_POINT:"].into_iter().find(|label| text.matches(label).count() == 1)?;
    let lines = text.split_once(label)?.1.lines().map_while(|line| binary::from_hex(line).ok());
    Some(lines.flatten().collect())
}
