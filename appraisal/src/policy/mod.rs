//! The appraisal policy: the operator's rules for each model, and profiles of their own.

mod claims;
mod format;
mod names;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use avow_common::named::ByName;
use avow_common::text::check_name;
use avow_proto::Lifecycle;
use avow_proto::cose::{Algorithm, Cipher};
use avow_proto::eat::{DebugStatus, SIGNER_ID_PROFILE, SecurityLevel};
use avow_proto::psa::{Omission, Omissions};
use serde::Deserialize;
use serde_json::Value;

use self::claims::Circle;
pub(crate) use self::format::TokenContext;
use self::format::{Encoding, KeyIdentification, Protection};
use self::names::ClaimName;
use crate::Error;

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

static NO_RULES: LazyLock<Rules> = LazyLock::new(Rules::default);

/// The line of a policy that accepts a token with these omissions.
pub fn waiver_for(omissions: Omissions) -> String {
    format!("waived_claims = {:?}", omissions.iter().map(Omission::claim).collect::<Vec<_>>())
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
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
    pub(crate) client_ids: Option<Vec<i32>>,
    pub(crate) require_client_id: bool,
    waived_claims: Vec<String>,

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
    pub fn is_empty(&self) -> bool {
        self.default.is_none() && self.model.is_empty() && self.profile.is_empty()
    }

    pub fn parse(text: &str) -> Result<Self, Error> {
        let policy: Self = avow_common::config::parse(text)?;
        for (name, rules) in &policy.profile {
            check_declared_profile(name, rules)
                .map_err(|problem| Error::Policy { section: format!("[profile.{name:?}]"), problem: problem.into() })?;
        }
        for name in policy.model.keys() {
            check_name("model", name)?;
        }
        for (name, rules) in policy.sections() {
            rules.validate().map_err(|problem| Error::Policy { section: format!("the rules of {name}"), problem })?;
        }
        Ok(policy)
    }

    fn sections(&self) -> impl Iterator<Item = (&str, &Rules)> {
        let named = self.model.iter().chain(&self.profile).map(|(name, rules)| (name.as_str(), rules));
        named.chain(self.default.as_ref().map(|rules| ("default", rules)))
    }

    /// Whether any rule fixes the value of a claim that changes from round to round.
    pub(crate) fn fixes_volatile_claim(&self) -> bool {
        self.sections().any(|(_, rules)| rules.fixes_volatile_claim())
    }

    /// Whether a device of this model may pass with no release.
    pub fn allows_no_measurements(&self, model: &str) -> bool {
        self.for_model(Some(model)).iter().any(|rules| rules.allow_no_measurements)
    }

    /// Whether the policy says which callers a device of this model may have.
    pub fn lists_client_ids(&self, model: Option<&str>) -> bool {
        self.for_model(model).iter().any(|rules| rules.client_ids.is_some())
    }

    pub fn has_default_rules(&self) -> bool {
        self.default.is_some()
    }

    pub(crate) fn for_model(&self, model: Option<&str>) -> Vec<&Rules> {
        let own = model.and_then(|model| self.section_for(model));
        self.default.iter().chain(own.map(|section| &self.model[section])).collect()
    }

    /// The name under which a model's rules stand. A slip in letter case must not switch them off.
    pub fn section_for(&self, model: &str) -> Option<&String> {
        let exact = self.model.get_key_value(model).map(|(name, _)| name);
        exact.or_else(|| self.model.keys().filter(|name| name.eq_ignore_ascii_case(model)).min())
    }

    pub(crate) fn for_profile(&self, name: &str) -> Option<&Rules> {
        match name {
            CONSTRAINED_PROFILE => Some(&CONSTRAINED_RULES),
            // Release 0.1.0 accepts this profile only if it is declared, and such a policy must still load.
            SIGNER_ID_PROFILE => self.profile.get(name).or(Some(&NO_RULES)),
            _ => self.profile.get(name),
        }
    }

    pub fn models(&self) -> impl Iterator<Item = &String> {
        self.model.keys()
    }
}

fn check_declared_profile(name: &str, rules: &Rules) -> Result<(), &'static str> {
    let is_oid = name.contains('.') && name.split('.').all(|arc| arc.parse::<u128>().is_ok());
    if name == CONSTRAINED_PROFILE {
        Err("this profile is built in; give a variant its own name")
    } else if !is_oid && !name.contains(':') {
        Err("name a profile by the URI or OID in its tokens; for all devices, use [default]")
    } else if rules.require_client_id || !rules.waived_claims.is_empty() {
        Err("require_client_id and waived_claims are for PSA tokens, and belong to a model")
    } else if ["tag:psacertified.org,", "http://arm.com/psa/", "http://aiss/"]
        .iter()
        .any(|start| name.starts_with(start))
    {
        Err("PSA and AISS cannot be declared; put the rules under a model")
    } else if rules.allow_no_measurements {
        Err("a token chooses its own profile, so allow_no_measurements belongs to a model")
    } else {
        Ok(())
    }
}

impl Rules {
    fn validate(&self) -> Result<(), String> {
        self.validate_claim_rules()?;
        let mut waivable: Vec<_> = Omission::ALL.iter().map(|omission| omission.claim()).collect();
        waivable.dedup();
        if let Some(name) = self.waived_claims.iter().find(|name| !waivable.contains(&name.as_str())) {
            return Err(format!("the claim {name:?} cannot be waived; choose from {}", waivable.join(", ")));
        }
        for (name, rules) in &self.submodule {
            let is_about_token = rules.has_format_rules() || rules.strict || rules.allow_no_measurements;
            let is_about_caller = rules.client_ids.is_some() || rules.require_client_id;
            if is_about_token || is_about_caller || rules.lifecycles.is_some() || !rules.waived_claims.is_empty() {
                return Err(format!(
                    "submodule {name} takes only rules on the claims of EAT; give a nested token's other rules under its own model"
                ));
            }
            rules.validate().map_err(|problem| format!("submodule {name}: {problem}"))?;
        }
        Ok(())
    }

    pub(crate) fn waives(&self, omission: Omission) -> bool {
        self.waived_claims.iter().any(|name| name == omission.claim())
    }

    fn fixes_volatile_claim(&self) -> bool {
        self.claims.keys().any(ClaimName::is_volatile) || self.submodule.values().any(Self::fixes_volatile_claim)
    }
}

fn listed<T>(values: &[T], name: impl Fn(&T) -> String) -> String {
    if values.is_empty() { "none".into() } else { values.iter().map(name).collect::<Vec<_>>().join(" or ") }
}
