//! Signed results on the command line.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::{files, output};
use avow_proto::ear::{Appraisal, Category, Claims};
use serde_json::{Map, Value, json};

use super::GlobalOptions;
use crate::fleet::Gateway;
use crate::pipeline::{Issuer, Outcome, ResultFormat};

pub(super) fn parse_path(text: &str) -> Result<PathBuf> {
    ensure!(text != "-", "standard output has the verdict, so name a file");
    Ok(text.into())
}

/// Signs the outcome into a file: a JWT if its name ends in .jwt, and else a CWT.
pub(super) fn write(gateway: &mut Gateway, outcome: &Outcome, path: &Path) -> Result<()> {
    gateway.ensure_in_service()?;
    let is_jwt = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("jwt"));
    let format = if is_jwt { ResultFormat::Jwt } else { ResultFormat::Cwt };
    files::write_output(path, &Issuer::of(gateway)?.sign(outcome, format, gateway.now())?)
}

pub(super) fn print_key(options: &GlobalOptions, as_point: bool) -> Result<()> {
    ensure!(!(as_point && options.json), "choose --point or --json");
    let issuer = Issuer::of(&mut options.find()?.map_or_else(|| options.create(), Ok)?)?;
    if let Some(key) = issuer.public_key().public().filter(|_| as_point) {
        return output::line(&hex::encode(key.as_bytes()));
    }
    if options.json { output::json(&issuer.jwk()) } else { output::write(issuer.public_key().to_text().as_bytes()) }
}

/// For `inspect`: adds a result's claims to the description of its envelope. Returns false if this is no result.
pub(super) fn describe(description: &mut Value, payload: &[u8], is_json: bool) -> bool {
    let Ok(claims) = (if is_json { Claims::from_json(payload) } else { Claims::from_cbor(payload) }) else {
        return false;
    };
    let appraisal = |(name, appraisal): (&str, &Appraisal)| {
        let asserted = Category::ALL.iter().filter(|category| appraisal.trust(**category) != 0);
        let vector: Map<_, _> =
            asserted.map(|category| (category.name().into(), appraisal.trust(*category).into())).collect();
        let remarks: Map<_, _> = appraisal.remarks().map(|(name, text)| (name.into(), text.into())).collect();
        (name.to_string(), json!({"status": appraisal.status().name(), "trustworthiness": vector, "remarks": remarks}))
    };
    let time = |seconds: i64| Time::from_seconds(seconds).to_string();
    description["kind"] = "result".into();
    description["profile"] = claims.profile().into();
    description["claims"] = json!({
        "issued_at": time(claims.issued_at()),
        "expires": claims.expires().map(time),
        "nonce": claims.nonce().map(hex::encode),
        "verifier": {"developer": claims.verifier().0, "build": claims.verifier().1},
        "appraisals": claims.appraisals().map(appraisal).collect::<Map<_, _>>(),
    });
    true
}
