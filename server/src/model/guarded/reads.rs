//! A node's part in a published read: its outline, its padded shares and its check.

use std::sync::Arc;

use parking_lot::Mutex;
use pruw_core::{
    api::{ErrorCode, Problem},
    guarded::{
        ROW, Scope,
        check::Check,
        messages::ReadRequest,
        outline::{Extent, ListedRound, Outline, Rollback},
        read,
    },
    ids::Digest,
    sum::take_set_bits,
    wire::{PermutedIndex, indices},
};
use pruw_spool::Blob;

use super::{Guarded, problem_of};
use crate::{model::snapshot::Snapshot, records::Point, store::io_problem};

/// The rounds after `since` that are always listed. They are the ones that its reader wrote to.
const ROUNDS_AFTER_SINCE: u64 = 2;
/// The newest rounds are listed too, in at most this fraction of the model's bytes.
const LISTED_FRACTION: usize = 400;
/// Reasons are given for so many rounds, which every node still has the details of.
const ROUNDS_WITH_REASONS: u64 = 200;

/// An outline, with this node's padded shares for it.
struct Padded {
    outline: Vec<u8>,
    shares: Blob,
}

/// Names a [`Padded`].
type ReadKey = (Scope, Digest, ReadRequest);

#[derive(Default)]
pub(super) struct ReadCache {
    /// The last read, which its check and all other readers of the version will ask for again.
    last: Mutex<Option<(ReadKey, Arc<Padded>)>>,
    /// The rollbacks up to some version, so that each round is looked at once.
    rollbacks: Mutex<Option<(Point, Vec<Rollback>)>>,
}

fn pruned() -> Problem {
    ErrorCode::HistoryPruned.because("those changes are not kept, or are no smaller than the model")
}

impl Guarded<'_> {
    /// The outline, and then the padded shares.
    pub fn read_shares(&self, request: ReadRequest) -> Result<Blob, Problem> {
        let padded = self.padded(request)?;
        Ok(Blob::joined([padded.outline.clone().into(), padded.shares.clone()]))
    }

    pub fn check_read(&self, request: ReadRequest, body: &Digest) -> Result<Check, Problem> {
        let padded = self.padded(request)?;
        read::check(&self.member, &padded.outline, &padded.shares, body).map_err(problem_of)
    }

    fn padded(&self, request: ReadRequest) -> Result<Arc<Padded>, Problem> {
        let snapshot = self.model.snapshot(Some(request.version))?;
        // These have no values, and must not push out a read that took work.
        if request.extent == Extent::Outcomes {
            return self.pad(&snapshot, request).map(Arc::new);
        }
        let key = (self.member.committee.scope, snapshot.point.history, request);
        let mut last = self.guard.reads.last.lock();
        last.take_if(|(cached, _)| *cached != key);
        match &*last {
            Some((_, padded)) => Ok(padded.clone()),
            None => Ok(last.insert((key, Arc::new(self.pad(&snapshot, request)?))).1.clone()),
        }
    }

    fn pad(&self, snapshot: &Snapshot, request: ReadRequest) -> Result<Padded, Problem> {
        let outline = self.outline(snapshot, request)?;
        let rows = snapshot.shares.as_chunks::<ROW>().0;
        let outline_bytes = outline.to_bytes(self.dimensions());
        let mut padded = self.model.spool();
        let written = if outline.extent == Extent::Whole {
            read::pad(&self.member, &outline_bytes, rows.iter(), &mut padded)
        } else {
            let changed = outline.changed.iter().map(|row| &rows[row.0 as usize]);
            read::pad(&self.member, &outline_bytes, changed, &mut padded)
        };
        written.map_err(io_problem)?;
        Ok(Padded { outline: outline_bytes, shares: padded.finish() })
    }

    fn outline(&self, snapshot: &Snapshot, request: ReadRequest) -> Result<Outline, Problem> {
        let Point { version, history } = snapshot.point;
        let (since, changed) = match (request.extent, request.since) {
            (Extent::Changes, Some(since)) => (since, self.changed_rows(snapshot, since)?),
            (Extent::Changes, None) => return Err(pruned()),
            (Extent::Outcomes | Extent::Whole, _) => (0, Vec::new()),
        };
        Ok(Outline {
            scope: self.member.committee.scope,
            version,
            history,
            extent: request.extent,
            since,
            rollbacks: self.rollbacks(snapshot.point)?,
            rounds: self.listed_rounds(version, request.since)?,
            changed,
        })
    }

    /// The rows that the rounds after `since` have written.
    fn changed_rows(&self, snapshot: &Snapshot, since: u64) -> Result<Vec<PermutedIndex>, Problem> {
        let version = snapshot.point.version;
        if since != version && snapshot.changes.iter().all(|change| change.from.version != since) {
            return Err(pruned());
        }
        let rows = self.dimensions().rows();
        let mut written = vec![0u64; (rows as usize).div_ceil(64)];
        for before in since..version {
            for page in 0..self.model.spec.params.pages() {
                let listed = self.model.written_after(before, page)?.ok_or_else(pruned)?;
                for row in listed.iter().map(|row| row.0 as usize) {
                    written[row / 64] |= 1 << (row % 64);
                }
            }
        }
        let changed =
            Vec::from_iter(take_set_bits(&mut written).map(|row| PermutedIndex(row as u32)));
        let saved_bytes = 4 * ROW * (rows as usize - changed.len());
        if indices::packed_len(changed.len(), rows) < saved_bytes {
            Ok(changed)
        } else {
            Err(pruned())
        }
    }

    fn listed_rounds(&self, version: u64, since: Option<u64>) -> Result<Vec<ListedRound>, Problem> {
        let after = since.unwrap_or(0).min(version);
        let always = if since.is_some() { version.min(after + ROUNDS_AFTER_SINCE) } else { after };
        let mut listed = Vec::new();
        let mut room = 4 * ROW * self.dimensions().rows() as usize / LISTED_FRACTION;
        for round in (always + 1..=version).rev() {
            let listing = self.listed_round(round, version)?;
            if listing.byte_len() > room && round < version {
                break;
            }
            room = room.saturating_sub(listing.byte_len());
            listed.push(listing);
        }
        for round in (after + 1..=always).rev() {
            listed.push(self.listed_round(round, version)?);
        }
        listed.reverse();
        Ok(listed)
    }

    fn listed_round(&self, round: u64, version: u64) -> Result<ListedRound, Problem> {
        let mut decision = self.model.round(round)?.ok_or_else(pruned)?.decision;
        if round + ROUNDS_WITH_REASONS < version {
            decision.dropped.clear();
        }
        Ok(ListedRound::of(round, &decision))
    }

    /// Every rollback up to `point`.
    fn rollbacks(&self, point: Point) -> Result<Vec<Rollback>, Problem> {
        let mut known = self.guard.reads.rollbacks.lock();
        let (mut reached, mut rollbacks) = (0, Vec::new());
        // A repair that accepts a loss can take the node to another history.
        if let Some((last, found)) = known.take()
            && self.model.round(last.version)?.is_some_and(|record| record.history == last.history)
        {
            (reached, rollbacks) = (last.version, found);
        }
        for round in reached + 1..=point.version {
            let decision = self.model.round(round)?.ok_or_else(pruned)?.decision;
            // Rounds that are closed as void or empty undo nothing.
            let to = decision.rolls_back_to().filter(|&to| to + 1 < round);
            rollbacks.extend(to.map(|to| Rollback { round, to }));
        }
        rollbacks.retain(|rollback| rollback.round <= point.version);
        *known = Some((point, rollbacks.clone()));
        Ok(rollbacks)
    }
}
