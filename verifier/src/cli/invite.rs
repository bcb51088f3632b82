//! `invite …`

use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::config::choose;
use avow_host::record::KeyHolder;
use avow_host::{duration, output, process};
use avow_transport::Uri;
use serde_json::json;

use super::enrolment::{OrDefault, or_default};
use super::show::{self, count};
use super::{DryRun, GlobalOptions};
use crate::fleet::{Mode, NewInvite, USUAL_INVITE_LIFETIME};
use crate::model::{InviteReport, Labels, Terms};

/// What the devices of an invite or an authority are enrolled with.
#[derive(clap::Args)]
pub(super) struct TermFlags {
    /// A label for each of its devices; repeat for more
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) label: Vec<Labels>,
    /// What holds its devices' keys: software, hardware-key or root-of-trust [default: software]
    #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
    pub(super) key_holder: Option<KeyHolder>,
    /// How often its devices push, or `default` for the verifier's interval
    #[arg(long, value_name = "T", value_parser = or_default(duration::parse))]
    pub(super) every: Option<OrDefault<Duration>>,
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make an invite, and print its line for `avow-attester join`; it cannot be shown again
    Add {
        /// What it is for, such as batch-7; the audit log names it with each device that it enrols
        name: String,
        /// The model that its devices get
        #[arg(long)]
        model: String,
        /// How many devices may use it
        #[arg(long, value_name = "N")]
        uses: u32,
        /// Where the devices reach the verifier, such as coaps://gateway.example
        #[arg(long, value_name = "URI")]
        address: Uri,
        /// When it stops working: a date, or a time from now
        #[arg(long, value_name = "DATE", default_value = USUAL_INVITE_LIFETIME, value_parser = super::parse_end_from_now)]
        until: Time,
        /// Have its newcomers wait for `device approve`
        #[arg(long)]
        hold: bool,
        #[command(flatten)]
        terms: TermFlags,
    },
    /// List the invites, without their secrets
    List,
    /// End an invite, and drop its newcomers from the waiting list
    Revoke {
        /// The invite's name
        name: String,
        /// Also revoke every device that it has enrolled
        #[arg(long)]
        devices: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Add { name, model, uses, address, until, hold, terms } => {
                let terms = Terms::new(
                    model,
                    Labels::join(&terms.label)?,
                    terms.key_holder,
                    terms.every.and_then(|every| every.0),
                )?;
                add(options, NewInvite { name, address, terms, uses, until, hold })
            }
            Self::List => list(options),
            Self::Revoke { name, devices, dry_run } => {
                let (revoked, effect) = options.open()?.revoke_invite(&name, devices, dry_run.mode())?;
                if dry_run.mode() == Mode::DryRun {
                    return show::forecast(options, revoked, effect);
                }
                let mut done = format!("Revoked the invite {name}");
                if devices {
                    done += &format!(" and {}", count(revoked.enrolled, "device"));
                } else if revoked.enrolled > 0 {
                    process::remark(&format!(
                        "It has enrolled {}; --devices revokes those too.",
                        count(revoked.enrolled, "device")
                    ));
                }
                if revoked.dropped > 0 {
                    done += &format!(", and took {} off the waiting list", count(revoked.dropped, "newcomer"));
                }
                show::change(options, revoked, &done, &effect, false)
            }
        }
    }
}

fn add(options: &GlobalOptions, new: NewInvite) -> Result<()> {
    let address = new.address.clone();
    let mut gateway = options.create()?;
    let (invite, line) = gateway.add_invite(new, rand::random(), Mode::Commit)?;
    // A mistyped model would show only when the cards are written.
    let releases = gateway.read(|view| view.releases())?;
    if let Some(other) = releases.last().filter(|_| releases.iter().all(|release| release.model != invite.model)) {
        process::remark(&format!("Model {} has no release, unlike {}; check its spelling.", invite.model, other.model));
    }
    if options.json {
        return output::json(&show::merged(invite, json!({"invite": line})));
    }
    let devices = count(invite.uses as usize, "device");
    process::remark(&format!(
        "This invite enrols {devices} of model {} until {}. It is a secret.",
        invite.model, invite.until
    ));
    if !address.is_secure() {
        process::remark(&format!("Its devices call {address}, without DTLS. For DTLS, begin --address with coaps://."));
    }
    if !invite.hold {
        process::remark(
            "Whoever reads it off a card can enrol a made-up device. With --hold, newcomers wait for approval.",
        );
    }
    output::line(&line)
}

fn list(options: &GlobalOptions) -> Result<()> {
    let invites = options.open()?.invites()?;
    let row = |InviteReport { name, status, model, used, uses, until, hold, labels, .. }: &InviteReport| {
        let newcomers = if *hold { "wait" } else { "enrol" };
        let labels = show::cell(Some(labels).filter(|labels| !labels.is_empty()));
        [
            name.clone(),
            status.to_string(),
            model.clone(),
            format!("{used} of {uses}"),
            until.to_string(),
            newcomers.into(),
            labels,
        ]
    };
    let header = ["INVITE", "STATUS", "MODEL", "USED", "UNTIL", "NEWCOMERS", "LABELS"];
    match invites[..] {
        _ if options.json => output::json(&invites),
        [] => output::line("No invites. Make one with `avow-verifier invite add`."),
        _ => output::write(output::table(header, invites.iter().map(row)).as_bytes()),
    }
}
