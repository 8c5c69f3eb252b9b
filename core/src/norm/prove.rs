//! The trainer's side: the proof in the clear, before it is shared.

use rand::CryptoRng;

use super::{
    circuit::{
        self, BIT_TESTS, CARRY_OFFSET, COLUMNS, HALF_LIMB, LIMB_BITS, LIMBS, OFFSET, POINTS,
        QUERIES, SPAN, Seed, VALUE_BITS, WIRE_LEN, WIRES,
    },
    interpolate::extend,
    projection::{Projection, most_squares},
};
use crate::field::{self, Gf};

/// For each slot, its [`WIRES`] wires of [`WIRE_LEN`] values, end to end. They pass only if the
/// projections [are short](super::is_short) for a bound of `steps`.
pub fn wires(projections: &[Projection], steps: u32, rng: &mut impl CryptoRng) -> Vec<Vec<u32>> {
    let mut slots: Vec<_> = projections.iter().map(|values| slot_wires(values, rng)).collect();
    write_tally(&mut slots[0], column_sums(projections), most_squares(steps));
    slots
}

fn slot_wires(projection: &Projection, rng: &mut impl CryptoRng) -> Vec<u32> {
    let mut wires = vec![0; WIRES * WIRE_LEN];
    let blinds = field::uniform(WIRES * QUERIES, rng);
    for (wire, blinds) in wires.chunks_mut(WIRE_LEN).zip(blinds.chunks(QUERIES)) {
        wire[SPAN..].copy_from_slice(blinds);
    }
    for (row, &value) in projection.iter().enumerate() {
        let shifted = Gf::add(value, OFFSET);
        for bit in 0..VALUE_BITS {
            wires[circuit::value_place(row, bit)] = shifted >> bit & 1;
        }
    }
    wires
}

/// The sum of all squares is that of column `k` times 128^`k`.
fn column_sums(projections: &[Projection]) -> [i64; COLUMNS] {
    let mut sums = [0; COLUMNS];
    for &value in projections.as_flattened() {
        let shifted = Gf::add(value, OFFSET);
        let limbs: [i64; LIMBS] = std::array::from_fn(|limb| {
            i64::from((shifted >> (limb * LIMB_BITS)) % (1 << LIMB_BITS)) - i64::from(HALF_LIMB)
        });
        for (i, left) in limbs.iter().enumerate() {
            for (j, right) in limbs.iter().enumerate() {
                sums[i + j] += left * right;
            }
        }
    }
    sums
}

/// Writes the slack, and the carries of adding it to the columns, which must give `limit`.
fn write_tally(wires: &mut [u32], columns: [i64; COLUMNS], limit: u64) {
    let squares = columns.iter().rev().fold(0, |sum, &next| (sum << LIMB_BITS) + i128::from(next));
    let slack = (i128::from(limit) - squares) as u64;
    let mut write = |bits: std::ops::Range<usize>, number: u32| {
        for (power, bit) in bits.enumerate() {
            wires[circuit::tally_place(bit)] = number >> power & 1;
        }
    };
    let mut carry = 0;
    for (column, sum) in columns.into_iter().enumerate() {
        let digit = circuit::digit(slack, column);
        write(circuit::digit_bits(column), digit);
        carry = (sum + i64::from(digit) + carry) >> LIMB_BITS;
        if let Some(bits) = circuit::carry_bits(column) {
            write(bits, (carry + i64::from(CARRY_OFFSET)) as u32);
        }
    }
}

/// The bit tests and the columns of all slots together, as they are sent.
pub fn products(slots: &[Vec<u32>], seed: &Seed) -> Vec<u32> {
    let mut sums = vec![vec![0; POINTS]; BIT_TESTS + COLUMNS];
    for (wires, factors) in slots.iter().zip(circuit::factors(seed, slots.len())) {
        let extended: Vec<_> = wires.chunks(WIRE_LEN).map(extend).collect();
        circuit::add_products(&mut sums, &extended, &factors);
    }
    sums[..BIT_TESTS].iter_mut().for_each(|test| drop(test.drain(..SPAN)));
    sums.concat()
}
