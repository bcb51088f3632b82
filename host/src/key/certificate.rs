//! The key in a certificate, a chain of them, or a request for one. Nothing here checks a signature.

use std::time::SystemTime;

use anyhow::{Result, bail};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::request::CertReq;

/// The certificates at the start of the bytes, and whether anything else follows them.
fn certificates_in(der: &[u8]) -> (Vec<Certificate>, bool) {
    let (mut certificates, mut rest) = (Vec::new(), der);
    while let Ok(bytes) = SliceReader::new(rest).and_then(|mut reader| reader.tlv_bytes())
        && let Ok(certificate) = Certificate::from_der(bytes)
    {
        certificates.push(certificate);
        rest = &rest[bytes.len()..];
    }
    (certificates, !rest.is_empty())
}

fn may_be_authority(certificate: &Certificate) -> bool {
    let content = certificate.tbs_certificate();
    let is_device =
        content.get_extension::<BasicConstraints>().is_ok_and(|found| found.is_none_or(|(_, limits)| !limits.ca));
    !is_device || content.issuer() == content.subject()
}

/// The one certificate that has issued none of the others, in whichever order they come.
fn leaf_of(der: &[u8]) -> Result<Option<Certificate>> {
    let (all, has_unread) = certificates_in(der);
    let key_of = |certificate: &Certificate| certificate.tbs_certificate().subject_public_key_info().clone();
    let is_leaf = |one: &&Certificate| {
        let has_issued = |other: &Certificate| other.tbs_certificate().issuer() == one.tbs_certificate().subject();
        !all.iter().any(|other| key_of(other) != key_of(one) && has_issued(other))
    };
    let mut leaves = all.iter().filter(is_leaf);
    match leaves.next() {
        None if all.is_empty() => Ok(None),
        Some(leaf) if has_unread && may_be_authority(leaf) => {
            bail!("one of its certificates cannot be read, and may be the device's; give that one alone, or its key")
        }
        Some(leaf) if leaves.all(|other| key_of(other) == key_of(leaf)) => Ok(Some(leaf.clone())),
        _ => bail!("its {} certificates are not one chain; give the device's own certificate alone", all.len()),
    }
}

/// The SubjectPublicKeyInfo, if the bytes are certificates or a request.
pub(super) fn public_key_info(der: &[u8]) -> Result<Option<Vec<u8>>> {
    if let Some(leaf) = leaf_of(der)? {
        return Ok(Some(leaf.tbs_certificate().subject_public_key_info().to_der()?));
    }
    Ok(CertReq::from_der(der).ok().map(|request| request.info.public_key.to_der()).transpose()?)
}

pub(super) fn remark(der: &[u8], now: SystemTime) -> Option<String> {
    let validity = *leaf_of(der).ok()??.tbs_certificate().validity();
    let problem = if SystemTime::UNIX_EPOCH + validity.not_after.to_unix_duration() < now {
        format!("expired at {}", validity.not_after)
    } else if SystemTime::UNIX_EPOCH + validity.not_before.to_unix_duration() > now {
        format!("is not valid before {}", validity.not_before)
    } else {
        return None;
    };
    Some(format!("The key's certificate {problem}. Only its key is taken, and that has no end."))
}
