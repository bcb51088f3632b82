//! `policy.toml`: the operator's rules for each model, and profiles of their own.

mod claims;
mod form;
mod names;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use avow_host::config::ByName;
use avow_host::files;
use avow_proto::Lifecycle;
use avow_proto::cose::{Algorithm, Cipher};
use avow_proto::eat::{DebugStatus, SecurityLevel};
use serde::Deserialize;
use serde_json::Value;

use self::claims::Circle;
use self::form::{Encoding, KeyIdentification, Protection};
use self::names::ClaimName;

pub(crate) const FILE: &str = "policy.toml";
const CONSTRAINED_PROFILE: &str = "urn:ietf:rfc:rfc9711";

/// The constrained device profile of RFC 9711, section 6.4.
static CONSTRAINED_RULES: LazyLock<Rules> = LazyLock::new(|| Rules {
    encodings: Some(vec![Encoding::Cbor]),
    protections: Some(vec![Protection::Sign]),
    algorithms: Some([Algorithm::Es256, Algorithm::Es384, Algorithm::Es512].map(ByName).into()),
    indefinite_containers: Some(false),
    indefinite_strings: Some(false),
    preferred_serialization: true,
    bundles: Some(false),
    key_identification: Some(vec![KeyIdentification::Kid, KeyIdentification::InstanceId]),
    single_nonce: true,
    ..Rules::default()
});

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Policy {
    #[serde(rename = "format")]
    _format: Option<u32>,
    default: Option<Rules>,
    model: BTreeMap<String, Rules>,
    profile: BTreeMap<String, Rules>,
}

/// The template explains each key.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rules {
    pub(crate) strict: bool,
    pub(crate) allow_no_measurements: bool,
    pub(crate) lifecycles: Option<Vec<ByName<Lifecycle>>>,
    client_ids: Option<Vec<i32>>,

    min_security_level: Option<ByName<SecurityLevel>>,
    secure_boot: Option<bool>,
    min_debug_status: Option<ByName<DebugStatus>>,
    oem_ids: Option<Vec<Value>>,
    intended_uses: Option<Vec<Value>>,
    location: Option<Circle>,
    single_nonce: bool,
    required_claims: Vec<ClaimName>,
    prohibited_claims: Vec<ClaimName>,
    claims: BTreeMap<ClaimName, Value>,
    pub(crate) submodule: BTreeMap<String, Rules>,

    encodings: Option<Vec<Encoding>>,
    protections: Option<Vec<Protection>>,
    algorithms: Option<Vec<ByName<Algorithm>>>,
    ciphers: Option<Vec<ByName<Cipher>>>,
    indefinite_containers: Option<bool>,
    indefinite_strings: Option<bool>,
    preferred_serialization: bool,
    cwt_tag: Option<bool>,
    cose_tag: Option<bool>,
    bundles: Option<bool>,
    key_identification: Option<Vec<KeyIdentification>>,
}

impl Policy {
    /// The text of the policy in `dir`, checked, if the file is there.
    pub(crate) fn read(dir: &Path) -> Result<Option<String>> {
        let path = dir.join(FILE);
        // A link that leads nowhere is an error, not an absent policy.
        if path.symlink_metadata().is_err() {
            return Ok(None);
        }
        let text = files::read_toml(&path)?;
        // A failed save leaves such a file, and must not lift every rule.
        ensure!(
            !text.trim().is_empty(),
            "{} is empty; restore it, or delete it to keep the last rules",
            path.display()
        );
        Self::parse(&text).with_context(|| path.display().to_string())?;
        Ok(Some(text))
    }

    pub(crate) const TEMPLATE: &str = include_str!("policy.toml");

    /// Writes the file, unless it is there.
    pub(crate) fn create(dir: &Path, text: &str) -> Result<()> {
        files::create(&dir.join(FILE), Self::never_blank(text).as_bytes(), files::SHARED).map(drop)
    }

    pub(crate) fn replace(dir: &Path, text: &str) -> Result<()> {
        files::replace(&dir.join(FILE), text.as_bytes(), files::SHARED)
    }

    pub(crate) fn never_blank(text: &str) -> &str {
        if text.trim().is_empty() { Self::TEMPLATE } else { text }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.default.is_none() && self.model.is_empty() && self.profile.is_empty()
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let policy: Self = avow_host::config::parse(text)?;
        ensure!(
            !policy.profile.contains_key(CONSTRAINED_PROFILE),
            "{CONSTRAINED_PROFILE} is built in; give a variant its own name"
        );
        for (name, rules) in &policy.profile {
            let is_oid = name.contains('.') && name.split('.').all(|arc| arc.parse::<u128>().is_ok());
            ensure!(
                is_oid || name.contains(':'),
                "[profile.{name:?}]: name a profile by the URI or OID in its tokens; for all devices, use [default]"
            );
            let is_fixed = ["tag:psacertified.org,", "http://arm.com/psa/", "http://aiss/"]
                .iter()
                .any(|start| name.starts_with(start));
            ensure!(!is_fixed, "[profile.{name:?}]: PSA and AISS cannot be declared; put the rules under a model");
            ensure!(
                !rules.allow_no_measurements,
                "[profile.{name:?}]: a token chooses its own profile, so allow_no_measurements belongs to a model"
            );
        }
        policy.model.keys().try_for_each(|name| avow_host::text::check_name("model", name))?;
        let sections = policy.model.iter().chain(&policy.profile).map(|(name, rules)| (name.as_str(), rules));
        for (name, rules) in sections.chain(policy.default.as_ref().map(|rules| ("default", rules))) {
            rules.validate().with_context(|| format!("the rules of {name}"))?;
        }
        Ok(policy)
    }

    pub(crate) fn for_model(&self, model: Option<&str>) -> Vec<&Rules> {
        let own = model.and_then(|model| self.section_for(model));
        self.default.iter().chain(own.map(|section| &self.model[section])).collect()
    }

    /// The name under which a model's rules stand. A slip in letter case must not switch them off.
    pub(crate) fn section_for(&self, model: &str) -> Option<&String> {
        let exact = self.model.get_key_value(model).map(|(name, _)| name);
        exact.or_else(|| self.model.keys().filter(|name| name.eq_ignore_ascii_case(model)).min())
    }

    pub(crate) fn for_profile(&self, name: &str) -> Option<&Rules> {
        if name == CONSTRAINED_PROFILE { Some(&CONSTRAINED_RULES) } else { self.profile.get(name) }
    }

    pub(crate) fn models(&self) -> impl Iterator<Item = &String> {
        self.model.keys()
    }
}

impl Rules {
    fn validate(&self) -> Result<()> {
        self.validate_claim_rules()?;
        for (name, rules) in &self.submodule {
            let is_about_token = rules.has_form_rules() || rules.strict || rules.allow_no_measurements;
            ensure!(
                !is_about_token && rules.lifecycles.is_none() && rules.client_ids.is_none(),
                "submodule {name} takes only rules on the claims of EAT; give a nested token's other rules under its own model"
            );
            rules.validate().with_context(|| format!("submodule {name}"))?;
        }
        Ok(())
    }
}

fn listed<T>(values: &[T], name: impl Fn(&T) -> String) -> String {
    if values.is_empty() { "none".into() } else { values.iter().map(name).collect::<Vec<_>>().join(" or ") }
}
