//! AISS attestation tokens (draft 01), with no heap.
//!
//! The draft contradicts itself. We write a 17-byte instance ID, the profile `http://aiss/1.0.0` and the boot count
//! under 2503. We also read 33 bytes, the profile URI of its prose, and the boot count under 267.

mod read;

pub use self::read::{check_envelope, is_aiss};
use crate::cbor::Writer;
use crate::cose::{self, Algorithm, Signer};
use crate::{ClaimFault, Error, Lifecycle, Profile};

const IDENTIFIERS: [&str; 2] = ["http://aiss/1.0.0", "https://www.rfc-editor.org/rfc/rfcTBD"];
const NONCE: i64 = 10;
const INSTANCE_ID: i64 = 256;
const PROFILE: i64 = 265;
const EAT_BOOT_COUNT: i64 = 267;
const LIFECYCLE: i64 = 2500;
const IMPLEMENTATION_ID: i64 = 2501;
const WATERMARK: i64 = 2502;
const BOOT_COUNT: i64 = 2503;

/// Each claim's key, and the name under which Avow shows it.
#[doc(hidden)]
pub const CLAIM_NAMES: &[(i64, &str)] = &[
    (NONCE, "nonce"),
    (INSTANCE_ID, "instance_id"),
    (PROFILE, "profile"),
    (LIFECYCLE, "lifecycle"),
    (IMPLEMENTATION_ID, "implementation_id"),
    (WATERMARK, "watermark"),
    (BOOT_COUNT, "boot_count"),
    (EAT_BOOT_COUNT, "boot_count"),
];

/// What a piece of watermarked hardware makes of the nonce.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Watermark<'a> {
    id: [u8; 16],
    code: &'a [u8],
}

impl<'a> Watermark<'a> {
    /// `id` must be a version 4 UUID.
    pub fn new(id: [u8; 16], code: &'a [u8]) -> Result<Self, Error> {
        require(id[6] >> 4 == 4 && id[8] >> 6 == 2, "watermark", "identified by a version 4 UUID")?;
        Ok(Self { id, code })
    }

    accessors! {
        /// The UUID of the hardware.
        id: [u8; 16];
        /// Its output.
        code: &'a [u8];
    }
}

/// The claims of an AISS token, borrowed from the token or from the caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claims<'a> {
    nonce: &'a [u8],
    instance_id: &'a [u8],
    implementation_id: &'a [u8],
    lifecycle: Lifecycle,
    boot_count: u64,
    watermark: Option<Watermark<'a>>,
}

fn fault(claim: &'static str, fault: ClaimFault) -> Error {
    Error::Claim { profile: Profile::Aiss, claim, fault }
}

fn require(holds: bool, claim: &'static str, form: &'static str) -> Result<(), Error> {
    holds.then_some(()).ok_or(fault(claim, ClaimFault::MustBe(form)))
}

fn check_algorithm(algorithm: Algorithm) -> Result<(), Error> {
    let allowed = matches!(algorithm, Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512);
    allowed.then_some(()).ok_or(Error::Form { profile: Profile::Aiss, rule: "COSE_Sign1 with ES256, ES384 or ES512" })
}

impl<'a> Claims<'a> {
    /// Claims of a secured device, with as yet no nonce.
    pub fn new(instance_id: &'a [u8], implementation_id: &'a [u8], boot_count: u64) -> Self {
        Self { nonce: &[], instance_id, implementation_id, lifecycle: Lifecycle::Secured, boot_count, watermark: None }
    }

    accessors! {
        /// The challenge: 32, 48 or 64 bytes.
        nonce: &'a [u8] => with_nonce(&'a [u8]);
        /// The identity of the attestation key.
        instance_id: &'a [u8];
        /// The identity of the immutable root of trust.
        implementation_id: &'a [u8];
        /// The security lifecycle.
        lifecycle: Lifecycle => with_lifecycle(Lifecycle);
        /// How often the device has booted.
        boot_count: u64;
        /// The watermark, if the challenger asked for one.
        watermark: Option<Watermark<'a>> => with_watermark(Watermark<'a>);
    }

    fn check(&self) -> Result<(), Error> {
        require(crate::psa::is_hash_length(self.nonce.len()), "nonce", "32, 48 or 64 bytes long")?;
        let is_random_id = matches!(self.instance_id.len(), 17 | 33) && self.instance_id[0] == 1;
        require(is_random_id, "instance_id", "the byte 1 and 16 more")?;
        require(self.implementation_id.len() == 32, "implementation_id", "32 bytes long")
    }

    /// Writes the signed token into `buffer` and returns its length.
    pub fn sign(&self, signer: &dyn Signer, buffer: &mut [u8]) -> Result<usize, Error> {
        self.signed_size(signer.algorithm())?;
        cose::sign_with(signer, &|writer| self.write(writer), buffer)
    }

    /// The exact length of the token that [`Self::sign`] writes.
    pub fn signed_size(&self, algorithm: Algorithm) -> Result<usize, Error> {
        check_algorithm(algorithm)?;
        self.check()?;
        require(self.instance_id.len() == 17, "instance_id", "17 bytes long")?;
        cose::signed_size(algorithm, &|writer| self.write(writer))
    }

    fn write(&self, writer: &mut Writer<'_>) {
        writer.map(6 + usize::from(self.watermark.is_some()));
        writer.int(NONCE).bytes(self.nonce).int(INSTANCE_ID).bytes(self.instance_id).int(PROFILE).text(IDENTIFIERS[0]);
        writer.int(LIFECYCLE).int(self.lifecycle as i64).int(IMPLEMENTATION_ID).bytes(self.implementation_id);
        self.watermark.map(|mark| writer.int(WATERMARK).array(2).bytes(&mark.id).bytes(mark.code));
        writer.int(BOOT_COUNT).wide_int(self.boot_count.into());
    }
}
