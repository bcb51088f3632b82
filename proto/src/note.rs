use core::fmt;

macro_rules! notes {
    ($($name:ident $code:literal $text:literal,)*) => {
        /// A deviation from a profile that real firmware makes and that cannot weaken a verdict.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Note {
            $(#[doc = concat!("Reads: ", $text, ".")] $name,)*
        }

        impl Note {
            const ALL: &[Self] = &[$(Self::$name),*];

            /// A stable name for programs.
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$name => $code,)*
                }
            }
        }

        impl fmt::Display for Note {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$name => $text,)*
                })
            }
        }
    };
}

notes! {
    CertificationReference "certification-reference" "the certification reference does not have the profile's form",
    InstanceId "instance-id" "the instance ID does not have the profile's length and type byte",
    NoSignerId "no-signer-id" "a component has no signer ID",
    ComponentEpoch "component-epoch" "a component has the withdrawn key 3",
    BootSeedLength "boot-seed-length" "the boot seed does not have the profile's length",
    LongId "long-id" "an ID or digest is longer than the profile allows",
    RepeatedComponentType "repeated-component-type" "two components have the same type",
    ProfileCase "profile-case" "the profile name is not in upper case",
    OldBootSeedKey "old-boot-seed-key" "the boot seed is under the withdrawn key 2397",
    UnknownClaim "unknown-claim" "there are claims that the profile does not define",
    OemIdLength "oem-id-length" "the OEM ID has neither 3 nor 16 bytes",
    MissingCompanion "missing-companion" "a claim lacks its companion in the same claims set: secure_boot and hardware_model need oem_id, and a version needs its model or name",
    Labels2021 "labels-2021" "the token is read with the claim keys of the 2021 draft",
    MissingTag "missing-tag" "the COSE tag is missing",
    ExtraTag "extra-tag" "there is a tag around the COSE tag",
    IndefiniteLength "indefinite-length" "an item has an indefinite length",
    ProfileName "profile-name" "the profile claim is empty or a vendor's name, and the keys are those of PSA_IOT_PROFILE_1",
    NoMeasurementsValue "no-measurements-value" "the claim no_measurements is not 1",
    ComponentNeedsProfile "component-needs-profile" "a measured component has authorities or flags, and the token names no profile that defines them",
}

/// A set of [`Note`]s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Notes(u64);

impl Notes {
    /// Adds `note` if `applies`.
    #[doc(hidden)]
    pub fn add_if(&mut self, applies: bool, note: Note) {
        self.0 |= u64::from(applies) << note as u32;
    }

    /// Whether `note` is in the set.
    pub fn contains(self, note: Note) -> bool {
        self.0 >> note as u32 & 1 == 1
    }

    /// The notes of both sets.
    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The notes, in a fixed order.
    pub fn iter(self) -> impl Iterator<Item = Note> {
        Note::ALL.iter().copied().filter(move |note| self.contains(*note))
    }
}
