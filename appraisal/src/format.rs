use avow_proto::cbor::Encoding;
use avow_proto::cose::{Algorithm, Cipher, Tags};

/// How a token is encoded and protected.
#[derive(Debug, Clone, Default, Hash)]
pub struct TokenFormat {
    /// Whether the claims are JSON.
    pub is_json: bool,
    /// If it is a bundle, whether that is JSON.
    pub bundle: Option<bool>,
    pub algorithm: Option<Algorithm>,
    pub cipher: Option<Cipher>,
    pub tags: Option<Tags>,
    pub encoding: Encoding,
    pub key_id: Option<Vec<u8>>,
    /// Whether the signature covers the key ID.
    pub is_key_id_signed: bool,
}
