use super::{Claims, is_hash_length};
use crate::Error;
use crate::cose::Signer;

/// The two calls of the PSA Attestation API.
#[derive(Clone, Copy)]
pub struct Attestation<'a> {
    claims: Claims<'a>,
    signer: &'a dyn Signer,
}

/// The failures of the Attestation API.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Status {
    /// `PSA_ERROR_GENERIC_ERROR`. [`Claims::sign`] names the claim at fault.
    #[error("the claims do not make a valid token")]
    GenericError,
    /// `PSA_ERROR_INVALID_ARGUMENT`.
    #[error("the challenge must have 32, 48 or 64 bytes")]
    InvalidArgument,
    /// `PSA_ERROR_BUFFER_TOO_SMALL`.
    #[error("the buffer is too small for the token")]
    BufferTooSmall,
    /// `PSA_ERROR_SERVICE_FAILURE`.
    #[error("the signer is not available")]
    ServiceFailure,
}

impl Status {
    /// The `psa_status_t` value.
    pub fn code(self) -> i32 {
        match self {
            Self::GenericError => -132,
            Self::InvalidArgument => -135,
            Self::BufferTooSmall => -138,
            Self::ServiceFailure => -144,
        }
    }

    fn of(error: Error) -> Self {
        match error {
            Error::BufferTooSmall(_) => Self::BufferTooSmall,
            Error::Signer => Self::ServiceFailure,
            _ => Self::GenericError,
        }
    }
}

impl<'a> Attestation<'a> {
    /// A service that signs `claims`, with each challenge as their nonce.
    pub fn new(claims: Claims<'a>, signer: &'a dyn Signer) -> Self {
        Self { claims, signer }
    }

    /// `psa_initial_attest_get_token`: writes the token and returns its length.
    pub fn get_token(&self, challenge: &[u8], buffer: &mut [u8]) -> Result<usize, Status> {
        if !is_hash_length(challenge.len()) {
            return Err(Status::InvalidArgument);
        }
        self.claims.with_nonce(challenge).sign(self.signer, buffer).map_err(Status::of)
    }

    /// `psa_initial_attest_get_token_size`: the exact length of the token for a challenge of this size.
    pub fn get_token_size(&self, challenge_size: usize) -> Result<usize, Status> {
        if !is_hash_length(challenge_size) {
            return Err(Status::InvalidArgument);
        }
        self.claims.with_nonce(&[0; 64][..challenge_size]).signed_size(self.signer.algorithm()).map_err(Status::of)
    }
}
