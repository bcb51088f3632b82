//! The outcome of an appraisal.

mod fingerprint;

use avow_common::claims::{Payload, show_eat};
use avow_proto::{Notes, Profile, eat};
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use crate::format::TokenFormat;
use crate::reason::{Reason, ReasonCode};
use crate::time::Time;

named_enum! {
    /// The outcome of one appraisal.
    #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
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

impl Status {
    /// Whether the device may be relied on. [`Self::Valid`] is not enough for that.
    pub fn is_pass(self) -> bool {
        matches!(self, Self::Trusted | Self::Warning)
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
    /// The model whose releases it was held to.
    pub(crate) model: Option<String>,
    pub(crate) coverage: Coverage,
    /// When a date will change this verdict.
    pub(crate) review_at: Option<Time>,
    /// Whether its release is the newest that the device has run, so that an older one would be a rollback.
    pub(crate) is_newest: bool,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) notes: Notes,
    /// Claims that no trusted key signed are never kept.
    pub(crate) claims: Option<VerifiedClaims>,
    pub(crate) format: Option<TokenFormat>,
    /// Whether the expected key has signed the expected nonce, in claims that can be read.
    pub(crate) is_fresh: bool,
    /// A hash of what the token was checked with: the key and the watermark. None if that cannot stand for the checks.
    pub(crate) checked_with: Option<u64>,
    /// Present if the token is fresh and the device's own.
    pub(crate) boot_count: Option<u64>,
    /// The boot seed or count, on the same condition.
    pub(crate) boot: Option<Vec<u8>>,
    /// The boot seed, on the same condition.
    pub(crate) boot_seed: Option<Vec<u8>>,
    pub(crate) submodules: Vec<SubmoduleVerdict>,
}

/// Which checks were made at all, so that a signed result can claim no more.
#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Coverage {
    pub software: bool,
    pub lifecycle: bool,
    /// A root of trust has named its implementation, or the hardware has given its watermark.
    pub hardware: bool,
}

/// Signed claims, kept to be shown.
#[derive(Debug, Clone)]
pub(crate) enum VerifiedClaims {
    Payload(Vec<u8>),
    Eat(Box<eat::Claims>),
}

/// How a token holds a submodule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SubmoduleKind {
    /// A claims set, which the enclosing token's signature covers.
    Claims,
    /// A token with a signature of its own.
    Token,
    /// The digest of a detached claims set.
    Digest,
}

impl SubmoduleKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Claims => "claims",
            Self::Token => "token",
            Self::Digest => "digest",
        }
    }
}

/// The verdict on a submodule.
#[derive(Debug, Clone, serde::Serialize)]
pub struct SubmoduleVerdict {
    pub name: String,
    pub kind: SubmoduleKind,
    #[serde(flatten)]
    pub verdict: Verdict,
}

impl SubmoduleVerdict {
    pub(crate) fn refused(name: &str, kind: SubmoduleKind, why: &str) -> Self {
        Self { name: name.into(), kind, verdict: Verdict::untrusted(vec![ReasonCode::Submodule.because(why)]) }
    }
}

impl Verdict {
    #[doc(hidden)]
    pub fn untrusted(reasons: Vec<Reason>) -> Self {
        Self {
            status: Status::Untrusted,
            device: None,
            instance_id: None,
            profile: None,
            release: None,
            model: None,
            coverage: Coverage::default(),
            review_at: None,
            is_newest: false,
            is_fresh: false,
            boot: None,
            boot_seed: None,
            checked_with: None,
            reasons,
            notes: Notes::default(),
            claims: None,
            format: None,
            boot_count: None,
            submodules: Vec::new(),
        }
    }

    #[doc(hidden)]
    pub fn unreachable(cause: &str) -> Self {
        Self { status: Status::Unreachable, ..Self::untrusted(vec![ReasonCode::NoEvidence.because(cause)]) }
    }

    /// Sets the status from the reasons. `best` is that of a token that fails no check.
    pub(crate) fn conclude(&mut self, best: Status) {
        self.reasons.sort_by_key(|reason| reason.code().is_warning());
        self.status = match self.reasons.first() {
            Some(worst) if !worst.code().is_warning() => Status::Untrusted,
            Some(_) if best == Status::Trusted => Status::Warning,
            _ => best,
        };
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

    /// The verdict on each submodule, by its name.
    pub fn submodules(&self) -> impl Iterator<Item = (&str, &Self)> {
        self.submodules.iter().map(|part| (part.name.as_str(), &part.verdict))
    }

    /// The model and release of the device and of each nested one.
    #[doc(hidden)]
    pub fn releases(&self) -> Vec<(String, String)> {
        let nested = self.submodules.iter().flat_map(|part| part.verdict.releases());
        self.model.clone().zip(self.release.clone()).into_iter().chain(nested).collect()
    }

    /// The first date that will change the verdict on the device or on a part of it.
    #[doc(hidden)]
    pub fn next_review(&self) -> Option<Time> {
        self.submodules.iter().map(|part| part.verdict.next_review()).fold(self.review_at, Time::earliest)
    }

    #[doc(hidden)]
    pub fn device(&self) -> Option<&str> {
        self.device.as_deref()
    }

    #[doc(hidden)]
    pub fn instance_id(&self) -> Option<&[u8]> {
        self.instance_id.as_deref()
    }

    #[doc(hidden)]
    pub fn profile(&self) -> Option<Profile> {
        self.profile
    }

    #[doc(hidden)]
    pub fn coverage(&self) -> Coverage {
        self.coverage
    }

    #[doc(hidden)]
    pub fn submodule_verdicts(&self) -> &[SubmoduleVerdict] {
        &self.submodules
    }

    /// Whether the expected key has signed the expected nonce.
    #[doc(hidden)]
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// The boot seed of a token that is fresh and the device's own.
    #[doc(hidden)]
    pub fn boot_seed(&self) -> Option<&[u8]> {
        self.boot_seed.as_deref()
    }

    /// Says whose verdict it is.
    #[doc(hidden)]
    pub fn naming(self, device: Option<&str>, instance_id: Option<&[u8]>) -> Self {
        Self { device: device.map(String::from), instance_id: instance_id.map(Vec::from), ..self }
    }

    /// Adds reasons that were found elsewhere. They can only make the status worse.
    #[doc(hidden)]
    pub fn with_reasons(mut self, reasons: &[Reason]) -> Self {
        for reason in reasons {
            if !self.reasons.contains(reason) {
                self.reasons.push(reason.clone());
            }
        }
        if self.status.is_pass() {
            self.conclude(Status::Trusted);
        }
        self
    }

    /// Whether the expected key made the signature.
    pub(crate) fn is_signed(&self) -> bool {
        self.format.is_some()
    }

    #[doc(hidden)]
    pub fn claims(&self) -> Value {
        let is_json = self.format.as_ref().is_some_and(|format| format.is_json);
        match &self.claims {
            Some(VerifiedClaims::Payload(bytes)) => {
                Payload::parse(bytes, is_json, self.profile).map_or(Value::Null, |payload| payload.show())
            }
            Some(VerifiedClaims::Eat(claims)) => show_eat(claims),
            None => Value::Null,
        }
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
        map.serialize_entry("software_judged", &self.coverage.software)?;
        map.serialize_entry("reasons", &self.reasons)?;
        map.serialize_entry("notes", &notes_json(self.notes))?;
        map.serialize_entry("claims", &self.claims())?;
        map.serialize_entry("submodules", &self.submodules)?;
        map.end()
    }
}

pub fn notes_json(notes: Notes) -> Value {
    notes.iter().map(|note| json!({"code": note.code(), "message": note.to_string()})).collect()
}
