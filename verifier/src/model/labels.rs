//! Labels: an operator's own `KEY=VALUE` pairs, by which devices are grouped.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use avow_host::text::check_name;
use serde::{Deserialize, Serialize};

const MOST_LABELS: usize = 32;
const LONGEST_KEY: usize = 63;

/// The pairs in the order of their keys, with commas between them. A map would take ten times the memory.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub(crate) struct Labels(Box<str>);

/// Keys with their new values. None removes the label.
pub(crate) type LabelChanges = BTreeMap<String, Option<String>>;

impl Labels {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// Each key and value.
    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.split(',').filter_map(|pair| pair.split_once('='))
    }

    /// Whether all of these are among `labels`, which is the text of another set.
    pub(crate) fn are_in(&self, labels: &str) -> bool {
        self.is_empty() || self.0.split(',').all(|wanted| labels.split(',').any(|pair| pair == wanted))
    }

    /// The changes that set each of these.
    pub(crate) fn to_changes(&self) -> LabelChanges {
        self.pairs().map(|(key, value)| (key.into(), Some(value.into()))).collect()
    }

    pub(crate) fn changed_by(&self, changes: &LabelChanges) -> Result<Self> {
        let mut pairs = self.to_changes();
        for (key, value) in changes {
            check_key(key)?;
            pairs.insert(key.clone(), value.clone());
        }
        let kept: BTreeMap<_, _> = pairs.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        kept.try_into()
    }

    /// The labels of a flag that may be repeated.
    pub(crate) fn join(parts: &[Self]) -> Result<Self> {
        parts.iter().map(Self::as_str).collect::<Vec<_>>().join(",").parse()
    }
}

fn check_key(key: &str) -> Result<()> {
    let is_plain = key.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c));
    ensure!(
        is_plain && key.starts_with(char::is_alphanumeric) && key.len() <= LONGEST_KEY,
        "{key:?} is no key for a label; use up to {LONGEST_KEY} letters, digits and -_./, and start with a letter or digit"
    );
    Ok(())
}

impl TryFrom<BTreeMap<String, String>> for Labels {
    type Error = anyhow::Error;

    fn try_from(pairs: BTreeMap<String, String>) -> Result<Self> {
        ensure!(pairs.len() <= MOST_LABELS, "a device may have {MOST_LABELS} labels at most; remove some");
        let mut texts = Vec::new();
        for (key, value) in pairs {
            check_key(&key)?;
            ensure!(!value.is_empty(), "the label {key} has no value; write it like {key}=north");
            check_name("label's value", &value)?;
            ensure!(!value.contains([',', ';', '=']), "the value of the label {key} may have none of , ; =");
            texts.push(format!("{key}={value}"));
        }
        Ok(Self(texts.join(",").into()))
    }
}

impl FromStr for Labels {
    type Err = anyhow::Error;

    /// Reads pairs between commas, semicolons or line ends.
    fn from_str(text: &str) -> Result<Self> {
        let mut pairs = BTreeMap::new();
        for pair in text.split([',', ';', '\n']).map(str::trim).filter(|pair| !pair.is_empty()) {
            let (key, value) = pair
                .split_once('=')
                .with_context(|| format!("{pair:?} is no label; write KEY=VALUE, with no comma or semicolon in it"))?;
            let (key, value) = (key.trim(), value.trim());
            let earlier = pairs.insert(key.to_string(), value.to_string());
            ensure!(earlier.is_none_or(|earlier| earlier == value), "the label {key} has two values; give it one");
        }
        pairs.try_into()
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Serialize for Labels {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.pairs())
    }
}

impl utoipa::ToSchema for Labels {}

impl utoipa::PartialSchema for Labels {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        utoipa::openapi::ObjectBuilder::new().additional_properties(Some(String::schema())).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_match_as_whole_pairs_and_all_together() {
        let labels: Labels = " site = Süd 2; customer=acme,".parse().unwrap();
        assert_eq!(labels.as_str(), "customer=acme,site=Süd 2");
        let has = |wanted: &str| wanted.parse::<Labels>().unwrap().are_in(labels.as_str());
        assert_eq!(["", "customer=acme", "site=Süd 2,customer=acme"].map(has), [true; 3]);
        assert_eq!(["customer=acm", "stomer=acme", "customer=acme,site=x", "Customer=acme"].map(has), [false; 4]);
        let changes = LabelChanges::from([("site".into(), None), ("a".into(), Some("1".into()))]);
        assert_eq!(labels.changed_by(&changes).unwrap().as_str(), "a=1,customer=acme");
    }

    #[test]
    fn no_label_can_pass_for_two() {
        for text in ["customer", "=x", "a=", "a b=c", "a=b=c", "a=1,a=2", "a=\u{1b}[0m", "-a=1"] {
            assert!(text.parse::<Labels>().is_err(), "{text}");
        }
        assert!(serde_json::from_str::<Labels>(r#"{"a": "1,admin=yes"}"#).is_err());
    }
}
