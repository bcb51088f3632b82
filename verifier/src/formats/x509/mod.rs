//! Certificates and CRLs: those from the factory, and those that the verifier issues.
//!
//! `rustls-webpki` validates paths, on the bytes as they came. What is read here besides only describes a certificate.

mod chain;
mod crl;
mod issue;

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::{binary, text};
use rustls::pki_types::SubjectPublicKeyInfoDer;
use sha2::{Digest, Sha256};
use webpki::RawPublicKeyEntity;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::asn1::BitStringRef;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Reader, SliceReader};
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::name::Name;

pub(crate) use self::chain::{ChainError, Issuance, Trust, has_repeated_subject};
pub(crate) use self::crl::Crl;
pub(crate) use self::issue::{CaKey, Leaf, chain_for};

/// The largest file of certificates, CRLs or serial numbers.
pub(crate) const MAX_FILE: usize = 64 << 20;
/// Tiny entries take far more memory than their file does, so their number has limits too.
const MOST_CERTIFICATES: usize = 250_000;
const MOST_LISTED: usize = 1_000_000;

const SEQUENCE: u8 = 0x30;

/// DER values that follow one another, each with its tag and length.
fn values_in(mut der: &[u8]) -> Result<Vec<&[u8]>> {
    let mut values = Vec::new();
    while !der.is_empty() {
        ensure!(values.len() < MOST_LISTED, "it has more than {MOST_LISTED} entries");
        let value = SliceReader::new(der)?.tlv_bytes()?;
        values.push(value);
        der = &der[value.len()..];
    }
    Ok(values)
}

fn content_of(value: &[u8]) -> Result<&[u8]> {
    Ok(AnyRef::from_der(value)?.value())
}

/// The fields of a constructed value.
fn fields_of(value: &[u8]) -> Result<Vec<&[u8]>> {
    values_in(content_of(value)?)
}

fn time_in(value: &[u8]) -> Result<Time> {
    Ok(Time::default() + x509_cert::time::Time::from_der(value)?.to_unix_duration())
}

/// A serial number as it is stored and compared.
pub(crate) fn serial_text(digits: &str) -> String {
    let digits = digits.trim_start_matches('0').to_ascii_lowercase();
    if digits.is_empty() { "0".into() } else { digits }
}

fn serial_in(value: &[u8]) -> Result<String> {
    Ok(serial_text(&hex::encode(content_of(value)?)))
}

/// Certificates in DER that follow one another.
pub(crate) fn split(der: &[u8]) -> Result<Vec<Vec<u8>>> {
    let values = values_in(der).ok().context("it is neither PEM nor whole DER; copy it again")?;
    check_count(values.len())?;
    Ok(values.into_iter().map(Vec::from).collect())
}

fn check_count(entries: usize) -> Result<()> {
    ensure!(entries <= MOST_CERTIFICATES, "it has more than {MOST_CERTIFICATES} entries; split it into several files");
    Ok(())
}

/// Whether a file is meant to hold certificates.
pub(crate) fn has_certificates(content: &[u8]) -> bool {
    // The start will do, and a large file that is something else must not be decoded whole.
    match text::unless_binary(&content[..content.len().min(64 << 10)]) {
        // A device list may have a certificate in a cell, after its header.
        Some(text) => text
            .split_once("-----BEGIN CERTIFICATE")
            .is_some_and(|(before, _)| !before.contains("instance_id") && !before.ends_with(['"', ',', ';', '\t'])),
        None => content.starts_with(&[SEQUENCE, 0x82]),
    }
}

/// Each value in a file: DER as it is, or the blocks of PEM whose label ends like this.
pub(crate) fn read_file(content: &[u8], label: &str) -> Result<Vec<Vec<u8>>> {
    let Some(text) = text::unless_binary(content) else { return split(content) };
    check_count(text.matches("-----BEGIN").count())?;
    let mut values = Vec::new();
    for block in text.split("-----BEGIN").skip(1) {
        let (name, rest) = block.split_once("-----").context("the first line of a PEM block is cut short")?;
        let (body, _) = rest.split_once("-----END").context("a PEM block has no END line; copy the file whole")?;
        ensure!(!name.contains("PKCS7"), "it is a PKCS #7 bundle; unpack it with `openssl pkcs7 -print_certs`");
        if name.ends_with(label) {
            let der = binary::from_base64(body).context("a PEM block is damaged")?;
            // OpenSSL's "trusted certificate" has its settings after it.
            values.push(SliceReader::new(&der)?.tlv_bytes().context("a PEM block is cut short")?.to_vec());
        }
    }
    ensure!(!values.is_empty(), "it has no {label} in PEM or DER; check that it is the right file");
    Ok(values)
}

/// A list with a serial number in hex, or `CN=` and a common name, on each line.
pub(crate) fn read_serials(text: &str) -> Result<Vec<String>> {
    let mut serials = Vec::new();
    for (line, number) in text.lines().map(|line| line.trim().trim_matches('"')).zip(1..) {
        let digits = line.trim_start_matches("serial=").trim_start_matches("0x").replace([':', ' '], "");
        if line.is_empty() || line.starts_with('#') || (number == 1 && line.eq_ignore_ascii_case("serial")) {
            continue;
        } else if line.starts_with("CN=") {
            serials.push(line.into());
        } else if !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            serials.push(serial_text(&digits));
        } else {
            bail!("line {number} is neither a serial number in hex nor CN=NAME");
        }
        ensure!(
            serials.len() <= MOST_LISTED,
            "it lists more than {MOST_LISTED} devices; import their certificates instead"
        );
    }
    ensure!(!serials.is_empty(), "it lists no serial number");
    Ok(serials)
}

/// What a certificate says. Nothing has been checked.
pub(crate) struct Certificate<'a> {
    pub(crate) der: &'a [u8],
    pub(crate) serial: String,
    issuer: &'a [u8],
    subject: &'a [u8],
    /// The SubjectPublicKeyInfo.
    pub(crate) key: &'a [u8],
    pub(crate) not_after: Time,
    /// One of version 1 cannot say, and counts as an authority's only if it has issued itself.
    pub(crate) is_authority: bool,
}

impl<'a> Certificate<'a> {
    /// It reads field by field, since vendors' certificates bend rules that a whole decoder would insist on.
    pub(crate) fn parse(der: &'a [u8]) -> Result<Self> {
        let read = || {
            let fields = fields_of(fields_of(der)?.first().context("it is empty")?)?;
            let has_version = fields.first().is_some_and(|field| field[0] == 0xa0);
            let [serial, _, issuer, validity, subject, key, ref rest @ ..] = fields[usize::from(has_version)..] else {
                bail!("it has too few fields")
            };
            let mut is_authority = !has_version && issuer == subject;
            if let Some(extensions) = rest.iter().find(|field| field[0] == 0xa3) {
                for extension in Extensions::from_der(content_of(extensions)?)? {
                    if extension.extn_id == rfc5280::ID_CE_BASIC_CONSTRAINTS {
                        is_authority = BasicConstraints::from_der(extension.extn_value.as_bytes())?.ca;
                    }
                }
            }
            let not_after = time_in(fields_of(validity)?.get(1).context("it has no end")?)?.min(Time::NEVER);
            Ok(Self { der, serial: serial_in(serial)?, issuer, subject, key, not_after, is_authority })
        };
        read().context("this is no X.509 certificate")
    }

    /// Whether its key has signed this certificate or CRL.
    fn has_signed(&self, der: &[u8]) -> bool {
        let verify = || {
            let [signed, algorithm, signature] = fields_of(der).ok()?[..] else { return None };
            let (algorithm, signature) = (content_of(algorithm).ok()?, BitStringRef::from_der(signature).ok()?);
            let key = SubjectPublicKeyInfoDer::from(self.key);
            let key = RawPublicKeyEntity::try_from(&key).ok()?;
            let mut fitting = webpki::ALL_VERIFICATION_ALGS.iter().filter(|one| *one.signature_alg_id() == *algorithm);
            fitting.find_map(|one| key.verify_signature(*one, signed, signature.raw_bytes()).ok())
        };
        verify().is_some()
    }

    pub(crate) fn is_self_issued(&self) -> bool {
        self.issuer == self.subject
    }

    pub(crate) fn key_hash(&self) -> String {
        hex::encode(&Sha256::digest(self.key)[..16])
    }

    pub(crate) fn subject(&self) -> String {
        name_text(self.subject)
    }

    pub(crate) fn common_name(&self) -> Option<String> {
        let name = Name::from_der(self.subject).ok()?;
        let found = name.iter().find(|attribute| attribute.oid == rfc4519::CN)?;
        String::from_utf8(found.value.value().into()).ok()
    }
}

fn name_text(der: &[u8]) -> String {
    Name::from_der(der).map_or("a name that cannot be read".into(), |name| name.to_string())
}
