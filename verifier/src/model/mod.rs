//! The things that the verifier reasons about. They are plain data.

/// Declares an enum whose values have fixed names in JSON, in the store and on the command line.
macro_rules! named_enum {
    ($(#[$doc:meta])* $type:ident $what:literal { $($(#[$variant_doc:meta])* $variant:ident $name:tt,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        #[derive(utoipa::ToSchema)]
        #[non_exhaustive]
        pub enum $type {
            $($(#[$variant_doc])* #[serde(rename = $name)] $variant,)*
        }

        impl $type {
            /// The name in JSON and on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl avow_host::config::Named for $type {
            const WHAT: &str = $what;
            const CHOICES: &[Self] = &[$(Self::$variant),*];

            fn label(self) -> &'static str {
                self.name()
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.name())
            }
        }
    };
}

mod access;
mod cause;
mod device;
mod dtls;
mod enrolment;
mod event;
mod fingerprint;
mod form;
mod key;
mod memory;
mod published;
mod reason;
mod reference;
mod release;
mod session;
mod standing;
mod verdict;
mod version;

pub(crate) use access::AccessToken;
pub use access::Role;
pub(crate) use cause::Cause;
pub use device::Device;
pub(crate) use enrolment::{Enrolment, FormerKey, WatermarkCheck, WatermarkSource};
pub(crate) use event::{Event, EventKind};
pub(crate) use form::Form;
pub(crate) use key::TrustedKey;
pub(crate) use memory::Memory;
pub use reason::{Reason, ReasonCode};
pub(crate) use reason::{code_list, or_absent};
pub(crate) use reference::{Reference, is_unmeasured, label};
pub use release::Release;
pub(crate) use release::{Approval, ReleaseCounts, ReleaseReport};
pub(crate) use session::{Progress, Session, SessionId};
pub(crate) use standing::Counts;
pub use standing::{Standing, State};
pub(crate) use verdict::{Coverage, Part, Shown, notes_json};
pub use verdict::{Status, Verdict};
pub(crate) use version::Version;
