//! Undoing whatever compression a trace's first bytes show.

use std::io::{self, BufReader, Cursor, Read};

pub type Input = Box<dyn Read + Send>;

pub fn decompress(input: impl Read + Send + 'static) -> io::Result<Input> {
    let (head, input) = peek(input, 16)?;
    Ok(match head[..] {
        [0x1f, 0x8b, 8, ..] => {
            Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::new(input)))
        }
        // The second is a skippable frame, which pzstd puts first.
        [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0x50..=0x5f, 0x2a, 0x4d, 0x18, 4, 0, 0, 0, _, _, _, _, 0x28, 0xb5, ..] => {
            Box::new(zstd::Decoder::new(input)?)
        }
        [0xfd, b'7', b'z', b'X', ..] => {
            Box::new(liblzma::read::XzDecoder::new_multi_decoder(input))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::read::MultiBzDecoder::new(input)),
        _ => Box::new(input),
    })
}

/// The first bytes of `input`, and a reader that still yields all of it.
pub fn peek<R: Read>(mut input: R, bytes: usize) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    input.by_ref().take(bytes as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}
