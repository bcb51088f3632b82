//! Finds a dump in what a console has printed: among other lines, behind a log's prefix, with or without offsets.
//!
//! Nothing in such a dump says how long it is. So one is taken only if it is exactly one whole value, and its rows line up.

use anyhow::{Result, bail};

use super::from_base64;

/// A token or a key that is printed on one line has at least this many bytes.
const SHORTEST: usize = 32;
const MOST_BYTES: usize = avow_proto::MAX_TOKEN_SIZE;
/// A line with more runs of hex than this is no row of a dump.
const MOST_RUNS: usize = 16;

/// Words of hex of one length that follow each other on a line.
struct Run {
    bytes: Vec<u8>,
    /// Where it starts, in words and in bytes. A log's prefix keeps one of the two the same from row to row.
    word: usize,
    column: usize,
    /// Whether the line ends after it, or goes on with a gap, as before a text column.
    is_set_off: bool,
}

impl Run {
    fn lines_up_with(&self, other: &Self) -> bool {
        self.word == other.word || self.column == other.column
    }

    fn is_ruler(&self) -> bool {
        self.bytes.iter().copied().map(usize::from).eq(0..self.bytes.len())
    }
}

fn hex_word(word: &str) -> Option<Vec<u8>> {
    let word = word.trim_end_matches(',');
    hex::decode(word.strip_prefix("0x").unwrap_or(word)).ok().filter(|bytes| !bytes.is_empty())
}

fn runs_in(line: &str) -> Vec<Run> {
    let line = line.trim_end();
    let (mut runs, mut end, mut count) = (Vec::<Run>::new(), 0, 0);
    // The length of each word of the open run, and where that run ends.
    let mut open: Option<(usize, usize)> = None;
    for word in line.split([' ', '\t', '|']) {
        let column = end;
        end += word.len() + 1;
        if word.is_empty() {
            continue;
        }
        count += 1;
        let Some(bytes) = hex_word(word) else {
            open = None;
            continue;
        };
        let (length, rest) = (bytes.len(), &line[end - 1..]);
        let is_set_off = rest.is_empty() || rest.starts_with("  ") || rest.trim_start().starts_with('|');
        // Only the last word of a run may be shorter, and a single byte after longer words starts a run of its own.
        let continues = |(size, run_end): (usize, usize)| {
            let gap = &line[run_end..column];
            gap.len() <= 2 && !gap.contains('|') && (length == size || (length < size && gap.len() == 1 && is_set_off))
        };
        match runs.last_mut().filter(|_| open.is_some_and(continues)) {
            Some(run) => {
                run.bytes.extend(bytes);
                run.is_set_off = is_set_off;
            }
            None => runs.push(Run { bytes, word: count, column, is_set_off }),
        }
        open = Some((length, end - 1));
    }
    if runs.len() > MOST_RUNS { Vec::new() } else { runs }
}

/// The rows of a dump so far.
struct Dump {
    last_row: Run,
    bytes: Vec<u8>,
}

/// Drops the escape sequences with which a console colours its lines.
pub(super) fn without_colours(text: &str) -> String {
    let mut parts = text.split('\u{1b}');
    let mut plain = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let end = part.strip_prefix('[').and_then(|rest| rest.find(|c: char| c.is_ascii_alphabetic()));
        plain += end.map_or(part, |end| &part[end + 2..]);
    }
    plain
}

/// The one value in the text that `is_whole` accepts. It is an error if there are several.
pub(crate) fn find_in_log(text: &str, is_whole: impl Fn(&[u8]) -> bool) -> Result<Option<Vec<u8>>> {
    let (mut found, mut open) = (Vec::<Vec<u8>>::new(), None::<Dump>);
    let is_whole = |bytes: &[u8]| bytes.len() >= SHORTEST && is_whole(bytes);
    for line in without_colours(text).lines() {
        let mut runs = runs_in(line);
        if let Some(mut dump) = open.take() {
            let width = dump.last_row.bytes.len();
            let is_row = |run: &Run| run.lines_up_with(&dump.last_row) && run.bytes.len() <= width && run.is_set_off;
            match runs.iter().position(is_row).map(|index| runs.remove(index)) {
                Some(row) => {
                    dump.bytes.extend(&row.bytes);
                    if is_whole(&dump.bytes) {
                        found.push(dump.bytes);
                    } else if row.bytes.len() == width && dump.bytes.len() < MOST_BYTES {
                        open = Some(Dump { last_row: row, ..dump });
                    }
                    continue;
                }
                // Another thread may print between two rows.
                None => open = Some(dump),
            }
        }
        let words = line.split([' ', '\t', '"', '=']).filter(|word| word.len() >= SHORTEST);
        found.extend(words.filter_map(|word| from_base64(word).ok()).filter(|bytes| is_whole(bytes)));
        let Some(row) = runs.into_iter().max_by_key(|run| run.bytes.len()) else { continue };
        if is_whole(&row.bytes) {
            found.push(row.bytes);
        } else if row.bytes.len() >= 8 && !row.is_ruler() {
            open = Some(Dump { bytes: row.bytes.clone(), last_row: row });
        }
    }
    found.dedup();
    if found.len() > 1 {
        bail!("it holds {} different dumps; keep only the one that is meant", found.len());
    }
    Ok(found.pop())
}
