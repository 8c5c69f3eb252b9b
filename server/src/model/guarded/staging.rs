//! Taking sealed updates, and giving them out to be copied.

use pruw_core::{
    api::{ErrorCode, Problem, Role},
    field::fresh_rng,
    guarded::{
        Lie,
        messages::{Held, Inventory, Listing},
        paged::Tape,
        update::{SealedUpdate, sealed_len},
    },
    ids::{Name, Salt, UpdateId},
    round::Refusal,
};
use pruw_spool::Blob;
use rand::RngExt;

use super::{
    Guarded, Locked,
    open_round::{OpenRound, admit},
};
use crate::store::{Key, io_problem};

/// The most updates of one trainer in a round. It can have one for each set of terms.
const MOST_OF_ONE_TRAINER: usize = 8;

/// How an update has come to this node.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// From its trainer, or from the platform that carries it.
    Trainer,
    /// From another node, while the round is being closed.
    Copy,
}

/// A file that is no good may be anybody's mistake, and is not counted as a lie.
fn refusal_of(fault: Lie) -> Problem {
    let code = match fault {
        Lie::OtherInstance => ErrorCode::WrongModel,
        Lie::OtherEpoch => ErrorCode::RoundClosed,
        _ => ErrorCode::BadRequest,
    };
    code.because(format!("the sealed update is refused: {fault}"))
}

impl Guarded<'_> {
    /// Whether `trainer` has a key of its own that is not revoked.
    pub(super) fn is_enrolled(&self, trainer: &Name) -> bool {
        let access = self.model.access.read();
        access.grants.get(trainer).is_some_and(|grant| grant.personal && !grant.revoked)
    }

    /// Checks a sealed update and holds it durably. The same file again changes nothing.
    pub fn stage(&self, file: &[u8]) -> Result<UpdateId, Problem> {
        let id = self.write(file, Source::Trainer)?;
        self.store().sync()?;
        Ok(id)
    }

    /// Takes those of the `files`, which are end to end, that this node can use.
    pub fn copy(&self, round: u64, files: &Blob) -> Result<Inventory, Problem> {
        for file in files.chunks(sealed_len(self.dimensions())) {
            match self.write(&file.load().map_err(io_problem)?, Source::Copy) {
                Err(problem) if problem.status >= 500 => return Err(problem),
                // The inventory shows what is missing, and the round goes on without that.
                _ => {}
            }
        }
        self.store().sync()?;
        Ok(self.inventory(&self.lock_unpaused(round)?.open))
    }

    fn write(&self, file: &[u8], source: Source) -> Result<UpdateId, Problem> {
        let update = SealedUpdate::parse(self.dimensions(), file).map_err(refusal_of)?;
        let held = admit(&self.member, &update).map_err(refusal_of)?;
        let round = update.header.round;
        let mut locked = self.lock_round(round)?;
        if !self.wants(&locked, &held, source)? {
            return Ok(update.id);
        }
        let key = locked.open.next_key();
        drop(locked);
        // A node that has no room to close the round must not go on filling it.
        self.store().check_room()?;
        // Without the lock, so that the disk syncs several updates at once.
        let prepared = self.store().prepare(key, file)?;
        let mut locked = self.lock_round(round)?;
        if self.wants(&locked, &held, source)? {
            self.store().append_prepared(prepared)?;
            locked.open.insert(key, held);
            self.model.shared.metrics.staged.inc();
            self.show(&locked.open);
        }
        Ok(update.id)
    }

    /// Whether the open round lacks an update. It fails if the round would not take it.
    fn wants(&self, locked: &Locked<'_>, held: &Held, source: Source) -> Result<bool, Problem> {
        let Locked { state, open } = locked;
        let label = &held.label;
        if open.held(&label.id).is_some() {
            return Ok(false);
        }
        if !self.is_enrolled(&label.trainer) {
            let detail = format!("{} is not enrolled at this node, or is revoked", label.trainer);
            return Err(ErrorCode::KeyRevoked.because(detail));
        }
        self.model.expect_unpaused(self.caller)?;
        self.model.expect_budget(state)?;
        if source == Source::Trainer && state.round.sealed {
            return Err(Refusal::Sealed.into());
        }
        // A trainer can give two nodes different updates. Each takes the other's too, so that both
        // can agree on one.
        let earlier = open.terms_of(&label.trainer);
        let is_second = source == Source::Trainer && earlier.contains(&label.terms);
        if is_second || earlier.len() >= MOST_OF_ONE_TRAINER {
            return Err(ErrorCode::AlreadySubmitted.because(format!(
                "{} may send one update a round, and has one in round {}",
                label.trainer, open.round
            )));
        }
        // Likewise, a node that is full of its own trainers' updates still takes a round's copies.
        let capacity = self.model.capacity();
        if open.len() >= if source == Source::Copy { 2 * capacity } else { capacity } {
            return Err(ErrorCode::RoundFull.because(format!(
                "this node's max_staged_mib has room for {capacity} updates in a round"
            )));
        }
        Ok(true)
    }

    pub(super) fn inventory(&self, open: &OpenRound) -> Inventory {
        let updates = open.iter().filter(|held| self.is_enrolled(&held.label.trainer));
        Inventory {
            updates: updates.cloned().collect(),
            capacity: self.model.capacity() as u32,
            cohorts: self.member.setup.cohorts.clone(),
            certificate: open.signatures.locked.as_ref().map(|(_, shown)| shown.clone()),
            nonce: *self.guard.nonce.lock().get_or_insert_with(|| Salt(fresh_rng().random())),
        }
    }

    /// What the open round holds, or only whether it holds the update `wanted`.
    pub fn listing(&self, wanted: Option<UpdateId>) -> Listing {
        let mut listing = Listing { round: self.model.status().version + 1, ..Listing::default() };
        let open = self.guard.open.lock();
        let held = match wanted {
            _ if open.round != listing.round => Vec::new(),
            Some(id) => Vec::from_iter(open.held(&id)),
            None => Vec::from_iter(open.iter()),
        };
        let labels = held.into_iter().map(|held| &held.label);
        let labels = Vec::from_iter(labels.filter(|label| self.is_enrolled(&label.trainer)));
        listing.ids = labels.iter().map(|label| label.id).collect();
        if self.caller.role != Role::Trainer {
            listing.labels = labels.into_iter().cloned().collect();
            listing.cohorts = self.member.setup.cohorts.clone();
        }
        listing
    }

    /// Where the updates `ids` of `open` are stored.
    pub(super) fn keys_of(open: &OpenRound, ids: &[UpdateId]) -> Result<Vec<Key>, Problem> {
        let keys: Option<_> = ids.iter().map(|id| open.key_of(id)).collect();
        Ok(keys.ok_or(Refusal::MissingUpdate)?)
    }

    /// The sealed updates `ids`, end to end. They say nothing to whoever carries them.
    pub fn fetch(&self, round: u64, ids: &[UpdateId]) -> Result<Blob, Problem> {
        let mut files = self.model.spool();
        for key in self.recent_keys(round, ids)? {
            files.append(&self.stored_update(key)?).map_err(io_problem)?;
        }
        Ok(files.finish())
    }

    /// Where the updates `ids` of the open round, or of the one before, are stored.
    pub(super) fn recent_keys(&self, round: u64, ids: &[UpdateId]) -> Result<Vec<Key>, Problem> {
        if !ids.is_sorted_by(|a, b| a < b) {
            return Err(ErrorCode::BadRequest.because("the ids must be in increasing order"));
        }
        match self.lock_round(round) {
            // The last round's updates are still here, and a node that missed them may need them.
            Err(problem) if problem.code == ErrorCode::RoundClosed => {
                Self::keys_of(&OpenRound::load(self.store(), &self.member, round)?, ids)
            }
            locked => Self::keys_of(&locked?.open, ids),
        }
    }

    /// Another conductor may have closed the round since its key was looked up.
    pub(super) fn stored_update(&self, key: Key) -> Result<Vec<u8>, Problem> {
        let closed = || ErrorCode::RoundClosed.because("the round has just been closed");
        self.store().get_appended(key)?.ok_or_else(closed)
    }

    /// This node's shares of the rows of the update `id`, which is stored under `key`.
    pub(super) fn rows_of(&self, id: &UpdateId, key: Key) -> Result<Vec<u32>, Problem> {
        let file = self.stored_update(key)?;
        let update = SealedUpdate::parse(self.dimensions(), &file).map_err(refusal_of)?;
        if update.id != *id {
            return Err(Refusal::MissingUpdate.into());
        }
        update.rows(&self.member).map_err(refusal_of)
    }
}
