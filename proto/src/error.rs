use crate::algorithm::Algorithm;
use crate::limits::{MAX_DEPTH, MAX_ENTRIES};
use crate::{MAX_TOKEN_SIZE, Profile};

/// Why a token could not be read, verified or written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not valid CBOR.
    #[error("invalid CBOR at byte {offset}: {fault}")]
    Cbor {
        /// Where the fault was found.
        offset: usize,
        /// What is wrong there.
        fault: CborFault,
    },
    /// The text is not valid JSON.
    #[error("invalid JSON at line {line}, column {column}: {fault}")]
    Json {
        /// The line of the fault, from 1.
        line: usize,
        /// Its column, from 1.
        column: usize,
        /// What is wrong there.
        fault: &'static str,
    },
    /// Nothing signs the claims.
    #[error("nothing signs these claims, so anyone could have written them")]
    Unprotected,
    /// The key did not encrypt these bytes.
    #[error("the token was not encrypted with this key, or is damaged")]
    Undecryptable,
    /// The encoding or the protection is not one that the profile allows.
    #[error("profile {profile} allows only {rule}")]
    Form {
        /// The profile whose rule is broken.
        profile: Profile,
        /// What it allows.
        rule: &'static str,
    },
    /// The token has more than [`MAX_TOKEN_SIZE`] bytes.
    #[error("the token has {0} bytes; the limit is {MAX_TOKEN_SIZE}")]
    TooLarge(usize),
    /// A string comes in chunks, so it cannot be borrowed. Pass the bytes through [`crate::cbor::join_chunks`].
    #[error("a string of indefinite length must be joined before it is read")]
    ChunkedString,
    /// The structure around the claims is wrong.
    #[error("{0}")]
    Malformed(&'static str),
    /// The algorithm is absent, not protected, or not one of ours.
    #[error("{0}")]
    Algorithm(&'static str),
    /// The token names another algorithm than its key's.
    #[error("the token uses {token}, but the key is for {key}")]
    AlgorithmMismatch {
        /// The key's algorithm.
        key: Algorithm,
        /// The algorithm in the token's protected header.
        token: Algorithm,
    },
    /// The key did not sign these bytes.
    #[error("the signature was not made by this key over these bytes")]
    BadSignature,
    /// The result is past its expiry.
    #[error("the result has expired")]
    Expired,
    /// The profile claim names a profile that this reader does not know.
    #[error("the profile claim names an unknown profile")]
    UnknownProfile,
    /// A claim breaks the rules of its profile.
    #[error("claim {claim} {fault} (profile {profile})")]
    Claim {
        /// The profile whose rule is broken.
        profile: Profile,
        /// The claim's name.
        claim: &'static str,
        /// What is wrong with it.
        fault: ClaimFault,
    },
    /// The claims could be read, but deviate from the profile, so they are not written.
    #[error("refusing to write a token in which {0}")]
    Deviation(crate::Note),
    /// The output does not fit; the number is the size that would do.
    #[error("the buffer is too small; {0} bytes are needed")]
    BufferTooSmall(usize),
    /// The bytes are not a key for the algorithm.
    #[error("not a valid key for {0}")]
    InvalidKey(Algorithm),
    /// The signer could not sign.
    #[error("the signer failed")]
    Signer,
}

/// What is wrong with one claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClaimFault {
    /// It is mandatory and absent.
    #[error("is missing")]
    Missing,
    /// Its type, size or value is wrong; the text says what is allowed.
    #[error("must be {0}")]
    MustBe(&'static str),
}

/// Why bytes are not valid CBOR.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CborFault {
    /// The input ends inside an item.
    #[error("the input ends too early")]
    Truncated,
    /// A reserved byte, a misplaced break, or text that is not UTF-8.
    #[error("not well-formed, or text that is not UTF-8")]
    NotWellFormed,
    /// A map has the same key twice.
    #[error("a map has a key twice")]
    DuplicateKey,
    /// There is more after the item.
    #[error("trailing bytes")]
    TrailingBytes,
    /// Nesting passes [`MAX_DEPTH`].
    #[error("nested more than {MAX_DEPTH} deep")]
    TooDeep,
    /// A map has more than 65,536 entries.
    #[error("a map has more than {MAX_ENTRIES} entries")]
    TooManyEntries,
}
