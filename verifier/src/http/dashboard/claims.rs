//! A token's claims, for people.

use avow_host::output::printable;
use avow_proto::{Lifecycle, Profile};
use maud::{Markup, html};
use serde_json::Value;

pub(super) fn tree(claims: &Value, profile: Option<Profile>) -> Markup {
    // Each submodule is shown with its verdict, where a nested token is more than its bytes.
    let entries = claims.as_object().into_iter().flatten().filter(|(name, _)| *name != "submodules");
    html! { dl { @for (name, value) in entries {
        (entry(name, value, value.as_u64().filter(|_| name == "lifecycle").and_then(|number| lifecycle(number, profile))))
    } } }
}

fn lifecycle(number: u64, profile: Option<Profile>) -> Option<&'static str> {
    let state = match profile? {
        Profile::Aiss => Lifecycle::ALL.get(usize::try_from(number).ok()?).copied(),
        _ => Lifecycle::from_psa(number.try_into().ok()?),
    };
    state.map(Lifecycle::name)
}

fn entry(name: &str, value: &Value, meaning: Option<&str>) -> Markup {
    html! {
        dt .whole[value.is_object() || value.is_array()] { (printable(name)) }
        dd { @if let Some(meaning) = meaning { (meaning) " (" (branch(value)) ")" } @else { (branch(value)) } }
    }
}

fn branch(value: &Value) -> Markup {
    match value {
        Value::Object(entries) => html! { dl { @for (name, value) in entries { (entry(name, value, None)) } } },
        Value::Array(items) => html! { ol .items { @for item in items { li { (branch(item)) } } } },
        Value::String(text) => html! { code { (printable(text)) } },
        other => html! { code { (other) } },
    }
}
