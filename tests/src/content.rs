//! The bytes of every data file. They depend on the offset alone, so any read can be verified.

use std::sync::LazyLock;

/// A prime, so that pages repeat only this many pages apart.
const PERIOD: usize = 65_521;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PERIOD];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise.repeat(2)
});

fn at(offset: u64, length: usize) -> &'static [u8] {
    &NOISE[(offset % PERIOD as u64) as usize..][..length]
}

/// Fills `buffer` with what a data file holds at `offset`.
pub fn fill(buffer: &mut [u8], offset: u64) {
    for piece in buffer.chunks_mut(PERIOD) {
        piece.copy_from_slice(at(offset, piece.len()));
    }
}

/// Whether `bytes` are what a data file holds at `offset`.
pub fn matches(bytes: &[u8], offset: u64) -> bool {
    bytes.chunks(PERIOD).all(|piece| piece == at(offset, piece.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misplaced_or_damaged_page_does_not_match() {
        let mut bytes = vec![0; 200_000];
        fill(&mut bytes, 8192);
        assert!(matches(&bytes[4096..], 12_288));
        assert!(!matches(&bytes[..4096], 12_288));
        bytes[150_000] ^= 1;
        assert!(!matches(&bytes, 8192));
    }
}
