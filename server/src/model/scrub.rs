//! Reading a model back from disk, to find damage before a restart does.

use std::sync::atomic::Ordering::SeqCst;

use pruw_core::api::{ErrorCode, Part, Problem, Scrubbed};

use super::{Access, Model, State, first_bad_round, journal::Journal};
use crate::{
    records::{IDENTITY, chunk_key},
    setup,
};

/// `Ok(false)` for damage; any other failure says nothing about the data.
fn is_sound(check: Result<bool, impl Into<Problem>>) -> Result<bool, Problem> {
    let check = check.map_err(Into::<Problem>::into);
    check.or_else(|why| if why.code == ErrorCode::Damaged { Ok(false) } else { Err(why) })
}

impl Model {
    /// Compares the disk with what this process holds. Rounds wait while the state is compared;
    /// reads go on.
    pub fn scrub(&self) -> Result<Scrubbed, Problem> {
        let _upkeep = self.upkeep.lock();
        let state = self.state.lock();
        let sound =
            is_sound(self.store.reopen().map(|()| true))? && is_sound(self.matches_disk(&state))?;
        let mut found = Scrubbed {
            state: !sound || self.store.is_rolled_back() || self.store.is_torn(),
            ..Scrubbed::default()
        };
        // Nothing more may be promised from a store that has lost something.
        self.damaged.fetch_or(found.state, SeqCst);
        let current = state.head.current;
        drop(state);
        found.state |= first_bad_round(&self.store, current)?.is_some();
        for chunk in 0..self.spec.params.matrix_chunks() {
            if !is_sound(self.store.need_bytes(chunk_key(Part::Matrices, 0, chunk)).map(|_| true))?
            {
                found.matrices.insert(chunk);
            }
        }
        self.damaged.fetch_or(found != Scrubbed::default(), SeqCst);
        Ok(found)
    }

    fn matches_disk(&self, state: &State) -> Result<bool, Problem> {
        let access = Access::load(&self.store, self.store.need(IDENTITY)?)?;
        if State::load(Journal::of(self))? != *state
            || setup::load(&self.store)?.is_some() != self.pairs.read().is_some()
            || access.grants != self.access.read().grants
        {
            return Ok(false);
        }
        for change in &state.head.changes {
            for page in 0..self.spec.params.pages() {
                if self.written_after(change.from.version, page)?.is_none() {
                    return Ok(false);
                }
            }
        }
        for round in self.kept_sums()?.rounds {
            if !Journal::of(self).has_sum(round)? {
                return Ok(false);
            }
        }
        let (_, stored) = Journal::of(self).replay(&state.head, &self.matrices())?;
        let held = self.view.lock().current.clone();
        Ok(stored.shares == held.shares && stored.counts == held.counts)
    }
}
