//! The symbols that a key stands for, from which a guarded model takes pads, noise and coefficients.
//!
//! A round draws dozens of them for each value that it carries. So this is AES, for which
//! processors have instructions, and not the ChaCha20 of the other formats.

use aes::{
    Aes256,
    cipher::{KeyIvInit, StreamCipher},
};
use ctr::Ctr64BE;

use crate::field::Q;

/// The low 31 bits of each word of a key stream, without the one value that is no symbol.
pub(super) struct Stream(Ctr64BE<Aes256>);

impl Stream {
    /// A key must serve one purpose only, since the counter always starts at 0.
    pub fn new(key: &[u8; 32]) -> Self {
        Self(Ctr64BE::new(key.into(), &Default::default()))
    }

    /// Overwrites `symbols` with the next ones.
    pub fn fill(&mut self, symbols: &mut [u32]) {
        self.0.write_keystream(bytemuck::cast_slice_mut(symbols));
        // Only Q carries into the top bit. Unlike a comparison, this is fast in any vector unit.
        let mut carries = 0;
        for symbol in symbols.iter_mut() {
            *symbol = u32::from_le(*symbol) & Q;
            carries |= symbol.wrapping_add(1);
        }
        if carries > Q {
            let kept = Vec::from_iter(symbols.iter().copied().filter(|&symbol| symbol != Q));
            let (first, rest) = symbols.split_at_mut(kept.len());
            first.copy_from_slice(&kept);
            self.fill(rest);
        }
    }

    /// The next `len` symbols.
    pub fn symbols(&mut self, len: usize) -> Vec<u32> {
        let mut symbols = vec![0; len];
        self.fill(&mut symbols);
        symbols
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Word 301 of this key is Q. The words beside it are as OpenSSL gives them.
    #[test]
    fn the_word_that_is_no_symbol_is_skipped_wherever_a_draw_ends() {
        let mut key = [0; 32];
        key[..4].copy_from_slice(&133_184u32.to_le_bytes());
        for first in [0, 300, 301, 302] {
            let mut stream = Stream::new(&key);
            let symbols = [stream.symbols(first), stream.symbols(303 - first)].concat();
            assert_eq!(symbols[300..], [62_269_708, 1_603_674_658, 660_118_606]);
        }
    }
}
