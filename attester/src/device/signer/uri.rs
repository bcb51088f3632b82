//! `pkcs11:` URIs (RFC 7512).

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use cryptoki::slot::TokenInfo;

const TOKEN_ATTRIBUTES: [&str; 4] = ["token", "manufacturer", "model", "serial"];

/// A private key in a token, and the library that reaches it.
#[derive(Debug, Clone)]
pub(crate) struct Pkcs11Uri {
    pub(in crate::device) text: String,
    pub(super) module: PathBuf,
    pub(super) pin_file: Option<PathBuf>,
    token: [Option<Vec<u8>>; TOKEN_ATTRIBUTES.len()],
    pub(super) label: Option<Vec<u8>>,
    pub(super) id: Option<Vec<u8>>,
}

impl FromStr for Pkcs11Uri {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let rest = text.trim().strip_prefix("pkcs11:").context("it must start with pkcs11:")?;
        let (mut module, mut pin_file, mut label, mut id) = (None, None, None, None);
        let mut token: [Option<Vec<u8>>; TOKEN_ATTRIBUTES.len()] = Default::default();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        // Tools disagree on which part an attribute belongs in.
        for attribute in path.split(';').chain(query.split('&')).filter(|attribute| !attribute.is_empty()) {
            let (name, value) = attribute.split_once('=').context("each attribute is written name=value")?;
            let place = match (name, TOKEN_ATTRIBUTES.iter().position(|known| *known == name)) {
                (_, Some(index)) => &mut token[index],
                ("object", _) => &mut label,
                ("id", _) => &mut id,
                ("module-path", _) => &mut module,
                ("pin-source", _) => &mut pin_file,
                // `p11tool` prints these too. The token's own attributes say enough.
                ("type", _) => continue,
                _ if name.starts_with("library-") || name.starts_with("slot-") => continue,
                ("pin-value", _) => bail!("a PIN in the URI would be seen by all; put it in a file, for --pin-file"),
                _ => bail!("the attribute {name:?} is not supported; use token, object, id and module-path"),
            };
            let earlier = place.replace(percent_encoding::percent_decode_str(value).collect());
            ensure!(earlier.is_none(), "it has the attribute {name} twice");
        }
        let path_of = |bytes: &[u8]| PathBuf::from(OsString::from_vec(bytes.into()));
        let module =
            module.context("name the token's library, as in pkcs11:object=avow?module-path=/usr/lib/…/x.so")?;
        let pin_file = pin_file.map(|source| path_of(source.strip_prefix(b"file:").unwrap_or(&source)));
        Ok(Self { text: text.trim().into(), module: path_of(&module), pin_file, token, label, id })
    }
}

/// PKCS #11 pads its texts with spaces. Some tokens pad with zeros, which tools then copy into their URIs.
fn unpadded(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., 0 | b' '] = text {
        text = rest;
    }
    text
}

impl Pkcs11Uri {
    pub(super) fn names(&self, token: &TokenInfo) -> bool {
        let found = [token.label(), token.manufacturer_id(), token.model(), token.serial_number()];
        let is_met = |(wanted, found): (&Option<Vec<u8>>, &str)| {
            wanted.as_ref().is_none_or(|wanted| unpadded(wanted) == unpadded(found.as_bytes()))
        };
        self.token.iter().zip(found).all(is_met)
    }
}
