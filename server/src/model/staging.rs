//! The updates that wait for their round to close.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use pruw_core::{
    Params, Rules,
    api::{ErrorCode, Holding, Problem, Spec},
    handover::LABEL_BYTES,
    ids::{Digest, Name, UpdateId},
    round::{Refusal, capacity},
    sum::Sum,
    wire::{self, CHECKS, Destination, PermutedIndex, Update, WireError},
};

use super::{
    Caller, Model, State,
    buffers::{Payload, forgotten},
};
use crate::{
    Limits,
    records::{Origin, items_of, number_of, versioned},
    store::{Key, Mark, Prepared, Store, StoreError, Table, damaged},
};

/// The most terms under which a personal key may have an update in one round.
const MAX_TERMS: usize = 8;

/// The most updates that a round of this model takes.
pub(crate) fn round_capacity(params: &Params, limits: &Limits) -> usize {
    capacity::at_node(params, limits.max_staged_mib) as usize
}

#[derive(PartialEq)]
pub(super) struct Staged {
    pub key: Key,
    pub origin: Origin,
    pub update: Update,
    /// What is left of its proof, if the model has a norm bound.
    pub evidence: Vec<u32>,
}

pub(super) fn sum_of(updates: &[&Staged]) -> Sum {
    Sum::of(updates.iter().map(|staged| (&staged.update.indices[..], &staged.update.symbols[..])))
}

/// All of an update that is codewords, as it is handed over.
fn codewords(update: &Update, evidence: &[u32]) -> Vec<u32> {
    [&update.symbols[..], &update.checks, evidence].concat()
}

/// Reads what follows the origin in a record that has no message: an update and its evidence.
fn open_handed(
    params: &Params,
    rules: Rules,
    id: UpdateId,
    body: &[u8],
) -> Result<(Update, Vec<u32>), WireError> {
    let form = rules.form(params);
    let len = form.symbols(params) + CHECKS + rules.evidence_len();
    let (symbols, packed) = body.split_at_checked(4 * len).ok_or(WireError::BadHeader)?;
    let mut symbols = wire::symbols(symbols, len)?;
    let evidence = symbols.split_off(len - rules.evidence_len());
    let checks = *symbols.last_chunk().expect("the check values were counted");
    symbols.truncate(form.symbols(params));
    Ok((Update { id, indices: form.indices(params, packed)?, symbols, checks }, evidence))
}

/// The updates of one round.
#[derive(Default)]
pub(super) struct Staging {
    updates: BTreeMap<UpdateId, Staged>,
    /// For each personal key, the terms of each of its updates.
    submitters: HashMap<Name, Vec<Option<Digest>>>,
    next_number: u32,
    /// The numbers of updates that are being written.
    set_aside: HashSet<u32>,
}

impl PartialEq for Staging {
    fn eq(&self, other: &Self) -> bool {
        self.updates == other.updates
    }
}

impl Staging {
    pub fn load(store: &Store, spec: &Spec, rules: Rules, round: u64) -> Result<Self, Problem> {
        let destination = Destination { params: &spec.params, instance: spec.instance, round };
        let mut staging = Self::default();
        // A guarded model's records are sealed updates, which it does not keep in memory.
        if rules.guarded {
            return Ok(staging);
        }
        for item in store.items(Table::Updates, items_of(round..round + 1))? {
            let key = Key(Table::Updates, item);
            // One that is cut short was never acknowledged.
            let Some(record) = store.get_appended(key)? else { continue };
            let (origin, body) =
                Origin::split(&record).ok_or_else(|| damaged("an update is cut short"))?;
            let opened = match origin.handed {
                Some(id) => open_handed(&spec.params, rules, id, body),
                None => destination.open_under(rules, spec.node, body),
            };
            let (update, evidence) = opened.map_err(damaged)?;
            staging.insert(Staged { key, origin, update, evidence });
        }
        Ok(staging)
    }

    fn insert(&mut self, staged: Staged) {
        self.set_aside.remove(&number_of(staged.key.1));
        self.next_number = self.next_number.max(number_of(staged.key.1) + 1);
        if let Some(name) = &staged.origin.submitter {
            self.submitters.entry(name.clone()).or_default().push(staged.origin.terms);
        }
        self.updates.insert(staged.update.id, staged);
    }

    pub fn remove(&mut self, id: &UpdateId) {
        if let Some(Staged { origin, .. }) = self.updates.remove(id)
            && let Some(all) = origin.submitter.and_then(|name| self.submitters.get_mut(&name))
            && let Some(at) = all.iter().position(|terms| *terms == origin.terms)
        {
            all.swap_remove(at);
        }
    }

    pub fn get(&self, id: &UpdateId) -> Option<&Staged> {
        self.updates.get(id)
    }

    /// The updates `included`, if they may make a round together.
    pub fn select(&self, included: &[UpdateId], params: &Params) -> Result<Vec<&Staged>, Refusal> {
        let updates: Option<Vec<_>> = included.iter().map(|id| self.get(id)).collect();
        let updates = updates.ok_or(Refusal::MissingUpdate)?;
        if updates.iter().any(|staged| staged.origin.terms != updates[0].origin.terms) {
            return Err(Refusal::DifferentTerms);
        }
        // A handover can bring a personal key's second update, which must not count as a trainer.
        let mut names = HashSet::new();
        let submitters = updates.iter().map(|staged| staged.origin.submitter.as_ref());
        let trainers = submitters.filter(|name| name.is_none_or(|name| names.insert(name))).count();
        if trainers < params.min_updates as usize {
            return Err(Refusal::TooFewUpdates { least: params.min_updates });
        }
        Ok(updates)
    }

    /// In increasing order of id.
    pub fn iter(&self) -> impl Iterator<Item = &Staged> {
        self.updates.values()
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }

    /// Updates under different terms are never both included, so a key may have one for each.
    fn has_room_for(&self, origin: &Origin) -> bool {
        let held = origin.submitter.as_ref().and_then(|name| self.submitters.get(name));
        held.is_none_or(|held| !held.contains(&origin.terms) && held.len() < MAX_TERMS)
    }
}

/// A node as one who takes the updates of a model that is not guarded.
pub(crate) struct Stager<'m> {
    model: &'m Model,
}

impl<'m> Stager<'m> {
    pub fn of(model: &'m Model) -> Self {
        Self { model }
    }

    /// Checks an update and writes it. The same bytes again change nothing. It may be acknowledged
    /// only once its mark [is durable](Self::is_durable).
    pub fn stage(
        &self,
        caller: &Caller,
        round: u64,
        terms: Option<Digest>,
        message: &[u8],
    ) -> Result<(UpdateId, Mark), Problem> {
        self.model.expect_enrolled(caller)?;
        let Spec { instance, node, params } = &self.model.spec;
        let destination = Destination { params, instance: *instance, round };
        let (update, evidence) = destination.open_under(self.model.rules, *node, message)?;
        let id = update.id;
        // Keeping a proof would cost its size on disk, and its projection at every restart.
        let digested = self
            .model
            .rules
            .norm
            .map(|_| self.body(&codewords(&update, &evidence), &update.indices));
        let handed = digested.as_ref().map(|_| id);
        let origin = Origin { submitter: caller.personal.clone(), terms, handed };
        let mut state = self.model.lock_sound()?;
        if !self.wants(&state, caller, round, &id, &origin)? {
            return Ok((id, self.model.store.mark()));
        }
        let key = self.next_key(&mut state)?;
        drop(state);
        // A node that has no room to close the round must not go on filling it.
        self.model.store.check_room()?;
        // Without the lock, so that the disk syncs several updates at once.
        let record = [&origin.prefix(), digested.as_deref().unwrap_or(message)].concat();
        let prepared = self.model.store.prepare(key, &record)?;
        let mut state = self.model.lock_sound()?;
        if self.wants(&state, caller, round, &id, &origin)? {
            // The round has started again meanwhile if a repair took the node back.
            if !state.staging.set_aside.contains(&number_of(key.1)) {
                return Err(StoreError::Closed.into());
            }
            self.append(&mut state, Staged { key, origin, update, evidence }, prepared)?;
        }
        Ok((id, self.model.store.mark()))
    }

    /// Whether the open round lacks an update. It fails if the round would not take it.
    fn wants(
        &self,
        state: &State,
        caller: &Caller,
        round: u64,
        id: &UpdateId,
        origin: &Origin,
    ) -> Result<bool, Problem> {
        state.expect_open(round)?;
        if state.staging.get(id).is_some() {
            return Ok(false);
        }
        self.model.expect_unpaused(caller)?;
        self.model.expect_budget(state)?;
        state.round.admit()?;
        if !state.staging.has_room_for(origin) {
            let detail =
                format!("this key is good for one update a round, and has one in round {round}");
            return Err(ErrorCode::AlreadySubmitted.because(detail));
        }
        if state.staging.len() >= self.model.capacity() {
            return Err(self.full(round));
        }
        Ok(true)
    }

    fn full(&self, round: u64) -> Problem {
        let limit = self.model.capacity();
        ErrorCode::RoundFull.because(format!(
            "round {round} holds this node's limit of {limit} updates (max_staged_mib): commit it"
        ))
    }

    /// What follows the origin in a record that has no message.
    fn body(&self, codewords: &[u32], indices: &[PermutedIndex]) -> Vec<u8> {
        [wire::symbol_bytes(codewords), self.model.form().pack(&self.model.spec.params, indices)]
            .concat()
    }

    /// Sets aside a key for an update of the open round.
    fn next_key(&self, state: &mut State) -> Result<Key, Problem> {
        let round = state.head.current.version + 1;
        let number = state.staging.next_number;
        if number_of(number.into()) != number {
            return Err(self.full(round));
        }
        state.staging.next_number += 1;
        state.staging.set_aside.insert(number);
        Ok(versioned(Table::Updates, round, number))
    }

    fn append(&self, state: &mut State, staged: Staged, record: Prepared) -> Result<(), Problem> {
        self.model.store.append_prepared(record)?;
        state.staging.insert(staged);
        self.model.publish(state, |_| {});
        self.model.shared.metrics.staged.inc();
        Ok(())
    }

    /// A staged update, as it is handed to a node that its trainer did not reach.
    pub(super) fn update_payload(&self, round: u64, id: &UpdateId) -> Result<Payload, Problem> {
        let state = self.model.lock_sound()?;
        state.expect_open(round)?;
        let Staged { origin, update, evidence, .. } =
            state.staging.get(id).ok_or(Refusal::MissingUpdate)?;
        let symbols = codewords(update, evidence);
        let mut notes = Vec::new();
        if self.model.form().listed(&self.model.spec.params) > 0 {
            notes.extend(update.indices.iter().flat_map(|index| index.0.to_le_bytes()));
            notes.resize(4 * symbols.len(), 0);
        }
        let mut label = Origin { handed: None, ..origin.clone() }.prefix();
        label.resize(LABEL_BYTES, 0);
        Ok(Payload { symbols: Arc::new(symbols), label, notes })
    }

    /// Stages an update that other nodes have handed over. The seal is no bar: they took it in time.
    pub(super) fn adopt_update(
        &self,
        caller: &Caller,
        round: u64,
        id: UpdateId,
        payload: Option<Arc<Payload>>,
    ) -> Result<(), Problem> {
        let params = &self.model.spec.params;
        let mut state = self.model.lock_sound()?;
        state.expect_open(round)?;
        if let Some(Staged { update, evidence, .. }) = state.staging.get(&id) {
            // Its trainer may have come in between, with shares that nobody has checked.
            if payload.is_some_and(|payload| *payload.symbols != codewords(update, evidence)) {
                return Err(Refusal::WrongShares.into());
            }
        } else {
            self.model.expect_unpaused(caller)?;
            let payload = payload.ok_or_else(|| forgotten("that whole handover"))?;
            let (origin, _) = Origin::split(&payload.label).ok_or(WireError::BadHeader)?;
            let listed = payload.notes.as_chunks().0.iter().take(params.written as usize);
            let indices: Vec<_> =
                listed.map(|&index| PermutedIndex(u32::from_le_bytes(index))).collect();
            let body = self.body(&payload.symbols, &indices);
            let (update, evidence) = open_handed(params, self.model.rules, id, &body)?;
            let origin = Origin { handed: Some(id), ..origin };
            let key = self.next_key(&mut state)?;
            let record = self.model.store.prepare(key, &[origin.prefix(), body].concat())?;
            self.append(&mut state, Staged { key, origin, update, evidence }, record)?;
        }
        drop(state);
        Ok(self.model.store.sync()?)
    }

    pub fn holding(&self, round: u64, id: &UpdateId) -> Holding {
        let state = self.model.state.lock();
        let status = self.model.status();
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
        self.model.store.is_durable(mark)
    }

    /// Makes every mark so far durable.
    pub fn sync(&self) -> Result<(), Problem> {
        Ok(self.model.store.sync()?)
    }
}
