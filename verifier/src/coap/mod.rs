//! The verifier's side of the wire protocol: asking a device for evidence, and taking what one pushes.

pub(crate) mod credentials;
pub(crate) mod enrol;
pub(crate) mod fallback;
pub(crate) mod listing;
pub(crate) mod pull;
pub(crate) mod push;
