//! The flags that describe a device.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use avow_appraisal::appraiser::reported_identity;
use avow_appraisal::input::TrustAnchor;
use avow_appraisal::policy::waiver_for;
use avow_host::binary::Hex;
use avow_host::config::{AcceptedProfile, ByName, choose};
use avow_host::key::{Key, certificate_remark};
use avow_host::link::{BlockSize, MaxDatagram};
use avow_host::record::{KeyHolder, Record, WholeRecord};
use avow_host::watermark::Uuid;
use avow_host::{command, duration, files, process};
use avow_proto::cose::Algorithm;
use avow_transport::Uri;

use super::{read_token, remark_all};
use crate::clock::Clock;
use crate::model::{DeviceChange, Enrolment, Labels, OwnDigests, WatermarkSource, key_readings};

#[derive(clap::Args)]
pub(super) struct Credentials {
    /// The enrolment record; - is standard input
    #[arg(required_unless_present = "key", conflicts_with_all = ["key", "instance_id"])]
    record: Option<PathBuf>,
    /// The file with the key that checks its tokens
    #[arg(long)]
    key: Option<PathBuf>,
    /// The key's algorithm, where its file does not say; a raw HMAC secret needs it
    #[arg(long = "alg", value_name = "ALG", requires = "key", value_parser = choose::<Algorithm>)]
    algorithm: Option<Algorithm>,
    /// The ID that its tokens carry [default: derived from the key, as PSA recommends]
    #[arg(long, value_name = "HEX")]
    instance_id: Option<Hex>,
    /// A token that the key has signed, which gives the profile and the IDs
    #[arg(long, value_name = "FILE", requires = "key", conflicts_with = "instance_id")]
    from_token: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct Add {
    #[command(flatten)]
    credentials: Credentials,
    /// Enrol it as a part of this EAT device, whose tokens must then carry one of its
    #[arg(long, value_name = "DEVICE", conflicts_with = "address")]
    pub(super) submodule_of: Option<String>,
    #[command(flatten)]
    fields: Fields,
}

#[derive(clap::Args)]
pub(super) struct Fields {
    /// The device's name
    #[arg(long)]
    name: Option<String>,
    /// The model whose releases it must run [default for a new device: its implementation ID]
    #[arg(long)]
    model: Option<String>,
    /// Give it a label, such as customer=acme; repeat for more
    #[arg(long, value_name = "KEY=VALUE")]
    label: Vec<Labels>,
    /// The kind of token that it sends, or psa-any for every generation of PSA [default for a new device: psa]
    #[arg(long, value_parser = choose::<AcceptedProfile>)]
    profile: Option<AcceptedProfile>,
    /// Where it is challenged, such as coaps://192.0.2.7
    #[arg(long, value_name = "URI")]
    address: Option<Uri>,
    /// Of several verifiers, let only those at this site challenge it
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// Let any verifier challenge it
    #[arg(long, conflicts_with = "site")]
    any_site: bool,
    /// The file with its pre-shared key for DTLS, in hex; a record brings its own
    #[arg(long, value_name = "FILE")]
    psk: Option<PathBuf>,
    /// The identity that the device expects or gives with that key [default: its instance ID in hex, whole or short]
    #[arg(long, value_name = "TEXT")]
    psk_identity: Option<String>,
    /// The longest UDP payload that its link carries, or `default` for its model's setting
    #[arg(long, value_name = "BYTES", value_parser = or_default(str::parse::<MaxDatagram>))]
    max_datagram: Option<OrDefault<MaxDatagram>>,
    /// The longest block in which it is asked for its token, or `default` for its model's setting
    #[arg(long, value_name = "BYTES", value_parser = or_default(str::parse::<BlockSize>))]
    block_size: Option<OrDefault<BlockSize>>,
    /// Forget its address, since it pushes from now on
    #[arg(long, conflicts_with = "address")]
    push: bool,
    /// How often it is challenged or pushes, or `default` for the verifier's interval; its pass lasts three of these
    #[arg(long, value_name = "T", value_parser = or_default(duration::parse))]
    every: Option<OrDefault<Duration>>,
    /// The same as --push with --every
    #[arg(long, value_name = "T", conflicts_with_all = ["address", "every"], value_parser = duration::parse)]
    push_every: Option<Duration>,
    /// The implementation ID that its tokens must carry
    #[arg(long, value_name = "HEX")]
    implementation_id: Option<Hex>,
    /// The client ID that its tokens must carry
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    client_id: Option<i32>,
    /// What holds its private key: software, hardware-key or root-of-trust [default for a new device: software]
    #[arg(long, value_name = "KIND", value_parser = choose::<KeyHolder>)]
    key_holder: Option<KeyHolder>,
    /// Say that it signs no bound challenge for a caller, which secrets and certificates need; a record may say so
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    refuses_bound_challenges: Option<bool>,
    /// For EAT: the file with the key that its tokens are encrypted with
    #[arg(long, value_name = "KEY")]
    encryption_key: Option<PathBuf>,
    /// For AISS: the UUID of the watermark that its tokens must carry
    #[arg(long, value_name = "UUID")]
    watermark_id: Option<Uuid>,
    /// The program that gets a nonce and prints the right watermark
    #[arg(long, value_name = "PROGRAM")]
    watermark_command: Option<PathBuf>,
    /// The file with the key of a software stand-in for the watermark
    #[arg(long, value_name = "KEY", conflicts_with = "watermark_command")]
    watermark_stand_in_key: Option<PathBuf>,
}

/// None stands for the word `default`, which removes the device's own setting.
#[derive(Clone, Copy)]
pub(super) struct OrDefault<T>(pub(super) Option<T>);

pub(super) fn or_default<T>(parse: fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<OrDefault<T>> + Clone {
    move |text| Ok(OrDefault(if text.eq_ignore_ascii_case("default") { None } else { Some(parse(text)?) }))
}

impl Fields {
    fn watermark_command(&self) -> Result<Option<command::Command>> {
        let Some(path) = &self.watermark_command else { return Ok(None) };
        ensure!(path.is_file(), "there is no program {}; give its path", path.display());
        let program = std::path::absolute(path)?.to_str().context("the program's path is not UTF-8")?.to_string();
        Ok(command::Command::try_from(vec![program]).ok())
    }

    /// Reads the files that the flags name.
    pub(super) fn into_change(self) -> Result<DeviceChange> {
        let stand_in = self.watermark_stand_in_key.as_deref().map(Key::load_symmetric).transpose()?;
        let watermark_source =
            self.watermark_command()?.map(WatermarkSource::Command).or(stand_in.map(WatermarkSource::StandIn));
        Ok(DeviceChange {
            name: self.name,
            model: self.model,
            profile: self.profile,
            labels: Labels::join(&self.label)?.to_changes(),
            address: if self.push || self.push_every.is_some() { Some(None) } else { self.address.map(Some) },
            site: if self.any_site { Some(None) } else { self.site.map(Some) },
            every: self.every.map(|every| every.0).or(self.push_every.map(Some)),
            psk: self.psk.as_deref().map(Record::load_psk).transpose()?,
            psk_identity: self.psk_identity,
            max_datagram: self.max_datagram.map(|size| size.0),
            block_size: self.block_size.map(|size| size.0),
            implementation_id: self.implementation_id,
            client_id: self.client_id,
            key_holder: self.key_holder,
            refuses_bound_challenges: self.refuses_bound_challenges,
            encryption_key: self.encryption_key.as_deref().map(Key::load_symmetric).transpose()?,
            watermark_id: self.watermark_id,
            watermark_source,
            ..DeviceChange::default()
        })
    }
}

impl Credentials {
    /// Whether the instance ID is only derived from the key, for want of anything better.
    pub(super) fn lacks_instance_id(&self) -> bool {
        self.record.is_none() && self.instance_id.is_none() && self.from_token.is_none()
    }

    pub(super) fn has_token(&self) -> bool {
        self.from_token.is_some()
    }

    /// `reader` has what it takes to read a token: its encryption key, and the generation of an EAT.
    pub(super) fn enrolment(
        self,
        watermark_command: Option<command::Command>,
        reader: TrustAnchor,
    ) -> Result<Enrolment> {
        if let Some(path) = &self.record {
            let record = WholeRecord::parse(&files::read(path, files::MAX_SMALL_FILE)?)
                .with_context(|| path.display().to_string())?;
            return Enrolment::from_record(record, watermark_command);
        }
        let path = self.key.as_ref().context("give a record or --key")?;
        let content = files::read(path, files::MAX_SMALL_FILE)?;
        let key = Key::parse(&content, self.algorithm)
            .with_context(|| format!("cannot use the key in {}", path.display()))?;
        remark_all(certificate_remark(&content, Clock::system().now().into()));
        let device = Enrolment::new(None, self.instance_id.unwrap_or(Hex(key.instance_id()?.into())), &key);
        let Some(path) = &self.from_token else { return key.check_certain().map(|()| device) };
        let anchor = TrustAnchor { keys: key_readings(&key), ..reader };
        let found = read_token(path)?.and_then(|token| reported_identity(&anchor, &token, Clock::system().now()));
        let found = found.map_err(|reason| anyhow!("cannot enrol on the word of {}: {reason}", path.display()))?;
        if found.omissions.iter().next().is_some() {
            let waiver = waiver_for(found.omissions);
            process::remark(&format!("Its tokens are refused unless the policy of its model has {waiver}."));
        }
        let instance_id = found.instance_id.map_or(device.instance_id, Hex);
        Ok(Enrolment {
            name: instance_id.to_string(),
            instance_id,
            key: found.key.unwrap_or(device.key),
            profile: ByName(found.profile),
            implementation_id: found.implementation_id.map(Hex),
            client_id: found.client_id,
            own_digests: OwnDigests::unless_empty(found.digests),
            ..device
        })
    }
}

impl Add {
    pub(super) fn enrolment(self) -> Result<Enrolment> {
        let encryption_key = self.fields.encryption_key.as_deref().map(Key::load_symmetric).transpose()?;
        let reader = TrustAnchor { profile: self.fields.profile, encryption_key, ..TrustAnchor::default() };
        let mut device = self.credentials.enrolment(self.fields.watermark_command()?, reader)?;
        self.fields.into_change()?.apply(&mut device)?;
        // A submodule is never spoken to.
        device.psk.take_if(|_| self.submodule_of.is_some());
        device.model = device.model.or_else(|| device.implementation_id.as_ref().map(Hex::to_string));
        Ok(device)
    }
}
