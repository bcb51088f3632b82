use avow_proto::cbor::Encoding;
use avow_proto::cose::{Algorithm, Cipher, Tags};

/// How a token is encoded and protected.
#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Form {
    /// Whether the claims are JSON.
    pub(crate) is_json: bool,
    /// If it is a bundle, whether that is JSON.
    pub(crate) bundle: Option<bool>,
    pub(crate) algorithm: Option<Algorithm>,
    pub(crate) cipher: Option<Cipher>,
    pub(crate) tags: Option<Tags>,
    pub(crate) encoding: Encoding,
    pub(crate) key_id: Option<Vec<u8>>,
}
