//! Opening the indices of a decided mix, and adding its rows up.

use super::{
    Dimensions, Lie, ROW, Scope,
    keys::{Committee, Member, Signature, Signed},
    reader::Reader,
    sharing::agreed_values,
};
use crate::{
    field::Gf,
    ids::Digest,
    mix::Skipped,
    sum::Sum,
    wire::{self, PermutedIndex},
};

fn statement(scope: &Scope, attempt: &Digest, shares: &[u8]) -> Digest {
    scope.transcript("opening").digest(attempt).bytes(shares).finish()
}

/// The bytes of one node's opening of a round with so many `updates`.
pub fn opening_len(dimensions: &Dimensions, updates: usize) -> usize {
    4 + 64 + 4 * updates * dimensions.written_rows()
}

/// The node's signed shares of the indices in its mixed `rows`. Only a decision may release them.
pub fn open(member: &Member, attempt: &Digest, rows: &[u32]) -> Vec<u8> {
    let indices = Vec::from_iter(rows.chunks(ROW + 1).map(|row| row[ROW]));
    let shares = wire::symbol_bytes(&indices);
    let Signed { node, signature } = member.sign(&statement(member.scope(), attempt, &shares));
    [&node.to_le_bytes()[..], &signature.0, &shares].concat()
}

/// The index of each row of an attempt with so many `updates`, from the `openings` of 2T + 1 nodes.
pub fn indices(
    committee: &Committee,
    attempt: &Digest,
    updates: usize,
    openings: &[&[u8]],
) -> Result<Vec<u32>, Lie> {
    let dimensions = &committee.dimensions;
    let mut all = Vec::new();
    for opening in openings {
        let mut reader = Reader(opening);
        let signed = Signed { node: reader.u32()?, signature: Signature(reader.array()?) };
        committee.verify(&statement(&committee.scope, attempt, reader.0), &signed)?;
        all.push((signed.node, wire::symbols(reader.0, updates * dimensions.written_rows())?));
    }
    let nodes = all.iter().map(|&(node, _)| node);
    committee.expect_signers(nodes, dimensions.checkers(), "an opening")?;
    let shares = Vec::from_iter(all.iter().map(|(node, shares)| (*node, &shares[..])));
    agreed_values(dimensions, &shares).ok_or(Lie::Contradiction("the indices"))
}

/// The rows of the model that a round writes, from its opened indices.
pub struct Written {
    /// In increasing order.
    pub rows: Vec<PermutedIndex>,
    /// The round's rows that add nothing.
    pub skipped: Skipped,
}

impl Written {
    /// What a round of so many `updates` with these `indices` writes.
    pub fn of(dimensions: &Dimensions, indices: &[u32], updates: usize) -> Self {
        let mut skipped = Skipped::default();
        let mut counts = vec![0u32; dimensions.rows() as usize];
        for &index in indices {
            match counts.get_mut(index as usize) {
                Some(count) => *count += 1,
                None => skipped.invalid += 1,
            }
        }
        let mut rows = Vec::new();
        for (index, count) in (0..).zip(counts).filter(|&(_, count)| count > 0) {
            // Rows that pile up on one position would outgrow the norm bound. The position is
            // skipped whole, since counting some of its rows would show single ones.
            if dimensions.norm.is_some() && count as usize > updates {
                skipped.repeated += u64::from(count);
            } else {
                rows.push(PermutedIndex(index));
            }
        }
        Self { rows, skipped }
    }

    /// The sum of the node's mixed `rows`, each at its place in `indices`.
    pub fn sum(&self, dimensions: &Dimensions, rows: &[u32], indices: &[u32]) -> Sum {
        // For each row of the model, its place among the written ones.
        let mut places = vec![u32::MAX; dimensions.rows() as usize];
        (0..).zip(&self.rows).for_each(|(place, row)| places[row.0 as usize] = place);
        let mut totals = vec![[0; ROW]; self.rows.len()];
        // In a loop of their own, the lookups' cache misses overlap.
        let found = indices.iter().map(|&index| *places.get(index as usize).unwrap_or(&u32::MAX));
        for (row, place) in rows.as_chunks::<{ ROW + 1 }>().0.iter().zip(Vec::from_iter(found)) {
            if let Some(total) = totals.get_mut(place as usize) {
                *total = std::array::from_fn(|slot| Gf::add(total[slot], row[slot]));
            }
        }
        sum_at(&self.rows, totals.into_flattened())
    }
}

/// The stored form of a sum that has `symbols` in these `rows` of the model.
pub fn sum_at(rows: &[PermutedIndex], symbols: Vec<u32>) -> Sum {
    let indices_in = |row: &PermutedIndex| -> [_; ROW] {
        std::array::from_fn(|slot| PermutedIndex(row.0 * ROW as u32 + slot as u32))
    };
    let indices = Vec::from_iter(rows.iter().map(indices_in)).into_flattened();
    // Only `top` reads use the counts of writers, and a guarded model has none.
    Sum { indices, writers: vec![0; symbols.len()], symbols }
}

/// The rows that hold these stored `indices`, which come in whole rows.
pub fn rows_of(indices: &[PermutedIndex]) -> Vec<PermutedIndex> {
    indices.iter().step_by(ROW).map(|first| PermutedIndex(first.0 / ROW as u32)).collect()
}
