//! The demo's devices: what is done to each, and what a right verifier concludes.

use avow_proto::Profile;
use avow_verifier::{ReasonCode, State};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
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

pub(super) const CAST: [(&str, Profile, Fate); 12] = [
    ("pump-01", Profile::Psa, Fate::Healthy),
    ("pump-02", Profile::PsaLegacy, Fate::Healthy),
    ("pump-03", Profile::Psa2, Fate::Updated),
    ("pump-04", Profile::Psa, Fate::Modified),
    ("pump-05", Profile::Psa, Fate::FileDeleted),
    ("pump-06", Profile::Psa, Fate::HalfUpdated),
    ("pump-07", Profile::Psa, Fate::RevokedRelease),
    ("pump-08", Profile::Psa, Fate::Cloned),
    ("pump-09", Profile::Psa, Fate::Replaying),
    ("pump-10", Profile::Psa, Fate::Debugging),
    ("pump-11", Profile::Psa, Fate::RootDebugging),
    ("pump-12", Profile::Psa, Fate::SwitchedOff),
];

/// The story, and the state and reasons that should follow from it.
pub(super) struct Truth {
    pub(super) story: &'static str,
    pub(super) state: State,
    pub(super) reasons: &'static [ReasonCode],
}

impl Fate {
    pub(super) fn truth(self) -> Truth {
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
        Truth { story, state, reasons }
    }
}
