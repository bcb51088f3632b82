//! The line by which a device enrols itself, and what follows from its secret.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::answer::Fingerprint;
use super::request::BoundChallenge;

const START: &str = "avow-invite";
const DTLS_PREFIX: &str = "invite:";

pub type InviteId = [u8; 8];

#[derive(Clone, PartialEq)]
pub struct InviteSecret(pub [u8; 16]);

#[derive(Clone, PartialEq)]
pub struct InviteLine {
    /// A `coap://` or `coaps://` URI.
    pub address: String,
    pub fingerprint: Fingerprint,
    pub secret: InviteSecret,
}

impl InviteSecret {
    /// Names the invite, and gives nothing away.
    pub fn id(&self) -> InviteId {
        let digest = Sha256::digest(self.0);
        core::array::from_fn(|index| digest[index])
    }

    fn mac(&self, message: &[u8]) -> Hmac<Sha256> {
        // HMAC pads a short key with zeros, and takes a whole block with no error to handle.
        let mut block = [0; 64];
        block[..16].copy_from_slice(&self.0);
        Hmac::<Sha256>::new(&block.into()).chain_update(message)
    }

    pub fn prove(&self, challenge: &BoundChallenge) -> Vec<u8> {
        self.mac(challenge).finalize().into_bytes().to_vec()
    }

    pub fn is_proven_by(&self, proof: &[u8], challenge: &BoundChallenge) -> bool {
        self.mac(challenge).verify_slice(proof).is_ok()
    }

    pub fn dtls_identity(&self) -> String {
        format!("{DTLS_PREFIX}{}", hex::encode(self.id()))
    }

    pub fn dtls_key(&self) -> Vec<u8> {
        self.mac(b"dtls").finalize().into_bytes()[..16].to_vec()
    }
}

/// The invite that a DTLS identity names, if it names one.
pub fn id_in_dtls_identity(identity: &[u8]) -> Option<InviteId> {
    from_hex(identity.strip_prefix(DTLS_PREFIX.as_bytes())?)
}

fn from_hex<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    hex::decode(digits).ok()?.try_into().ok()
}

impl InviteLine {
    /// It holds the secret.
    pub fn to_line(&self) -> String {
        format!("{START} {} {} {}", self.address, hex::encode(self.fingerprint), hex::encode(self.secret.0))
    }

    /// Finds the line in a text, even if an editor or a mail has wrapped it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut words = text.split(|c: char| c.is_whitespace() || c == '"').filter(|word| !word.is_empty());
        words.find(|word| *word == START).ok_or("it has no line that starts with avow-invite")?;
        let (address, fingerprint, secret) = (words.next(), words.next(), words.next());
        if words.any(|word| word == START) {
            return Err("it has several invites");
        }
        let line = || {
            Some(Self {
                address: address?.into(),
                fingerprint: from_hex(fingerprint?.as_bytes())?,
                secret: InviteSecret(from_hex(secret?.as_bytes())?),
            })
        };
        line().ok_or("its line is damaged or cut short")
    }
}
