//! The files in which builds and programmers keep flash contents: raw, Intel HEX, S-records and UF2.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use avow_host::text;

const UF2_MAGIC: &[u8] = b"UF2\n\x57\x51\x5d\x9e";
const UF2_BLOCK: usize = 512;
const UF2_NOT_FOR_FLASH: u32 = 1;

/// What is not read, and what to give instead.
const UNREAD: [(&[u8], &str); 4] = [
    (b"PK\x03\x04", "it is a ZIP archive, such as dfu_application.zip; unpack it, and give each .bin in it"),
    (b"\x1f\x8b", "it is compressed with gzip; unpack it first"),
    (b"\x7fELF", "it is an ELF file, which is not signed yet; give the signed .bin or .hex, such as zephyr.signed.bin"),
    (b"\xd8\x6b", "it is a SUIT envelope; give the signed MCUboot image"),
];

/// Bytes with no gap between them.
pub(super) struct Segment<'a> {
    pub(super) address: u64,
    pub(super) bytes: Cow<'a, [u8]>,
}

type Record = (u64, Vec<u8>);

/// The mark that starts each line, if the file is text of that kind.
fn record_mark(file: &[u8]) -> Option<char> {
    let start = text::decode_lossy(&file[..file.len().min(64)]).ok()?;
    let mut characters = start.trim_start().chars();
    let mark = characters.next().filter(|mark| matches!(mark, ':' | 'S'))?;
    (characters.take(8).filter(char::is_ascii_hexdigit).count() == 8).then_some(mark)
}

pub(super) fn is_known(file: &[u8]) -> bool {
    file.starts_with(UF2_MAGIC) || record_mark(file).is_some()
}

pub(super) fn segments(file: &[u8]) -> Result<Vec<Segment<'_>>> {
    if let Some((_, advice)) = UNREAD.iter().find(|(magic, _)| file.starts_with(magic)) {
        bail!(*advice);
    }
    let mut records = match record_mark(file) {
        Some(':') => intel_hex(&text::decode(file)?)?,
        Some(_) => s_records(&text::decode(file)?)?,
        None if file.starts_with(UF2_MAGIC) => uf2(file)?,
        None => return Ok(vec![Segment { address: 0, bytes: file.into() }]),
    };
    records.sort_by_key(|(address, _)| *address);
    let mut segments: Vec<Segment<'_>> = Vec::new();
    for (address, bytes) in records {
        let end = segments.last().map(|last| last.address + last.bytes.len() as u64);
        ensure!(end.is_none_or(|end| end <= address), "it gives the address {address:#x} twice; build it again");
        match segments.last_mut().filter(|_| end == Some(address)) {
            Some(last) => last.bytes.to_mut().extend(bytes),
            None => segments.push(Segment { address, bytes: bytes.into() }),
        }
    }
    Ok(segments)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The bytes of a line without the checksum, which makes them add up to `sum`.
fn checked_bytes(digits: &str, sum: u8) -> Option<Vec<u8>> {
    let mut bytes = hex::decode(digits).ok()?;
    let is_right = bytes.iter().fold(0, |sum: u8, byte| sum.wrapping_add(*byte)) == sum;
    bytes.pop().filter(|_| is_right).map(|_| bytes)
}

fn numbered_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
}

fn intel_hex(text: &str) -> Result<Vec<Record>> {
    let (mut records, mut base, mut has_ended) = (Vec::new(), 0, false);
    for (line_number, line) in numbered_lines(text) {
        let bytes = line.strip_prefix(':').and_then(|digits| checked_bytes(digits, 0)).unwrap_or_default();
        let (offset, kind, data) = match &bytes[..] {
            [length, high, low, kind, data @ ..] if usize::from(*length) == data.len() => {
                (number(&[*high, *low]), kind, data)
            }
            _ => bail!("line {line_number} of the Intel HEX is damaged; build or fetch it again"),
        };
        has_ended = *kind == 1;
        match (kind, data.len()) {
            (0, 1..) => records.push((base + offset, data.to_vec())),
            (2, 2) => base = number(data) << 4,
            (4, 2) => base = number(data) << 16,
            _ => {}
        }
    }
    ensure!(has_ended, "the Intel HEX is cut short; build or fetch it again");
    Ok(records)
}

fn s_records(text: &str) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for (line_number, line) in numbered_lines(text) {
        let damaged = || format!("line {line_number} of the S-records is damaged; build or fetch it again");
        let (kind, digits) = line.split_at_checked(2).with_context(damaged)?;
        let bytes = checked_bytes(digits, 0xff)
            .filter(|bytes| bytes.first().map(|length| usize::from(*length)) == Some(bytes.len()));
        let bytes = bytes.with_context(damaged)?;
        if let Some(width) = ["S1", "S2", "S3"].iter().position(|data| *data == kind) {
            let (address, data) = bytes[1..].split_at_checked(width + 2).with_context(damaged)?;
            records.push((number(address), data.to_vec()));
        }
    }
    Ok(records)
}

fn uf2(file: &[u8]) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for (index, block) in file.chunks(UF2_BLOCK).enumerate() {
        let damaged = || format!("block {index} of the UF2 is damaged; build or fetch it again");
        ensure!(block.len() == UF2_BLOCK && block.starts_with(UF2_MAGIC), damaged());
        let word = |offset: usize| {
            u32::from_le_bytes([block[offset], block[offset + 1], block[offset + 2], block[offset + 3]])
        };
        if word(8) & UF2_NOT_FOR_FLASH == 0 {
            let data = block[32..UF2_BLOCK - 4].get(..word(16) as usize).with_context(damaged)?;
            records.push((word(12).into(), data.to_vec()));
        }
    }
    Ok(records)
}
