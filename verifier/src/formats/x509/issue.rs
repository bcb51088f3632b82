//! Writes the certificates and the CRL of the verifier's own authority. The profile is SPIFFE's X509-SVID.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_proto::binding::request::Point;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use p256::ecdsa::signature::Signer;
use p256::ecdsa::{DerSignature, SigningKey};
use p256::pkcs8::{DecodePrivateKey, EncodePublicKey};
use x509_cert::builder::profile::BuilderProfile;
use x509_cert::builder::{Builder, CertificateBuilder, CrlBuilder};
use x509_cert::crl::RevokedCert;
use x509_cert::der::asn1::{BitString, Ia5String, Uint};
use x509_cert::der::oid::db::rfc5280;
use x509_cert::der::referenced::OwnedToRef;
use x509_cert::der::{DateTime, Decode, Encode};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, CrlDistributionPoints, CrlNumber, ExtendedKeyUsage, KeyUsage, KeyUsages,
    SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{SubjectPublicKeyInfoOwned, SubjectPublicKeyInfoRef};
use x509_cert::time::Validity;
use x509_cert::{Certificate, TbsCertificate};

use crate::model::Serial;
use crate::store::RevokedCertificate;

/// What is signed starts this long ago, for a relying party whose clock is behind.
const BACKDATING: Duration = Duration::from_secs(300);

/// An authority's key, ready for signing.
pub(crate) struct CaKey {
    key: SigningKey,
    /// Several times as fast. The simulator cannot use it, since its signatures are random.
    fast_key: Option<EcdsaKeyPair>,
    certificate: Certificate,
    key_id: AuthorityKeyIdentifier,
}

/// What a device's certificate says.
pub(crate) struct Leaf<'a> {
    pub(crate) serial: &'a [u8],
    /// A plain name, with nothing to escape.
    pub(crate) name: &'a str,
    pub(crate) spiffe_id: &'a str,
    pub(crate) key: &'a Point,
    pub(crate) crl_url: Option<&'a str>,
    pub(crate) until: Time,
}

/// The builder's profile. It adds no extension, since ours are all given one by one.
struct Names {
    issuer: Name,
    subject: Name,
}

impl BuilderProfile for Names {
    fn get_issuer(&self, _: &Name) -> Name {
        self.issuer.clone()
    }

    fn get_subject(&self) -> Name {
        self.subject.clone()
    }

    fn build_extensions(
        &self,
        _: SubjectPublicKeyInfoRef<'_>,
        _: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> x509_cert::builder::Result<Vec<Extension>> {
        Ok(Vec::new())
    }
}

fn x509_time(time: Time) -> Result<x509_cert::time::Time> {
    let date = DateTime::from_unix_duration(Duration::from_secs(time.seconds().max(0) as u64))?;
    // RFC 5280 asks for the short form wherever it will do.
    Ok(match x509_cert::der::asn1::UtcTime::from_date_time(date) {
        Ok(short) => short.into(),
        Err(_) => x509_cert::der::asn1::GeneralizedTime::from_date_time(date).into(),
    })
}

fn validity(now: Time, until: Time) -> Result<Validity> {
    Ok(Validity::new(x509_time(now.back(BACKDATING))?, x509_time(until)?))
}

fn uri(text: &str) -> Result<GeneralName> {
    Ok(GeneralName::UniformResourceIdentifier(Ia5String::new(text)?))
}

/// Puts the certificate of the key in `pem` first, and each other after the one that it has issued.
pub(crate) fn chain_for(pem: &str, mut certificates: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
    let key = SigningKey::from_pkcs8_pem(pem)?.verifying_key().to_public_key_der()?;
    let own =
        certificates.iter().position(|der| super::Certificate::parse(der).is_ok_and(|one| one.key == key.as_bytes()));
    let mut chain = vec![certificates.remove(own.context("no certificate is for this key; check both files")?)];
    while let Some(last) = chain.last()
        && let Some(next) =
            certificates.iter().position(|der| super::Certificate::parse(der).is_ok_and(|one| one.has_signed(last)))
    {
        chain.push(certificates.remove(next));
    }
    ensure!(certificates.is_empty(), "one of the certificates is not in the authority's chain; leave that out");
    ensure!(chain.len() <= 4, "the chain has more than 4 certificates; leave out those at its top");
    let own = Certificate::from_der(&chain[0]).context("the authority's certificate cannot be read")?;
    let (constraints, usage) = (own.tbs_certificate().get_extension()?, own.tbs_certificate().get_extension()?);
    ensure!(
        constraints.is_some_and(|(_, BasicConstraints { ca, .. })| ca),
        "the certificate is no authority's; have it issued with basicConstraints=critical,CA:TRUE"
    );
    ensure!(
        usage.is_none_or(|(_, usage): (_, KeyUsage)| usage.key_cert_sign() && usage.crl_sign()),
        "the certificate may not sign certificates and CRLs; have it issued with keyUsage=critical,keyCertSign,cRLSign"
    );
    Ok(chain)
}

impl CaKey {
    /// `pem` is a key on P-256, in PKCS #8.
    pub(crate) fn new(pem: &str, certificate: &[u8], is_fast: bool) -> Result<Self> {
        let (key, certificate) = (SigningKey::from_pkcs8_pem(pem)?, Certificate::from_der(certificate)?);
        let der = avow_host::key::der_in(pem.as_bytes())?;
        let fast_key = is_fast.then(|| EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, &der)).transpose()?;
        let own = certificate.tbs_certificate();
        let id = match own.get_extension::<SubjectKeyIdentifier>()? {
            Some((_, id)) => id,
            None => own.subject_public_key_info().owned_to_ref().try_into()?,
        };
        let key_id = AuthorityKeyIdentifier { key_identifier: Some(id.0), ..Default::default() };
        Ok(Self { key, fast_key, certificate, key_id })
    }

    /// A certificate that the key in `pem` issues to itself.
    pub(crate) fn root(pem: &str, trust_domain: &str, serial: &Serial, now: Time, until: Time) -> Result<Vec<u8>> {
        let key = SigningKey::from_pkcs8_pem(pem)?;
        let public = SubjectPublicKeyInfoOwned::from_key(key.verifying_key())?;
        let id = SubjectKeyIdentifier::try_from(public.owned_to_ref())?;
        // Relying parties find a CRL by its issuer's name, so two authorities must not have the same.
        let name: Name = format!("CN=Avow CA {}", hex::encode(&id.0.as_bytes()[..6])).parse()?;
        let names = Names { issuer: name.clone(), subject: name };
        let mut builder = CertificateBuilder::new(names, SerialNumber::new(serial)?, validity(now, until)?, public)?;
        builder.add_extension(&BasicConstraints { ca: true, path_len_constraint: Some(0) })?;
        builder.add_extension(&KeyUsage(KeyUsages::KeyCertSign | KeyUsages::CRLSign))?;
        builder.add_extension(&SubjectAltName(vec![uri(&format!("spiffe://{trust_domain}"))?]))?;
        builder.add_extension(&id)?;
        Ok(builder.build::<_, DerSignature>(&key)?.to_der()?)
    }

    pub(crate) fn issue(&self, leaf: &Leaf<'_>, now: Time) -> Result<Vec<u8>> {
        let own = self.certificate.tbs_certificate();
        let public = SubjectPublicKeyInfoOwned {
            algorithm: own.subject_public_key_info().algorithm.clone(),
            subject_public_key: BitString::from_bytes(leaf.key)?,
        };
        let names = Names { issuer: own.subject().clone(), subject: format!("CN={}", leaf.name).parse()? };
        let mut builder =
            CertificateBuilder::new(names, SerialNumber::new(leaf.serial)?, validity(now, leaf.until)?, public)?;
        builder.add_extension(&BasicConstraints { ca: false, path_len_constraint: None })?;
        builder.add_extension(&KeyUsage(KeyUsages::DigitalSignature.into()))?;
        builder.add_extension(&ExtendedKeyUsage(vec![rfc5280::ID_KP_CLIENT_AUTH]))?;
        builder.add_extension(&SubjectAltName(vec![uri(leaf.spiffe_id)?]))?;
        builder.add_extension(&self.key_id)?;
        if let Some(url) = leaf.crl_url {
            let distribution_point = Some(DistributionPointName::FullName(vec![uri(url)?]));
            let point = DistributionPoint { distribution_point, reasons: None, crl_issuer: None };
            builder.add_extension(&CrlDistributionPoints(vec![point]))?;
        }
        self.sign(builder)
    }

    /// Its number is the time, so that it rises whichever verifier signs.
    pub(crate) fn crl(&self, revoked: &[RevokedCertificate], now: Time, next_update: Time) -> Result<Vec<u8>> {
        let (number, start) = (CrlNumber(Uint::new(&now.0.to_be_bytes())?), x509_time(now.back(BACKDATING))?);
        let mut builder: CrlBuilder = CrlBuilder::new_with_this_update(&self.certificate, number, start)?
            .with_next_update(Some(x509_time(next_update)?));
        let mut entries = Vec::new();
        for RevokedCertificate { serial, at } in revoked {
            let (serial_number, revocation_date) = (SerialNumber::new(serial)?, x509_time(at.back(BACKDATING))?);
            entries.push(RevokedCert { serial_number, revocation_date, crl_entry_extensions: None });
        }
        // RFC 5280 forbids an empty list.
        if !entries.is_empty() {
            builder = builder.with_certificates(entries.into_iter());
        }
        self.sign(builder)
    }

    fn sign(&self, mut builder: impl Builder<Output: Encode>) -> Result<Vec<u8>> {
        let signed = builder.finalize(&self.key)?;
        let signature = match &self.fast_key {
            Some(key) => BitString::from_bytes(key.sign(&SystemRandom::new(), &signed)?.as_ref()),
            None => BitString::from_bytes(Signer::<DerSignature>::sign(&self.key, &signed).as_bytes()),
        };
        Ok(builder.assemble(signature?, &self.key)?.to_der()?)
    }
}
