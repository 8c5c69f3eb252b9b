//! One version of a model's shares and counts. It never changes, so reads need no lock.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use pruw_core::{
    Params, api::Problem, guarded::sum::RowSum, ids::UpdateId, popular::Counts, round, sum::Sum,
    transform, wire::PermutedIndex,
};

use super::page_cache::PageCache;
use crate::{
    matrices::StoredMatrices,
    records::{Change, Point},
};

/// What a round adds to a node's shares.
#[derive(Clone, Copy)]
pub(super) enum Added<'a> {
    Subpackets(&'a Sum),
    /// In a guarded model.
    Rows(&'a RowSum),
}

impl<'a> Added<'a> {
    /// The indices of the subpackets or rows that it writes, and how many subpackets those are.
    pub fn written(self) -> (&'a [PermutedIndex], usize) {
        match self {
            Self::Subpackets(sum) => (&sum.indices, sum.symbols.len()),
            Self::Rows(sum) => (&sum.rows, sum.symbols.len()),
        }
    }
}

pub(super) struct Snapshot {
    pub point: Point,
    pub shares: Arc<Vec<u32>>,
    /// Empty in a guarded model, which has no `top` reads.
    pub counts: Counts,
    /// The rounds up to this version whose written indices are stored.
    pub changes: VecDeque<Change>,
    pub pages: PageCache,
    /// Whether the last round went back to an earlier version.
    pub is_rollback: bool,
    top: OnceLock<Vec<PermutedIndex>>,
    prepared: Mutex<Option<Arc<Vec<u32>>>>,
}

impl Snapshot {
    pub fn new(point: Point, shares: Arc<Vec<u32>>, counts: Counts) -> Self {
        Self {
            point,
            shares,
            counts,
            changes: VecDeque::new(),
            pages: PageCache::default(),
            is_rollback: false,
            top: OnceLock::new(),
            prepared: Mutex::new(None),
        }
    }

    /// The indices of this version's `top` read.
    pub fn top(&self, params: &Params) -> &[PermutedIndex] {
        self.top.get_or_init(|| self.counts.top(params.read, &self.point.history))
    }

    /// What every read of this version starts from. The first reader computes it.
    pub fn prepared(&self, matrices: &StoredMatrices<'_>) -> Result<Arc<Vec<u32>>, Problem> {
        let mut prepared = self.prepared.lock();
        match &*prepared {
            Some(prepared) => Ok(prepared.clone()),
            None => Ok(prepared
                .insert(transform::prepare(matrices.params, matrices, &self.shares)?)
                .clone()),
        }
    }

    /// The version after the updates `included`, whose sum is `added`.
    pub fn next(
        &self,
        matrices: &StoredMatrices<'_>,
        added: Added<'_>,
        included: &[UpdateId],
    ) -> Result<Self, Problem> {
        let version = self.point.version + 1;
        let history = round::history(&self.point.history, version, included);
        let mut shares = self.shares.to_vec();
        let mut counts = self.counts.clone();
        match added {
            Added::Subpackets(sum) => {
                transform::write(matrices.params, matrices, sum, &mut shares)?;
                counts.advance(self.top(matrices.params), sum);
            }
            Added::Rows(sum) => sum.add_to(&mut shares),
        }
        let is_rollback = round::rolls_back_to(included).is_some();
        Ok(Self { is_rollback, ..Self::new(Point { version, history }, Arc::new(shares), counts) })
    }
}
