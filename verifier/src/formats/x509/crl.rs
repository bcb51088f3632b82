//! Certificate revocation lists.
//!
//! `rustls-webpki` reads none of version 1, which `openssl ca` writes by default, and checks a list's signature only
//! within a path. So the fields are read here, and only the signature is left to it.

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc5280;
use x509_cert::ext::Extensions;

use super::{Certificate, SEQUENCE, fields_of, name_text, serial_in, time_in};

/// A list that its issuer has signed.
pub(crate) struct Crl {
    /// The hash of the issuer's key.
    pub(crate) issuer: String,
    pub(crate) next_update: Option<Time>,
    pub(crate) serials: Vec<String>,
}

impl Crl {
    pub(crate) fn verify(der: &[u8], issuers: &[Certificate<'_>]) -> Result<Self> {
        const UNREADABLE: &str = "this is no CRL";
        let [signed, _, _] = fields_of(der).context(UNREADABLE)?[..] else { bail!(UNREADABLE) };
        let fields = fields_of(signed).context(UNREADABLE)?;
        let has_version = fields.first().is_some_and(|field| field[0] != SEQUENCE);
        let [_, issuer_name, this_update, ref rest @ ..] = fields[usize::from(has_version)..] else {
            bail!(UNREADABLE)
        };
        time_in(this_update).context(UNREADABLE)?;

        let issuer = issuers.iter().find(|issuer| issuer.has_signed(der)).with_context(|| {
            format!(
                "none of the authority's certificates has signed the CRL of {}; give that one's with --ca too",
                name_text(issuer_name)
            )
        })?;

        let mut crl = Self { issuer: issuer.key_hash(), next_update: None, serials: Vec::new() };
        for field in rest {
            match field[0] {
                SEQUENCE => crl.read_entries(field)?,
                0xa0 => {}
                _ => crl.next_update = Some(time_in(field)?),
            }
        }
        Ok(crl)
    }

    fn read_entries(&mut self, list: &[u8]) -> Result<()> {
        for entry in fields_of(list)? {
            let [serial, _, ref extensions @ ..] = fields_of(entry)?[..] else {
                bail!("an entry of the CRL is damaged")
            };
            for extensions in extensions {
                let is_indirect = Extensions::from_der(extensions)?
                    .iter()
                    .any(|one| one.extn_id == rfc5280::ID_CE_CERTIFICATE_ISSUER);
                ensure!(!is_indirect, "the CRL lists other issuers' certificates; give each issuer's own");
            }
            self.serials.push(serial_in(serial)?);
        }
        Ok(())
    }
}
