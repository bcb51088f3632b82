//! Verdicts and reasons for people.

use std::fmt::Write;

use anyhow::Result;
use avow_appraisal::{Reason, Status, Verdict};
use avow_host::output::{self, coloured, printable};
use serde::Serialize;
use serde_json::{Value, json};

use super::GlobalOptions;
use crate::model::Effect;

/// Prints a verdict, and returns its exit code.
pub(super) fn verdict(options: &GlobalOptions, verdict: &Verdict) -> Result<u8> {
    if options.json {
        output::json(verdict)?;
    } else {
        let mut text = headline(verdict.device(), verdict.status().name(), verdict.release());
        if verdict.status() == Status::Valid {
            text += "  The signature and the claims are right. The software was not judged.\n";
        }
        text += &reasons(verdict.reasons());
        for note in verdict.notes().iter() {
            writeln!(text, "  note: {note}")?;
        }
        text += &submodules(verdict, 1);
        output::write(text.as_bytes())?;
    }
    Ok(exit_code(verdict))
}

pub(super) fn exit_code(verdict: &Verdict) -> u8 {
    match verdict.status() {
        Status::Trusted | Status::Warning | Status::Valid => 0,
        Status::Unreachable => 3,
        _ => 1,
    }
}

fn submodules(verdict: &Verdict, depth: usize) -> String {
    let lines = verdict.submodules().map(|(name, part)| {
        let name = format!("{}submodule {}", "  ".repeat(depth), printable(name));
        headline(Some(&name), part.status().name(), part.release()) + &submodules(part, depth + 1)
    });
    lines.collect()
}

pub(super) fn headline(device: Option<&str>, state: &str, release: Option<&str>) -> String {
    let device = device.map(|name| format!("{name}: ")).unwrap_or_default();
    let release = release.map(|name| format!(", release {name}")).unwrap_or_default();
    format!("{device}{}{release}\n", coloured(state))
}

pub(super) fn reasons(reasons: &[Reason]) -> String {
    let mut text = String::new();
    for reason in reasons {
        text += &format!("  {}: {}\n", reason.code(), printable(reason.message()));
        for (label, value) in [("expected", reason.expected()), ("observed", reason.observed())] {
            text.extend(value.map(|value| format!("    {label}  {}\n", printable(value))));
        }
    }
    text
}

/// Prints JSON, or the same as a tree.
pub(super) fn details(options: &GlobalOptions, value: &Value) -> Result<()> {
    if options.json { output::json(value) } else { output::write(output::tree(value).as_bytes()) }
}

/// The fields of both in one object.
pub(super) fn merged(one: impl Serialize, other: impl Serialize) -> Value {
    let mut merged = json!(one);
    if let (Value::Object(fields), Value::Object(others)) = (&mut merged, json!(other)) {
        fields.extend(others);
    }
    merged
}

/// Reports a change with its effect. `done` is a sentence without its end. If no state has changed, that is said only
/// where the user would expect one to.
pub(super) fn change(
    options: &GlobalOptions,
    details: impl Serialize,
    done: &str,
    effect: &Effect,
    is_expected: bool,
) -> Result<()> {
    let ending = if is_expected || !effect.0.is_empty() {
        format!("; {}", effect.by_state().phrase("became"))
    } else {
        String::new()
    };
    output::report(options.json, &merged(details, effect.counts()), &format!("{done}{ending}."))
}

/// Reports a dry run.
pub(super) fn forecast(options: &GlobalOptions, details: impl Serialize, effect: Effect) -> Result<()> {
    if options.json {
        return output::json(&merged(effect.into_forecast(), details));
    }
    let phrase = effect.by_state().phrase("would become");
    output::line(&format!("{}{}. Nothing was changed.", phrase[..1].to_uppercase(), &phrase[1..]))?;
    let rows =
        effect.0.iter().map(|change| [change.name.clone(), change.state.to_string(), change.would_be.to_string()]);
    if effect.0.is_empty() {
        Ok(())
    } else {
        output::write(output::table(["DEVICE", "STATE NOW", "WOULD BE"], rows).as_bytes())
    }
}

/// A table cell for a value that may be absent.
pub(super) fn cell(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A number with its noun.
pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
