//! Taking the fields of a binary file in order.

use super::Lie;

const CUT_SHORT: Lie = Lie::Malformed("the file is cut short");

/// The bytes that are yet to be read.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Lie> {
        self.0.split_off(..len).ok_or(CUT_SHORT)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Lie> {
        self.bytes(N)?.try_into().or(Err(CUT_SHORT))
    }

    pub fn u8(&mut self) -> Result<u8, Lie> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Lie> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, Lie> {
        self.array().map(u64::from_le_bytes)
    }

    /// A count, and then so many items. Memory grows with what is there, not with what is stated.
    pub fn list<T>(&mut self, item: fn(&mut Self) -> Result<T, Lie>) -> Result<Vec<T>, Lie> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    pub fn finish(self) -> Result<(), Lie> {
        if self.0.is_empty() {
            Ok(())
        } else {
            Err(Lie::Malformed("the file goes on past its end"))
        }
    }
}
