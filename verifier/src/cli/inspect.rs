//! `inspect`: says what a file holds, and vouches for none of it.

use std::path::PathBuf;

use anyhow::Result;
use avow_appraisal::envelope::{Envelope, Protection, Scratch};
use avow_appraisal::verdict::notes_json;
use avow_appraisal::{Reason, ReasonCode};
use avow_host::claims::Payload;
use avow_host::config::{AcceptedProfile, choose};
use avow_host::key::Key;
use avow_host::{files, process};
use avow_proto::cbor::Item;
use avow_proto::eat::{Claims, Labels, MAX_SUBMODULE_DEPTH, Submodule};
use avow_proto::{Error, Lifecycle, Note, Notes, Profile, aiss, psa};
use serde_json::{Map, Value, json};

use super::{GlobalOptions, decode_token, results, show};
use crate::formats::corim::Corim;
use crate::formats::mcuboot;

#[derive(clap::Args)]
pub(super) struct Inspect {
    /// The token, result, CoRIM or MCUboot image, in binary, hex, a hex dump, base64, or as a JWT or JSON; - is standard input
    file: PathBuf,
    /// Read an EAT as eat or eat-2021, where its keys do not say which
    #[arg(long, value_parser = choose::<AcceptedProfile>)]
    profile: Option<AcceptedProfile>,
    /// The file with the key of an encrypted token
    #[arg(long, value_name = "KEY")]
    encryption_key: Option<PathBuf>,
}

struct Reader {
    profile: Option<Profile>,
    encryption_key: Option<Vec<u8>>,
}

impl Inspect {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<u8> {
        let key = self.encryption_key.as_deref().map(Key::load_symmetric).transpose()?;
        let reader =
            Reader { profile: self.profile.map(AcceptedProfile::profile), encryption_key: key.map(|key| key.0) };
        let content = files::read_past(&self.file, crate::formats::corim::MAX_SIZE)?;
        let token = decode_token(&self.file, &content);
        if let Ok(corim) = Corim::parse(token.as_ref().unwrap_or(&content)) {
            return show::details(options, &super::corim::describe(&corim)).map(|()| 0);
        }
        let described = token.and_then(|token| reader.token(&token, 0));
        if described.is_err() {
            match mcuboot::images_in(&content) {
                Ok(images) => {
                    let images: Value = images.iter().map(mcuboot::Image::describe).collect();
                    return show::details(options, &json!({"kind": "mcuboot", "images": images})).map(|()| 0);
                }
                Err(error) if mcuboot::looks_like(&content) => {
                    return refuse(options, &ReasonCode::Malformed.because(format!("{error:#}")));
                }
                Err(_) => {}
            }
        }
        match described {
            Ok(description) => show::details(options, &description).map(|()| 0),
            Err(reason) => refuse(options, &reason),
        }
    }
}

fn refuse(options: &GlobalOptions, reason: &Reason) -> Result<u8> {
    if options.json {
        return show::details(options, &json!({"kind": null, "reasons": [reason]})).map(|()| 1);
    }
    process::remark(&reason.to_string());
    Ok(1)
}

impl Reader {
    fn token(&self, token: &[u8], depth: usize) -> Result<Value, Reason> {
        let mut scratch = Scratch::default();
        let envelope = Envelope::open(token, self.encryption_key.as_deref().filter(|_| depth == 0), &mut scratch)?;
        let form = &envelope.format;
        let (structure, algorithm) = match &envelope.protection {
            Protection::Cose(message) => {
                let is_mac = form.algorithm.map_or(message.tags().cose() == Some(17), |algorithm| algorithm.is_mac());
                (if is_mac { "COSE_Mac0" } else { "COSE_Sign1" }, Some(message.algorithm()))
            }
            Protection::Jwt(message) => ("JWT", Some(message.algorithm())),
            Protection::Unprotected(_) => (if form.is_json { "UJCS" } else { "UCCS" }, None),
            Protection::Encrypted => ("COSE_Encrypt0", None),
        };
        let is_bare =
            matches!(envelope.protection, Protection::Unprotected(_)) || algorithm == Some(Err(Error::Unprotected));
        let algorithm = algorithm.map(|algorithm| match (algorithm, envelope.unsupported_algorithm()) {
            (Ok(algorithm), _) => algorithm.to_string(),
            (Err(error), Some(number)) => format!("{number}: {error}"),
            (Err(error), None) => error.to_string(),
        });
        let mut description = json!({
            "kind": if form.bundle.is_some() { "bundle" } else if is_bare { "claims" } else { "token" },
            "form": structure,
            "size": token.len(),
            "algorithm": algorithm,
            "cipher": form.cipher.map(|cipher| cipher.name()),
            "key_id": form.key_id.as_ref().map(hex::encode),
            "signature": if is_bare { "none" } else { "not checked" },
        });
        match envelope.unverified_payload() {
            Some(payload) if results::describe(&mut description, payload, form.is_json) => {}
            Some(payload) => self.add_claims(&mut description, &envelope, payload, depth),
            None => description["problem"] = "it is encrypted; pass --encryption-key to look inside".into(),
        }
        Ok(description)
    }

    fn add_claims(&self, description: &mut Value, envelope: &Envelope<'_>, bytes: &[u8], depth: usize) {
        let payload = match Payload::parse(bytes, envelope.format.is_json, self.profile) {
            Ok(payload) => payload,
            Err(error) => {
                description["problem"] = error.to_string().into();
                description["payload"] = hex::encode(bytes).into();
                return;
            }
        };
        description["profile"] = payload.profile.name().into();
        match self.check_profile(&payload, bytes, envelope) {
            Ok((lifecycle, notes)) => {
                description["lifecycle"] = lifecycle.into();
                description["notes"] = notes_json(notes);
            }
            Err(error) => description["problem"] = error.to_string().into(),
        }
        description["claims"] = payload.show();
        let mut nested = Map::new();
        if let Some(Ok(claims)) = payload.eat() {
            self.add_nested(&claims, "", &mut nested, depth);
        }
        let set = |(name, encoded): &(String, Vec<u8>)| {
            let set = Payload::parse(encoded, envelope.format.bundle == Some(true), Some(payload.profile));
            (name.clone(), set.map_or_else(|error| json!({"problem": error.to_string()}), |set| set.show()))
        };
        for (title, entries) in [("detached", envelope.detached.iter().map(set).collect()), ("nested", nested)] {
            if !entries.is_empty() {
                description[title] = entries.into();
            }
        }
    }

    /// The lifecycle's name and the notes, or the first rule of the profile that is broken.
    fn check_profile(
        &self,
        payload: &Payload,
        bytes: &[u8],
        envelope: &Envelope<'_>,
    ) -> Result<(Option<&'static str>, Notes), Error> {
        let message = if let Protection::Cose(message) = &envelope.protection { Some(message) } else { None };
        if let Some((claims, labels)) = payload.eat().zip(Labels::of_profile(payload.profile)) {
            let mut notes = if payload.is_json { claims?.check_from_json(labels) } else { claims?.check(labels) }?;
            notes.add_if(labels == Labels::Draft2021 && self.profile.is_none(), Note::Labels2021);
            return Ok((None, notes));
        }
        if payload.profile == Profile::Aiss {
            message.map(aiss::check_envelope).transpose()?;
            return Ok((Some(aiss::Claims::parse(bytes)?.lifecycle().name()), Notes::default()));
        }
        let definite = payload.value.encode();
        let claims = psa::Claims::parse(&definite)?;
        let mut notes = claims.notes().union(message.map(psa::envelope_notes).unwrap_or_default());
        notes.add_if(envelope.format.encoding.union(Item::parse(bytes)?.1).indefinite(), Note::IndefiniteLength);
        Ok((Some(Lifecycle::from_psa(claims.lifecycle()).map_or("undefined", Lifecycle::name)), notes))
    }

    fn add_nested(&self, claims: &Claims, prefix: &str, nested: &mut Map<String, Value>, depth: usize) {
        for (name, submodule) in claims.submodules.iter().flatten().filter(|_| depth < MAX_SUBMODULE_DEPTH) {
            if let Submodule::Claims(set) = submodule {
                self.add_nested(set, &format!("{prefix}{name}/"), nested, depth + 1);
            } else if let Some(token) = submodule.token() {
                let description =
                    self.token(token, depth + 1).unwrap_or_else(|reason| json!({"problem": reason.message()}));
                nested.insert(format!("{prefix}{name}"), description);
            }
        }
    }
}
