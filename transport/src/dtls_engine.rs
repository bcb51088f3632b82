//! The choice among the libraries that do DTLS.

/// A library that does DTLS. The default is Mbed TLS if the build has it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DtlsEngine {
    /// The crate `dimpl`, which needs no C. It has one cipher suite and no connection IDs.
    #[cfg_attr(not(feature = "mbedtls"), default)]
    Dimpl,
    /// Mbed TLS, with the Cargo feature `mbedtls`.
    #[cfg(feature = "mbedtls")]
    #[default]
    MbedTls,
}

impl DtlsEngine {
    /// The engines of this build.
    pub const ALL: &[Self] = &[
        Self::Dimpl,
        #[cfg(feature = "mbedtls")]
        Self::MbedTls,
    ];

    /// `dimpl` or `mbedtls`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dimpl => "dimpl",
            #[cfg(feature = "mbedtls")]
            Self::MbedTls => "mbedtls",
        }
    }

    /// An idle session takes about 8 KiB on `dimpl`, and under 1 KiB on Mbed TLS.
    pub(crate) fn default_sessions(self) -> usize {
        if self == Self::Dimpl { 1 << 17 } else { 1 << 20 }
    }
}
