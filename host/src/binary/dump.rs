//! Hex dumps with offsets.

use anyhow::{Result, bail};

/// A line of a dump: its offset, and what follows that.
fn dump_line(line: &str) -> Option<(usize, &str)> {
    let line = line.trim_start();
    let line = line.strip_prefix("0x").unwrap_or(line);
    let (offset, rest) = line.split_at(line.find(|c: char| !c.is_ascii_hexdigit()).unwrap_or(line.len()));
    let is_offset = (4..=16).contains(&offset.len()) && (rest.is_empty() || rest.starts_with([':', ' ', '\t']));
    Some((usize::from_str_radix(offset, 16).ok().filter(|_| is_offset)?, rest.trim_start_matches(':')))
}

/// Up to `most` bytes from the start of a dump line, and the column at which they end.
fn leading_bytes(row: &str, most: usize) -> (Vec<u8>, usize) {
    let (mut bytes, mut column, mut end) = (Vec::new(), 0, 0);
    for word in row.split([' ', '\t']) {
        column += word.len() + 1;
        match hex::decode(word) {
            Ok(more) if more.is_empty() => {}
            Ok(more) if bytes.len() + more.len() <= most => {
                bytes.extend(more);
                end = column - 1;
            }
            _ if word == "|" && bytes.len() < most => {}
            _ => break,
        }
    }
    (bytes, end)
}

/// Reads the output of `xxd`, `hexdump -C`, `od -Ax -tx1` and firmware consoles. The offsets say how many bytes a row
/// has, which tells them from the text column, and show a lost row.
pub(super) fn from_dump(text: &str) -> Result<Option<Vec<u8>>> {
    let lines: Vec<&str> = text.lines().collect();
    let rows: Vec<_> = lines.iter().enumerate().filter_map(|(index, line)| Some((index, dump_line(line)?))).collect();
    let follows_star = |index: usize| index > 0 && lines[index - 1].trim() == "*";
    let [(_, (start, first)), (_, (second, _)), ..] = rows[..] else { return Ok(None) };
    let width = second.wrapping_sub(start);
    let (first_bytes, hex_columns) = leading_bytes(first, width);
    if !matches!(width, 8 | 16 | 24 | 32 | 64) || first_bytes.len() != width {
        return Ok(None);
    }
    let mut bytes: Vec<u8> = Vec::new();
    for (index, (offset, row)) in rows {
        let offset = offset.wrapping_sub(start);
        while follows_star(index) && bytes.len() < offset && offset <= avow_proto::MAX_TOKEN_SIZE {
            bytes.extend_from_within(bytes.len().saturating_sub(width)..);
        }
        if offset != bytes.len() {
            bail!(
                "the offset on line {} does not follow from the lines before; a line is lost or cut, or the dump is not byte by byte as from `hexdump -C`",
                index + 1
            );
        }
        bytes.extend(leading_bytes(row.get(..hex_columns).unwrap_or(row), width).0);
    }
    Ok(Some(bytes))
}
