use super::header::ALGORITHM;
use super::{Algorithm, Signer};
use crate::Error;
use crate::cbor::Writer;

/// Writes a tagged COSE_Sign1 or COSE_Mac0 around `payload` and returns its length.
pub fn sign(signer: &dyn Signer, payload: &[u8], buffer: &mut [u8]) -> Result<usize, Error> {
    sign_with(signer, &|writer| _ = writer.raw(payload), buffer)
}

/// Like [`sign`], into a new vector.
#[cfg(feature = "alloc")]
pub fn sign_to_vec(signer: &dyn Signer, payload: &[u8]) -> Result<alloc::vec::Vec<u8>, Error> {
    let mut message = alloc::vec![0; signed_size(signer.algorithm(), &|writer| _ = writer.raw(payload))?];
    sign(signer, payload, &mut message).map(|_| message)
}

/// The exact length of a message whose payload `write_payload` produces.
pub(crate) fn signed_size(algorithm: Algorithm, write_payload: &dyn Fn(&mut Writer<'_>)) -> Result<usize, Error> {
    let (payload_length, signature_length) = (Writer::measure(write_payload), algorithm.signature_length());
    let heads = Writer::measure(&|writer| {
        write_opening(writer, algorithm);
        writer.bytes_head(payload_length).bytes_head(signature_length);
    });
    match heads + payload_length + signature_length {
        size if size > crate::MAX_TOKEN_SIZE => Err(Error::TooLarge(size)),
        size => Ok(size),
    }
}

/// Encodes the payload straight into its place in `buffer`, and signs it there.
pub(crate) fn sign_with(
    signer: &dyn Signer,
    write_payload: &dyn Fn(&mut Writer<'_>),
    buffer: &mut [u8],
) -> Result<usize, Error> {
    let algorithm = signer.algorithm();
    let size = signed_size(algorithm, write_payload)?;
    let message = buffer.get_mut(..size).ok_or(Error::BufferTooSmall(size))?;
    let (front, signature) = message.split_at_mut(size - algorithm.signature_length());

    let mut writer = Writer::new(front);
    let protected = write_opening(&mut writer, algorithm);
    let payload_start = writer.bytes_head(Writer::measure(write_payload)).length();
    write_payload(&mut writer);
    let payload = payload_start..writer.length();
    writer.bytes_head(signature.len());

    let covered = [&front[protected], &[], &front[payload]];
    with_signed_bytes(algorithm, covered, |message| signer.sign(message, signature))?;
    Ok(size)
}

/// Writes everything before the payload, and returns where the protected header's content lies.
fn write_opening(writer: &mut Writer<'_>, algorithm: Algorithm) -> core::ops::Range<usize> {
    let header = |writer: &mut Writer<'_>| _ = writer.map(1).int(ALGORITHM).int(algorithm.id());
    let start = writer.tag(algorithm.tag()).array(4).bytes_head(Writer::measure(&header)).length();
    header(writer);
    let end = writer.length();
    writer.map(0);
    start..end
}

/// Calls `then` with the pieces of the Sig_structure or MAC_structure, which is never assembled in memory.
pub(super) fn with_signed_bytes<T>(
    algorithm: Algorithm,
    [protected, external, payload]: [&[u8]; 3],
    then: impl FnOnce(&[&[u8]]) -> T,
) -> T {
    let context: &[u8] = if algorithm.is_mac() { b"\x84\x64MAC0" } else { b"\x84\x6aSignature1" };
    let heads = [protected, external, payload].map(|string| {
        let mut head = [0; 9];
        let length = Writer::new(&mut head).bytes_head(string.len()).length();
        (head, length)
    });
    let head = |index: usize| &heads[index].0[..heads[index].1];
    then(&[context, head(0), protected, head(1), external, head(2), payload])
}
