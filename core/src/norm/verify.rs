//! A node's side of the proof, which is linear in its shares, and the conductor's, which is not.

use std::ops::Range;

use chacha20::ChaCha20Rng;
use rand::SeedableRng;

use super::{
    circuit::{
        self, BIT_TEST_LEN, BIT_TESTS, CARRY_OFFSET, COLUMNS, EVIDENCE_LEN, LIMB_BITS, OFFSET,
        POINTS, QUERIES, QUERY_LEN, SEED_LEN, SPAN, Seed, VALUE_BITS, WIRE_LEN, WIRES,
    },
    interpolate::weights,
    projection::{Projection, most_squares},
};
use crate::{
    code::{Code, Share},
    field::{self, Gf, Q},
    ids::UpdateId,
    kernel::dot,
};

/// One node's shares of everything that a proof is about.
#[derive(Clone, Copy)]
pub struct Shares<'a> {
    /// Of the number 1 in every slot, with no noise.
    pub one: u32,
    /// Of the update's projections.
    pub projection: &'a Projection,
    /// Of the values of wires that [are sent](super::sent_values).
    pub wires: &'a [u32],
    /// Of the products.
    pub products: &'a [u32],
}

impl Shares<'_> {
    /// The wires, with the lowest bit of each value being whatever the other bits leave of it.
    fn whole_wires(&self) -> Vec<u32> {
        let mut wires = Vec::with_capacity(WIRES * WIRE_LEN);
        let mut rest = self.wires;
        for unsent in (0..WIRES).map(circuit::unsent) {
            wires.resize(wires.len() + unsent, 0);
            wires.extend(rest.split_off(..WIRE_LEN - unsent).expect("the length was checked"));
        }
        let offset = Gf::mul(OFFSET, self.one);
        for (row, &value) in self.projection.iter().enumerate() {
            let others = number((0..VALUE_BITS).map(|bit| wires[circuit::value_place(row, bit)]));
            wires[circuit::value_place(row, 0)] = Gf::sub(Gf::add(value, offset), others);
        }
        wires
    }

    /// For each column: its sum, slack and carry in, less its carry out and its part of the limit.
    fn balances(&self, wires: &[u32], limit: u64) -> Vec<u32> {
        let tally = |bits: Range<usize>| number(bits.map(|bit| wires[circuit::tally_place(bit)]));
        let carry = |bits| Gf::sub(tally(bits), Gf::mul(CARRY_OFFSET, self.one));
        let columns = self.products[BIT_TESTS * BIT_TEST_LEN..].chunks(POINTS);
        let mut carry_in = 0;
        let balance = |(column, values): (usize, &[u32])| {
            let carry_out = circuit::carry_bits(column).map_or(0, carry);
            let slack = tally(circuit::digit_bits(column));
            let held = values[..SPAN].iter().copied().fold(Gf::add(slack, carry_in), Gf::add);
            let allowed = Gf::mul(circuit::digit(limit, column), self.one);
            carry_in = carry_out;
            Gf::sub(held, Gf::add(allowed, Gf::mul(carry_out, 1 << LIMB_BITS)))
        };
        columns.enumerate().map(balance).collect()
    }
}

/// The number with up to 32 such bits, lowest first.
fn number(bits: impl Iterator<Item = u32>) -> u32 {
    let terms = bits.enumerate().map(|(power, bit)| u64::from(bit) << power);
    (terms.sum::<u64>() % u64::from(Q)) as u32
}

/// The points that the update `id` is queried at. None is among those that hold a value: the
/// evidence would show that value.
fn query_points(id: UpdateId) -> impl Iterator<Item = u32> {
    let mut stream = ChaCha20Rng::from_seed(id.0);
    let symbols = std::iter::repeat_with(move || field::uniform(1, &mut stream)[0]);
    symbols.filter(|&point| point >= POINTS as u32).take(QUERIES)
}

/// What a node tells the conductor about the proof of update `id`, for a bound of `steps`.
///
/// All nodes' evidence is codewords, so it can be checked and handed over like the update itself.
pub fn evidence(shares: Shares<'_>, seed: &Seed, id: UpdateId, steps: u32) -> Vec<u32> {
    let wires = shares.whole_wires();
    let (bit_tests, columns) = shares.products.split_at(BIT_TESTS * BIT_TEST_LEN);
    let mut evidence = Vec::with_capacity(EVIDENCE_LEN);
    evidence.extend(seed.map(|symbol| Gf::mul(symbol, shares.one)));
    for point in query_points(id) {
        let of_wire = weights(WIRE_LEN, point);
        let of_product = weights(POINTS, point);
        evidence.extend(wires.chunks(WIRE_LEN).map(|wire| dot(&of_wire, wire)));
        evidence.extend(bit_tests.chunks(BIT_TEST_LEN).map(|test| dot(&of_product[SPAN..], test)));
        evidence.extend(columns.chunks(POINTS).map(|column| dot(&of_product, column)));
    }
    evidence.extend(shares.balances(&wires, most_squares(steps)));
    evidence
}

/// What the nodes' evidence says of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is within the bound.
    Short,
    /// Its proof is wrong.
    Unproven,
    /// The nodes were not sent shares of one and the same proof.
    Inconsistent,
}

/// Decodes and judges the evidence of at least as many nodes as determine a codeword of `code`.
pub fn verdict(code: Code, evidence: &[Share<'_>]) -> Verdict {
    let is_whole = |(_, symbols): &Share<'_>| {
        symbols.len() == EVIDENCE_LEN && symbols.iter().all(|&symbol| symbol < Q)
    };
    let words = evidence.iter().all(is_whole).then(|| code.reconcile(evidence).ok()).flatten();
    match words.filter(|words| words.wrong().is_empty()) {
        None => Verdict::Inconsistent,
        Some(words) if holds(&words.data()) => Verdict::Short,
        Some(_) => Verdict::Unproven,
    }
}

/// Whether the products are those of the wires at every queried point, and the columns balance.
fn holds(slots: &[Vec<u32>]) -> bool {
    let at_queries = |slot: &[u32], place: usize| -> Vec<u32> {
        (0..QUERIES).map(|query| slot[SEED_LEN + query * QUERY_LEN + place]).collect()
    };
    // Products and tally are in the first slot, and stand for all slots together.
    let first = &slots[0];
    let seed = first.first_chunk().expect("the length was checked");
    let mut sums = vec![vec![0; QUERIES]; BIT_TESTS + COLUMNS];
    for (slot, factors) in slots.iter().zip(circuit::factors(seed, slots.len())) {
        let wires: Vec<_> = (0..WIRES).map(|wire| at_queries(slot, wire)).collect();
        circuit::add_products(&mut sums, &wires, &factors);
    }
    let claimed = (WIRES..QUERY_LEN).map(|product| at_queries(first, product));
    claimed.eq(sums) && first[EVIDENCE_LEN - COLUMNS..] == [0; COLUMNS]
}
