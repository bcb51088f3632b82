/// The value of a Block1 or Block2 option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Block {
    pub(crate) number: u32,
    pub(crate) more: bool,
    /// The size is 16 << `exponent`. 7 is reserved.
    pub(crate) exponent: u8,
}

impl Block {
    pub(crate) fn from_value(value: u32) -> Self {
        Self { number: value >> 4, more: value & 8 != 0, exponent: (value & 7) as u8 }
    }

    pub(crate) fn value(self) -> u32 {
        self.number << 4 | u32::from(self.more) << 3 | u32::from(self.exponent)
    }

    /// That of the largest block within `size`, or of the smallest.
    pub(crate) fn exponent_for(size: usize) -> u8 {
        size.clamp(16, 1024).ilog2() as u8 - 4
    }

    /// The block of this size that starts at `offset`.
    pub(crate) fn at(offset: usize, exponent: u8) -> Self {
        Self { number: (offset >> (4 + exponent)) as u32, more: false, exponent }
    }

    pub(crate) fn size(self) -> usize {
        16 << self.exponent
    }

    pub(crate) fn offset(self) -> usize {
        self.number as usize * self.size()
    }

    /// This block's part of `body`, with the More bit set to match. None if it starts past the end.
    pub(crate) fn cut(self, body: &[u8]) -> Option<(Self, &[u8])> {
        let rest = body.get(self.offset()..).filter(|rest| !rest.is_empty() || self.number == 0)?;
        let part = &rest[..rest.len().min(self.size())];
        Some((Self { more: part.len() < rest.len(), ..self }, part))
    }

    /// Whether a payload of this length is right for the block: only the last may be short.
    pub(crate) fn fits(self, length: usize) -> bool {
        self.exponent < 7 && if self.more { length == self.size() } else { length <= self.size() }
    }
}
