//! Prime fields. Production uses GF(2^31 - 1); tests use a tiny one to enumerate all noise.

use rand::{
    CryptoRng, Rng, RngExt, SeedableRng,
    rngs::{StdRng, SysRng},
};

use crate::kernel;

/// The order of the production field.
pub const Q: u32 = kernel::Q;
/// The largest magnitude of a signed value in a symbol.
pub const MAX_SIGNED: i32 = (Q / 2) as i32;

/// Arithmetic on residues modulo the prime `P`, each a `u32` below `P`.
#[derive(Clone, Copy, Debug)]
pub struct Field<const P: u32>;

/// The production field.
pub type Gf = Field<Q>;

impl<const P: u32> Field<P> {
    /// `a + b`.
    #[inline]
    pub fn add(a: u32, b: u32) -> u32 {
        let sum = a + b;
        sum.min(sum.wrapping_sub(P))
    }

    /// `a - b`.
    #[inline]
    pub fn sub(a: u32, b: u32) -> u32 {
        let difference = a.wrapping_sub(b);
        difference.min(difference.wrapping_add(P))
    }

    /// `a * b`.
    #[inline]
    pub fn mul(a: u32, b: u32) -> u32 {
        (u64::from(a) * u64::from(b) % u64::from(P)) as u32
    }

    /// `base` to any whole power; `base` must not be 0 for a negative one.
    pub fn pow(mut base: u32, exponent: i64) -> u32 {
        let mut exponent = exponent.rem_euclid(i64::from(P) - 1);
        let mut power = 1;
        while exponent > 0 {
            if exponent & 1 == 1 {
                power = Self::mul(power, base);
            }
            base = Self::mul(base, base);
            exponent >>= 1;
        }
        power
    }

    /// `out += sum of factor * vector`, element by element.
    pub fn combine(out: &mut [u32], terms: &[(u32, &[u32])]) {
        if P == Q {
            return kernel::combine(out, terms);
        }
        for &(factor, vector) in terms {
            for (sum, &symbol) in out.iter_mut().zip(vector) {
                *sum = Self::add(*sum, Self::mul(factor, symbol));
            }
        }
    }
}

/// The symbol of a signed value of magnitude at most [`MAX_SIGNED`].
#[inline]
pub fn from_signed(value: i32) -> u32 {
    debug_assert!(value.unsigned_abs() <= MAX_SIGNED as u32);
    if value < 0 { value.wrapping_add(Q as i32) as u32 } else { value as u32 }
}

/// The signed value nearest to 0 that a symbol stands for.
#[inline]
pub fn to_signed(symbol: u32) -> i32 {
    if symbol > MAX_SIGNED as u32 { symbol.wrapping_sub(Q) as i32 } else { symbol as i32 }
}

/// The low 31 bits of each next word of `rng`, skipping the one value that is no symbol.
pub(crate) fn uniform(len: usize, rng: &mut impl Rng) -> Vec<u32> {
    let mut symbols = vec![0u32; len];
    rng.fill(&mut symbols[..]);
    let mut largest = 0;
    for symbol in &mut symbols {
        *symbol &= Q;
        largest = largest.max(*symbol);
    }
    if largest == Q {
        symbols.retain(|&symbol| symbol != Q);
        symbols.extend(uniform(len - symbols.len(), rng));
    }
    symbols
}

/// A generator for one use, seeded by the operating system just now.
///
/// Take every secret from one of these, never from `rand::rng()`: that one is copied by a fork, so
/// two worker processes would hide their updates under the same noise.
pub fn fresh_rng() -> impl CryptoRng + Send {
    StdRng::try_from_rng(&mut SysRng).expect("the operating system gives no random bytes")
}

/// `rows` vectors of `len` uniform symbols. All the noise in pruw comes from here.
pub fn noise(rows: usize, len: usize, rng: &mut impl CryptoRng) -> Vec<Vec<u32>> {
    (0..rows).map(|_| uniform(len, rng)).collect()
}
