//! The two inner loops over GF(2^31 - 1), with delayed reduction.
//!
//! A product of two symbols is below 2^62, so four of them fit 64 bits. Since 2^31 = 1 in the
//! field, folding the high bits of such a sum onto the low ones leaves 34 bits, and 2^30 folded
//! sums can be added before the one real reduction.

#[cfg(target_arch = "x86_64")]
mod avx2;

/// The prime that these loops are written for.
pub(crate) const Q: u32 = (1 << 31) - 1;

/// `out += sum of factor * vector`, over the first `out.len()` symbols of each vector.
///
/// # Panics
/// If a vector is shorter than `out`.
pub fn combine(out: &mut [u32], terms: &[(u32, &[u32])]) {
    #[cfg(target_arch = "x86_64")]
    if avx2::combine(out, terms) {
        return;
    }
    portable::combine(out, terms);
}

/// The inner product of two vectors of symbols.
///
/// # Panics
/// If their lengths differ.
pub fn dot(left: &[u32], right: &[u32]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Some(product) = avx2::dot(left, right) {
        return product;
    }
    portable::dot(left, right)
}

/// Asks the processor to start loading `symbols`, which a kernel will need soon.
#[inline]
pub fn prefetch(symbols: &[u32]) {
    #[cfg(target_arch = "x86_64")]
    avx2::prefetch(symbols);
    #[cfg(not(target_arch = "x86_64"))]
    let _ = symbols;
}

#[inline]
fn fold(sum: u64) -> u64 {
    (sum & u64::from(Q)) + (sum >> 31)
}

#[inline]
fn reduce(sum: u64) -> u32 {
    let small = fold(fold(sum)) as u32;
    small.min(small.wrapping_sub(Q))
}

/// The same kernels in plain Rust, for processors without AVX2.
pub mod portable {
    use super::{fold, reduce};

    const BLOCK: usize = 64;

    /// See [`super::combine`].
    pub fn combine(out: &mut [u32], terms: &[(u32, &[u32])]) {
        for (block, out) in out.chunks_mut(BLOCK).enumerate() {
            let mut sums = [0u64; BLOCK];
            for &(factor, vector) in terms {
                for (sum, &symbol) in sums.iter_mut().zip(&vector[block * BLOCK..][..out.len()]) {
                    *sum += fold(u64::from(factor) * u64::from(symbol));
                }
            }
            for (out, sum) in out.iter_mut().zip(sums) {
                *out = reduce(sum + u64::from(*out));
            }
        }
    }

    /// See [`super::dot`].
    pub fn dot(left: &[u32], right: &[u32]) -> u32 {
        assert_eq!(left.len(), right.len());
        reduce(left.iter().zip(right).map(|(&a, &b)| fold(u64::from(a) * u64::from(b))).sum())
    }
}
