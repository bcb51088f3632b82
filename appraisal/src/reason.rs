//! Why a token fails a check, or draws a warning.

use std::fmt;

use avow_proto::Error;
use serde::{Deserialize, Serialize};

named_enum! {
    /// Which check failed.
    #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
    ReasonCode "reason code" {
        /// The bytes are no token.
        Malformed "malformed",
        /// The token's profile is neither built in nor declared.
        UnknownProfile "unknown-profile",
        /// The token has another profile than the device is enrolled with.
        WrongProfile "wrong-profile",
        /// The token breaks a rule of its profile.
        ProfileViolation "profile-violation",
        /// Nothing signs the claims.
        Unprotected "unprotected",
        /// The algorithm is unprotected, unsupported or not the key's.
        Algorithm "algorithm",
        /// The key did not sign the token.
        BadSignature "bad-signature",
        /// No device with the token's instance ID is enrolled.
        UnknownDevice "unknown-device",
        /// The operator has revoked the device.
        RevokedDevice "revoked-device",
        /// The token is another device's.
        WrongDevice "wrong-device",
        /// The token does not carry the nonce that was sent.
        NonceMismatch "nonce-mismatch",
        /// The nonce is past its lifetime.
        NonceExpired "nonce-expired",
        /// The nonce has been used before.
        Replay "replay",
        /// The token's own time limits exclude the present.
        Expired "expired",
        /// The root of trust is not in a state that can be trusted.
        Lifecycle "lifecycle",
        /// Another caller than the enrolled one asked for the token.
        ClientId "client-id",
        /// The root of trust is not the enrolled one.
        ImplementationId "implementation-id",
        /// The model has no release.
        NoRelease "no-release",
        /// The token lists no software.
        NoMeasurements "no-measurements",
        /// A component is in no release.
        UnknownComponent "unknown-component",
        /// A component of the release is absent.
        MissingComponent "missing-component",
        /// The components come from several releases.
        MixedRelease "mixed-release",
        /// A per-device component does not have the digest that is recorded for the device.
        ChangedComponent "changed-component",
        /// The release is no longer approved.
        RevokedRelease "revoked-release",
        /// The boot count has fallen.
        BootCount "boot-count",
        /// The watermark is missing or wrong.
        Watermark "watermark",
        /// A submodule failed.
        Submodule "submodule",
        /// A rule of the policy failed.
        Policy "policy",
        /// A warning: debugging is open outside the root of trust.
        Debug "debug",
        /// A warning: the release is approved only until a date.
        DeprecatedRelease "deprecated-release",
        /// A warning: the device has gone back to an older release.
        Rollback "rollback",
        /// A warning: the key's private half is published.
        TestKey "test-key",
        /// A warning: there was no nonce to compare.
        FreshnessUnchecked "freshness-unchecked",
        /// Why a device is unreachable.
        NoEvidence "no-evidence",
        /// A warning: the device's key answers from two boots at once.
        Cloned "clone",
        /// The certificate that the device was enrolled by is revoked or has expired, or its authority is removed.
        FactoryCertificate "factory-certificate",
    }
}

impl ReasonCode {
    /// Whether a device stays usable with this reason.
    pub fn is_warning(self) -> bool {
        matches!(
            self,
            Self::Debug
                | Self::DeprecatedRelease
                | Self::Rollback
                | Self::TestKey
                | Self::FreshnessUnchecked
                | Self::Cloned
        )
    }

    /// Whether it puts in doubt that the token is this device's, and of this moment.
    pub(crate) fn is_about_origin(self) -> bool {
        matches!(
            self,
            Self::NonceMismatch | Self::NonceExpired | Self::Replay | Self::FreshnessUnchecked | Self::WrongDevice
        )
    }

    #[doc(hidden)]
    pub fn because(self, message: impl ToString) -> Reason {
        Reason { code: self, message: message.to_string(), subject: None, expected: None, observed: None }
    }
}

/// One failed check.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Reason {
    code: ReasonCode,
    message: String,
    /// The component, release, model or submodule that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expected: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    observed: Option<String>,
}

impl Reason {
    /// Which check failed.
    pub fn code(&self) -> ReasonCode {
        self.code
    }

    /// What happened, for people. It may hold text from the device.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The component, release, model or submodule that it is about. It may be text from the device.
    pub fn subject(&self) -> Option<&str> {
        self.subject.as_deref()
    }

    /// The value that would have passed.
    pub fn expected(&self) -> Option<&str> {
        self.expected.as_deref()
    }

    /// The value that the token had.
    pub fn observed(&self) -> Option<&str> {
        self.observed.as_deref()
    }

    /// What a submodule's reason means for the device around it.
    pub(crate) fn in_submodule(&self, name: &str) -> Self {
        let (code, message) = match self.code {
            code if code.is_warning() || code == ReasonCode::Submodule => (code, format!("{name}: {}", self.message)),
            code => (ReasonCode::Submodule, format!("{name}: {code}: {}", self.message)),
        };
        let subject = if code == ReasonCode::Submodule { Some(name.into()) } else { self.subject.clone() };
        Self { code, message, subject, ..self.clone() }
    }

    #[doc(hidden)]
    pub fn about(self, subject: &str) -> Self {
        Self { subject: Some(subject.into()), ..self }
    }

    #[doc(hidden)]
    pub fn expecting(self, expected: impl ToString) -> Self {
        Self { expected: Some(expected.to_string()), ..self }
    }

    #[doc(hidden)]
    pub fn seeing(self, observed: impl ToString) -> Self {
        Self { observed: Some(observed.to_string()), ..self }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)?;
        match (&self.expected, &self.observed) {
            (Some(expected), Some(observed)) => write!(f, " (expected {expected}, observed {observed})"),
            (Some(expected), None) => write!(f, " (expected {expected})"),
            (None, Some(observed)) => write!(f, " (observed {observed})"),
            (None, None) => Ok(()),
        }
    }
}

/// What a reason shows for a claim that may be missing.
pub(crate) fn or_absent(value: Option<impl ToString>) -> String {
    value.map_or("nothing".into(), |value| value.to_string())
}

/// The codes, each once, with commas between them.
pub fn code_list(reasons: &[Reason]) -> String {
    let mut codes = Vec::new();
    for code in reasons.iter().map(|reason| reason.code.name()) {
        if !codes.contains(&code) {
            codes.push(code);
        }
    }
    codes.join(", ")
}

/// The reason for an error of the token crate.
pub(crate) fn refusal(error: Error) -> Reason {
    match error {
        Error::AlgorithmMismatch { key, token } => ReasonCode::Algorithm.because(error).expecting(key).seeing(token),
        Error::Algorithm(_) => ReasonCode::Algorithm.because(error),
        Error::BadSignature | Error::Undecryptable => ReasonCode::BadSignature.because(error),
        Error::Unprotected => ReasonCode::Unprotected.because(error),
        Error::UnknownProfile => ReasonCode::UnknownProfile.because(error),
        Error::Claim { .. } | Error::Form { .. } => ReasonCode::ProfileViolation.because(error),
        _ => ReasonCode::Malformed.because(error),
    }
}

pub fn revoked_device() -> Reason {
    ReasonCode::RevokedDevice.because("the operator has revoked this device")
}
