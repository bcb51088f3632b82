/// Why a release or a policy cannot be used. What is wrong with a token is a [`Reason`](crate::Reason) in its verdict.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name is not allowed, or a policy is not TOML of the expected shape.
    #[error("{0}")]
    Text(String),
    /// A policy has a rule that could never apply, or never hold.
    #[error("{section}: {problem}")]
    #[non_exhaustive]
    Policy {
        /// Where the rule stands.
        section: String,
        /// What is wrong with it.
        problem: String,
    },
    /// The text is no version.
    #[error("{0:?} is not a version; write it like 1.4.2")]
    Version(String),
    /// The digest of the component of this type is all zero.
    #[error("the device could not measure {0}, so it cannot be approved; restore it and try again")]
    Unmeasured(String),
    /// The component of this type has neither a digest nor a usable signer ID.
    #[error("the rule for {0} needs a signer ID of 32 bytes or more, not all zero")]
    SignerId(String),
    /// A release has no components, or too many.
    #[error("a release has 1 to {} components, not {}", avow_proto::MAX_COMPONENTS, if *.0 == 0 { "0" } else { "more" })]
    ComponentCount(usize),
}

// The other crate's API may change in any release, so its type stays out of ours.
#[doc(hidden)]
impl From<avow_common::Error> for Error {
    fn from(error: avow_common::Error) -> Self {
        Self::Text(error.to_string())
    }
}
