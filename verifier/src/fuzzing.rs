//! Readers that are not public, for the fuzz targets. Nothing here is kept stable.

use anyhow::{Context, Result};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_proto::cose::Verifier;

use crate::clock::parse_end;
use crate::formats::corim::Corim;
use crate::formats::fleet_file::FleetFile;
use crate::formats::x509::{Certificate, Crl, Trust};
use crate::formats::{corim, fleet_file, mcuboot, x509};
use crate::model::{Authority, Device, Labels, Terms};

/// What `corim export` writes for one device and one release, whose model is an implementation ID in hex.
pub fn export_corim(device: &Device, release: &crate::model::public::Release) -> Result<Vec<u8>> {
    Ok(corim::export(std::slice::from_ref(&device.0), std::slice::from_ref(&release.0), Time::default())?.bytes)
}

/// What `corim export` writes after `corim import` of `file`.
pub fn import_and_export_corim(file: &[u8], signer: Option<&dyn Verifier>) -> Result<Vec<u8>> {
    let offered = Corim::parse(file)?.verify(signer, Time::default())?;
    Ok(corim::export(&offered.devices, &offered.releases, Time::default())?.bytes)
}

/// The digest that `release add --image` approves for the first image in a file, unless it warns that this is unchecked.
pub fn image_digest(kind: &str, file: &[u8]) -> Result<Option<Hex>> {
    let images = mcuboot::images_in(file)?;
    images.iter().for_each(|image| drop(image.describe()));
    Ok(mcuboot::references(Some(kind), &images)?.remove(0).digest.filter(|_| images[0].remark().is_none()))
}

/// What `release export` writes after `apply` of `text` to an empty store.
pub fn apply_and_export(text: &str) -> Result<String> {
    let (file, mut releases) = (FleetFile::parse(text)?, Vec::new());
    for entry in &file.releases {
        releases.extend(entry.wanted(None)?);
    }
    fleet_file::write(&releases, &file.policy.unwrap_or_default())
}

/// The labels in a flag or a cell, as the store keeps them.
pub fn stored_labels(text: &str) -> Result<String> {
    Ok(text.parse::<Labels>()?.to_string())
}

/// The end of a period, as it is shown.
pub fn shown_end(text: &str) -> Result<String> {
    Ok(parse_end(text, Time::default())?.to_string())
}

/// The serial number of the first certificate in `file`, if `authority` vouches for it in the year 2030.
pub fn certified_serial(authority: &[u8], file: &[u8]) -> Result<String> {
    let terms = Terms::new("model".into(), Labels::default(), None, None)?;
    let authority = Authority { certificates: vec![Hex(authority.into())], ..Authority::new("name", terms) };
    let chain = x509::read_file(file, "CERTIFICATE")?;
    let (leaf, others) = chain.split_first().context("it is empty")?;
    Ok(Trust::new(&authority)?.validate(leaf, others, Time::from_seconds(1_900_000_000))?.serial().into())
}

/// What a CRL of `authority` lists.
pub fn revoked_serials(authority: &[u8], crl: &[u8]) -> Result<Vec<String>> {
    Ok(Crl::verify(crl, &[Certificate::parse(authority)?])?.serials)
}

/// What `authority add --serials` reads.
pub fn listed_serials(text: &str) -> Result<Vec<String>> {
    x509::read_serials(text)
}
