//! Whether an authority vouches for a certificate.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use avow_appraisal::attester::CertificateStatus;
use avow_appraisal::time::Time;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeIdIter};

use super::Certificate;
use crate::model::{Authority, FactoryCertificate};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChainError {
    #[error("no authority has issued it; give the certificates in between too, or use `authority add`")]
    Foreign,
    #[error("it or one above it has expired, or is not valid yet")]
    Expired,
    #[error("its chain cannot be used: {0}")]
    Unusable(String),
}

/// No purpose is defined for attestation keys, so vendors name any or none.
struct AnyPurpose;

impl ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        Ok(())
    }
}

/// An authority's certificates, ready for validating paths.
pub(crate) struct Trust<'a> {
    pub(crate) authority: &'a Authority,
    anchors: Vec<(TrustAnchor<'static>, Certificate<'a>)>,
    intermediates: Vec<&'a [u8]>,
    pub(crate) all: Vec<Certificate<'a>>,
}

/// One known CA has certified another. Both are named by the hash of their key.
pub(crate) struct Issuance {
    pub(crate) subject: String,
    pub(crate) issuer: String,
    pub(crate) serial: String,
}

impl Issuance {
    /// A path ends at its own authority's anchor, and a CRL from above that must count too.
    pub(crate) fn all_among(authorities: &[Trust<'_>]) -> Vec<Self> {
        let (all, mut found) = (|| authorities.iter().flat_map(|trust| &trust.all), Vec::new());
        // A root needs nobody's word, so a withdrawn cross-certificate does not end it.
        let roots: Vec<_> = all().filter(|one| one.issuer == one.subject && one.has_signed(one.der)).collect();
        for subject in all().filter(|one| !roots.iter().any(|root| root.key == one.key)) {
            for issuer in all().filter(|issuer| issuer.subject == subject.issuer && issuer.key != subject.key) {
                if issuer.has_signed(subject.der) {
                    let serial = subject.serial.clone();
                    found.push(Self { subject: subject.key_hash(), issuer: issuer.key_hash(), serial });
                }
            }
        }
        found
    }
}

/// Certificates with the same subject can form many paths, and each path costs a signature check. An unreadable
/// certificate counts as a repeat.
pub(crate) fn has_repeated_subject(chain: &[Vec<u8>]) -> bool {
    let mut seen = HashSet::new();
    chain.iter().any(|der| !Certificate::parse(der).is_ok_and(|certificate| seen.insert(certificate.subject)))
}

impl<'a> Trust<'a> {
    pub(crate) fn new(authority: &'a Authority) -> Result<Self> {
        let all = authority.certificates.iter().map(|der| Certificate::parse(&der.0)).collect::<Result<Vec<_>>>()?;
        let mut trust = Self { authority, anchors: Vec::new(), intermediates: Vec::new(), all: Vec::new() };
        for certificate in &all {
            let subject = certificate.subject();
            ensure!(certificate.is_authority, "{subject} is no certificate authority; give its issuer's certificate");
            let is_issued = certificate.issuer != certificate.subject
                && all.iter().any(|other| other.subject == certificate.issuer);
            if is_issued {
                trust.intermediates.push(certificate.der);
            } else {
                let der = CertificateDer::from(certificate.der);
                let anchor = webpki::anchor_from_trusted_cert(&der).map_err(|error| anyhow!("{error}"));
                let anchor = anchor.with_context(|| format!("{subject} cannot be a trust anchor"))?.to_owned();
                trust.anchors.push((anchor, Certificate::parse(certificate.der)?));
            }
        }
        // A renewed anchor must be found before the one that it follows.
        trust.anchors.sort_by_key(|(_, certificate)| std::cmp::Reverse(certificate.not_after));
        ensure!(!trust.anchors.is_empty(), "none of its certificates is a root; give the topmost one too");
        Ok(Self { all, ..trust })
    }

    /// Whether a path that was validated before leads to one of its certificates.
    pub(crate) fn is_above(&self, certificate: &FactoryCertificate) -> bool {
        self.all.iter().map(Certificate::key_hash).any(|own| certificate.path.iter().any(|(issuer, _)| *issuer == own))
    }

    /// Validates a path from `leaf` over any of `others`. The caller checks the CRLs.
    pub(crate) fn validate(
        &self,
        leaf: &[u8],
        others: &[Vec<u8>],
        now: Time,
    ) -> Result<FactoryCertificate, ChainError> {
        let unusable = |error: anyhow::Error| ChainError::Unusable(format!("{error:#}"));
        let (der, own) = (CertificateDer::from(leaf), Certificate::parse(leaf).map_err(unusable)?);
        let others = self.intermediates.iter().copied().chain(others.iter().map(Vec::as_slice));
        let others: Vec<_> = others.map(CertificateDer::from).collect();
        let anchors: Vec<_> = self.anchors.iter().map(|(anchor, _)| anchor.clone()).collect();
        let time = UnixTime::since_unix_epoch(Duration::from_secs(now.seconds().try_into().unwrap_or(0)));
        let end_entity = EndEntityCert::try_from(&der).map_err(chain_error)?;
        let verified = end_entity
            .verify_for_usage(webpki::ALL_VERIFICATION_ALGS, &anchors, &others, time, AnyPurpose, None, None)
            .map_err(chain_error)?;

        let (_, anchor) =
            self.anchors.iter().find(|(anchor, _)| anchor == verified.anchor()).ok_or(ChainError::Foreign)?;
        let above: Vec<_> = verified.intermediate_certificates().map(webpki::Cert::der).collect();
        let above = above.iter().map(|der| Certificate::parse(der)).collect::<Result<Vec<_>>>().map_err(unusable)?;
        let chain: Vec<_> = [&own].into_iter().chain(&above).chain([anchor]).collect();
        let until = chain.iter().map(|certificate| certificate.not_after).fold(Time::NEVER, Time::min);
        if until <= now {
            return Err(ChainError::Expired);
        }
        Ok(FactoryCertificate {
            authority: self.authority.name.clone(),
            common_name: own.common_name(),
            path: chain.windows(2).map(|pair| (pair[1].key_hash(), pair[0].serial.clone())).collect(),
            earlier: Vec::new(),
            until,
            status: CertificateStatus::ValidUntil(until),
            is_id_assumed: false,
        })
    }
}

fn chain_error(error: webpki::Error) -> ChainError {
    use webpki::Error;
    match error {
        Error::UnknownIssuer | Error::InvalidSignatureForPublicKey => ChainError::Foreign,
        Error::CertExpired { .. } | Error::CertNotValidYet { .. } => ChainError::Expired,
        Error::UnsupportedCriticalExtension => ChainError::Unusable(
            "a certificate has a critical extension that is not understood; if that is an intermediate, make it the authority's only certificate".into(),
        ),
        Error::UnsupportedCertVersion => ChainError::Unusable("a certificate is not of X.509 version 3; issue it with an extension".into()),
        other => ChainError::Unusable(other.to_string()),
    }
}
