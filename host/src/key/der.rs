//! PEM and DER: public keys, certificates, and private keys in PKCS #8 or SEC 1.

use anyhow::{Context, Result, bail, ensure};
use avow_proto::cose::{Algorithm, PublicKey, SecretKey, Verifier};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use p256::elliptic_curve::Generate;
use p256::pkcs8::{DecodePrivateKey, EncodePrivateKey, LineEnding};
use x509_cert::der::asn1::{AnyRef, BitStringRef, ObjectIdentifier};
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};
use zeroize::Zeroizing;

use super::{Key, certificate};

const EC_PUBLIC_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const CURVES: [(Algorithm, ObjectIdentifier); 3] = [
    (Algorithm::Es256, ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7")),
    (Algorithm::Es384, ObjectIdentifier::new_unwrap("1.3.132.0.34")),
    (Algorithm::Es512, ObjectIdentifier::new_unwrap("1.3.132.0.35")),
];
const UNSUPPORTED: &str =
    "it is damaged, or of a kind that tokens are not signed with (such as RSA); use P-256, P-384, P-521 or Ed25519";

/// Whether the bytes open like a DER key or certificate, whole or not: a sequence that starts with a sequence and an
/// OID, with a version number, or with a second long sequence.
pub(super) fn looks_like(bytes: &[u8]) -> bool {
    let ([0x30, 0..=0x7f, rest @ ..] | [0x30, 0x81, _, rest @ ..] | [0x30, 0x82, _, _, rest @ ..]) = bytes else {
        return false;
    };
    matches!(rest, [0x30, _, 6, ..] | [2, 1, 0 | 1, ..] | [0x30, _, 2, 1, 0, 0x30, ..] | [0x30 | 2, 0x81 | 0x82, ..])
}

/// The block that holds the key, or all certificates together, since they may be a chain.
pub(super) fn in_pem(text: &str) -> Result<Zeroizing<Vec<u8>>> {
    let (mut keys, mut certificates, mut starts_with_private_key) = (Vec::new(), Vec::new(), false);
    for block in text.split("-----BEGIN").skip(1) {
        let (label, rest) = block.split_once("-----").context("the PEM's first line is cut short")?;
        let (body, _) = rest.split_once("-----END").context("the PEM has no END line; copy the whole key")?;
        let is_certificate = label.ends_with("CERTIFICATE");
        let is_secret = label.contains("OPENSSH") || label.contains("ENCRYPTED") || body.contains("ENCRYPTED");
        let is_first = keys.is_empty() && certificates.is_empty();
        if label.contains("PARAMETERS") || label.ends_with("CRL") || (is_secret && !is_first) {
            continue;
        }
        ensure!(!label.contains("PKCS7"), "it is a PKCS #7 bundle; unpack it with `openssl pkcs7 -print_certs`");
        ensure!(!label.contains("OPENSSH"), "it is a private key of OpenSSH; give the .pub file");
        ensure!(
            !label.contains("ENCRYPTED") && !body.contains("ENCRYPTED"),
            "it is encrypted; export the public key instead"
        );
        let der = crate::binary::from_base64(&body.replace("\\n", "")).context("the PEM is damaged")?;
        if is_certificate {
            // OpenSSL's "trusted certificate" has its settings after it.
            let certificate = SliceReader::new(&der).and_then(|mut reader| reader.tlv_bytes());
            certificates.extend(certificate.ok().context("a certificate in the PEM is damaged; copy it whole")?);
        } else {
            starts_with_private_key |= is_first && label.contains("PRIVATE");
            keys.push(Zeroizing::new(der));
        }
    }
    // A private key is often followed by its authority's certificate.
    if !certificates.is_empty() && !starts_with_private_key {
        keys.push(certificates.into());
    }
    let public_key = |der: &[u8]| from_der(der).ok()?.public().map(|key| to_der(&key));
    let is_one_key = keys.windows(2).all(|pair| public_key(&pair[0]) == public_key(&pair[1]));
    ensure!(is_one_key, "the PEM holds different keys; keep only the one that is meant");
    keys.into_iter().next().context("the PEM holds no key")
}

pub(super) fn from_der(der: &[u8]) -> Result<Key> {
    if let Some(info) = certificate::public_key_info(der)? {
        return from_der(&info);
    }
    if let Ok(info) = SubjectPublicKeyInfoRef::from_der(der) {
        if info.algorithm.oid == ED25519 {
            return Ok(Key::Public(PublicKey::new(Algorithm::EdDsa, info.subject_public_key.raw_bytes())?));
        }
        let curve = info.algorithm.parameters_oid().ok().filter(|_| info.algorithm.oid == EC_PUBLIC_KEY);
        let (algorithm, _) = CURVES.iter().find(|(_, oid)| Some(*oid) == curve).context(UNSUPPORTED)?;
        return Ok(Key::Public(PublicKey::new(*algorithm, info.subject_public_key.raw_bytes())?));
    }
    macro_rules! try_private {
        ($($curve:ident $algorithm:ident),*) => {$(
            if let Some(key) = $curve::SecretKey::from_pkcs8_der(der).ok().or_else(|| $curve::SecretKey::from_sec1_der(der).ok()) {
                return Ok(Key::Private(SecretKey::new(Algorithm::$algorithm, &key.to_bytes())?.into()));
            }
        )*};
    }
    try_private!(p256 Es256, p384 Es384, p521 Es512);
    let seed = ed25519_dalek::SigningKey::from_pkcs8_der(der).ok().context(UNSUPPORTED)?;
    Ok(Key::Private(SecretKey::new(Algorithm::EdDsa, seed.as_bytes())?.into()))
}

pub(super) fn generate(algorithm: Algorithm) -> Result<Zeroizing<String>> {
    Ok(match algorithm {
        Algorithm::Es256 => p256::SecretKey::try_generate()?.to_pkcs8_pem(LineEnding::LF)?,
        Algorithm::Es384 => p384::SecretKey::try_generate()?.to_pkcs8_pem(LineEnding::LF)?,
        Algorithm::Es512 => p521::SecretKey::try_generate()?.to_pkcs8_pem(LineEnding::LF)?,
        // Without the public half, which OpenSSL 3.0 cannot read.
        Algorithm::EdDsa => ed25519_dalek::pkcs8::KeypairBytes { secret_key: rand::random(), public_key: None }
            .to_pkcs8_pem(LineEnding::LF)?,
        _ => bail!("cannot make a key for {algorithm}"),
    })
}

/// The private key on P-256 with this scalar, as PKCS #8 in PEM.
pub fn p256_to_pem(scalar: &[u8; 32]) -> Result<Zeroizing<String>> {
    Ok(p256::SecretKey::from_slice(scalar)?.to_pkcs8_pem(LineEnding::LF)?)
}

/// DER values that follow one another, each as a block of PEM with this label.
pub fn to_pem_blocks(label: &str, mut der: &[u8]) -> Result<String> {
    let mut text = String::new();
    while !der.is_empty() {
        let value = SliceReader::new(der)?.tlv_bytes()?;
        text += &x509_cert::der::pem::encode_string(label, LineEnding::LF, value).map_err(anyhow::Error::msg)?;
        der = &der[value.len()..];
    }
    Ok(text)
}

/// The key as a SubjectPublicKeyInfo.
pub fn to_der(key: &PublicKey) -> Vec<u8> {
    let curve = CURVES.iter().find(|(algorithm, _)| *algorithm == key.algorithm()).map(|(_, oid)| AnyRef::from(oid));
    let algorithm =
        AlgorithmIdentifierRef { oid: if curve.is_some() { EC_PUBLIC_KEY } else { ED25519 }, parameters: curve };
    // Encoding fails only for lengths far past any key's.
    BitStringRef::from_bytes(key.as_bytes())
        .and_then(|subject_public_key| SubjectPublicKeyInfoRef { algorithm, subject_public_key }.to_der())
        .unwrap_or_default()
}

pub(super) fn to_pem(key: &PublicKey) -> String {
    let lines: Vec<_> = to_der(key).chunks(48).map(|line| STANDARD.encode(line)).collect();
    format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", lines.join("\n"))
}

/// Turns an ECDSA signature in DER into `r` and `s` at full width, as COSE needs them.
pub fn signature_from_der(algorithm: Algorithm, der: &[u8]) -> Option<Vec<u8>> {
    match algorithm {
        Algorithm::Es256 => Some(p256::ecdsa::Signature::from_der(der).ok()?.to_vec()),
        Algorithm::Es384 => Some(p384::ecdsa::Signature::from_der(der).ok()?.to_vec()),
        Algorithm::Es512 => Some(p521::ecdsa::Signature::from_der(der).ok()?.to_vec()),
        _ => None,
    }
}
