//! Opening the indices of a decided mix, and adding its rows up.

use super::{
    Dimensions, Lie, ROW, Scope,
    keys::{Committee, Member, Signature, Signed},
    paged::{
        Fault, PAGE_ROWS, Source, Tape, append_symbols, expect_size, pages, pieces, symbols_in,
    },
    reader::Reader,
    sharing::agreed_values,
    sum::RowSum,
};
use crate::{field::Gf, ids::Digest, mix::Skipped, wire::PermutedIndex};

/// An opening is the node's shares, and then its number and its signature.
pub const SIGNED_LEN: usize = 4 + 64;

/// What a node signs for the shares in the first `len` bytes of its `opening`.
fn statement(
    scope: &Scope,
    attempt: &Digest,
    opening: &dyn Source,
    len: usize,
) -> Result<Digest, Fault> {
    Ok(scope.transcript("opening").digest(attempt).paged(opening, 0..len)?.finish())
}

/// The bytes of one node's opening of a round with so many `updates`.
pub fn opening_len(dimensions: &Dimensions, updates: usize) -> usize {
    4 * updates * dimensions.written_rows() + SIGNED_LEN
}

/// Fills the empty `opening` with the node's signed shares of the indices in its mixed `rows`. Only a
/// decision may release them.
pub fn open(
    member: &Member,
    attempt: &Digest,
    rows: &dyn Source,
    opening: &mut dyn Tape,
) -> Result<(), Fault> {
    for page in pages(rows) {
        let indices = Vec::from_iter(page?.chunks(ROW + 1).map(|row| row[ROW]));
        append_symbols(opening, &indices)?;
    }
    let statement = statement(member.scope(), attempt, opening, opening.size())?;
    let Signed { node, signature } = member.sign(&statement);
    Ok(opening.append(&[&node.to_le_bytes()[..], &signature.0].concat())?)
}

/// Adds to `indices` the index of each row of an attempt with so many `updates`, from the `openings`
/// of 2T + 1 nodes.
pub fn decode(
    committee: &Committee,
    attempt: &Digest,
    updates: usize,
    openings: &[&dyn Source],
    indices: &mut dyn Tape,
) -> Result<(), Fault> {
    let dimensions = &committee.dimensions;
    let len = opening_len(dimensions, updates) - SIGNED_LEN;
    let mut nodes = Vec::new();
    for &opening in openings {
        expect_size(opening, len + SIGNED_LEN)?;
        let end = opening.read(len..len + SIGNED_LEN)?;
        let mut reader = Reader(&end);
        let signed = Signed { node: reader.u32()?, signature: Signature(reader.array()?) };
        committee.verify(&statement(&committee.scope, attempt, opening, len)?, &signed)?;
        nodes.push(signed.node);
    }
    committee.expect_signers(nodes.iter().copied(), dimensions.checkers(), "an opening")?;
    for range in pieces(0..len, 4 * PAGE_ROWS) {
        let page = openings.iter().map(|&opening| symbols_in(opening, range.clone()));
        let page = page.collect::<Result<Vec<_>, _>>()?;
        let shares = Vec::from_iter(nodes.iter().copied().zip(page.iter().map(Vec::as_slice)));
        let agreed = agreed_values(dimensions, &shares).ok_or(Lie::Contradiction("the indices"))?;
        append_symbols(indices, &agreed)?;
    }
    Ok(())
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
    pub fn of(
        dimensions: &Dimensions,
        indices: &dyn Source,
        updates: usize,
    ) -> Result<Self, Fault> {
        let mut skipped = Skipped::default();
        let mut counts = vec![0u32; dimensions.rows() as usize];
        for page in pages(indices) {
            for index in page? {
                match counts.get_mut(index as usize) {
                    Some(count) => *count = count.saturating_add(1),
                    None => skipped.invalid += 1,
                }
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
        Ok(Self { rows, skipped })
    }

    /// The sum of the node's mixed `rows`, each at its place in `indices`.
    pub fn sum(
        self,
        dimensions: &Dimensions,
        rows: &dyn Source,
        indices: &dyn Source,
    ) -> Result<RowSum, Fault> {
        // For each row of the model, its place among the written ones.
        let mut places = vec![u32::MAX; dimensions.rows() as usize];
        (0..).zip(&self.rows).for_each(|(place, row)| places[row.0 as usize] = place);
        let mut totals = vec![[0; ROW]; self.rows.len()];
        for (page, range) in pages(rows).zip(pieces(0..indices.size(), 4 * PAGE_ROWS)) {
            // In a loop of their own, the lookups' cache misses overlap.
            let mut found = symbols_in(indices, range)?;
            for index in &mut found {
                *index = *places.get(*index as usize).unwrap_or(&u32::MAX);
            }
            for (row, place) in page?.as_chunks::<{ ROW + 1 }>().0.iter().zip(found) {
                if let Some(total) = totals.get_mut(place as usize) {
                    *total = std::array::from_fn(|slot| Gf::add(total[slot], row[slot]));
                }
            }
        }
        Ok(RowSum { rows: self.rows, symbols: totals.into_flattened() })
    }
}
