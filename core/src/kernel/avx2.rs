//! The kernels with AVX2. A register holds eight symbols; its even and odd lanes are multiplied
//! and summed apart, as four 64-bit values each.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Q;

const LANES: usize = 8;
/// Products that fit 64 bits.
const GROUP: usize = 4;
/// Terms handled in one sweep over `out`: few enough streams for the hardware prefetcher.
const SWEEP: usize = 16;
/// How far ahead of a long inner product its first operand is fetched, in symbols.
const AHEAD: usize = 256;

/// Runs the kernel and returns true, if this processor can.
pub(super) fn combine(out: &mut [u32], terms: &[(u32, &[u32])]) -> bool {
    let usable = is_x86_feature_detected!("avx2");
    if usable {
        assert!(terms.iter().all(|(_, vector)| vector.len() >= out.len()));
        // SAFETY: AVX2 was just detected, and no vector is shorter than `out`.
        unsafe { combine_avx2(out, terms) };
    }
    usable
}

/// Runs the kernel, if this processor can.
pub(super) fn dot(left: &[u32], right: &[u32]) -> Option<u32> {
    assert_eq!(left.len(), right.len());
    // SAFETY: AVX2 was just detected.
    is_x86_feature_detected!("avx2").then(|| unsafe { dot_avx2(left, right) })
}

#[inline]
pub(super) fn prefetch(symbols: &[u32]) {
    for symbol in symbols.iter().step_by(16).chain(symbols.last()) {
        prefetch_line(symbol);
    }
}

#[inline]
fn prefetch_line(address: *const u32) {
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address is harmless.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
}

/// Fetches as many cache lines as one step of a sweep reads. A sweep jumps between its vectors, which
/// the hardware cannot follow, and memory is twice as fast when it is asked in order.
#[inline]
fn stream_lines(start: *const u32) {
    for line in 0..SWEEP {
        // SAFETY: every x86-64 processor has SSE, and a prefetch of any address is harmless.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(start.wrapping_add(2 * LANES * line).cast()) };
    }
}

/// Sums of the even and of the odd lanes.
#[derive(Clone, Copy)]
struct Sums(__m256i, __m256i);

impl Sums {
    #[inline]
    #[target_feature(enable = "avx2")]
    fn zero() -> Self {
        Self(_mm256_setzero_si256(), _mm256_setzero_si256())
    }

    /// Adds `symbols` times the even lanes of `even` and of `odd`.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn multiply_add(self, symbols: __m256i, even: __m256i, odd: __m256i) -> Self {
        Self(
            _mm256_add_epi64(self.0, _mm256_mul_epu32(symbols, even)),
            _mm256_add_epi64(self.1, _mm256_mul_epu32(odd_lanes(symbols), odd)),
        )
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn add_folded(self, group: Self) -> Self {
        Self(_mm256_add_epi64(self.0, fold(group.0)), _mm256_add_epi64(self.1, fold(group.1)))
    }

    /// The eight symbols, fully reduced.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn reduce(self) -> __m256i {
        let odd = _mm256_slli_epi64::<32>(fold(self.1));
        canonical(_mm256_or_si256(fold(self.0), odd))
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn odd_lanes(symbols: __m256i) -> __m256i {
    _mm256_srli_epi64::<32>(symbols)
}

#[inline]
#[target_feature(enable = "avx2")]
fn fold(sums: __m256i) -> __m256i {
    let low = _mm256_and_si256(sums, _mm256_set1_epi64x(Q.into()));
    _mm256_add_epi64(low, _mm256_srli_epi64::<31>(sums))
}

/// Lanes below 2Q, brought below Q.
#[inline]
#[target_feature(enable = "avx2")]
fn canonical(lanes: __m256i) -> __m256i {
    _mm256_min_epu32(lanes, _mm256_sub_epi32(lanes, _mm256_set1_epi32(Q as i32)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn load(symbols: &[u32; LANES]) -> __m256i {
    // SAFETY: the array is 32 readable bytes, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(symbols.as_ptr().cast()) }
}

/// The sum of at most `SWEEP` terms in `WIDTH` registers; `read` loads one register of a vector.
#[inline]
#[target_feature(enable = "avx2")]
fn sum_terms<const WIDTH: usize>(
    terms: &[(u32, &[u32])],
    read: impl Fn(&[u32], usize) -> __m256i,
) -> [__m256i; WIDTH] {
    let mut total = [Sums::zero(); WIDTH];
    let mut add_group = |group: &[(u32, &[u32])]| {
        let mut sums = [Sums::zero(); WIDTH];
        for &(factor, vector) in group {
            let factor = _mm256_set1_epi32(factor as i32);
            for (register, sums) in sums.iter_mut().enumerate() {
                *sums = sums.multiply_add(read(vector, register), factor, factor);
            }
        }
        for (total, sums) in total.iter_mut().zip(sums) {
            *total = total.add_folded(sums);
        }
    };
    let (groups, rest) = terms.as_chunks::<GROUP>();
    for group in groups {
        add_group(group);
    }
    if !rest.is_empty() {
        add_group(rest);
    }
    let mut reduced = [_mm256_setzero_si256(); WIDTH];
    for (reduced, total) in reduced.iter_mut().zip(total) {
        *reduced = total.reduce();
    }
    reduced
}

/// # Safety
/// No vector may be shorter than `out`.
#[target_feature(enable = "avx2")]
unsafe fn combine_avx2(out: &mut [u32], terms: &[(u32, &[u32])]) {
    let len = out.len();
    let out = out.as_mut_ptr();
    for terms in terms.chunks(SWEEP) {
        let first = terms[0].1.as_ptr();
        let last = terms.get(SWEEP - 1).map(|(_, vector)| vector.as_ptr());
        // Neighbouring columns of a matrix, which the next sweeps will go on with.
        let adjacent = last == Some(first.wrapping_add((SWEEP - 1) * len));
        let mut at = 0;
        while at + 2 * LANES <= len {
            if adjacent {
                stream_lines(first.wrapping_add(SWEEP * (2 * len + at)));
            }
            let sums = sum_terms::<2>(terms, |vector, register| {
                // SAFETY: both registers end at or before `len`, which the vector reaches.
                unsafe { _mm256_loadu_si256(vector.as_ptr().add(at + register * LANES).cast()) }
            });
            for sum in sums {
                // SAFETY: this register ends at or before `len`, the length of `out`.
                unsafe {
                    let sum = _mm256_add_epi32(sum, _mm256_loadu_si256(out.add(at).cast()));
                    _mm256_storeu_si256(out.add(at).cast(), canonical(sum));
                }
                at += LANES;
            }
        }
        while at < len {
            let left = _mm256_set1_epi32((len - at) as i32);
            let mask = _mm256_cmpgt_epi32(left, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
            let [sum] = sum_terms::<1>(terms, |vector, _| {
                // SAFETY: the mask covers only lanes before `len`, which the vector reaches.
                unsafe { _mm256_maskload_epi32(vector.as_ptr().add(at).cast(), mask) }
            });
            let mut lanes = [0u32; LANES];
            // SAFETY: the mask covers only lanes inside `out`; `lanes` is one register long; and
            // the copy stops at `len`. (A masked store is very slow on AMD processors.)
            unsafe {
                let sum = _mm256_add_epi32(sum, _mm256_maskload_epi32(out.add(at).cast(), mask));
                _mm256_storeu_si256(lanes.as_mut_ptr().cast(), canonical(sum));
                out.add(at).copy_from_nonoverlapping(lanes.as_ptr(), LANES.min(len - at));
            }
            at += LANES;
        }
    }
}

#[target_feature(enable = "avx2")]
fn dot_avx2(left: &[u32], right: &[u32]) -> u32 {
    let (left_registers, left_rest) = left.as_chunks::<LANES>();
    let (right_registers, right_rest) = right.as_chunks::<LANES>();
    let mut total = Sums::zero();
    let mut add_group = |left: &[[u32; LANES]], right: &[[u32; LANES]]| {
        let mut sums = Sums::zero();
        for (left, right) in left.iter().zip(right) {
            let right = load(right);
            sums = sums.multiply_add(load(left), right, odd_lanes(right));
        }
        total = total.add_folded(sums);
    };
    let (left_groups, left_last) = left_registers.as_chunks::<GROUP>();
    let (right_groups, right_last) = right_registers.as_chunks::<GROUP>();
    for (left, right) in left_groups.iter().zip(right_groups) {
        prefetch_line(left[0].as_ptr().wrapping_add(AHEAD));
        prefetch_line(left[2].as_ptr().wrapping_add(AHEAD));
        add_group(left, right);
    }
    add_group(left_last, right_last);
    let lanes = _mm256_add_epi64(fold(total.0), fold(total.1));
    let pair = _mm_add_epi64(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256::<1>(lanes));
    let sum = (_mm_cvtsi128_si64(pair) + _mm_extract_epi64::<1>(pair)) as u64;
    let rest = left_rest.iter().zip(right_rest);
    super::reduce(rest.fold(sum, |sum, (&a, &b)| sum + super::fold(u64::from(a) * u64::from(b))))
}
