//! A model that is being created, repaired or rotated. It serves nothing until it is activated.

use std::sync::Arc;

use parking_lot::RwLock;
use pruw_core::{
    Params,
    api::{
        ErrorCode, MAX_VERSION, Manifest, Missing, Part, Problem, Purpose, RoundRecord, Setup,
        Spec, UploadStatus,
    },
    plan::disk,
    round::Round,
    wire,
};

use crate::{
    Limits,
    config::mib,
    folders::Folder,
    loadable::Loadable,
    model::{self, Legacy, Model},
    records::{
        ALL, HEAD, Head, IDENTITY, Identity, Point, ROUND, SETUP, SPENT, UPLOAD, UploadState,
        chunk_key, grant_key,
    },
    setup,
    shared::Shared,
    store::{Batch, Key, Store, Table, damaged},
};

/// The most rotations that a manifest may list.
const MAX_EARLIER: usize = 100_000;

/// Refuses a manifest that this node could not serve.
pub(crate) fn check(manifest: &Manifest, limits: &Limits) -> Result<(), Problem> {
    let Spec { node, params, .. } = &manifest.spec;
    params.validate()?;
    if !(1..=params.nodes).contains(node) {
        return Err(ErrorCode::BadRequest.because("the node's number is not one of the model's"));
    }
    if manifest.version >= MAX_VERSION / 2 || manifest.earlier.len() > MAX_EARLIER {
        return Err(ErrorCode::BadRequest.because("the model has too many versions or rotations"));
    }
    if params.node_bytes() > mib(limits.max_model_mib) {
        return Err(ErrorCode::TooLarge.because(format!(
            "the model needs {} MiB on this node, whose max_model_mib is {}",
            params.node_bytes().div_ceil(1 << 20),
            limits.max_model_mib
        )));
    }
    if model::round_capacity(params, limits) < params.min_updates as usize {
        let detail = "min-updates of this size do not fit this node's max_staged_mib";
        return Err(ErrorCode::TooLarge.because(detail));
    }
    model::check_grants(&manifest.grants)
}

/// Refuses a new model whose training would fill a disk with `free` bytes, even in the smallest rounds.
pub(crate) fn check_disk(params: &Params, limits: &Limits, free: u64) -> Result<(), Problem> {
    let needed = disk::training_bytes(params, params.min_updates, limits.retention());
    if needed <= free {
        return Ok(());
    }
    Err(ErrorCode::TooLarge.because(format!(
        "training this model takes up to {} MiB of this node's disk, which has {} MiB free: make \
         room, or lower the node's kept_rounds or max_kept_mib",
        needed.div_ceil(1 << 20),
        free >> 20
    )))
}

pub(crate) struct Upload {
    pub folder: Folder,
    pub spec: Spec,
    store: Arc<Store>,
    shared: Arc<Shared>,
    /// Writers of chunks hold it shared, so none is under way while it changes.
    state: RwLock<UploadState>,
}

impl Loadable for Upload {
    fn load(folder: &Folder, store: Arc<Store>, shared: &Arc<Shared>) -> Result<Self, Problem> {
        if store.is_rolled_back() {
            return Err(damaged("part of an upload is lost"));
        }
        let state: UploadState = store.need(UPLOAD)?;
        let folder = folder.clone();
        let spec = state.manifest.spec;
        let shared = shared.clone();
        Ok(Self { folder, spec, store, shared, state: RwLock::new(state) })
    }

    fn store(&self) -> &Store {
        &self.store
    }
}

impl Upload {
    pub fn create(
        folder: &Folder,
        shared: &Arc<Shared>,
        manifest: &Manifest,
    ) -> Result<Self, Problem> {
        let store = Store::open(&folder.path, &shared.metrics.syncs)?;
        let state = UploadState { manifest: manifest.clone(), ready: false };
        store.commit(Batch::default().put(UPLOAD, &state))?;
        Self::load(folder, Arc::new(store), shared)
    }

    /// Copies what is readable and still of use from the store that this upload will replace.
    pub fn seed(&self, old: &Store) -> Result<(), Problem> {
        let Ok(identity) = old.need::<Identity>(IDENTITY) else { return Ok(()) };
        let chunks = if identity.spec == self.spec { self.spec.params.matrix_chunks() } else { 0 };
        let copy = |key| match old.need_bytes(key) {
            Ok(record) => self.store.write(Batch::default().put_bytes(key, &record)).map(|()| true),
            Err(_) => Ok(false),
        };
        // Release 1's `repair` deals no pair secrets, and the node should not lose them by it.
        if identity.spec == self.spec {
            copy(SETUP)?;
        }
        for chunk in 0..chunks {
            copy(chunk_key(Part::Matrices, 0, chunk))?;
        }
        for round in 1..=self.state.read().manifest.version {
            if !copy(Key(Table::Rounds, round))? {
                break;
            }
            copy(Key(Table::Senders, round))?;
            copy(Key(Table::Skipped, round))?;
        }
        Ok(self.store.sync()?)
    }

    /// Goes on under a new manifest, if that is for the same thing. Matrices and round records
    /// are kept; shares and counts only if the version is the same.
    pub fn resume(&self, manifest: &Manifest) -> Result<bool, Problem> {
        let mut state = self.state.write();
        let old = &state.manifest;
        if (old.purpose, old.spec) != (manifest.purpose, manifest.spec) {
            return Ok(false);
        }
        if old != manifest {
            let moved_on = (old.version, old.history) != (manifest.version, manifest.history);
            self.set(&mut state, |state| state.ready = false)?;
            if moved_on {
                self.store.clear(Table::Shares, ALL)?;
                self.store.clear(Table::Counts, ALL)?;
            }
            self.set(&mut state, |state| state.manifest = manifest.clone())?;
        }
        Ok(true)
    }

    fn set(
        &self,
        state: &mut UploadState,
        change: impl FnOnce(&mut UploadState),
    ) -> Result<(), Problem> {
        let mut changed = state.clone();
        change(&mut changed);
        self.store.commit(Batch::default().put(UPLOAD, &changed))?;
        *state = changed;
        Ok(())
    }

    /// Stores what `batch` makes of the manifest. It is durable once the upload is finished.
    fn add(&self, batch: impl FnOnce(&Manifest) -> Result<Batch, Problem>) -> Result<(), Problem> {
        let state = self.state.read();
        if state.ready {
            return Err(ErrorCode::Conflict.because("the upload is finished and takes no more"));
        }
        Ok(self.store.write(batch(&state.manifest)?)?)
    }

    /// Shares and counts that say what `version` they are of must be of the upload's.
    pub fn put_chunk(
        &self,
        part: Part,
        chunk: u32,
        version: Option<u64>,
        bytes: &[u8],
    ) -> Result<(), Problem> {
        let len = model::chunk_bytes(&self.spec.params, part, chunk)?;
        let symbols = match part {
            Part::Counts => wire::counts(bytes, len / 2).map(|_| Vec::new())?,
            _ => wire::symbols(bytes, len / 4)?,
        };
        self.add(|manifest| {
            if part != Part::Matrices && version.is_some_and(|version| version != manifest.version)
            {
                let detail = format!("the upload is of version {} now", manifest.version);
                return Err(ErrorCode::Conflict.because(detail));
            }
            Ok(Batch::default().put_bytes(chunk_key(part, manifest.version, chunk), bytes))
        })?;
        if part == Part::Matrices {
            self.shared.matrices.insert(self.folder.generation, chunk, symbols);
        }
        Ok(())
    }

    pub fn set_up(&self, setup: &Setup) -> Result<(), Problem> {
        let record = setup::encode(&self.spec, setup)?;
        let mut batch = Batch::default().put_bytes(SETUP, &record);
        if setup.rules.privacy.is_some() {
            batch = batch.put(SPENT, &setup.spent_rounds);
        }
        Ok(self.store.commit(batch)?)
    }

    pub fn put_rounds(&self, rounds: &[RoundRecord]) -> Result<(), Problem> {
        self.add(|manifest| {
            if rounds.iter().any(|record| !(1..=manifest.version).contains(&record.round)) {
                return Err(ErrorCode::BadRequest.because("a round is past the upload's version"));
            }
            let put = |batch: Batch, record: &RoundRecord| {
                batch.put(Key(Table::Rounds, record.round), record)
            };
            Ok(rounds.iter().fold(Batch::default(), put))
        })
    }

    pub fn status(&self) -> Result<UploadStatus, Problem> {
        self.status_of(&self.state.read())
    }

    fn status_of(&self, state: &UploadState) -> Result<UploadStatus, Problem> {
        let UploadState { manifest, ready } = state;
        let missing = if *ready { Missing::default() } else { self.missing(manifest)? };
        Ok(UploadStatus { purpose: manifest.purpose, spec: self.spec, ready: *ready, missing })
    }

    fn missing(&self, manifest: &Manifest) -> Result<Missing, Problem> {
        let absent = |part: Part| {
            let key = |chunk| chunk_key(part, manifest.version, chunk);
            let held = self.store.items(key(0).0, ALL)?;
            let chunks = 0..part.chunks(&self.spec.params);
            Ok::<_, Problem>(
                chunks.filter(|&chunk| held.binary_search(&key(chunk).1).is_err()).collect(),
            )
        };
        let end = Point { version: manifest.version, history: manifest.history };
        Ok(Missing {
            matrices: absent(Part::Matrices)?,
            shares: absent(Part::Shares)?,
            counts: absent(Part::Counts)?,
            rounds_from: model::first_bad_round(&self.store, end)?,
        })
    }

    /// Makes the upload durable and ready, if nothing is missing.
    pub fn finish(&self) -> Result<UploadStatus, Problem> {
        let mut state = self.state.write();
        let mut status = self.status_of(&state)?;
        if !status.ready && status.missing.is_empty() {
            self.set(&mut state, |state| state.ready = true)?;
            status.ready = true;
        }
        Ok(status)
    }

    /// The manifest, if the upload is ready.
    pub fn finished(&self) -> Result<Manifest, Problem> {
        let state = self.state.read();
        let manifest = state.ready.then(|| state.manifest.clone());
        manifest.ok_or_else(|| ErrorCode::Conflict.because("the upload is not finished"))
    }

    /// Writes the records that make a model of this store, and loads it.
    pub fn promote(&self, legacy: Option<Legacy>) -> Result<Arc<Model>, Problem> {
        let Manifest { purpose, spec, earlier, version, history, mut promised, grants } =
            self.finished()?;
        let is_guarded = setup::load(&self.store)?.is_some_and(|setup| setup.rules.guarded);
        if is_guarded && purpose == Purpose::Repair {
            // It may have forgotten its votes, and must never vote under one of their ballots again.
            promised = Some(model::latest_ballot());
        }
        let legacy = legacy.unwrap_or_default();
        for table in [Table::Updates, Table::Mixes, Table::Rows, Table::Grants] {
            self.store.clear(table, ALL)?;
        }
        for (key, record) in &legacy.staged {
            self.store.write(Batch::default().put_bytes(*key, record))?;
        }
        let point = Point { version, history };
        let batch = Batch::default()
            .put(IDENTITY, &Identity { spec, earlier, retired: legacy.retired })
            .put(HEAD, &Head { current: point, image: point, changes: Default::default() })
            .put(ROUND, &Round { promised: promised.max(legacy.round.promised), ..legacy.round });
        // A revocation that reached only this node must outlive its repair.
        let grants = grants.iter().chain(&legacy.revoked);
        self.store
            .commit(grants.fold(batch, |batch, grant| batch.put(grant_key(&grant.name), grant)))?;
        Model::load(&self.folder, self.store.clone(), &self.shared).map(Arc::new)
    }
}
