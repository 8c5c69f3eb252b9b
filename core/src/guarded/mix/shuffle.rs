//! A uniformly random order of more rows than fit in memory.
//!
//! Each row is dealt to a random bucket, and each bucket is then shuffled. The rows are alike to
//! both steps, so every order is as likely as any other.

use std::{borrow::Cow, io, ops::Range};

use chacha20::ChaCha20Rng;
use rand::Rng;

use super::WIDTH;
use crate::{
    guarded::paged::{Fault, PAGE_ROWS, Tape, append_symbols, pieces, symbols_in},
    permutation, wire,
};

const ROW_BYTES: usize = 4 * WIDTH;

/// The rows of a mix, dealt into buckets.
pub(super) struct Buckets {
    tape: Box<dyn Tape>,
    /// For each bucket, where its rows are on the tape, in bytes.
    places: Vec<Vec<Range<usize>>>,
}

impl Buckets {
    /// Deals `rows` into buckets of about `batch` rows or fewer, which is also how many are read at
    /// a time.
    pub fn deal(
        rows: Box<dyn Tape>,
        batch: usize,
        stream: &mut ChaCha20Rng,
    ) -> Result<Self, Fault> {
        // A power of two, so that the low bits of a word choose a bucket without bias.
        let count = rows.size().div_ceil(ROW_BYTES * batch).next_power_of_two();
        if count == 1 {
            let whole = 0..rows.size();
            return Ok(Self { tape: rows, places: vec![vec![whole]] });
        }
        let mut tape = rows.blank();
        let mut places = vec![Vec::new(); count];
        let mut dealt = vec![Vec::new(); count];
        for range in pieces(0..rows.size(), ROW_BYTES * batch) {
            for row in symbols_in(&*rows, range)?.as_chunks::<WIDTH>().0 {
                dealt[stream.next_u32() as usize % count].extend_from_slice(row);
            }
            for (dealt, places) in dealt.iter_mut().zip(&mut places) {
                let start = tape.size();
                append_symbols(&mut *tape, dealt)?;
                places.push(start..tape.size());
                dealt.clear();
            }
        }
        Ok(Self { tape, places })
    }

    pub fn count(&self) -> usize {
        self.places.len()
    }

    /// Gives `take` the rows of one `bucket` in a random order, a page at a time.
    pub fn shuffled(
        &self,
        bucket: usize,
        stream: &mut ChaCha20Rng,
        mut take: impl FnMut(&mut [u32]) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let mut bytes = Cow::<[u8]>::default();
        for place in &self.places[bucket] {
            let part = self.tape.read(place.clone())?;
            // A round that has one bucket, and is in memory, is not copied.
            if bytes.is_empty() { bytes = part } else { bytes.to_mut().extend_from_slice(&part) }
        }
        let rows = bytes.as_chunks::<ROW_BYTES>().0;
        let mut order = Vec::from_iter(0..rows.len() as u32);
        permutation::shuffle(&mut order, stream);
        for order in order.chunks(PAGE_ROWS) {
            let page = Vec::from_iter(order.iter().map(|&row| rows[row as usize]));
            take(&mut wire::symbols(page.as_flattened(), WIDTH * page.len())?)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::SeedableRng;

    use super::*;

    #[test]
    fn every_order_of_rows_in_several_buckets_is_equally_likely() {
        let rows = wire::symbol_bytes([0, 1, 2, 3].map(|row| [row; WIDTH]).as_flattened());
        let mut stream = ChaCha20Rng::from_seed([7; 32]);
        let mut seen: HashMap<Vec<u32>, f64> = HashMap::new();
        for _ in 0..24_000 {
            let buckets = Buckets::deal(Box::new(rows.clone()), 2, &mut stream).unwrap();
            assert_eq!(buckets.count(), 2);
            let mut order = Vec::new();
            for bucket in [0, 1] {
                let keep = |rows: &mut [u32]| {
                    order.extend_from_slice(rows);
                    Ok(())
                };
                buckets.shuffled(bucket, &mut stream, keep).unwrap();
            }
            *seen.entry(order).or_default() += 1.0;
        }
        assert_eq!(seen.len(), 24);
        let chi_squared: f64 = seen.values().map(|count| (count - 1000.0).powi(2) / 1000.0).sum();
        // The 99.9th percentile with 23 degrees of freedom.
        assert!(chi_squared < 49.7, "{chi_squared}");
    }
}
