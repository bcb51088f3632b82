//! What an administrator can do on a device's page.

use std::sync::Arc;

use avow_host::binary::Hex;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section};
use super::user::{NoFields, SignedInUser, Submitted};
use super::widgets::{device_link, mistake, note_field, proof};
use crate::fleet::{DeviceAction, Selection};
use crate::http::app::App;
use crate::http::problem::Problem;
use crate::model::{DeviceChange, Enrolment, LabelChanges, Labels};

async fn find(app: &App, device: String) -> Result<Enrolment, Problem> {
    app.lookups.run(move |gateway| gateway.read(|view| Ok(crate::fleet::find_device(view, &device)?.1))).await
}

/// Leads back to the device's page, which says what was done.
fn back(device: &Enrolment, done: &str) -> Response {
    Redirect::to(&format!("{}?done={done}", device_link(&device.instance_id))).into_response()
}

async fn change(app: &App, user: &SignedInUser, device: String, action: DeviceAction) -> Result<Response, Problem> {
    let (admin, device) = (user.admin()?, find(app, device).await?);
    app.change_devices(&admin, Selection::one(&format!("id:{}", device.instance_id)), action).await?;
    Ok(back(&device, "changed"))
}

pub(super) async fn challenge(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Response, Problem> {
    app.challenge(&user.admin()?, device.clone()).await?;
    Ok(back(&find(&app, device).await?, "challenged"))
}

/// A per-device component, as the administrator was shown it.
#[derive(Deserialize)]
pub(super) struct OwnComponent {
    kind: String,
    digest: Hex,
}

pub(super) async fn accept(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, OwnComponent { kind, digest }): Submitted<OwnComponent>,
) -> Result<Response, Problem> {
    let accepted = DeviceChange { accept_components: vec![(kind, Some(digest))], ..DeviceChange::default() };
    change(&app, &user, device, DeviceAction::Set(accepted.into())).await
}

/// A page that asks before `action` is done. `controls` are its fields and its button.
fn question(
    user: &SignedInUser,
    device: &Enrolment,
    action: &str,
    title: &str,
    text: Markup,
    controls: [Markup; 2],
) -> Response {
    let (here, [fields, button]) = (device_link(&device.instance_id), controls);
    let content = html! { section .card.question {
        div #question data-live data-source={ (here) "/" (action) } { h1 { (title) } (text) }
        form .stack method="post" action={ (here) "/" (action) } {
            (proof(user)) (fields) (note_field())
            div .actions { (button) a .button href=(here) { "Cancel" } }
        }
    } };
    layout::page(user, Section::Devices, title, content)
}

pub(super) async fn ask_revoke(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
) -> Result<Response, Problem> {
    user.admin()?;
    let device = find(&app, device).await?;
    if device.revoked {
        return Ok(back(&device, "changed"));
    }
    let text = html! { p { "It becomes untrusted at once, whatever evidence it gives. You can reinstate it later." } };
    let button = html! { button .destructive { "Revoke the device" } };
    Ok(question(&user, &device, "revoke", &format!("Revoke {}?", device.name), text, [html! {}, button]))
}

pub(super) async fn revoke(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Response, Problem> {
    change(&app, &user, device, DeviceAction::Revoke).await
}

pub(super) async fn ask_reinstate(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
) -> Result<Response, Problem> {
    user.admin()?;
    let device = find(&app, device).await?;
    if !device.revoked {
        return Ok(back(&device, "changed"));
    }
    let text = html! {
        p .reach { "This can restore trust in 1 device." }
        p { "It is judged by its last evidence again. If that is too old, it is unreachable until it gives more." }
        p { "Do this only if its key is still secret." }
    };
    let button = html! { button .primary { "Reinstate the device" } };
    Ok(question(&user, &device, "reinstate", &format!("Reinstate {}?", device.name), text, [html! {}, button]))
}

pub(super) async fn reinstate(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, _): Submitted<NoFields>,
) -> Result<Response, Problem> {
    change(&app, &user, device, DeviceAction::Reinstate).await
}

#[derive(Deserialize)]
pub(super) struct LabelFields {
    labels: String,
    /// As they were when the form was made.
    shown: String,
}

impl LabelFields {
    /// Only what the user has edited, so that it does not undo what someone else has done meanwhile.
    fn changes(&self) -> anyhow::Result<LabelChanges> {
        let (before, mut changes) =
            (self.shown.parse::<Labels>()?.to_changes(), self.labels.parse::<Labels>()?.to_changes());
        for (key, value) in before {
            if *changes.entry(key.clone()).or_default() == value {
                changes.remove(&key);
            }
        }
        Ok(changes)
    }
}

fn labels_form(user: &SignedInUser, device: &Enrolment, given: &LabelFields, error: Option<&str>) -> Response {
    let text = html! { p { "Labels group devices in lists, alerts and reports. They change no state." } };
    let fields = html! {
        (mistake(error))
        input type="hidden" name="shown" value=(given.shown);
        label for="labels" { "Labels, with commas between them" }
        input #labels name="labels" value=(given.labels) placeholder="customer=acme, site=north" autofocus;
    };
    let button = html! { button .primary { "Save the labels" } };
    question(user, device, "labels", &format!("Labels of {}", device.name), text, [fields, button])
}

pub(super) async fn ask_labels(
    user: SignedInUser,
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
) -> Result<Response, Problem> {
    user.admin()?;
    let device = find(&app, device).await?;
    let present = LabelFields { labels: device.labels.as_str().replace(',', ", "), shown: device.labels.to_string() };
    Ok(labels_form(&user, &device, &present, None))
}

pub(super) async fn set_labels(
    State(app): State<Arc<App>>,
    Path(device): Path<String>,
    Submitted(user, given): Submitted<LabelFields>,
) -> Result<Response, Problem> {
    user.admin()?;
    let saved = async {
        let labels = given.changes().map_err(Problem::invalid)?;
        change(
            &app,
            &user,
            device.clone(),
            DeviceAction::Set(DeviceChange { labels, ..DeviceChange::default() }.into()),
        )
        .await
    };
    match saved.await {
        Err(Problem { status, detail, .. }) => {
            Ok((status, labels_form(&user, &find(&app, device).await?, &given, Some(&format!("Not saved: {detail}."))))
                .into_response())
        }
        saved => saved,
    }
}
