//! JSON Web Tokens in compact form (RFC 7519), with the same keys and the same strictness as COSE.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::cbor::Value;
use crate::cose::{Algorithm, Signed, Signer, Verifier};
use crate::{Error, MAX_TOKEN_SIZE, json};

/// A JWT whose signature has not been checked.
#[derive(Debug, Clone)]
pub struct Message {
    /// As received, since these bytes are signed.
    signed_text: Vec<u8>,
    header: Value,
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl Message {
    /// Reads the three parts.
    pub fn parse(token: &[u8]) -> Result<Self, Error> {
        if token.len() > MAX_TOKEN_SIZE {
            return Err(Error::TooLarge(token.len()));
        }
        let token = token.trim_ascii();
        let [header, payload, signature] = token.splitn(4, |byte| *byte == b'.').collect::<Vec<_>>()[..] else {
            return Err(Error::Malformed("neither CBOR nor a JWT of three parts"));
        };
        let decode = |part: &[u8]| {
            URL_SAFE_NO_PAD.decode(part).map_err(|_| Error::Malformed("a part of the JWT is not base64url"))
        };
        let message = Self {
            signed_text: token[..header.len() + 1 + payload.len()].into(),
            header: json::parse(&decode(header)?)?,
            payload: decode(payload)?,
            signature: decode(signature)?,
        };
        match message.header.get("crit") {
            Some(_) => Err(Error::Malformed("a critical header is unknown")),
            None => Ok(message),
        }
    }

    /// The payload, which anyone could have written. Use it to find the key, and for nothing else.
    pub fn unverified_payload(&self) -> &[u8] {
        &self.payload
    }

    /// The `kid` header.
    pub fn key_id(&self) -> Option<&str> {
        self.header.get("kid")?.text()
    }

    /// The algorithm, if it is supported. `none` gives [`Error::Unprotected`].
    pub fn algorithm(&self) -> Result<Algorithm, Error> {
        match self.header.get("alg").and_then(Value::text) {
            None => Err(Error::Algorithm("the header names no algorithm")),
            Some(name) if name.eq_ignore_ascii_case("none") => Err(Error::Unprotected),
            Some(name) => (Algorithm::from_name(name).filter(|known| known.name() == name || name == "Ed25519"))
                .ok_or(Error::Algorithm("the algorithm is not supported")),
        }
    }

    /// Checks the signature over the text as it was received.
    pub fn verify(&self, key: &dyn Verifier) -> Result<Signed<'_>, Error> {
        Signed::check(key, self.algorithm()?, &[&self.signed_text], &self.signature, &self.payload)
    }
}

/// Writes a JWT around `payload`.
pub fn sign(signer: &dyn Signer, payload: &[u8]) -> Result<String, Error> {
    sign_with_key_id(signer, None, payload)
}

pub(crate) fn sign_with_key_id(signer: &dyn Signer, key_id: Option<&str>, payload: &[u8]) -> Result<String, Error> {
    let key_id = key_id.map(|id| json::write(&id.into())).transpose()?;
    let key_id = key_id.as_ref().map_or([""; 3], |quoted| [r#""kid":"#, quoted, ","]).concat();
    let header = [r#"{"alg":""#, signer.algorithm().name(), r#"","#, &key_id, r#""typ":"JWT"}"#].concat();
    let mut signature = vec![0; signer.algorithm().signature_length()];
    let mut token = String::with_capacity((header.len() + payload.len() + signature.len()) * 4 / 3 + 8);
    URL_SAFE_NO_PAD.encode_string(header, &mut token);
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(payload, &mut token);
    signer.sign(&[token.as_bytes()], &mut signature)?;
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(signature, &mut token);
    Ok(token)
}
