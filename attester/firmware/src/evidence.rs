//! The device's key, and its tokens.

use alloc::vec;
use alloc::vec::Vec;

use avow_proto::Profile;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::psa::{Attestation, Claims, Component};
use sha2::{Digest, Sha256};

use crate::board::Board;

pub const PROFILE: Profile = Profile::Psa;
const IMPLEMENTATION_ID: &[u8; 32] = b"avow-firmware for the LM3S6965\0\0";
/// Nobody signs the image, and the profile needs a signer ID all the same.
const NO_SIGNER: &[u8; 32] = &[0; 32];
/// How a P-256 key begins in SEC 1 DER, up to its 32 secret bytes.
const KEY_PREFIX: &[u8] = &[0x30, 0x77, 2, 1, 1, 4, 32];

pub struct Identity {
    key: SecretKey,
    instance_id: [u8; 33],
}

impl Identity {
    /// None if no key has been written to its page.
    #[inline(never)]
    pub fn load(board: &Board) -> Option<Self> {
        let key = SecretKey::new(Algorithm::Es256, board.key_page().strip_prefix(KEY_PREFIX)?.get(..32)?).ok()?;
        Some(Self { instance_id: key.public_key().instance_id(), key })
    }

    /// Measures the flash anew, and signs.
    #[inline(never)]
    pub fn token(&self, board: &Board, nonce: &[u8]) -> Option<Vec<u8>> {
        let digest = board.flash().fold(Sha256::new(), Sha256::chain_update).finalize();
        let components = [Component::new(&digest).with_kind("Firmware").with_signer_id(NO_SIGNER)];
        let claims = Claims::new(PROFILE, &self.instance_id, IMPLEMENTATION_ID).with_components(&components);
        let attestation = Attestation::new(claims, &self.key);
        let mut token = vec![0; attestation.get_token_size(nonce.len()).ok()?];
        attestation.get_token(nonce, &mut token).ok()?;
        Some(token)
    }
}

/// Secret as long as the key is, and new at each boot as far as the board's jitter is.
#[inline(never)]
pub fn seed(board: &Board, purpose: u8) -> [u8; 32] {
    let hasher = Sha256::new().chain_update([purpose]).chain_update(board.key_page());
    hasher.chain_update(board.jitter().to_be_bytes()).finalize().into()
}
