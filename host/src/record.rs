//! The enrolment record: what `avow-attester init` prints and `avow-verifier device add` reads.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
pub use avow_common::named::KeyHolder;
use avow_proto::Profile;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::binary::{self, Hex, SecretHex};
use crate::config::{AcceptedProfile, ByName, choose};
use crate::key::Key;
use crate::watermark::Uuid;
use crate::{files, text};

/// What a verifier needs to know of a device.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// The version of this layout.
    #[serde(default = "first_format")]
    pub format: u32,
    /// The device's name.
    pub name: Option<String>,
    /// The ID that its tokens carry.
    pub instance_id: Hex,
    /// The key that checks its tokens: PEM text, or a JWK for an HMAC secret.
    pub key: Key,
    /// The model whose releases it must run.
    pub model: Option<String>,
    /// The profile of its tokens.
    pub profile: Option<ByName<Profile>>,
    /// The implementation ID that its tokens must carry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub implementation_id: Option<Hex>,
    /// The client ID that its tokens must carry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_id: Option<i32>,
    /// What holds the private key.
    pub key_holder: Option<ByName<KeyHolder>>,
    /// The pre-shared key for DTLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub psk: Option<SecretHex>,
    /// The key that its tokens are encrypted with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption_key: Option<SecretHex>,
    /// The UUID of the watermark that its tokens must carry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watermark_id: Option<Uuid>,
    /// The key of a software stand-in for that watermark.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watermark_stand_in_key: Option<SecretHex>,
}

fn first_format() -> u32 {
    1
}

impl Record {
    /// Reads the pre-shared key in a file: an enrolment record, or the key alone, in hex or as raw bytes.
    pub fn load_psk(path: &Path) -> Result<SecretHex> {
        let is_key_itself =
            !path.exists() && path.to_str().is_some_and(|text| text.len() >= 32 && hex::decode(text).is_ok());
        anyhow::ensure!(!is_key_itself, "--psk takes a file, since others can see a command's arguments");
        let content = Zeroizing::new(files::read(path, files::MAX_SMALL_FILE)?);
        let psk = match text::unless_binary(&content) {
            Some(text) if text.contains("\"instance_id\"") => {
                Self::parse(&content).and_then(|record| record.psk.context("the record has no psk"))
            }
            Some(text) => binary::from_hex(&text)
                .ok()
                .map(SecretHex)
                .context("write the key in hex, as `openssl rand -hex 16` does; `od -An -tx1` converts one that a device has as text"),
            _ => Ok(SecretHex(content.to_vec())),
        };
        psk.with_context(|| format!("cannot use the pre-shared key in {}", path.display()))
    }

    /// Reads the content of a record file.
    pub fn parse(content: &[u8]) -> Result<Self> {
        WholeRecord::parse(content).map(|whole| whole.record)
    }
}

/// A record with what [`Record`] has no field for. That type is public with all its fields, so it can get no more.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct WholeRecord {
    /// The rest.
    #[serde(flatten)]
    pub record: Record,
    /// Whether its profile is `psa-any`.
    #[serde(skip)]
    pub has_any_psa_profile: bool,
    /// Each component's digest at enrolment, by its type. One counts only where a release leaves it to each device.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub digests: BTreeMap<String, Hex>,
    /// Whether the device signs a bound challenge for no caller, which secrets and certificates need.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub refuses_bound_challenges: bool,
}

impl WholeRecord {
    /// A record with these digests.
    pub fn new(record: Record, digests: BTreeMap<String, Hex>) -> Self {
        Self { record, has_any_psa_profile: false, digests, refuses_bound_challenges: false }
    }

    /// Reads the content of a record file.
    pub fn parse(content: &[u8]) -> Result<Self> {
        anyhow::ensure!(!content.is_empty(), "it is empty; check that `avow-attester init` has succeeded");
        let is_key_or_token =
            content.starts_with(b"-----") || avow_proto::cbor::Item::parse(content).is_ok_and(|_| content[0] >= 0x80);
        anyhow::ensure!(
            !is_key_or_token,
            "this is a key or a token, not an enrolment record; to enrol by a key, use --key"
        );
        let is_damaged = |text: &str| text::json_object_in(text).is_none_or(|object| object.contains(text::UNREAD));
        let text = text::decode_unless(content, is_damaged)?;
        let text = text::json_object_in(&text).unwrap_or(&text);
        let mut json = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default();
        crate::config::check_format(json["format"].as_u64().unwrap_or(1).try_into()?)?;
        let has_any_psa_profile =
            json["profile"].as_str().and_then(|name| choose(name).ok()) == Some(AcceptedProfile::AnyPsa);
        if has_any_psa_profile {
            json["profile"] = Profile::Psa.name().into();
        }
        let [digests, refuses] = ["digests", "refuses_bound_challenges"]
            .map(|name| json.as_object_mut().and_then(|fields| fields.remove(name)));
        // The text gives errors their line, and shows a field that is there twice.
        let record = if has_any_psa_profile || digests.is_some() || refuses.is_some() {
            serde_json::from_value(json)
        } else {
            serde_json::from_str(text)
        };
        Ok(Self {
            record: record.context("not an enrolment record such as `avow-attester init` prints")?,
            has_any_psa_profile,
            digests: digests.map(serde_json::from_value).transpose().context("digests")?.unwrap_or_default(),
            refuses_bound_challenges: (refuses.map(serde_json::from_value).transpose())
                .context("refuses_bound_challenges")?
                .unwrap_or_default(),
        })
    }
}
