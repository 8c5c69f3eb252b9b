//! Pausing a model, and giving way to the upload that repairs or rotates it.

use std::time::{Duration, Instant};

use pruw_core::{
    api::{ErrorCode, Grant, Manifest, Pause, Problem, Purpose, RestoreStage},
    ids::Digest,
    round::Round,
};

use super::{Model, State, access::MAX_GRANTS, guarded::Guard};
use crate::{
    records::ROTATING,
    store::{Batch, Key},
};

/// How long a pause for a repair lasts, so that an owner who dies does not stop the training.
const REPAIR_LEASE: Duration = Duration::from_secs(30);

/// What a model leaves to the one that replaces it.
#[derive(Default)]
pub(crate) struct Legacy {
    /// Its promises and its vote in the round that stays open.
    pub round: Round,
    /// The records of the updates staged in that round, and of all that it signed if it is guarded.
    pub staged: Vec<(Key, Vec<u8>)>,
    pub revoked: Vec<Grant>,
    pub retired: Vec<Digest>,
}

impl Model {
    /// Starts, renews or ends a pause. When it returns, no step from before is still under way.
    pub fn set_pause(&self, reason: Pause, paused: bool) -> Result<(), Problem> {
        let mut state = self.state.lock();
        if reason == Pause::Repair {
            self.publish(&state, |view| {
                view.repairing_until = paused.then(|| Instant::now() + REPAIR_LEASE)
            });
            return Ok(());
        }
        let batch = Batch::default();
        self.store.commit(if paused {
            batch.put_bytes(ROTATING, &[])
        } else {
            batch.remove([ROTATING])
        })?;
        state.rotating = paused;
        self.publish(&state, |_| {});
        Ok(())
    }

    pub fn may_be_replaced_by(&self, manifest: &Manifest) -> Result<(), Problem> {
        self.check_successor(&self.state.lock(), manifest)
    }

    /// Refuses a replacement that would lose a round.
    fn check_successor(&self, state: &State, manifest: &Manifest) -> Result<(), Problem> {
        let conflict = |detail| Err(ErrorCode::Conflict.because(detail));
        let same = manifest.spec.instance == self.spec.instance;
        if !manifest.earlier.contains(&self.spec.instance) {
            self.check_instance(Some(manifest.spec.instance))?;
        }
        let current = state.head.current;
        let is_marked = state.recovery.restore == Some(RestoreStage::Marked);
        if same && manifest.spec != self.spec {
            conflict("an instance keeps its dimensions and node numbers")
        } else if current.version > manifest.version {
            conflict("this node holds a later version than the upload")
        } else if is_marked && current.version == manifest.version {
            // The replacement would know nothing of the restore, and open the lost rounds again.
            conflict("the model was restored from a backup: run `pruw restored` first")
        } else if manifest.purpose == Purpose::Rotate && (same || !state.rotating) {
            conflict("a rotation needs a new instance, and a model that is paused for it")
        } else {
            Ok(())
        }
    }

    /// Calls `switch`, which closes this model, while no step is under way.
    pub fn hand_over<T>(
        &self,
        manifest: &Manifest,
        switch: impl FnOnce(Legacy) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let state = self.state.lock();
        self.store.check_open()?;
        self.check_successor(&state, manifest)?;
        let mut legacy =
            Legacy { retired: self.access.read().identity.retired.clone(), ..Legacy::default() };
        if manifest.spec != self.spec {
            legacy.retired.splice(..0, self.grants().iter().map(|grant| grant.token_hash));
            legacy.retired.truncate(MAX_GRANTS);
        } else {
            legacy.revoked = self.grants().into_iter().filter(|grant| grant.revoked).collect();
            if state.head.current.version == manifest.version {
                legacy.round = state.round.clone();
                let readable = |key| Some((key, self.store.need_bytes(key).ok()?));
                legacy.staged =
                    state.staging.iter().filter_map(|staged| readable(staged.key)).collect();
                if self.rules.guarded {
                    legacy.staged = Guard::records_of(&self.store, manifest.version + 1);
                }
            }
        }
        switch(legacy)
    }
}
