//! The updates that wait for their round to close.

use std::collections::{BTreeMap, HashSet};

use pruw_core::{
    Params,
    api::{ErrorCode, Holding, Problem, Spec},
    ids::{Name, UpdateId},
    params::MAX_UPDATES,
    wire::{Destination, Update},
};

use super::{Caller, Model};
use crate::{
    Limits,
    config::mib,
    records::{items_of, number_of, split_update, update_prefix, versioned},
    store::{Key, Mark, Store, Table, damaged},
};

/// The most updates that a round of this model takes.
pub(crate) fn round_capacity(params: &Params, limits: &Limits) -> usize {
    // In memory an update has an index and a symbol for each subpacket.
    let each = 8 * u64::from(params.written);
    (mib(limits.max_staged_mib) / each).min(MAX_UPDATES.into()) as usize
}

#[derive(PartialEq)]
pub(super) struct Staged {
    pub key: Key,
    pub submitter: Option<Name>,
    pub update: Update,
}

/// The updates of one round.
#[derive(Default)]
pub(super) struct Staging {
    updates: BTreeMap<UpdateId, Staged>,
    submitters: HashSet<Name>,
    next_number: u32,
}

impl PartialEq for Staging {
    fn eq(&self, other: &Self) -> bool {
        self.updates == other.updates
    }
}

impl Staging {
    pub fn load(store: &Store, spec: &Spec, round: u64) -> Result<Self, Problem> {
        let destination = Destination { params: &spec.params, instance: spec.instance, round };
        let mut staging = Self::default();
        for item in store.items(Table::Updates, items_of(round..round + 1))? {
            let key = Key(Table::Updates, item);
            // One that is cut short was never acknowledged.
            let Some(record) = store.get_appended(key)? else { continue };
            let (submitter, message) =
                split_update(&record).ok_or_else(|| damaged("an update is cut short"))?;
            let update = destination.open(spec.node, message).map_err(damaged)?;
            staging.insert(Staged { key, submitter, update });
        }
        Ok(staging)
    }

    fn insert(&mut self, staged: Staged) {
        self.next_number = number_of(staged.key.1) + 1;
        self.submitters.extend(staged.submitter.clone());
        self.updates.insert(staged.update.id, staged);
    }

    pub fn remove(&mut self, id: &UpdateId) {
        if let Some(Staged { submitter: Some(name), .. }) = self.updates.remove(id) {
            self.submitters.remove(&name);
        }
    }

    pub fn get(&self, id: &UpdateId) -> Option<&Staged> {
        self.updates.get(id)
    }

    /// In increasing order of id.
    pub fn iter(&self) -> impl Iterator<Item = &Staged> {
        self.updates.values()
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }
}

impl Model {
    pub(super) fn capacity(&self) -> usize {
        round_capacity(&self.spec.params, &self.shared.limits)
    }

    /// Checks an update and writes it. The same bytes again change nothing. It may be acknowledged
    /// only once its mark [is durable](Self::is_durable).
    pub fn stage(
        &self,
        caller: &Caller,
        round: u64,
        message: &[u8],
    ) -> Result<(UpdateId, Mark), Problem> {
        let Spec { instance, node, params } = &self.spec;
        let update = Destination { params, instance: *instance, round }.open(*node, message)?;
        let (id, submitter) = (update.id, caller.personal.clone());
        let record = [&update_prefix(submitter.as_ref()), message].concat();
        let mut state = self.lock_sound()?;
        state.expect_open(round)?;
        if state.staging.get(&id).is_none() {
            self.expect_unpaused(caller)?;
            state.round.admit()?;
            if submitter.as_ref().is_some_and(|name| state.staging.submitters.contains(name)) {
                let detail = format!(
                    "this key is good for one update a round, and has one in round {round}"
                );
                return Err(ErrorCode::AlreadySubmitted.because(detail));
            }
            let number = state.staging.next_number;
            if state.staging.len() >= self.capacity() || number_of(number.into()) != number {
                let detail = format!(
                    "round {round} holds its limit of {} updates: commit it",
                    self.capacity()
                );
                return Err(ErrorCode::RoundFull.because(detail));
            }
            let key = versioned(Table::Updates, round, number);
            self.store.append(key, &record)?;
            state.staging.insert(Staged { key, submitter, update });
            self.publish(&state, |_| {});
            self.shared.metrics.staged.inc();
        }
        Ok((id, self.store.mark()))
    }

    pub fn holding(&self, round: u64, id: &UpdateId) -> Holding {
        let state = self.state.lock();
        let status = self.status();
        if state.expect_open(round).is_err() || status.damaged {
            Holding::Barred
        } else if state.staging.get(id).is_some() {
            Holding::Held
        } else if status.sealed || status.paused.is_some() {
            Holding::Barred
        } else {
            Holding::Missing
        }
    }

    /// This never blocks.
    pub fn is_durable(&self, mark: Mark) -> bool {
        self.store.is_durable(mark)
    }

    /// Makes every mark so far durable.
    pub fn sync(&self) -> Result<(), Problem> {
        Ok(self.store.sync()?)
    }
}
