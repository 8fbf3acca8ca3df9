//! HotSpot's compressed numbers, in which it keeps lines and scopes.

pub struct Stream<'a> {
    bytes: &'a [u8],
    /// From Java 20 on, no byte of a number is zero, and each stands for one less.
    bias: u32,
}

impl<'a> Stream<'a> {
    pub fn new(bytes: &'a [u8], major: u64) -> Self {
        Self { bytes, bias: (major >= 20).into() }
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.bytes.split_off_first().copied()
    }

    /// Up to five bytes, each worth 64 times the one before. One below 192 is the last.
    pub fn unsigned(&mut self) -> Option<u32> {
        let mut number = 0u32;
        for place in 0..5 {
            let byte = u32::from(self.byte()?);
            number = number.wrapping_add(byte.checked_sub(self.bias)? << (6 * place));
            if byte < 192 {
                break;
            }
        }
        Some(number)
    }

    pub fn signed(&mut self) -> Option<i32> {
        self.unsigned().map(|number| (number >> 1).cast_signed() ^ -(number & 1).cast_signed())
    }
}
