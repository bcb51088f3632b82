//! COSE_Sign1 and COSE_Mac0 (RFC 9052), and the keys that make and check them.

#[cfg(feature = "encrypt")]
mod encrypt;
mod header;
mod keys;
mod message;
mod sign;

pub use crate::algorithm::Algorithm;
#[cfg(feature = "encrypt")]
pub use encrypt::{Cipher, Encrypted, encrypt};
pub use keys::{HmacKey, PublicKey, SecretKey};
pub use message::{Message, Signed, Tags};
pub use sign::sign;
#[cfg(feature = "alloc")]
pub use sign::sign_to_vec;
pub(crate) use sign::{sign_with, signed_size};

use crate::Error;

/// Makes signatures or MACs. Implement it to keep a key in hardware.
pub trait Signer {
    /// The one algorithm of the key.
    fn algorithm(&self) -> Algorithm;

    /// Signs the concatenation of `message`. `signature` has [`Algorithm::signature_length`] bytes; for ECDSA it
    /// takes `r` and then `s`, each at full width.
    fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), Error>;
}

/// Checks signatures or MACs.
pub trait Verifier {
    /// The one algorithm of the key. A message that names another is refused.
    fn algorithm(&self) -> Algorithm;

    /// Whether the key made `signature` over the concatenation of `message`.
    fn verify(&self, message: &[&[u8]], signature: &[u8]) -> bool;
}
