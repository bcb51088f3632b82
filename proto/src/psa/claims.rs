use super::component::Source;
use super::{Component, Components};
use crate::{Lifecycle, Notes, Profile};

/// The claims of a PSA token, borrowed from the token or from the caller.
#[derive(Debug, Clone, Copy)]
pub struct Claims<'a> {
    pub(super) profile: Profile,
    pub(super) nonce: &'a [u8],
    pub(super) instance_id: &'a [u8],
    pub(super) implementation_id: &'a [u8],
    pub(super) client_id: i32,
    pub(super) lifecycle: u16,
    pub(super) boot_seed: Option<&'a [u8]>,
    pub(super) certification_reference: Option<&'a str>,
    pub(super) verification_service: Option<&'a str>,
    pub(super) components: Option<Components<'a>>,
    pub(super) notes: Notes,
}

impl<'a> Claims<'a> {
    /// Claims of a secured device with a non-secure caller (client ID -1), and as yet no nonce or software.
    pub fn new(profile: Profile, instance_id: &'a [u8], implementation_id: &'a [u8]) -> Self {
        Self {
            profile,
            nonce: &[],
            instance_id,
            implementation_id,
            client_id: -1,
            lifecycle: Lifecycle::Secured.to_psa(),
            boot_seed: None,
            certification_reference: None,
            verification_service: None,
            components: None,
            notes: Notes::default(),
        }
    }

    accessors! {
        /// The generation, which fixes the claim keys.
        profile: Profile;
        /// The challenge: 32, 48 or 64 bytes.
        nonce: &'a [u8] => with_nonce(&'a [u8]);
        /// The identity of the attestation key.
        instance_id: &'a [u8];
        /// The identity of the immutable root of trust.
        implementation_id: &'a [u8];
        /// The caller's partition: negative for the non-secure side, and never 0.
        client_id: i32 => with_client_id(i32);
        /// The security lifecycle; see [`Lifecycle::from_psa`].
        lifecycle: u16 => with_lifecycle(u16);
        /// A value that is random for each boot. The legacy profile needs one.
        boot_seed: Option<&'a [u8]> => with_boot_seed(&'a [u8]);
        /// The PSA Certified number, which the Attestation API calls the hardware version.
        certification_reference: Option<&'a str> => with_certification_reference(&'a str);
        /// A hint at a verifier. It is the device's word, so never connect to it.
        verification_service: Option<&'a str> => with_verification_service(&'a str);
        /// The measured software. `None` is the legacy profile's "no software measurements" claim.
        components: Option<Components<'a>>;
        /// How claims that were read deviate from their profile.
        notes: Notes;
    }

    /// Sets [`Self::components`].
    #[must_use]
    pub fn with_components(mut self, components: &'a [Component<'a>]) -> Self {
        self.components = Some(Components(Source::Given(components)));
        self
    }
}
