//! `[link.NAME]`: the path between the verifier and a device.

use std::time::Duration;

use avow_host::config::ByName;
use serde::Deserialize;

use super::values::{Period, Share, Span, Within, choice};

choice!(Preset "preset" { Ethernet "ethernet", Wifi "wifi", Mesh "6lowpan", NbIot "nb-iot", });

/// Each value holds for each direction.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Link {
    /// Of a frame. A datagram needs all of its frames.
    pub(crate) loss: f64,
    /// If not zero, loss comes in outages of this length.
    pub(crate) burst: Duration,
    pub(crate) delay: Duration,
    /// Up to this much is added to the delay.
    pub(crate) jitter: Duration,
    pub(crate) duplication: f64,
    pub(crate) reordering: f64,
    /// How many datagrams have a flipped bit that no checksum finds.
    pub(crate) corruption: f64,
    /// The bytes of an IP packet that fit a frame.
    pub(crate) mtu: u32,
    /// Whether larger packets are split, rather than dropped.
    pub(crate) fragmentation: bool,
    pub(crate) bandwidth_kbit: u32,
    /// How many devices share the bandwidth.
    pub(crate) shared_by: u32,
    /// A NAT forgets the port of a device that pushes after this long without a datagram from it.
    pub(crate) rebinding: Option<Duration>,
}

impl Preset {
    /// docs/reference/simulation.md states what each assumes.
    pub(super) fn link(self) -> Link {
        let ms = Duration::from_millis;
        let wire = Link {
            loss: 0.0,
            burst: Duration::ZERO,
            delay: ms(1),
            jitter: Duration::ZERO,
            duplication: 0.0,
            reordering: 0.0,
            corruption: 0.0,
            mtu: 1500,
            fragmentation: true,
            bandwidth_kbit: 100_000,
            shared_by: 1,
            rebinding: None,
        };
        match self {
            Self::Ethernet => wire,
            Self::Wifi => Link {
                loss: 0.01,
                burst: ms(200),
                delay: ms(3),
                jitter: ms(20),
                duplication: 0.001,
                bandwidth_kbit: 20_000,
                shared_by: 50,
                ..wire
            },
            Self::Mesh => Link {
                loss: 0.02,
                delay: ms(60),
                jitter: ms(120),
                duplication: 0.01,
                reordering: 0.02,
                mtu: 96,
                bandwidth_kbit: 40,
                shared_by: 50,
                ..wire
            },
            Self::NbIot => Link {
                loss: 0.01,
                delay: ms(800),
                jitter: ms(1600),
                mtu: 1358,
                fragmentation: false,
                bandwidth_kbit: 20,
                rebinding: Some(ms(60_000)),
                ..wire
            },
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawLink {
    preset: Option<ByName<Preset>>,
    loss: Option<Share>,
    burst: Option<Span>,
    delay: Option<Span>,
    jitter: Option<Span>,
    duplication: Option<Share>,
    reordering: Option<Share>,
    corruption: Option<Share>,
    mtu: Option<Within<48, 65_535>>,
    fragmentation: Option<bool>,
    bandwidth_kbit: Option<Within<1, 100_000_000>>,
    shared_by: Option<Within<1, 1_000_000>>,
    rebinding: Option<Period>,
}

impl RawLink {
    pub(super) fn link(&self) -> Link {
        let base = self.preset.map_or(Preset::Ethernet, |preset| preset.0).link();
        Link {
            loss: self.loss.map_or(base.loss, |share| share.0),
            burst: self.burst.map_or(base.burst, |span| span.0),
            delay: self.delay.map_or(base.delay, |span| span.0),
            jitter: self.jitter.map_or(base.jitter, |span| span.0),
            duplication: self.duplication.map_or(base.duplication, |share| share.0),
            reordering: self.reordering.map_or(base.reordering, |share| share.0),
            corruption: self.corruption.map_or(base.corruption, |share| share.0),
            mtu: self.mtu.map_or(base.mtu, |bytes| bytes.0),
            fragmentation: self.fragmentation.unwrap_or(base.fragmentation),
            bandwidth_kbit: self.bandwidth_kbit.map_or(base.bandwidth_kbit, |rate| rate.0),
            shared_by: self.shared_by.map_or(base.shared_by, |count| count.0),
            rebinding: self.rebinding.map(|period| period.0).or(base.rebinding),
        }
    }
}
