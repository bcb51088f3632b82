//! `inspect`: says what a file holds, and vouches for none of it.

use std::path::PathBuf;

use anyhow::Result;
use avow_host::{claims_json, process};
use avow_proto::cbor::Item;
use avow_proto::{Lifecycle, Notes, psa};
use serde_json::{Value, json};

use super::{Context, read_token, show};
use crate::appraisal::Envelope;
use crate::model::Reason;

#[derive(clap::Args)]
pub(super) struct Inspect {
    /// The token, in binary, hex, a hex dump or base64; - is standard input
    file: PathBuf,
}

impl Inspect {
    pub(super) fn run(self, context: &Context) -> Result<u8> {
        match read_token(&self.file)?.and_then(|token| describe(&token)) {
            Ok(description) => show::details(context, &description).map(|()| 0),
            Err(reason) if context.json => {
                show::details(context, &json!({"kind": null, "reasons": [reason]})).map(|()| 1)
            }
            Err(reason) => {
                process::remark(&reason.to_string());
                Ok(1)
            }
        }
    }
}

fn describe(token: &[u8]) -> Result<Value, Reason> {
    if Item::parse(token).is_ok_and(|(item, _)| item.entries().is_some()) {
        return Ok(with_claims(json!({"kind": "claims", "signature": "none"}), token, Notes::default()));
    }
    let mut scratch = Vec::new();
    let envelope = Envelope::open(token, &mut scratch)?;
    let message = envelope.message;
    let algorithm = message.algorithm();
    let is_mac = algorithm.map_or(message.tags().cose() == Some(17), |algorithm| algorithm.is_mac());
    let description = json!({
        "kind": "token",
        "form": if is_mac { "COSE_Mac0" } else { "COSE_Sign1" },
        "size": token.len(),
        "algorithm": algorithm.map_or_else(|error| error.to_string(), |algorithm| algorithm.to_string()),
        "key_id": message.key_id().map(hex::encode),
        "signature": "not checked",
    });
    Ok(with_claims(description, &envelope.unverified_payload(), psa::envelope_notes(&message)))
}

fn with_claims(mut description: Value, payload: &[u8], notes: Notes) -> Value {
    let Ok((claims, _)) = Item::parse(payload).inspect_err(|error| description["problem"] = error.to_string().into())
    else {
        description["payload"] = hex::encode(payload).into();
        return description;
    };
    description["profile"] = psa::profile_of(claims).map(|profile| profile.name()).into();
    match psa::Claims::parse(payload) {
        Ok(read) => {
            description["lifecycle"] =
                Lifecycle::from_psa(read.lifecycle()).map_or("undefined", Lifecycle::name).into();
            description["notes"] = crate::model::notes_json(notes.union(read.notes()));
        }
        Err(error) => description["problem"] = error.to_string().into(),
    }
    description["claims"] = claims_json::show(claims);
    description
}
