//! The only way in for evidence. A challenge, a push and a session on HTTP all take these steps:
//!
//! 1. `admit`: whose evidence is it, and for which nonce? That gives a [`Submission`].
//! 2. `appraise`: the signature, and a provisional verdict. It is the costly step, and needs no store.
//! 3. `commit`: the state machine takes the observation, and the store takes the outcome. That gives an [`Accepted`].
//! 4. `issuer`: signs an [`Outcome`]. For a bound request, `credentials` gives the secret or the certificate instead.
//!
//! `enrol` takes the token of a device that is not enrolled yet. That proves its key, and changes no state.

mod admit;
mod appraise;
mod commit;
mod credentials;
mod enrol;
mod expiry_queue;
mod gather;
mod issuer;
mod outcome;
mod push_nonces;
#[cfg(test)]
mod tests;
mod writer_handle;

pub(crate) use self::admit::{Push, Refusal, SessionAdmission, SessionEvidence, admit_push, admit_sessions};
pub(crate) use self::appraise::{Appraisal, FirstAppraiser, Submission, appraise_by_name};
pub(crate) use self::commit::{Committer, commit_now, lose_round};
pub(crate) use self::credentials::{CredentialIssuer, CredentialRequest, NotGranted};
pub(crate) use self::enrol::{EnrolRequest, Enroller, Welcome};
pub(crate) use self::gather::gather;
pub(crate) use self::issuer::{Issuer, ResultFormat, check_nonce};
pub(crate) use self::outcome::{Accepted, Outcome};
pub(crate) use self::push_nonces::PushNonceIssuer;
pub(crate) use self::writer_handle::{NotAccepted, PendingWrite, Reply, WriterHandle, WriterQueue};
