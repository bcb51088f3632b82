//! Tables of components.

use avow_appraisal::appraiser::{Comparison, Line};
use avow_appraisal::release::{Approval, ReferenceValue};
use avow_appraisal::time::Time;
use avow_host::output::printable;
use maud::{Markup, html};

use super::widgets::{moment, tag};
use crate::model::{DiffReport, Difference, ReleaseCounts, ReleaseTable, State};

/// Enough of a digest to tell two apart by eye. The whole is in the tooltip, the reasons and the claims.
const SHOWN_DIGITS: usize = 16;

fn short(digest: &impl ToString, is_marked: bool) -> Markup {
    let whole = digest.to_string();
    let start = html! { (whole.get(..SHOWN_DIGITS).unwrap_or(&whole)) "…" };
    html! { code title=(whole) { @if is_marked { mark { (start) } } @else { (start) } } }
}

/// One component. What it has otherwise than `other` is marked.
fn cell(component: &ReferenceValue, other: Option<&ReferenceValue>) -> Markup {
    let differs = |is_different: &dyn Fn(&ReferenceValue) -> bool| other.is_some_and(is_different);
    let by_rule = component.digest.is_none() || differs(&|other| other.digest.is_none());
    let other_digest =
        differs(&|other| !by_rule && other.digests().all(|digest| component.digests().all(|own| own != digest)));
    let other_signer = differs(&|other| other.signer_id.is_some() && other.signer_id != component.signer_id);
    let version = component.min_version.as_ref().map(|least| format!("{least} or later")).or(component.version.clone());
    html! {
        @if differs(&|other| other.kind.is_some() && other.kind != component.kind) {
            div { "as " mark { (printable(component.label())) } }
        }
        @if let Some(digest) = &component.digest { div { (short(digest, other_digest)) } }
        @if component.per_device { div .quiet { "each device's own" } }
        @if let Some(version) = version.as_deref().map(printable) {
            div {
                "version " @if other.is_some() && by_rule && !other_signer { mark { (version) } } @else { (version) }
            }
        }
        @if let Some(signer) = component.signer_id.as_ref().filter(|_| by_rule || other_signer) {
            div { "signer " (short(signer, other_signer)) }
        }
    }
}

fn row(Line { running, wanted, is_met }: &Line, has_release: bool) -> Markup {
    let side = |own: &Option<ReferenceValue>, other: &Option<ReferenceValue>| match own {
        Some(component) => cell(component, other.as_ref().filter(|_| !is_met)),
        None => html! { span .quiet { "none" } },
    };
    let finding = match (running, wanted) {
        _ if *is_met => tag(State::Trusted, "same"),
        (Some(_), Some(_)) => tag(State::Untrusted, "differs"),
        (None, _) => tag(State::Untrusted, "missing"),
        (_, None) => tag(State::Untrusted, if has_release { "extra" } else { "unknown" }),
    };
    html! { tr {
        th scope="row" { (printable(running.as_ref().or(wanted.as_ref()).map_or("", ReferenceValue::label))) }
        td { (finding) }
        td data-label="On the device" { (side(running, wanted)) }
        @if has_release { td data-label="In the release" { (side(wanted, running)) } }
    } }
}

/// Names the release that the software is, or is nearest to, and says so if that is not approved.
pub(super) fn nearest(
    Comparison { model, release, lines, .. }: &Comparison,
    table: &ReleaseTable,
    now: Time,
) -> Markup {
    let Some(name) = release else { return html! { "Model " (model) " has no release yet." } };
    let stored = table.of_model(model).iter().find(|stored| stored.name == *name);
    let status = stored.map(|stored| table.report(stored, &ReleaseCounts::new(), now).effective_status());
    html! {
        @if lines.iter().all(|line| line.is_met) { "This is release " } @else { "The nearest release is " }
        b { (name) }
        @match status.filter(|status| *status != Approval::Approved) {
            Some(status) => { ", which is " (approval_tag(status)) },
            None => ".",
        }
    }
}

pub(super) fn look(status: Approval) -> State {
    match status {
        Approval::Approved => State::Trusted,
        Approval::Deprecated => State::Warning,
        Approval::Expired | Approval::Revoked => State::Untrusted,
    }
}

pub(super) fn approval_tag(status: Approval) -> Markup {
    tag(look(status), status.name())
}

/// `submodule` is the path of the part that runs it, unless that is the device.
pub(super) fn comparison(comparison: &Comparison, submodule: Option<&str>, table: &ReleaseTable, now: Time) -> Markup {
    let Comparison { release, lines, .. } = comparison;
    html! {
        header {
            h2 { "Software " @if let Some(path) = submodule { "of " (path) " " } "in its last evidence" }
            p .quiet { (nearest(comparison, table, now)) }
        }
        table .software {
            thead { tr {
                th scope="col" { "Component" } th scope="col" { "Finding" } th scope="col" { "On the device" }
                @if release.is_some() { th scope="col" { "In the release" } }
            } }
            tbody { @for line in lines { (row(line, release.is_some())) } }
        }
    }
}

/// The per-device components whose digests are not the recorded ones.
pub(super) fn unaccepted(comparison: &Comparison) -> impl Iterator<Item = &ReferenceValue> {
    let is_changed = |line: &&Line| !line.is_met && line.wanted.as_ref().is_some_and(|wanted| wanted.per_device);
    comparison.lines.iter().filter(is_changed).filter_map(|line| line.running.as_ref())
}

/// Nothing for a device that has never listed a file, such as a microcontroller.
pub(super) fn files(DiffReport { difference, earlier, .. }: &DiffReport) -> Markup {
    let card = |title: &str, difference: &Difference| {
        html! {
            @if let (Some(time), Some(release)) = (difference.listed_at, &difference.release) { section .card {
                header { h2 { (title) } p .quiet { "Against release " b { (release) } ", as listed at " (moment(time)) "." } }
                @for component in &difference.components {
                    h3 { (printable(&component.kind)) }
                    dl { @for file in &component.files {
                        dt { (file.change.name()) }
                        dd {
                            code { (printable(&file.path)) }
                            @if let Some(detail) = &file.detail { span .quiet { " " (printable(detail)) } }
                        }
                    } }
                    @if let Some(problem) = &component.problem { p .quiet { "Note: " (problem) "." } }
                }
            } }
        }
    };
    html! {
        (card("Files that differ", difference))
        @if let Some(earlier) = earlier { (card("Files that differed in earlier evidence", earlier)) }
    }
}

pub(super) fn components(components: &[ReferenceValue]) -> Markup {
    html! { dl { @for component in components {
        dt { (printable(component.label())) }
        dd {
            code { (component.demand()) }
            @if let Some(version) = &component.version { " version " (printable(version)) }
        }
    } } }
}
