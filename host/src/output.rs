//! Standard output: tables and trees for people, JSON for programs. Text from devices stays text.

use std::borrow::Cow;
use std::io::{ErrorKind, IsTerminal, Write};

use anyhow::{Context, Result};
use avow_common::text::is_unsafe;
pub use avow_common::text::printable;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;

/// Writes to standard output. A reader that has left, such as `head`, is no error.
pub fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Writes one line, made printable.
pub fn line(text: &str) -> Result<()> {
    write(format!("{}\n", printable(text)).as_bytes())
}

/// Whether anyone still reads standard output.
pub fn is_read() -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_err() || watched[0].revents().is_empty()
}

/// Writes indented JSON.
pub fn json(value: &impl serde::Serialize) -> Result<()> {
    write_json(serde_json::to_string_pretty(value)? + "\n")
}

/// Writes JSON on one line.
pub fn json_line(value: &impl serde::Serialize) -> Result<()> {
    write_json(serde_json::to_string(value)? + "\n")
}

fn write_json(mut text: String) -> Result<()> {
    // JSON escapes only the C0 controls by itself.
    let needs_escape = |c: char| c != '\n' && is_unsafe(c);
    if text.contains(needs_escape) {
        text = text.chars().map(|c| if needs_escape(c) { format!("\\u{:04x}", c as u32) } else { c.into() }).collect();
    }
    write(text.as_bytes())
}

/// Writes `value` as JSON if that is wanted, and else the sentence.
pub fn report(as_json: bool, value: &impl serde::Serialize, sentence: &str) -> Result<()> {
    if as_json { json(value) } else { line(sentence) }
}

/// A state word in its colour, if standard output is a terminal that wants colour. Other text is unchanged.
pub fn coloured(word: &str) -> Cow<'_, str> {
    let colour = match word {
        "trusted" | "valid" | "approved" => 32,
        "warning" | "deprecated" => 33,
        "untrusted" | "revoked" | "expired" => 31,
        "unreachable" => 35,
        _ => return word.into(),
    };
    let wanted = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if wanted { format!("\x1b[{colour}m{word}\x1b[0m").into() } else { word.into() }
}

/// Lays out rows under a header, in aligned columns.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let cleaned = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned()));
    let rows: Vec<[String; N]> = [header.map(String::from)].into_iter().chain(cleaned).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let mut text = String::new();
    for row in &rows {
        for (cell, width) in row.iter().zip(widths) {
            text += &coloured(cell);
            text.extend(std::iter::repeat_n(' ', width + 2 - cell.chars().count()));
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

/// Lays out JSON as an indented tree, leaving out what is null or an empty list.
pub fn tree(value: &Value) -> String {
    let mut text = String::new();
    add_branches(&mut text, value, 0);
    text
}

fn add_branches(text: &mut String, value: &Value, indent: usize) {
    let branches: Vec<(Cow<'_, str>, &Value)> = match value {
        Value::Object(fields) => fields.iter().map(|(name, value)| (printable(name), value)).collect(),
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, item)| (format!("[{}]", index + 1).into(), item)).collect()
        }
        _ => Vec::new(),
    };
    let is_leaf = |value: &Value| !value.is_object() && !value.is_array();
    let width = branches
        .iter()
        .filter(|(_, value)| is_leaf(value))
        .map(|(name, _)| name.chars().count())
        .max()
        .unwrap_or(0)
        .min(28);
    for (name, value) in branches {
        match value {
            Value::Null => {}
            Value::Array(items) if items.is_empty() => {}
            Value::String(leaf) => *text += &format!("{:indent$}{name:width$}  {}\n", "", coloured(&printable(leaf))),
            leaf if is_leaf(leaf) => *text += &format!("{:indent$}{name:width$}  {leaf}\n", ""),
            branch => {
                *text += &format!("{:indent$}{name}\n", "");
                add_branches(text, branch, indent + 2);
            }
        }
    }
}
