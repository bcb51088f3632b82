use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A version such as `1.4`, `v1.4.2-rc.1` or MCUboot's `1.4.2+7`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Version {
    text: String,
    rank: Rank,
}

/// The fields are in the order in which they count.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// Without zeros at the end, so that 1.4 is 1.4.0.
    numbers: Vec<u64>,
    is_final: bool,
    /// Each word of the pre-release, with the number at its end apart, so that rc10 follows rc9.
    pre_release: Vec<(String, Option<u64>)>,
    build: u64,
}

impl Version {
    pub fn compare(&self, other: &Self) -> Ordering {
        self.rank.cmp(&other.rank)
    }

    /// Orders two least versions by what they ask of `reported`. A build number that it lacks was never checked.
    pub(super) fn compare_for(&self, other: &Self, reported: Option<&str>) -> Ordering {
        if reported.is_some_and(|version| version.contains('+')) {
            return self.compare(other);
        }
        Rank { build: 0, ..self.rank.clone() }.cmp(&Rank { build: 0, ..other.rank.clone() })
    }

    pub fn has_build_number(&self) -> bool {
        self.text.contains('+')
    }

    /// Whether a reported version is this one or later. MCUboot's boot record has no build number, so where the
    /// reported version has none, that does not count.
    pub(super) fn is_met_by(&self, reported: &Self) -> bool {
        let build = if reported.has_build_number() { reported.rank.build } else { self.rank.build };
        self.rank <= Rank { build, ..reported.rank.clone() }
    }
}

impl FromStr for Version {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bare = text.strip_prefix(['v', 'V']).unwrap_or(text);
        let (bare, build) = bare.split_once('+').unwrap_or((bare, ""));
        let (numbers, pre_release) = bare.split_once('-').map_or((bare, None), |(numbers, rest)| (numbers, Some(rest)));
        let mut numbers: Vec<u64> = (numbers.split('.').map(|number| number.parse().ok()).collect::<Option<_>>())
            .ok_or_else(|| Error::Version(text.into()))?;
        while numbers.pop_if(|last| *last == 0).is_some() {}
        let word = |word: &str| {
            let letters = word.trim_end_matches(|c: char| c.is_ascii_digit());
            (letters.to_string(), word[letters.len()..].parse().ok())
        };
        let rank = Rank {
            numbers,
            is_final: pre_release.is_none(),
            pre_release: pre_release.into_iter().flat_map(|words| words.split('.')).map(word).collect(),
            build: build.parse().unwrap_or(0),
        };
        Ok(Self { text: text.into(), rank })
    }
}

impl TryFrom<String> for Version {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Version> for String {
    fn from(version: Version) -> Self {
        version.text
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_ordered_by_their_numbers() {
        let parse = |text: &str| text.parse::<Version>().unwrap();
        let rising = ["0", "0.9", "1.0-rc9", "1.0-rc10", "v1", "1.0.0+7", "1.0.1", "1.9", "1.10", "2"].map(parse);
        assert!(rising.windows(2).all(|pair| pair[0].compare(&pair[1]).is_lt()));
        assert!(parse("1.4").compare(&parse("1.4.0+0")).is_eq());
        for text in ["", "one", "1..2", "1.2b", "-1", "1.99999999999999999999"] {
            assert!(text.parse::<Version>().is_err(), "{text}");
        }
    }
}
