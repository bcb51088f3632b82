use crate::Profile;

/// A claim, apart from the key that each generation gives it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Profile,
    Nonce,
    InstanceId,
    ClientId,
    Lifecycle,
    ImplementationId,
    BootSeed,
    CertificationReference,
    Components,
    NoMeasurements,
    VerificationService,
}

/// Each claim's name, its key in RFC 9783, and its legacy key. The order is that of [`Field`].
const TABLE: [(Field, &str, Option<i32>, i32); FIELDS] = [
    (Field::Profile, "profile", Some(265), -75000),
    (Field::Nonce, "nonce", Some(10), -75008),
    (Field::InstanceId, "instance_id", Some(256), -75009),
    (Field::ClientId, "client_id", Some(2394), -75001),
    (Field::Lifecycle, "lifecycle", Some(2395), -75002),
    (Field::ImplementationId, "implementation_id", Some(2396), -75003),
    (Field::BootSeed, "boot_seed", Some(268), -75004),
    (Field::CertificationReference, "certification_reference", Some(2398), -75005),
    (Field::Components, "components", Some(2399), -75006),
    (Field::NoMeasurements, "no_measurements", None, -75007),
    (Field::VerificationService, "verification_service", Some(2400), -75010),
];

pub(super) const FIELDS: usize = 11;
pub(super) const OLD_BOOT_SEED: i64 = 2397;

impl Field {
    pub(super) fn name(self) -> &'static str {
        TABLE[self as usize].1
    }

    pub(super) fn label(self, profile: Profile) -> Option<i64> {
        let (_, _, current, legacy) = TABLE[self as usize];
        match profile {
            Profile::PsaLegacy => Some(legacy.into()),
            Profile::Psa2 if self == Self::BootSeed => Some(OLD_BOOT_SEED),
            _ => current.map(i64::from),
        }
    }

    #[inline]
    pub(super) fn with_label(label: i64, profile: Profile) -> Option<Self> {
        TABLE.iter().map(|row| row.0).find(|field| field.label(profile) == Some(label))
    }
}

/// The value of the profile claim.
pub(super) fn identifier(profile: Profile) -> Option<&'static str> {
    match profile {
        Profile::Psa => Some("tag:psacertified.org,2023:psa#tfm"),
        Profile::PsaLegacy => Some("PSA_IOT_PROFILE_1"),
        Profile::Psa2 => Some("http://arm.com/psa/2.0.0"),
        _ => None,
    }
}

/// Each claim's key in a generation, and the name under which Avow shows it.
#[doc(hidden)]
pub fn claim_names(profile: Profile) -> impl Iterator<Item = (i64, &'static str)> {
    TABLE.iter().filter_map(move |row| Some((row.0.label(profile)?, row.1)))
}
