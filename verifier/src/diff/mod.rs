//! Names the files in which a device differs from a release.
//!
//! Each node of a listing is checked against a digest that the device has signed. No verdict rests on any of it.

mod compare;
mod releases;
mod source;

use anyhow::{Context, Result, anyhow, bail};
use avow_appraisal::Release;
use avow_appraisal::appraiser::Line;
use avow_host::binary::Hex;
use avow_host::measure::Digest;

use self::compare::{MOST_FILES, TreeComparison};
pub(crate) use self::source::Ask;
use self::source::{Budget, NodeSource, Stop};
use crate::coap::listing::ListingClient;
use crate::coap::pull::{MANUAL_TIMEOUT, Target};
use crate::fleet::{DeviceReport, Gateway, find_device};
use crate::model::{ComponentDifference, DiffReport, Difference, Enrolment};

const FALSE_LISTING: &str = "the device's listing contradicts the digest that it has signed";
const NOT_LISTED_YET: &str = "the device has not listed its files yet";

fn as_digest(digest: Option<&Hex>) -> Option<Digest> {
    digest?.0.as_slice().try_into().ok()
}

/// The digests that the release and the device have for it, if both could be those of trees.
fn digests_of(component: &ComponentDifference) -> Option<(Digest, Digest)> {
    as_digest(component.expected.as_ref()).zip(as_digest(component.observed.as_ref())).filter(|(old, new)| old != new)
}

impl Gateway {
    /// What is known without asking the device.
    pub(crate) fn diff_report(&mut self, report: &DeviceReport) -> Result<DiffReport> {
        let name = &report.device.name;
        let kept = self.read(|view| view.difference(find_device(view, name)?.0))?;
        let unlisted = self.unlisted_difference(report)?;
        let (difference, earlier) = match kept {
            Some(kept) if kept.has_subject_of(&unlisted) => (kept, None),
            earlier => (unlisted, earlier),
        };
        Ok(DiffReport { device: name.clone(), difference, earlier })
    }

    /// The components that differ in the last evidence, with no files.
    fn unlisted_difference(&mut self, report: &DeviceReport) -> Result<Difference> {
        let Some(software) = &report.software else { return Ok(Difference::default()) };
        let mut components = Vec::new();
        for Line { running, wanted, .. } in software.lines.iter().filter(|line| !line.is_met) {
            let mut component = ComponentDifference {
                kind: running.as_ref().or(wanted.as_ref()).map_or("", |reference| reference.label()).into(),
                expected: wanted.as_ref().and_then(|reference| reference.digest.clone()),
                observed: running.as_ref().and_then(|reference| reference.digest.clone()),
                ..ComponentDifference::default()
            };
            let problem = match (running, wanted, digests_of(&component)) {
                (None, ..) => "the device lacks this component",
                (_, None, _) => "the release has no such component",
                (_, Some(wanted), _) if wanted.per_device => "it is each device's own, and this digest is not accepted",
                (.., Some((expected, _))) if self.read(|view| view.node(&expected))?.is_some() => NOT_LISTED_YET,
                _ => {
                    "its digest differs; if it is a folder, add the release again with --manifest to see which files do"
                }
            };
            component.problem = Some(problem.into());
            components.push(component);
        }
        Ok(Difference { release: software.release.clone(), listed_at: None, components })
    }

    /// Asks the device for what differs in its last evidence, unless that is known, and keeps what it learns.
    ///
    /// Unless `is_identified`, the answers may be a stranger's, so a false one is not held against the device.
    fn list_difference(&mut self, report: &DeviceReport, ask: Ask<'_>, is_identified: bool) -> Result<DiffReport> {
        let known = self.diff_report(report)?;
        let is_unlisted = |component: &ComponentDifference| component.problem.as_deref() == Some(NOT_LISTED_YET);
        let mut difference = self.unlisted_difference(report)?;
        let lacks_files = |(known, new): (&ComponentDifference, _)| known.files.is_empty() && is_unlisted(new);
        if !known.difference.components.iter().zip(&difference.components).any(lacks_files) {
            return Ok(known);
        }
        let (mut source, mut room) = (NodeSource { gateway: self, ask, budget: Budget::for_difference() }, MOST_FILES);
        for component in difference.components.iter_mut().filter(|component| is_unlisted(component)) {
            let Some((expected, observed)) = digests_of(component) else { continue };
            let Some(node) = source.gateway.read(|view| view.node(&expected))? else { continue };
            let mut comparison = TreeComparison::new(&mut source, room);
            let outcome = comparison.component(expected, &node, observed);
            component.files = comparison.files;
            room -= component.files.len();
            component.false_listing = matches!(outcome, Err(Stop::FalseListing));
            component.problem = match outcome {
                Ok(()) => None,
                Err(Stop::FalseListing) if !is_identified => bail!(FALSE_LISTING),
                Err(Stop::FalseListing) => Some(FALSE_LISTING.into()),
                Err(Stop::NoListing) => {
                    Some("the device has no listing of it; it is no tree, or has changed again".into())
                }
                Err(Stop::Limit) => Some("more differs than is listed".into()),
                Err(Stop::Unreachable(cause)) => return Err(anyhow!(cause)),
                Err(Stop::Store(error)) => return Err(error),
            };
        }
        let has_findings =
            difference.components.iter().any(|component| component.false_listing || !component.files.is_empty());
        if !has_findings {
            return Ok(DiffReport { difference, ..known });
        }
        if difference.components == known.difference.components {
            return Ok(known);
        }
        difference.listed_at = Some(self.now());
        self.write(|tx| tx.put_difference(find_device(tx, &known.device)?.0, &difference))?;
        Ok(DiffReport { difference, earlier: None, ..known })
    }

    /// Calls `work` with the means to ask a device at its address. Nothing is sent unless it does ask.
    fn with_device<T>(&mut self, device: &Enrolment, work: impl FnOnce(&mut Self, Ask<'_>) -> Result<T>) -> Result<T> {
        let (config, now) = (self.config().clone(), self.now());
        let is_elsewhere = self.remote_site_of(device).is_some();
        let mut client = None;
        work(self, &mut |query| {
            let client = match &mut client {
                Some(client) => client,
                None if is_elsewhere => return Err("only a verifier at its site can ask it".into()),
                unconnected => {
                    let target = Target::of(device, &config.links, now).ok_or("it lists them at its next push")?;
                    unconnected.insert(ListingClient::connect(target, config.timeout.unwrap_or(MANUAL_TIMEOUT))?)
                }
            };
            client.ask(query)
        })
    }

    /// Asks a device at its address how its last evidence differs. It blocks, and must not run in async code.
    pub(crate) fn pull_difference(&mut self, report: &DeviceReport) -> Result<DiffReport> {
        self.with_device(&report.device, |gateway, ask| gateway.list_difference(report, ask, true))
    }

    /// Gets the listings of a release from the device that it was copied from. It blocks likewise.
    ///
    /// A device that pushes offers them by itself, and firmware has none.
    pub(crate) fn pull_listings(&mut self, device: &str, release: &Release) -> Result<()> {
        let Ok((_, device)) = self.read(|view| find_device(view, device)) else { return Ok(()) };
        if device.address.is_none() {
            return Ok(());
        }
        let fetched = self.with_device(&device, |gateway, ask| gateway.fetch_listings(release, ask));
        fetched.context("the release has no listing, so `device diff` can name no files")
    }

    /// Takes up the offer of a device that has just pushed: for what differs, or for what its release lacks.
    pub(crate) fn take_listings(&mut self, report: &DeviceReport, ask: Ask<'_>, is_identified: bool) -> Result<()> {
        let Some(software) = &report.software else { return Ok(()) };
        match report.verdict.as_ref().and_then(|verdict| verdict.release()) {
            Some(name) => {
                let release = self.release(Some(&software.model), name)?;
                self.fetch_listings(&release, ask)
            }
            None => self.list_difference(report, ask, is_identified).map(drop),
        }
    }
}
