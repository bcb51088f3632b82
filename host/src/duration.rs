//! Durations as `500ms`, `30s`, `5m`, `1h30m` or `7d`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// The longest duration that can be written.
pub const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

/// Reads a duration from a millisecond to ten years.
pub fn parse(text: &str) -> Result<Duration> {
    let duration =
        add_up(text.trim()).with_context(|| format!("{text:?} is not a duration; write it like 30s, 5m or 1h"))?;
    ensure!(
        (Duration::from_millis(1)..=LONGEST).contains(&duration),
        "the duration {text:?} must be from 1ms to 3650d"
    );
    Ok(duration)
}

fn add_up(mut text: &str) -> Option<Duration> {
    let mut millis = 0.0;
    loop {
        let (number, rest) = text.split_at(text.find(char::is_alphabetic)?);
        let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
        let unit = if unit == "min" { "m" } else { unit };
        let (_, scale) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
        millis += number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0)? * *scale as f64;
        text = rest;
        if text.is_empty() {
            return Some(Duration::from_millis(millis as u64));
        }
    }
}

/// Writes a duration in its largest whole unit, rounding down.
pub fn brief(duration: Duration) -> String {
    let millis = duration.as_millis() as u64;
    let (name, scale) = UNITS.iter().find(|(_, scale)| millis >= 2 * scale || millis == *scale).unwrap_or(&("ms", 1));
    format!("{}{name}", millis / scale)
}

/// Writes a duration so that [`parse`] gives it back.
pub fn exact(duration: Duration) -> String {
    let millis = duration.as_millis() as u64;
    let (name, scale) = UNITS.iter().find(|(_, scale)| millis.is_multiple_of(*scale)).unwrap_or(&("ms", 1));
    format!("{}{name}", millis / scale)
}

/// For `#[serde(default, deserialize_with)]` on an optional duration.
pub fn optional<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let text: String = serde::Deserialize::deserialize(deserializer)?;
    parse(&text).map(Some).map_err(serde::de::Error::custom)
}
