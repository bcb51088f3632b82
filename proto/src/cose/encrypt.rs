//! COSE_Encrypt0. It hides a token, and says nothing of who made it: what is inside must still be signed.

use alloc::vec::Vec;
use core::fmt;

use aes::{Aes128, Aes192, Aes256};
use aes_gcm::AesGcm;
use ccm::Ccm;
use ccm::aead::{Aead, KeyInit, Payload};
use ccm::consts::{U7, U8, U12, U13, U16};

use super::header::{ALGORITHM, Headers, KEY_ID, UNSUPPORTED};
use super::message::Tags;
use crate::cbor::{Encoding, Item, Writer};
use crate::{Error, MAX_TOKEN_SIZE};

const TAG: u64 = 16;
const IV: i64 = 5;
const PARTIAL_IV: i64 = 6;

macro_rules! ciphers {
    ($($variant:ident $name:literal $id:literal, key $key:literal, iv $iv:literal: $type:ty,)*) => {
        /// An authenticated cipher.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Cipher {
            $(#[doc = $name] $variant,)*
        }

        impl Cipher {
            /// Every cipher.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            fn facts(self) -> (&'static str, i64, usize, usize) {
                match self {
                    $(Self::$variant => ($name, $id, $key, $iv),)*
                }
            }

            fn run(self, key: &[u8], iv: &[u8], payload: Payload<'_, '_>, encrypt: bool) -> Option<Vec<u8>> {
                match self {
                    $(Self::$variant => run::<$type>(key, iv, payload, encrypt),)*
                }
            }
        }
    };
}

ciphers! {
    A128Gcm "A128GCM" 1, key 16, iv 12: AesGcm<Aes128, U12>,
    A192Gcm "A192GCM" 2, key 24, iv 12: AesGcm<Aes192, U12>,
    A256Gcm "A256GCM" 3, key 32, iv 12: AesGcm<Aes256, U12>,
    Ccm16_64_128 "AES-CCM-16-64-128" 10, key 16, iv 13: Ccm<Aes128, U8, U13>,
    Ccm16_64_256 "AES-CCM-16-64-256" 11, key 32, iv 13: Ccm<Aes256, U8, U13>,
    Ccm64_64_128 "AES-CCM-64-64-128" 12, key 16, iv 7: Ccm<Aes128, U8, U7>,
    Ccm64_64_256 "AES-CCM-64-64-256" 13, key 32, iv 7: Ccm<Aes256, U8, U7>,
    Ccm16_128_128 "AES-CCM-16-128-128" 30, key 16, iv 13: Ccm<Aes128, U16, U13>,
    Ccm16_128_256 "AES-CCM-16-128-256" 31, key 32, iv 13: Ccm<Aes256, U16, U13>,
    Ccm64_128_128 "AES-CCM-64-128-128" 32, key 16, iv 7: Ccm<Aes128, U16, U7>,
    Ccm64_128_256 "AES-CCM-64-128-256" 33, key 32, iv 7: Ccm<Aes256, U16, U7>,
}

fn run<C: Aead + KeyInit>(key: &[u8], iv: &[u8], payload: Payload<'_, '_>, encrypt: bool) -> Option<Vec<u8>> {
    let (cipher, iv) = (C::new_from_slice(key).ok()?, iv.try_into().ok()?);
    if encrypt { cipher.encrypt(iv, payload) } else { cipher.decrypt(iv, payload) }.ok()
}

impl Cipher {
    /// The name in the COSE registry.
    pub fn name(self) -> &'static str {
        self.facts().0
    }

    /// The length of its key, in bytes.
    pub fn key_length(self) -> usize {
        self.facts().2
    }

    /// The length of its initialization vector, in bytes.
    pub fn iv_length(self) -> usize {
        self.facts().3
    }
}

impl fmt::Display for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

fn associated_data(protected: &[u8], external: &[u8]) -> Vec<u8> {
    Writer::collect(&|writer| _ = writer.array(3).text("Encrypt0").bytes(protected).bytes(external))
}

/// Writes a tagged COSE_Encrypt0. `iv` must never repeat under one key. `key_id` tells the reader which key to use.
pub fn encrypt(cipher: Cipher, key: &[u8], key_id: &[u8], iv: &[u8], plaintext: &[u8]) -> Result<Vec<u8>, Error> {
    let protected = Writer::collect(&|writer| _ = writer.map(1).int(ALGORITHM).int(cipher.facts().1));
    let ciphertext = (cipher.run(key, iv, Payload { msg: plaintext, aad: &associated_data(&protected, &[]) }, true))
        .ok_or(Error::Malformed("the key, the IV or the plaintext has a wrong length for the cipher"))?;
    Ok(Writer::collect(&|writer| {
        writer
            .tag(TAG)
            .array(3)
            .bytes(&protected)
            .map(2)
            .int(KEY_ID)
            .bytes(key_id)
            .int(IV)
            .bytes(iv)
            .bytes(&ciphertext);
    }))
}

/// A COSE_Encrypt0.
#[derive(Debug, Clone, Copy)]
pub struct Encrypted<'a> {
    tags: Tags,
    encoding: Encoding,
    headers: Headers<'a>,
    ciphertext: &'a [u8],
}

impl<'a> Encrypted<'a> {
    /// Reads the structure, tagged or not.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_TOKEN_SIZE {
            return Err(Error::TooLarge(bytes.len()));
        }
        let (item, encoding) = Item::parse(bytes)?;
        if encoding.indefinite_strings() {
            return Err(Error::ChunkedString);
        }
        let (tags, item) = Tags::strip(item);
        let parts = item.array().filter(|_| matches!(tags.cose(), None | Some(TAG)));
        let [protected, unprotected, ciphertext] = parts.ok_or(Error::Malformed("not a COSE_Encrypt0"))?;
        let ciphertext = ciphertext.bytes().ok_or(Error::Malformed("the ciphertext is not a byte string"))?;
        Ok(Self { tags, encoding, headers: Headers::parse(protected, unprotected)?, ciphertext })
    }

    accessors! {
        /// The tags in front of the structure.
        tags: Tags;
        /// The CBOR forms used outside the ciphertext.
        encoding: Encoding;
    }

    /// The `kid` header.
    pub fn key_id(&self) -> Option<&'a [u8]> {
        self.headers.key_id()
    }

    /// The cipher, if it is protected and supported.
    pub fn cipher(&self) -> Result<Cipher, Error> {
        let id = self.headers.algorithm_id()?;
        Cipher::ALL.iter().copied().find(|cipher| cipher.facts().1 == id).ok_or(UNSUPPORTED)
    }

    /// The plaintext.
    pub fn decrypt(&self, key: &[u8]) -> Result<Vec<u8>, Error> {
        self.decrypt_with(key, &[], &[])
    }

    /// Like [`Self::decrypt`], with the key's base IV for a message that has a partial one, and externally supplied data.
    pub fn decrypt_with(&self, key: &[u8], base_iv: &[u8], external: &[u8]) -> Result<Vec<u8>, Error> {
        let cipher = self.cipher()?;
        let iv = match [IV, PARTIAL_IV].map(|label| self.headers.get(label).and_then(Item::bytes)) {
            [Some(iv), None] => Vec::from(iv),
            [None, Some(partial)] if partial.len() <= base_iv.len() => {
                let mut iv = Vec::from(base_iv);
                iv.iter_mut().rev().zip(partial.iter().rev()).for_each(|(byte, other)| *byte ^= other);
                iv
            }
            _ => return Err(Error::Malformed("the message needs one whole IV")),
        };
        let aad = associated_data(self.headers.protected_bytes, external);
        cipher.run(key, &iv, Payload { msg: self.ciphertext, aad: &aad }, false).ok_or(Error::Undecryptable)
    }
}
