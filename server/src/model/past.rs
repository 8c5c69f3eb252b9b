//! The sums of recent rounds, with which the owner reads an earlier version or goes back to it.

use pruw_core::{
    api::{ErrorCode, KeptSums, Problem},
    wire::{self, AnswerHead, Selection},
};

use super::{Model, journal::Journal};
use crate::{
    config::mib,
    records::{items_of, version_of},
    store::Table,
};

/// The most that a stored sum takes for one subpacket: a symbol, a count and a packed index.
const ENTRY_BYTES: u64 = 10;

impl Model {
    /// The oldest version that this node means to stay able to go back to from `version`.
    fn horizon(&self, version: u64) -> Result<u64, Problem> {
        let limits = self.shared.limits();
        let oldest = version.saturating_sub(limits.kept_rounds.into());
        let mut room = mib(limits.max_kept_mib) / ENTRY_BYTES;
        if (version - oldest) * u64::from(self.spec.params.subpackets()) <= room {
            return Ok(oldest);
        }
        for round in (oldest + 1..=version).rev() {
            let Some(record) = self.round(round)? else { continue };
            let entries = record.sum().shape(&self.spec.params, self.rules).len as u64;
            let Some(left) = room.checked_sub(entries) else { return Ok(round) };
            room = left;
        }
        Ok(oldest)
    }

    /// Removes the sums that are past the horizon, unless the journal after `image` needs them.
    pub(super) fn prune_sums(&self, image: u64) -> Result<(), Problem> {
        let view = self.view.lock().clone();
        // Other nodes may keep more, and this one may have been handed those for a rollback.
        if view.sealed {
            return Ok(());
        }
        let version = view.current.point.version;
        drop(view);
        let last = self.horizon(version)?.min(image);
        Ok(self.store.clear(Table::Sums, items_of(0..last + 1))?)
    }

    /// The sums that will stay at least until the next round is applied.
    pub fn kept_sums(&self) -> Result<KeptSums, Problem> {
        let version = self.view.lock().current.point.version;
        let promised = items_of(self.horizon(version)? + 1..version + 1);
        let items = self.store.items(Table::Sums, promised)?;
        Ok(KeptSums { rounds: items.into_iter().map(version_of).collect() })
    }

    /// One page of this node's shares of a round's sum, in the form of an answer to a read.
    pub fn read_sum(&self, round: u64, page: u32) -> Result<Vec<u8>, Problem> {
        let params = &self.spec.params;
        if page >= params.pages() {
            return Err(ErrorCode::NotFound.because("the model has no such page"));
        }
        let not_kept = || ErrorCode::HistoryPruned.because("this node does not keep that round");
        let history = self.round(round)?.ok_or_else(not_kept)?.history;
        let range = params.page(page);
        let (indices, symbols) = if self.rules.guarded {
            Journal::of(self).row_sum(round)?.ok_or_else(not_kept)?.values_in(range.clone())
        } else {
            let sum = Journal::of(self).sum(round)?.ok_or_else(not_kept)?;
            let below = |end| sum.indices.partition_point(|index| index.0 < end);
            let within = below(range.start)..below(range.end);
            (sum.indices[within.clone()].to_vec(), sum.symbols[within].to_vec())
        };
        let selection = Selection::new(indices, range);
        let count = symbols.len() as u32;
        let head = AnswerHead { version: round, history, index_digest: selection.digest(), count };
        let mut answer = selection.preamble(self.spec.node, &head, true);
        wire::put_symbols(&symbols, &mut answer);
        Ok(answer)
    }
}
