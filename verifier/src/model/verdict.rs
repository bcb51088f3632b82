use avow_proto::cbor::Item;
use avow_proto::{Notes, Profile};
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use super::{Reason, ReasonCode};

named_enum! {
    /// The outcome of one appraisal.
    Status "status" {
        /// Every check passed.
        Trusted "trusted",
        /// Usable, with reasons.
        Warning "warning",
        /// Checked against a key alone: genuine, but its software was not judged.
        Valid "valid",
        /// A check failed.
        Untrusted "untrusted",
        /// No evidence came.
        Unreachable "unreachable",
    }
}

/// What one token shows, and why. It serializes to the JSON that the commands print.
#[derive(Debug, Clone)]
pub struct Verdict {
    pub(crate) status: Status,
    pub(crate) device: Option<String>,
    pub(crate) instance_id: Option<Vec<u8>>,
    pub(crate) profile: Option<Profile>,
    pub(crate) release: Option<String>,
    pub(crate) software_judged: bool,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) notes: Notes,
    /// The claims as they were signed. Claims that no trusted key signed are never kept.
    pub(crate) payload: Option<Vec<u8>>,
}

impl Verdict {
    pub(crate) fn untrusted(reasons: Vec<Reason>) -> Self {
        Self {
            status: Status::Untrusted,
            device: None,
            instance_id: None,
            profile: None,
            release: None,
            software_judged: false,
            reasons,
            notes: Notes::default(),
            payload: None,
        }
    }

    pub(crate) fn unreachable(trouble: &str) -> Self {
        Self { status: Status::Unreachable, ..Self::untrusted(vec![ReasonCode::NoEvidence.because(trouble)]) }
    }

    /// The outcome.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The release whose components the token lists.
    pub fn release(&self) -> Option<&str> {
        self.release.as_deref()
    }

    /// Every check that failed or warned.
    pub fn reasons(&self) -> &[Reason] {
        &self.reasons
    }

    /// Harmless deviations from the profile.
    pub fn notes(&self) -> Notes {
        self.notes
    }

    pub(crate) fn claims(&self) -> Value {
        let claims = self.payload.as_deref().and_then(|payload| Item::parse(payload).ok());
        claims.map_or(Value::Null, |(claims, _)| avow_host::claims_json::show(claims))
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("status", &self.status)?;
        map.serialize_entry("device", &self.device)?;
        map.serialize_entry("instance_id", &self.instance_id.as_ref().map(hex::encode))?;
        map.serialize_entry("profile", &self.profile.map(Profile::name))?;
        map.serialize_entry("release", &self.release)?;
        map.serialize_entry("software_judged", &self.software_judged)?;
        map.serialize_entry("reasons", &self.reasons)?;
        map.serialize_entry("notes", &notes_json(self.notes))?;
        map.serialize_entry("claims", &self.claims())?;
        map.end()
    }
}

pub(crate) fn notes_json(notes: Notes) -> Value {
    notes.iter().map(|note| json!({"code": note.code(), "message": note.to_string()})).collect()
}
