//! Catching a node up with a checked handover: of one round's sum, or of the whole model.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Problem, RoundRecord},
    guarded::{
        Lie, ROW,
        check::Check,
        handover::{Handover, Subject},
        messages::{CheckRequest, Delivery, MAX_NOTES_BYTES},
        paged::{self, Source},
        sum::{RowSum, StoredSum},
    },
    ids::Digest,
    popular::Counts,
    round,
    wire::{self, indices},
};
use pruw_spool::Blob;
use serde::{Deserialize, Serialize};

use super::{Guarded, problem_of};
use crate::{
    model::{history::DETAILED_ROUNDS, journal::Journal, snapshot::Added},
    records::{Point, sum_key},
    store::{damaged, io_problem},
};

/// The head of what goes with the shares in the clear. Its content is a sum's packed rows.
///
/// Every check covers the notes, so the target takes them on the word of T + 1 honest nodes.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Notes {
    /// The rounds that the target has missed.
    records: Vec<RoundRecord>,
    /// How many rows a sum has.
    rows: u32,
}

/// A holder's side of a subject.
struct Holding {
    notes: Vec<u8>,
    shares: Arc<dyn Source>,
}

fn unavailable() -> Problem {
    ErrorCode::VersionUnavailable.because("this node does not hold that version or history")
}

/// The rows of a mix travel only in its own calls, where each step happens once and in order.
const NOT_FOR_HEALING: Lie = Lie::Malformed("the rows of a mix cannot be asked for");

impl Guarded<'_> {
    /// This node's own shares of a subject. They must be the very ones that it names, since a pad
    /// must never cover two different values.
    fn holding(&self, subject: Subject) -> Result<Holding, Problem> {
        self.model.expect_sound()?;
        match subject {
            Subject::Step { .. } => Err(NOT_FOR_HEALING.into()),
            Subject::Sum { round, history } => self.sum_holding(round, history),
            Subject::Storage { since, version, history } => {
                self.storage_holding(since, Point { version, history })
            }
        }
    }

    fn sum_holding(&self, round: u64, history: Digest) -> Result<Holding, Problem> {
        let record = self.model.round(round)?.filter(|record| record.history == history);
        let records = vec![record.ok_or_else(unavailable)?];
        let pruned = || ErrorCode::HistoryPruned.because("this node does not keep that round");
        let mut stored = self.model.spool();
        if !self.store().copy_appended(sum_key(round), &mut stored)? {
            return Err(pruned());
        }
        let stored = stored.finish();
        let start = stored.slice(0..StoredSum::HEAD_LEN).load().map_err(io_problem)?;
        let StoredSum { count, symbols } = StoredSum::of(&start, stored.size()).map_err(damaged)?;
        let packed_rows = stored.after(symbols.end).load().map_err(io_problem)?;
        let notes = wire::frame(&Notes { records, rows: count as u32 }, &packed_rows);
        Ok(Holding { notes, shares: Arc::new(stored.slice(symbols)) })
    }

    fn storage_holding(&self, since: u64, point: Point) -> Result<Holding, Problem> {
        let snapshot = self.model.snapshot(Some(point.version))?;
        if snapshot.point != point {
            return Err(unavailable());
        }
        let mut records = Vec::new();
        for round in since.saturating_add(1)..=point.version {
            let mut record = self.model.round(round)?.ok_or_else(unavailable)?;
            // Some holders may be one round further, and all must write the same notes.
            if round + DETAILED_ROUNDS <= point.version + 1 {
                record.decision.dropped.clear();
                record.decision.witnesses.clear();
            }
            records.push(record);
        }
        let notes = wire::frame(&Notes { records, rows: 0 }, &[]);
        Ok(Holding { notes, shares: snapshot.shares.clone() })
    }

    /// The length of the notes, and then the notes followed by this node's term.
    pub fn give(&self, handover: &Handover) -> Result<(usize, Blob), Problem> {
        let Holding { notes, shares } = self.holding(handover.subject)?;
        let mut term = self.model.spool();
        handover.give(&self.member, &*shares, &mut term).map_err(problem_of)?;
        Ok((notes.len(), Blob::joined([notes.into(), term.finish()])))
    }

    pub fn check_handover(&self, request: &CheckRequest) -> Result<Check, Problem> {
        let Holding { notes, shares } = self.holding(request.handover.subject)?;
        request.handover.check(&self.member, &request.body, &notes, &*shares).map_err(problem_of)
    }

    /// Makes what was handed over this node's own, if it passes. Repeating it changes nothing.
    pub fn take(&self, delivery: &Delivery, content: &Blob) -> Result<(), Problem> {
        let Delivery { handover, notes_len, checks } = delivery;
        if *notes_len > MAX_NOTES_BYTES {
            return Err(Lie::Malformed("the notes are longer than any good ones").into());
        }
        let notes = &content.slice(0..*notes_len).load().map_err(io_problem)?;
        let mut taken = self.model.spool();
        let unverified = handover.take(&self.member, notes, &content.after(*notes_len), &mut taken);
        unverified.map_err(problem_of)?.verify(&self.member, checks)?;
        let _turn = self.guard.handover.lock();
        // Another conductor may have been quicker, and a second copy would not fit beside the first.
        if self.has_adopted(handover.subject)? {
            return Ok(());
        }
        let shares = paged::symbols(&taken).map_err(problem_of)?;

        let (Notes { mut records, rows }, packed) = wire::unframe(notes)?;
        match handover.subject {
            Subject::Step { .. } => Err(NOT_FOR_HEALING.into()),
            Subject::Sum { .. } => {
                let rows = indices::unpack(packed, rows as usize, 0..self.dimensions().rows())?;
                let record = records.pop().filter(|_| shares.len() == ROW * rows.len());
                let record = record.ok_or(Lie::Malformed("the notes do not fit the sum"))?;
                self.adopt_sum(record, &RowSum { rows, symbols: shares })
            }
            Subject::Storage { version, history, .. } => {
                self.model.note_rounds(&records)?;
                let counts = Counts(Vec::new());
                self.model.leap(self.caller, Point { version, history }, Arc::new(shares), counts)
            }
        }
    }

    /// Whether `subject` is the sum of a round that this node has applied, and keeps.
    fn has_adopted(&self, subject: Subject) -> Result<bool, Problem> {
        let Subject::Sum { round, history } = subject else { return Ok(false) };
        let is_applied = self.model.round(round)?.is_some_and(|own| own.history == history);
        Ok(is_applied && self.store().has(sum_key(round))?)
    }

    /// Applies a round from its sum, or only keeps the sum if the node is past that round.
    fn adopt_sum(&self, record: RoundRecord, sum: &RowSum) -> Result<(), Problem> {
        let RoundRecord { round, history, dropped_count, decision } = record;
        let journal = Journal::of(self.model);
        let other_history = || ErrorCode::Conflict.because("this node has another history");
        let mut state = self.lock_state()?;
        if let Some(own) = self.model.round(round)? {
            if own.history != history {
                return Err(other_history());
            }
            // It may have applied the round itself, just now.
            let is_kept = self.store().has(sum_key(round))?;
            return if is_kept { Ok(()) } else { journal.commit_row_sum(round, sum) };
        }
        state.expect_open(round)?;
        self.model.expect_unpaused(self.caller)?;
        if round::history(&state.head.current.history, round, &decision.included) != history {
            return Err(other_history());
        }
        self.model.forget_previous();
        journal.write_row_sum(round, sum)?;
        self.model.advance(&mut state, Added::Rows(sum), decision, dropped_count)?;
        drop(state);
        self.end_mix(round);
        Ok(())
    }
}
