use core::fmt;

/// A signature or MAC algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256.
    Es256,
    /// ECDSA on P-384 with SHA-384.
    Es384,
    /// ECDSA on P-521 with SHA-512.
    Es512,
    /// HMAC with SHA-256, untruncated.
    Hs256,
    /// HMAC with SHA-384, untruncated.
    Hs384,
    /// HMAC with SHA-512, untruncated.
    Hs512,
    /// Ed25519.
    EdDsa,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &[Self] =
        &[Self::Es256, Self::Es384, Self::Es512, Self::Hs256, Self::Hs384, Self::Hs512, Self::EdDsa];

    fn facts(self) -> (i64, &'static str, usize) {
        match self {
            Self::Es256 => (-7, "ES256", 64),
            Self::Es384 => (-35, "ES384", 96),
            Self::Es512 => (-36, "ES512", 132),
            Self::Hs256 => (5, "HS256", 32),
            Self::Hs384 => (6, "HS384", 48),
            Self::Hs512 => (7, "HS512", 64),
            Self::EdDsa => (-8, "EdDSA", 64),
        }
    }

    /// The number in the COSE registry.
    pub fn id(self) -> i64 {
        self.facts().0
    }

    /// The reverse of [`Self::id`]. It also takes the numbers of RFC 9864, which name the curve too.
    pub fn from_id(id: i64) -> Option<Self> {
        match id {
            -9 => Some(Self::Es256),
            -51 => Some(Self::Es384),
            -52 => Some(Self::Es512),
            -19 => Some(Self::EdDsa),
            _ => Self::ALL.iter().copied().find(|algorithm| algorithm.id() == id),
        }
    }

    /// The JOSE name.
    pub fn name(self) -> &'static str {
        self.facts().1
    }

    /// The reverse of [`Self::name`], in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        let name = if name.eq_ignore_ascii_case("Ed25519") { "EdDSA" } else { name };
        Self::ALL.iter().copied().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// The length of every signature or MAC, in bytes.
    pub fn signature_length(self) -> usize {
        self.facts().2
    }

    /// Whether signer and verifier share one secret.
    pub fn is_mac(self) -> bool {
        matches!(self, Self::Hs256 | Self::Hs384 | Self::Hs512)
    }

    /// The tag of the COSE structure that carries it.
    pub(crate) fn tag(self) -> u64 {
        if self.is_mac() { 17 } else { 18 }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
