//! Polynomials that are given by their values at 0, 1, 2 and so on.

use std::sync::LazyLock;

use super::circuit::{POINTS, WIRE_LEN};
use crate::field::Gf;

/// 1/0!, 1/1!, 1/2! and so on.
static INVERSE_FACTORIALS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let factorials = running_products(1..POINTS as u32);
    factorials.into_iter().map(|factorial| Gf::pow(factorial, -1)).collect()
});

/// For each value of a wire, what it counts for at each of the points after the wire's own.
static EXTENSION: LazyLock<Vec<Vec<u32>>> = LazyLock::new(|| {
    let rows: Vec<_> = (WIRE_LEN..POINTS).map(|point| weights(WIRE_LEN, point as u32)).collect();
    (0..WIRE_LEN).map(|own| rows.iter().map(|row| row[own]).collect()).collect()
});

/// The product of none of `factors`, of the first, of the first two, and so on.
fn running_products(factors: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut products = vec![1];
    for (at, factor) in factors.enumerate() {
        products.push(Gf::mul(products[at], factor));
    }
    products
}

/// What each of the `len` values of a polynomial counts for in its value at `point`.
pub(super) fn weights(len: usize, point: u32) -> Vec<u32> {
    let before = running_products((0..len as u32).map(|other| Gf::sub(point, other)));
    // These factors are turned around, as are those of the factorial that divides them.
    let after = running_products((0..len as u32).rev().map(|other| Gf::sub(other, point)));
    let inverses = &*INVERSE_FACTORIALS;
    let weight = |own: usize| {
        let rest = len - 1 - own;
        Gf::mul(Gf::mul(before[own], inverses[own]), Gf::mul(after[rest], inverses[rest]))
    };
    (0..len).map(weight).collect()
}

/// A wire's values at all the points of a product.
pub(super) fn extend(wire: &[u32]) -> Vec<u32> {
    let terms: Vec<_> = wire.iter().copied().zip(EXTENSION.iter().map(Vec::as_slice)).collect();
    let mut values = wire.to_vec();
    values.resize(POINTS, 0);
    Gf::combine(&mut values[WIRE_LEN..], &terms);
    values
}
