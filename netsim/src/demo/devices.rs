//! The demo's devices: what is done to each, and what a right verifier concludes.

use avow_proto::Profile;
use avow_verifier::{ReasonCode, State};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Script {
    Healthy,
    Updated,
    Modified,
    FileDeleted,
    HalfUpdated,
    RevokedRelease,
    Cloned,
    Replaying,
    Debugging,
    RootDebugging,
    SwitchedOff,
}

pub(super) const DEVICES: [(&str, Profile, Script); 12] = [
    ("pump-01", Profile::Psa, Script::Healthy),
    ("pump-02", Profile::PsaLegacy, Script::Healthy),
    ("pump-03", Profile::Psa2, Script::Updated),
    ("pump-04", Profile::Psa, Script::Modified),
    ("pump-05", Profile::Psa, Script::FileDeleted),
    ("pump-06", Profile::Psa, Script::HalfUpdated),
    ("pump-07", Profile::Psa, Script::RevokedRelease),
    ("pump-08", Profile::Psa, Script::Cloned),
    ("pump-09", Profile::Psa, Script::Replaying),
    ("pump-10", Profile::Psa, Script::Debugging),
    ("pump-11", Profile::Psa, Script::RootDebugging),
    ("pump-12", Profile::Psa, Script::SwitchedOff),
];

/// What a script does, in words, and the state and reasons that the verifier should then give.
pub(super) struct Expectation {
    pub(super) story: &'static str,
    pub(super) state: State,
    pub(super) reasons: &'static [ReasonCode],
}

impl Script {
    pub(super) fn expected(self) -> Expectation {
        use ReasonCode::*;
        let (story, state, reasons): (_, _, &[_]) = match self {
            Self::Healthy => ("left alone", State::Trusted, &[]),
            Self::Updated => ("updated to an approved release", State::Trusted, &[]),
            Self::Modified => ("one byte added to its application", State::Untrusted, &[UnknownComponent]),
            Self::FileDeleted => ("its application deleted", State::Untrusted, &[MissingComponent]),
            Self::HalfUpdated => ("new application, old bootloader", State::Untrusted, &[MixedRelease]),
            Self::RevokedRelease => ("put back on revoked firmware", State::Untrusted, &[RevokedRelease]),
            Self::Cloned => ("replaced by a clone with another key", State::Untrusted, &[BadSignature, WrongDevice]),
            Self::Replaying => ("replays its last good token", State::Untrusted, &[Replay]),
            Self::Debugging => ("application debugging opened", State::Warning, &[Debug]),
            Self::RootDebugging => ("root of trust debugging opened", State::Untrusted, &[Lifecycle]),
            Self::SwitchedOff => ("switched off", State::Unreachable, &[NoEvidence]),
        };
        Expectation { story, state, reasons }
    }
}
