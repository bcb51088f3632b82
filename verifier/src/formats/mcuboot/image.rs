//! One image: a header, the code, and two areas of type-length-value entries, of which the first is hashed too.

use anyhow::{Context, Result, bail, ensure};
use avow_appraisal::release::ReferenceValue;
use avow_proto::cbor::Item;
use avow_proto::psa::Component;
use aws_lc_rs::digest::{self, SHA256, SHA384, SHA512};
use serde_json::{Value, json};

pub(super) const MAGIC: [u8; 4] = 0x96f3_b83d_u32.to_le_bytes();
const HEADER_SIZE: usize = 32;
const PROTECTED_AREA: u16 = 0x6908;
const OPEN_AREA: u16 = 0x6907;

const KEY_HASH: u16 = 0x01;
const PUBLIC_KEY: u16 = 0x02;
const HASHES: [(u16, &digest::Algorithm); 3] = [(0x10, &SHA256), (0x11, &SHA384), (0x12, &SHA512)];
const SIGNATURES: [(u16, &str); 4] = [(0x20, "RSA-2048"), (0x22, "ECDSA"), (0x23, "RSA-3072"), (0x24, "Ed25519")];
/// Says that Ed25519 has signed the content itself, and not its hash.
const SIGNS_CONTENT: u16 = 0x25;
const SECURITY_COUNTER: u16 = 0x50;
const BOOT_RECORD: u16 = 0x60;
const DECOMPRESSED_HASH: u16 = 0x71;

/// The flags for AES-128 and AES-256.
const ENCRYPTED: u32 = 0x04 | 0x08;
const COMPRESSED: u32 = 0x200 | 0x400 | 0x800;

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N]> {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().context("it is cut short")
}

fn half_word(bytes: &[u8], offset: usize) -> Result<u16> {
    field(bytes, offset).map(u16::from_le_bytes)
}

fn word(bytes: &[u8], offset: usize) -> Result<u32> {
    field(bytes, offset).map(u32::from_le_bytes)
}

/// Whether what follows the magic number could be a header: a size that fits one, known flags, and zeros as padding.
pub(super) fn has_header(bytes: &[u8]) -> bool {
    half_word(bytes, 8).is_ok_and(|size| usize::from(size) >= HEADER_SIZE && size % 4 == 0)
        && word(bytes, 16).is_ok_and(|flags| flags >> 16 == 0)
        && word(bytes, 28).is_ok_and(|padding| padding == 0)
}

#[derive(Default)]
struct Area {
    entries: Vec<(u16, Vec<u8>)>,
    size: usize,
}

impl Area {
    fn parse(bytes: &[u8], magic: u16) -> Result<Self> {
        ensure!(half_word(bytes, 0)? == magic, "its TLVs are not where its header says");
        let size = half_word(bytes, 2)?.into();
        let (mut rest, mut entries) = (bytes.get(4..size).context("it is cut short")?, Vec::new());
        while !rest.is_empty() {
            let (kind, length) = (half_word(rest, 0)?, half_word(rest, 2)?);
            let (value, more) =
                rest[4..].split_at_checked(length.into()).context("a TLV runs past the end of its area")?;
            entries.push((kind, value.to_vec()));
            rest = more;
        }
        Ok(Self { entries, size })
    }

    fn get(&self, wanted: u16) -> Option<&[u8]> {
        self.entries.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| &value[..])
    }
}

pub(crate) struct Image {
    address: u64,
    /// The header, the code and the protected area.
    content: Vec<u8>,
    flags: u32,
    /// From the header, without the build number.
    version: String,
    build: u32,
    protected: Area,
    open: Area,
    hash: digest::Digest,
    /// False if the code is encrypted, since the hash is that of the plain code.
    is_hash_checked: bool,
}

impl Image {
    /// Reads the image at the start of `bytes`, and checks its hash.
    pub(super) fn parse(bytes: &[u8], address: u64) -> Result<Self> {
        let code_end = usize::from(half_word(bytes, 8)?).saturating_add(word(bytes, 12)? as usize);
        let content_end = code_end.saturating_add(half_word(bytes, 10)?.into());
        let (content, tail) = bytes.split_at_checked(content_end).context("it is cut short")?;
        let protected =
            if content_end > code_end { Area::parse(&content[code_end..], PROTECTED_AREA)? } else { Area::default() };
        let open = Area::parse(tail, OPEN_AREA)?;
        let Some((stated, algorithm)) =
            HASHES.iter().find_map(|(kind, algorithm)| Some((open.get(*kind)?, *algorithm)))
        else {
            bail!("it has no hash")
        };
        let (flags, [major, minor]) = (word(content, 16)?, field(content, 20)?);
        let is_hash_checked = digest::digest(algorithm, content).as_ref() == stated;
        ensure!(
            is_hash_checked || flags & ENCRYPTED != 0,
            "its hash does not match its content; build or fetch it again"
        );
        let hash = digest::Digest::import_less_safe(stated, algorithm).ok().context("its hash has a wrong length")?;
        if let Some(record) = protected.get(BOOT_RECORD) {
            Item::parse(record).context("its boot record is damaged")?;
        }
        ensure!(
            flags & COMPRESSED == 0 || protected.get(DECOMPRESSED_HASH).is_some(),
            "it is compressed, and does not say what its hash will be; give the image as it was before"
        );
        let (version, build) = (format!("{major}.{minor}.{}", half_word(content, 22)?), word(content, 24)?);
        Ok(Self { address, content: content.into(), flags, version, build, protected, open, hash, is_hash_checked })
    }

    pub(super) fn size(&self) -> usize {
        self.content.len() + self.open.size
    }

    /// With measured boot, the bootloader passes this record on, with the hash filled in.
    fn recorded(&self, label: i64) -> Option<Item<'_>> {
        Item::parse(self.protected.get(BOOT_RECORD)?).ok()?.0.get(label)
    }

    pub(super) fn recorded_type(&self) -> Option<&str> {
        self.recorded(1)?.text()
    }

    fn signer_id(&self) -> Option<Vec<u8>> {
        let of_whole_key = || Some(digest::digest(self.hash.algorithm(), self.open.get(PUBLIC_KEY)?).as_ref().into());
        self.recorded(5).and_then(Item::bytes).or(self.open.get(KEY_HASH)).map(Vec::from).or_else(of_whole_key)
    }

    pub(super) fn reference(&self, kind: &str) -> ReferenceValue {
        // The bootloader unpacks a compressed image when it installs it, and from then on hashes that.
        let unpacked = self.protected.get(DECOMPRESSED_HASH).filter(|_| self.flags & COMPRESSED != 0);
        let signer_id = self.signer_id().unwrap_or_default();
        let component =
            Component::new(unpacked.unwrap_or(self.hash.as_ref())).with_kind(kind).with_signer_id(&signer_id);
        component.with_version(self.recorded(4).and_then(Item::text).unwrap_or(&self.version)).into()
    }

    pub(super) fn hash(&self) -> &digest::Digest {
        &self.hash
    }

    /// What an Ed25519 key has signed.
    pub(super) fn ed25519_message(&self) -> &[u8] {
        if self.open.get(SIGNS_CONTENT).is_some() && self.is_hash_checked { &self.content } else { self.hash.as_ref() }
    }

    pub(super) fn signatures(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        self.open.entries.iter().filter_map(|(kind, value)| {
            let (_, name) = SIGNATURES.iter().find(|(known, _)| known == kind)?;
            Some((*name, &value[..]))
        })
    }

    /// Whether a signature over its hash also covers its header and its protected entries.
    pub(crate) fn is_hash_checked(&self) -> bool {
        self.is_hash_checked
    }

    /// Whether the digest that it would be approved with is the signed hash, or is covered by it.
    pub(crate) fn is_digest_signed(&self) -> bool {
        self.is_hash_checked || self.flags & COMPRESSED == 0
    }

    /// What an operator should know before approving it.
    pub(crate) fn remark(&self) -> Option<&'static str> {
        if !self.is_hash_checked {
            Some(
                "is encrypted, so the hash that it states is unchecked against its content, as are its type and version",
            )
        } else if self.flags & COMPRESSED != 0 {
            Some("is compressed, so the hash that it states for the unpacked image is unchecked")
        } else {
            None
        }
    }

    pub(crate) fn describe(&self) -> Value {
        let reference = self.reference("");
        let counter = self.protected.get(SECURITY_COUNTER).and_then(|counter| word(counter, 0).ok());
        json!({
            "address": format!("{:#x}", self.address),
            "size": self.size(),
            "type": self.recorded_type(),
            "version": reference.version,
            "header_version": format!("{}+{}", self.version, self.build),
            "digest": reference.digest,
            "digest_checked": self.remark().is_none(),
            "signer_id": reference.signer_id,
            "signature": self.signatures().next().map_or("none".into(), |(name, _)| format!("{name}, not checked")),
            "security_counter": counter,
            "encrypted": self.flags & ENCRYPTED != 0,
            "compressed": self.flags & COMPRESSED != 0,
        })
    }
}
