//! What the proof's symbols stand for: all that the trainer, the nodes and the conductor agree on.
//!
//! A wire is a polynomial whose values at the first [`SPAN`] points are bits, and at the next
//! [`QUERIES`] are random. Those make its values at the queried points random too.

use std::ops::Range;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;

use crate::{
    field::{self, Gf},
    params::MAX_NODES,
};

/// The rows of the matrix that an update is projected with.
pub const ROWS: usize = 384;
/// The bits on a wire.
pub(super) const SPAN: usize = 128;
/// The points at which products are compared. A wrong one passes at each with chance 2^-22.9.
pub(super) const QUERIES: usize = 5;
/// The values that determine a wire.
pub const WIRE_LEN: usize = SPAN + QUERIES;
/// The values that determine a product of two wires.
pub(super) const POINTS: usize = 2 * WIRE_LEN - 1;

/// A projected value is four limbs of 7 bits, each from -64 to 63. Products of limbs are so small
/// that those of all slots add up without wrapping around.
pub(super) const LIMB_BITS: usize = 7;
pub(super) const LIMBS: usize = 4;
pub(super) const HALF_LIMB: u32 = 1 << (LIMB_BITS - 1);
pub(super) const VALUE_BITS: usize = LIMBS * LIMB_BITS;
/// Added to a projected value, this makes every limb one from 0 to 127.
pub(super) const OFFSET: u32 = HALF_LIMB * (((1 << VALUE_BITS) - 1) / ((1 << LIMB_BITS) - 1));
/// The sum of squares is worked out like a long multiplication, which has this many columns.
pub(super) const COLUMNS: usize = 2 * LIMBS - 1;

/// The wires that hold a slot's projection: one for each bit of [`SPAN`] values.
pub(super) const VALUE_WIRES: usize = ROWS / SPAN * VALUE_BITS;
/// The wires of a slot. The last two hold the tally, in the first slot only.
pub const WIRES: usize = VALUE_WIRES + 2;
/// The tally starts with the slack, which is how far the sum of squares is below its limit.
const SLACK_BITS: usize = 56;
/// Then come the carries from each column to the next, each with [`CARRY_OFFSET`] added.
const CARRY_BITS: usize = 24;
pub(super) const CARRY_OFFSET: u32 = 1 << (CARRY_BITS - 1);

/// Random combinations that test whether wires hold bits. Others pass each with chance 2^-31.
pub(super) const BIT_TESTS: usize = 4;
/// A bit test is 0 at the points that hold bits, so those values are not sent.
pub(super) const BIT_TEST_LEN: usize = POINTS - SPAN;
pub(super) const SEED_LEN: usize = 8;
/// The evidence for one queried point: every wire, bit test and column there.
pub(super) const QUERY_LEN: usize = WIRES + BIT_TESTS + COLUMNS;

/// The symbols of wires in one node's part of a proof.
pub const SENT_WIRES_LEN: usize = WIRES * WIRE_LEN - ROWS;
/// The symbols of products in one node's part of a proof: the bit tests, then the columns.
pub const PRODUCTS_LEN: usize = BIT_TESTS * BIT_TEST_LEN + COLUMNS * POINTS;
/// The symbols that a node gives the conductor: the seed, the queries, and each column's balance.
pub const EVIDENCE_LEN: usize = SEED_LEN + QUERIES * QUERY_LEN + COLUMNS;

// A column's balance is a whole number below q whatever the bits are, so it is 0 if it is 0 mod q.
const _: () = {
    let column = MAX_NODES as usize * ROWS * LIMBS * (HALF_LIMB * HALF_LIMB) as usize;
    let carries = CARRY_OFFSET as usize * (1 + (1 << LIMB_BITS));
    let digits = 2 << (SLACK_BITS - (COLUMNS - 1) * LIMB_BITS);
    assert!(column + carries + digits < field::Q as usize);
};

/// Gives the bit tests their factors. It is made of symbols so that it can travel as evidence.
pub type Seed = [u32; SEED_LEN];

/// How many of a wire's first values are not sent. The lowest bit of a projected value never is:
/// nodes work it out from the update itself, which is what ties the proof to the update.
pub(super) fn unsent(wire: usize) -> usize {
    if wire < VALUE_WIRES && wire.is_multiple_of(VALUE_BITS) { SPAN } else { 0 }
}

/// Those values of a slot's wires that are sent.
pub fn sent_values(wires: &[u32]) -> Vec<u32> {
    let sent = wires.chunks(WIRE_LEN).enumerate().map(|(wire, values)| &values[unsent(wire)..]);
    sent.collect::<Vec<_>>().concat()
}

/// Where among a slot's wires a bit of a projected value is.
pub(super) fn value_place(row: usize, bit: usize) -> usize {
    (row / SPAN * VALUE_BITS + bit) * WIRE_LEN + row % SPAN
}

/// Where among a slot's wires a bit of the tally is.
pub(super) fn tally_place(bit: usize) -> usize {
    (VALUE_WIRES + bit / SPAN) * WIRE_LEN + bit % SPAN
}

/// The bits of the slack, and of the limit, that belong to a column. The last takes all the rest.
pub(super) fn digit_bits(column: usize) -> Range<usize> {
    let start = column * LIMB_BITS;
    start..if column + 1 < COLUMNS { start + LIMB_BITS } else { SLACK_BITS }
}

/// The part of `number` that belongs to a column.
pub(super) fn digit(number: u64, column: usize) -> u32 {
    let bits = digit_bits(column);
    (number >> bits.start) as u32 & ((1 << bits.len()) - 1)
}

/// The bits of the tally that hold the carry out of a column. The last column has none.
pub(super) fn carry_bits(column: usize) -> Option<Range<usize>> {
    let start = SLACK_BITS + column * CARRY_BITS;
    (column + 1 < COLUMNS).then_some(start..start + CARRY_BITS)
}

/// For each slot, each bit test's factor for each wire.
pub(super) fn factors(seed: &Seed, slots: usize) -> Vec<Vec<Vec<u32>>> {
    let key =
        seed.map(u32::to_le_bytes).as_flattened().try_into().expect("eight symbols are 32 bytes");
    let mut stream = ChaCha20Rng::from_seed(key);
    let slot = |_| (0..BIT_TESTS).map(|_| field::uniform(WIRES, &mut stream)).collect();
    (0..slots).map(slot).collect()
}

/// Adds one slot's part to every bit test and every column, at some points. `wires` has each
/// wire's values there, and `sums` has the bit tests and then the columns.
pub(super) fn add_products(sums: &mut [Vec<u32>], wires: &[Vec<u32>], factors: &[Vec<u32>]) {
    let (bit_tests, columns) = sums.split_at_mut(BIT_TESTS);
    let zero_at_bits = |wire: &Vec<u32>| wire.iter().map(|&x| Gf::mul(x, Gf::sub(x, 1))).collect();
    let zeros: Vec<Vec<u32>> = wires.iter().map(zero_at_bits).collect();
    for (test, factors) in bit_tests.iter_mut().zip(factors) {
        let terms = factors.iter().copied().zip(zeros.iter().map(Vec::as_slice));
        Gf::combine(test, &terms.collect::<Vec<_>>());
    }
    let limb = |bits: &[Vec<u32>]| {
        let mut limb = vec![Gf::sub(0, HALF_LIMB); bits[0].len()];
        let terms = bits.iter().enumerate().map(|(bit, wire)| (1 << bit, &wire[..]));
        Gf::combine(&mut limb, &terms.collect::<Vec<_>>());
        limb
    };
    for value in wires[..VALUE_WIRES].chunks(VALUE_BITS) {
        let limbs: Vec<Vec<u32>> = value.chunks(LIMB_BITS).map(limb).collect();
        for (i, left) in limbs.iter().enumerate() {
            for (j, right) in limbs.iter().enumerate() {
                for ((sum, &left), &right) in columns[i + j].iter_mut().zip(left).zip(right) {
                    *sum = Gf::add(*sum, Gf::mul(left, right));
                }
            }
        }
    }
}
