//! Writes `attester.toml`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_host::command::Command;
use avow_host::config::Named;
use avow_host::files;
use avow_host::key::Key;
use avow_host::watermark::Uuid;
use avow_proto::Profile;
use avow_proto::cose::Cipher;
use avow_transport::Uri;
use sha2::{Digest, Sha256};

use super::InitOptions;
use super::key::ExternalKey;
use crate::device::config::{Component, Config, TokenFormat};
use crate::device::pi::Pi;
use crate::device::signer::Settings;
use crate::device::source::Source;

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn quoted_path(path: &Path) -> Result<String> {
    path.to_str().map(quoted).with_context(|| format!("the path {} is not UTF-8; rename it", path.display()))
}

/// The setting, or an example in a comment.
fn setting(name: &str, value: Option<&str>, example: &str) -> String {
    format!("{}{name} = {}", if value.is_some() { "" } else { "# " }, quoted(value.unwrap_or(example)))
}

fn signer_table(settings: &Settings) -> Result<String> {
    let words = |command: &Command| toml::Value::from(command.words().to_vec()).to_string();
    let entries = [
        ("pkcs11", settings.pkcs11.as_ref().map(|uri| quoted(&uri.text))),
        ("pin_file", settings.pin_file.as_deref().map(quoted_path).transpose()?),
        ("command", settings.command.as_ref().map(words)),
        ("relay", settings.relay.as_ref().map(words)),
        ("holder", settings.holder.map(|holder| quoted(holder.0.label()))),
    ];
    let lines = entries.into_iter().filter_map(|(name, value)| Some(format!("\n{name} = {}", value?)));
    Ok(format!("[signer]{}", String::from_iter(lines)))
}

fn component_table(component: &Component) -> Result<String> {
    let at_boot = if component.measure.is_some() { "measure = \"boot\"\n" } else { "" };
    let holds_digest = if component.holds_digest { "holds_digest = true\n" } else { "" };
    let (kind, path) = (quoted(&component.kind), quoted_path(&component.path)?);
    let mut table = format!("[[component]]\ntype = {kind}\npath = {path}\n{at_boot}{holds_digest}");
    if component.source != Source::Files {
        table += &format!("source = {}\n", toml::Value::try_from(component.source)?);
    }
    if !component.exclude.is_empty() {
        table += &format!("exclude = {}\n", toml::Value::from(component.exclude.clone()));
    }
    if component.owners {
        table += "owners = true\n";
    }
    Ok(table + "\n")
}

/// Sets `push`, and `every` if one is given.
pub(in crate::device) fn set_push(path: &Path, verifier: &Uri, every: Option<Duration>) -> Result<()> {
    let mut text = with_setting(&files::read_toml(path)?, "push", &verifier.to_string());
    if let Some(every) = every {
        text = with_setting(&text, "every", &avow_host::duration::exact(every));
    }
    avow_host::config::parse::<Config>(&text)
        .with_context(|| format!("cannot set `push` in {}; set it yourself", path.display()))?;
    files::replace(path, text.as_bytes(), files::SHARED)
}

/// The line takes the place of the setting, or else of its example. Otherwise it goes first, where it is in no table.
fn with_setting(text: &str, name: &str, value: &str) -> String {
    let (setting, mut lines) = (format!("{name} = {}", quoted(value)), text.lines().collect::<Vec<_>>());
    let is_it =
        |line: &str| line.trim_start().strip_prefix(name).is_some_and(|rest| rest.trim_start().starts_with('='));
    let top = || lines.iter().take_while(|line| !line.trim_start().starts_with('['));
    let example = || top().position(|line| line.strip_prefix('#').is_some_and(is_it));
    match top().position(|line| is_it(line)).or_else(example) {
        Some(index) => lines[index] = &setting,
        None => lines.insert(0, &setting),
    }
    lines.join("\n") + "\n"
}

/// Boxes from one image have one host name, so this adds what tells them apart. A Pi's serial outlasts a new image.
pub(super) fn unique_name(root: &Path, key: &Key) -> Result<String> {
    let host = std::fs::read_to_string(root.join("proc/sys/kernel/hostname")).unwrap_or("device".into());
    let host: String = host.trim().chars().take_while(|c| *c != '.').take(44).collect();
    let ending = Pi::find(root).and_then(|pi| pi.serial()).unwrap_or(hex::encode(&key.instance_id()?[1..7]));
    Ok(format!("{host}-{ending}"))
}

pub(super) fn default_name(root: &Path) -> String {
    let host = std::fs::read_to_string(root.join("proc/sys/kernel/hostname")).map(|name| name.trim().to_string());
    match (host.ok(), Pi::find(root).and_then(|pi| pi.serial())) {
        // Every Pi has this name at first.
        (host, Some(serial)) if host.as_ref().is_none_or(|host| host == "raspberrypi") => {
            format!("raspberrypi-{serial}")
        }
        (host, _) => host.unwrap_or("device".into()),
    }
}

impl InitOptions {
    pub(super) fn config_text(
        &self,
        (profile, key_file): (Profile, &str),
        root: &Path,
        found: Option<&ExternalKey>,
        pi: Option<&Pi>,
        components: &[Component],
    ) -> Result<String> {
        let relayed = found.and_then(|found| found.relayed.as_ref());
        let model = self.model.clone().or(pi.map(Pi::model));
        let implementation_id = relayed.and_then(|identity| identity.implementation_id.clone()).unwrap_or_else(|| {
            Sha256::digest(format!("avow-attester {}", model.as_deref().unwrap_or_default())).to_vec()
        });
        let watermark_id = quoted(&String::from(Uuid::from_random(rand::random())));
        let watermark = if self.software_watermark {
            format!("[watermark]\nid = {watermark_id}\nsoftware_stand_in = true")
        } else {
            format!("# [watermark]\n# id = {watermark_id}\n# command = [\"/usr/bin/read-watermark\"]")
        };
        let no_signer = "# [signer]\n# command = [\"/usr/bin/sign\", \"{in}\", \"{out}\"]\n# holder = \"hardware-key\"";
        let instance_id = relayed.map(|identity| hex::encode(&identity.instance_id));
        let client_id = relayed.and_then(|identity| identity.client_id);
        let values = [
            ("{name}", setting("name", self.name.as_deref(), "the host's, unless it is set here")),
            ("{model}", setting("model", model.as_deref(), "pump")),
            ("{profile}", quoted(profile.name())),
            ("{key}", quoted(key_file)),
            ("{instance_id}", setting("instance_id", instance_id.as_deref(), "in hex, unless it comes from the key")),
            ("{implementation_id}", quoted(&hex::encode(implementation_id))),
            ("{client_id}", client_id.map_or("# client_id = -1".into(), |id| format!("client_id = {id}"))),
            ("{form}", setting("form", self.form.map(TokenFormat::label), "cwt")),
            ("{encrypt}", setting("encrypt", self.encrypt.map(Cipher::name), "A128GCM")),
            ("{root}", setting("root", root.to_str().filter(|root| *root != "/"), "/")),
            ("{signer}", found.map_or(Ok(no_signer.into()), |found| signer_table(&found.settings))?),
            ("{watermark}", watermark),
        ];
        let fill = |line: &str| match values.iter().find(|(slot, _)| line.contains(slot)) {
            Some((slot, value)) => Ok(line.replace(slot, value) + "\n"),
            None => Ok(format!("{line}\n")),
        };
        include_str!("attester.toml").lines().map(fill).chain(components.iter().map(component_table)).collect()
    }
}
