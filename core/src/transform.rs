//! A node's side of the noisy matrices: adding a round to its shares, and answering reads.
//!
//! Case 2's two factors are applied in turn; their P×P product is never built.

use std::sync::Arc;

use rayon::prelude::*;

use crate::{
    field::Gf,
    kernel::{combine, dot, prefetch},
    params::{CHUNK_SYMBOLS, Columns, Params, Scheme},
    sum::Sum,
    wire::PermutedIndex,
};

/// Matrix symbols that one thread takes on at a time.
const TASK_SYMBOLS: usize = 8 * CHUNK_SYMBOLS;
/// Rows of the across matrix worked on at a time, so that a task's columns stay in the L2 cache.
const TILE_ROWS: usize = 256;
/// How many columns ahead of the kernel a sparse pass fetches, and how much of each.
const FETCH_COLUMNS: usize = 16;
const FETCH_SYMBOLS: usize = 128;

/// Where one node's matrices come from.
pub trait Matrices: Sync {
    /// Why a chunk could not be had.
    type Error: Send;

    /// The columns in a chunk, one after another.
    fn chunk(&self, chunk: u32) -> Result<Arc<Vec<u32>>, Self::Error>;
}

/// Adds a round's sum to the shares.
pub fn write<M: Matrices>(
    params: &Params,
    matrices: &M,
    sum: &Sum,
    shares: &mut [u32],
) -> Result<(), M::Error> {
    match params.scheme {
        Scheme::Direct => {
            for (index, &symbol) in sum.indices.iter().zip(&sum.symbols) {
                let share = &mut shares[index.0 as usize];
                *share = Gf::add(*share, symbol);
            }
            Ok(())
        }
        Scheme::Case1 => {
            write_within(params.within(), matrices, &sum.indices, &sum.symbols, shares)
        }
        Scheme::Case2 => {
            let by_offset = write_across(params, matrices, sum)?;
            let by_segment = transpose(&by_offset, params.segments as usize);
            write_within(params.within(), matrices, &every_index(params), &by_segment, shares)
        }
    }
}

/// What all reads of one version start from: the shares themselves, or in case 2 their product
/// with the within-segment matrices, by offset.
pub fn prepare<M: Matrices>(
    params: &Params,
    matrices: &M,
    shares: &Arc<Vec<u32>>,
) -> Result<Arc<Vec<u32>>, M::Error> {
    if params.scheme != Scheme::Case2 {
        return Ok(shares.clone());
    }
    let by_segment = read(params.within(), matrices, &every_index(params), 1, |index| {
        segment_of(shares, index, params)
    })?;
    Ok(Arc::new(transpose(&by_segment, params.segment_size as usize)))
}

/// The answers at increasing `indices`, from what [`prepare`] returned.
pub fn answer<M: Matrices>(
    params: &Params,
    matrices: &M,
    prepared: &[u32],
    indices: &[PermutedIndex],
) -> Result<Vec<u32>, M::Error> {
    let segments = params.segments as usize;
    let segment_size = params.segment_size;
    match params.scheme {
        Scheme::Direct => Ok(indices.iter().map(|index| prepared[index.0 as usize]).collect()),
        Scheme::Case1 => {
            read(params.within(), matrices, indices, 1, |index| segment_of(prepared, index, params))
        }
        Scheme::Case2 => read(params.across(), matrices, indices, segment_size, |index| {
            &prepared[(index.0 % segment_size) as usize * segments..][..segments]
        }),
    }
}

fn every_index(params: &Params) -> Vec<PermutedIndex> {
    (0..params.subpackets()).map(PermutedIndex).collect()
}

fn segment_of<'a>(shares: &'a [u32], index: PermutedIndex, params: &Params) -> &'a [u32] {
    &shares[(index.0 - index.0 % params.segment_size) as usize..][..params.segment_size as usize]
}

fn transpose(rows: &[u32], width: usize) -> Vec<u32> {
    (0..width).flat_map(|column| rows[column..].iter().step_by(width).copied()).collect()
}

/// How many of the increasing `indices` are below `end`.
fn below(indices: &[PermutedIndex], end: usize) -> usize {
    indices.partition_point(|index| (index.0 as usize) < end)
}

/// One loaded chunk, addressed by the matrix's own column numbers.
struct Loaded {
    symbols: Arc<Vec<u32>>,
    first: usize,
    end: usize,
    height: usize,
}

impl Loaded {
    fn around<M: Matrices>(matrix: Columns, from: &M, column: usize) -> Result<Self, M::Error> {
        let chunk = matrix.chunk_of(column);
        let columns = matrix.columns(chunk);
        let symbols = from.chunk(chunk)?;
        Ok(Self { symbols, first: columns.start, end: columns.end, height: matrix.height })
    }

    fn column(&self, column: usize) -> &[u32] {
        &self.symbols[(column - self.first) * self.height..][..self.height]
    }

    fn fetch(&self, column: usize) {
        prefetch(&self.column(column)[..self.height.min(FETCH_SYMBOLS)]);
    }
}

/// Adds `symbol * column` to its segment, for each index.
fn write_within<M: Matrices>(
    matrix: Columns,
    matrices: &M,
    indices: &[PermutedIndex],
    symbols: &[u32],
    shares: &mut [u32],
) -> Result<(), M::Error> {
    let size = matrix.height;
    let task_len = size * (TASK_SYMBOLS / (size * size)).max(1);
    shares.par_chunks_mut(task_len).enumerate().try_for_each(|(task, shares)| {
        let start = task * task_len;
        let mut at = below(indices, start);
        let task_end = below(indices, start + shares.len());
        while at < task_end {
            let loaded = Loaded::around(matrix, matrices, indices[at].0 as usize)?;
            let end = task_end.min(below(indices, loaded.end));
            let mut terms = Vec::new();
            while at < end {
                let segment = indices[at].0 as usize / size * size;
                terms.clear();
                while at < end && (indices[at].0 as usize) < segment + size {
                    if let Some(later) = indices[..end].get(at + FETCH_COLUMNS) {
                        loaded.fetch(later.0 as usize);
                    }
                    terms.push((symbols[at], loaded.column(indices[at].0 as usize)));
                    at += 1;
                }
                combine(&mut shares[segment - start..][..size], &terms);
            }
        }
        Ok(())
    })
}

/// The across matrix times the sum: for each permuted offset, one symbol per real segment.
fn write_across<M: Matrices>(
    params: &Params,
    matrices: &M,
    sum: &Sum,
) -> Result<Vec<u32>, M::Error> {
    let matrix = params.across();
    let offsets = params.segment_size as usize;
    let mut out = vec![0; offsets * matrix.height];
    let mut at = 0;
    while at < sum.indices.len() {
        let mut block = Vec::new();
        let start = at;
        while at < sum.indices.len() && block.len() < TASK_SYMBOLS / CHUNK_SYMBOLS / 2 {
            let loaded = Loaded::around(matrix, matrices, sum.indices[at].0 as usize / offsets)?;
            at = below(&sum.indices, loaded.end * offsets);
            block.push(loaded);
        }
        let mut terms = vec![Vec::new(); offsets];
        for (index, &symbol) in sum.indices[start..at].iter().zip(&sum.symbols[start..]) {
            let segment = index.0 as usize / offsets;
            let offset = index.0 as usize % offsets;
            let loaded = block.iter().find(|loaded| segment < loaded.end).expect("it was loaded");
            terms[offset].push((symbol, loaded.column(segment)));
        }
        let per_task = offsets.div_ceil(rayon::current_num_threads());
        let tasks = out.par_chunks_mut(per_task * matrix.height).zip(terms.par_chunks(per_task));
        tasks.for_each(|(out, terms)| combine_tiled(out, terms, matrix.height));
    }
    Ok(out)
}

/// [`combine`] for several rows of `out` whose terms share their vectors.
fn combine_tiled(out: &mut [u32], terms: &[Vec<(u32, &[u32])>], height: usize) {
    let mut tile = Vec::new();
    for top in (0..height).step_by(TILE_ROWS) {
        for (out, terms) in out.chunks_mut(height).zip(terms) {
            tile.clear();
            tile.extend(terms.iter().map(|&(factor, column)| (factor, &column[top..])));
            combine(&mut out[top..height.min(top + TILE_ROWS)], &tile);
        }
    }
}

/// For each index, the inner product of column `index / per_column` and `operand(index)`.
fn read<'a, M: Matrices>(
    matrix: Columns,
    matrices: &M,
    indices: &[PermutedIndex],
    per_column: u32,
    operand: impl Fn(PermutedIndex) -> &'a [u32] + Sync,
) -> Result<Vec<u32>, M::Error> {
    let mut answers = vec![0; indices.len()];
    let task_len = (TASK_SYMBOLS / matrix.height).max(1);
    let column_of = |index: &PermutedIndex| (index.0 / per_column) as usize;
    let tasks = answers.par_chunks_mut(task_len).zip(indices.par_chunks(task_len));
    tasks.try_for_each(|(answers, indices)| {
        let mut at = 0;
        while at < indices.len() {
            let loaded = Loaded::around(matrix, matrices, column_of(&indices[at]))?;
            let end = below(indices, loaded.end * per_column as usize);
            for position in at..end {
                if let Some(later) = indices[..end].get(position + FETCH_COLUMNS) {
                    loaded.fetch(column_of(later));
                }
                let index = indices[position];
                answers[position] = dot(loaded.column(column_of(&index)), operand(index));
            }
            at = end;
        }
        Ok(())
    })?;
    Ok(answers)
}
