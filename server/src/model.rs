//! One model at one node: its state in memory, in step with its store.
//!
//! [`Model`] keeps versions, updates and history. The protocol's steps are those of [`Stager`],
//! [`Acceptor`], [`Mixer`], [`Handover`] and [`Guarded`], each of which borrows it.

mod acceptor;
mod access;
mod budget;
mod buffers;
mod catch_up;
mod guarded;
mod handover;
mod history;
mod journal;
mod mixing;
mod page_cache;
mod past;
mod reads;
mod restore;
mod rounds;
mod scrub;
mod senders;
mod snapshot;
mod staging;
mod succession;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Instant,
};

use parking_lot::{Mutex, RwLock};
use pruw_core::{
    Rules,
    api::{ErrorCode, ModelStatus, Pause, Problem, Recovery, Report, Spec},
    ids::Name,
    pairs::Pairs,
    plan::disk,
    round::{Ballot, Round},
    wire::Form,
};

pub(crate) use self::{
    acceptor::Acceptor,
    access::{Caller, check_grants},
    guarded::{Guarded, latest_ballot},
    handover::Handover,
    history::first_bad_round,
    mixing::Mixer,
    page_cache::Page,
    reads::{ReadRequest, chunk_bytes},
    staging::{Stager, round_capacity},
    succession::Legacy,
};
use self::{
    access::Access, buffers::Buffers, guarded::Guard, journal::Journal, snapshot::Snapshot,
    staging::Staging,
};
use crate::{
    folders::Folder,
    loadable::{Condition, Loadable},
    matrices::StoredMatrices,
    phase::PhaseClock,
    records::{HEAD, Head, IDENTITY, Identity, RESTORE, ROTATING, ROUND, SPENT},
    setup,
    shared::Shared,
    store::{Store, damaged},
    turns::Turns,
};

pub(crate) struct Model {
    pub name: Name,
    pub spec: Spec,
    pub turns: Turns,
    pub phase: Arc<PhaseClock>,
    pub rules: Rules,
    /// `None` until the owner has dealt them, in a model from release 1.
    pairs: RwLock<Option<Arc<Pairs>>>,
    buffers: Mutex<Buffers>,
    /// `None` unless the model is guarded.
    guard: Option<Guard>,
    generation: u64,
    store: Arc<Store>,
    shared: Arc<Shared>,
    access: RwLock<Access>,
    /// Held for the whole of any step that writes, which may take long.
    state: Mutex<State>,
    /// Held only for a moment, so readers and status never wait for a step.
    view: Mutex<View>,
    /// Held while a new image is written or the store is read back.
    upkeep: Mutex<()>,
    /// Set for good when a read from disk fails its check. Writes are then refused.
    damaged: AtomicBool,
}

/// What the store says, or will say after the next sync.
#[derive(PartialEq)]
struct State {
    head: Head,
    round: Round,
    staging: Staging,
    rotating: bool,
    /// The rounds that are spent of the privacy budget.
    spent: u32,
    recovery: Recovery,
}

impl State {
    fn load(Journal { store, spec, rules }: Journal<'_>) -> Result<Self, Problem> {
        let head: Head = store.need(HEAD)?;
        Ok(Self {
            // The vote in a torn store may be that of the round before.
            round: if store.is_torn() { Round::default() } else { store.need(ROUND)? },
            staging: Staging::load(store, spec, rules, head.current.version + 1)?,
            rotating: store.get_bytes(ROTATING)?.is_some(),
            // Without its count, a model would start its budget anew.
            spent: if rules.privacy.is_some() { store.need(SPENT)? } else { 0 },
            recovery: Recovery {
                restore: store.get(RESTORE)?,
                lost_until: setup::load(store)?.map_or(0, |setup| setup.lost_until),
            },
            head,
        })
    }
}

#[derive(Clone)]
struct View {
    current: Arc<Snapshot>,
    /// Kept so that a reader finds one version at all nodes while a round is being applied.
    previous: Option<Arc<Snapshot>>,
    /// The version of the image.
    oldest: u64,
    spent: u32,
    recovery: Recovery,
    staged: u32,
    /// The most that `staged` has been.
    most_staged: u32,
    sealed: bool,
    promised: Option<Ballot>,
    rotating: bool,
    /// When the pause for a repair ends, unless it is renewed.
    repairing_until: Option<Instant>,
}

impl View {
    /// Whether a repair has paused the model for now, which only memory says.
    fn is_leased(&self) -> bool {
        self.repairing_until.is_some_and(|end| Instant::now() < end)
    }

    /// Why the model is held for its owner, if it is.
    fn hold(&self) -> Option<&'static str> {
        self.recovery.hold(self.current.point.version)
    }

    fn paused(&self) -> Option<Pause> {
        // Keys of earlier releases know a hold as a repair that does not end by itself.
        let repairing = self.is_leased() || self.hold().is_some();
        self.rotating.then_some(Pause::Rotation).or(repairing.then_some(Pause::Repair))
    }
}

impl Loadable for Model {
    fn load(folder: &Folder, store: Arc<Store>, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let identity: Identity = store.need(IDENTITY)?;
        let spec = identity.spec;
        let generation = folder.generation;
        let setup = setup::load(&store)?;
        let rules = setup.as_ref().map(|setup| setup.rules).unwrap_or_default();
        let journal = Journal { store: &store, spec: &spec, rules };
        restore::heed_marker(folder, &store)?;
        let state = State::load(journal)?;
        let matrices = StoredMatrices {
            params: &spec.params,
            generation,
            store: &store,
            cache: &shared.matrices,
        };
        let (previous, current) = journal.replay(&state.head, &matrices)?;
        let guard = Guard::load(&store, &spec, setup.as_ref(), state.head.current.version + 1)?;
        let view = View {
            current: Arc::new(current),
            previous: previous.map(Arc::new),
            oldest: 0,
            spent: 0,
            recovery: Recovery::default(),
            staged: 0,
            most_staged: 0,
            sealed: false,
            promised: None,
            rotating: false,
            repairing_until: None,
        };
        let model = Self {
            name: folder.name.clone(),
            spec,
            turns: Turns::default(),
            phase: Arc::default(),
            rules,
            pairs: RwLock::new(setup.map(|setup| Arc::new(Pairs::new(spec.node, setup.pairs)))),
            buffers: Mutex::default(),
            guard,
            generation,
            access: RwLock::new(Access::load(&store, identity)?),
            damaged: AtomicBool::new(store.is_rolled_back() || store.is_torn()),
            store,
            shared: shared.clone(),
            state: Mutex::new(state),
            view: Mutex::new(view),
            upkeep: Mutex::new(()),
        };
        model.publish(&model.state.lock(), |_| {});
        Ok(model)
    }

    fn claim(folder: &Folder) -> std::io::Result<()> {
        folder.mark_live()
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn condition(&self) -> Condition {
        let status = self.status();
        let params = &self.spec.params;
        let updates = self.view.lock().most_staged.max(params.min_updates);
        let planned_bytes = disk::training_bytes(params, updates, self.shared.limits().retention());
        Condition { troubled: status.damaged, staged: status.staged, planned_bytes }
    }

    fn must_stay_open(&self) -> bool {
        let is_leased = self.view.lock().is_leased();
        self.status().damaged || is_leased
    }
}

impl Model {
    pub fn status(&self) -> ModelStatus {
        let view = self.view.lock();
        let open = view.current.point.version + 1;
        ModelStatus {
            name: self.name.clone(),
            spec: self.spec,
            version: view.current.point.version,
            history: view.current.point.history,
            staged: self.guard.as_ref().map_or(view.staged, |guard| guard.staged(open)),
            sealed: view.sealed,
            promised: view.promised,
            paused: view.paused(),
            damaged: self.damaged.load(SeqCst),
        }
    }

    pub fn report(&self) -> Report {
        let oldest = self.view.lock().oldest;
        let mut report = Report::new(self.status(), self.pairs.read().is_some(), oldest);
        report.spent_rounds = self.rules.privacy.map(|_| self.view.lock().spent);
        report.release = Some(env!("CARGO_PKG_VERSION").into());
        report.capacity = Some(self.capacity() as u32);
        report.recovery = Some(self.view.lock().recovery);
        report.phase = Some(self.phase.read());
        self.guard.iter().for_each(|guard| guard.add_to_report(&mut report));
        report
    }

    /// Fails while any of the node's stores is stuck. This never blocks.
    pub fn expect_progress(&self) -> Result<(), Problem> {
        self.shared.expect_progress()
    }

    /// The most updates that a round takes.
    pub fn capacity(&self) -> usize {
        round_capacity(&self.spec.params, &self.shared.limits())
    }

    /// How this model's updates say where they write.
    pub fn form(&self) -> Form {
        self.rules.form(&self.spec.params)
    }

    /// Shows `state`, and whatever `change` adds, to readers in one step.
    fn publish(&self, state: &State, change: impl FnOnce(&mut View)) {
        let mut view = self.view.lock();
        let open = state.head.current.version + 1;
        let unguarded = state.staging.len() as u32;
        view.staged = self.guard.as_ref().map_or(unguarded, |guard| guard.staged(open));
        view.most_staged = view.most_staged.max(view.staged);
        view.rotating = state.rotating;
        view.sealed = state.round.sealed;
        view.promised = state.round.promised;
        view.oldest = state.head.image.version;
        view.spent = state.spent;
        view.recovery = state.recovery;
        change(&mut view);
        self.phase.follow(open, state.round.sealed);
    }

    fn matrices(&self) -> StoredMatrices<'_> {
        let params = &self.spec.params;
        let generation = self.generation;
        StoredMatrices { params, generation, store: &self.store, cache: &self.shared.matrices }
    }

    /// Runs `work`, and remembers if it found damage.
    pub fn watch<T>(&self, work: impl FnOnce(&Self) -> Result<T, Problem>) -> Result<T, Problem> {
        work(self).inspect_err(|why| {
            if why.code == ErrorCode::Damaged && !self.damaged.swap(true, SeqCst) {
                tracing::error!(model = %self.name, error = %why, "found damage");
            }
        })
    }

    /// Locks the state for a step that promises something about the future.
    fn lock_sound(&self) -> Result<parking_lot::MutexGuard<'_, State>, Problem> {
        let state = self.state.lock();
        self.expect_sound().map(|()| state)
    }

    fn expect_sound(&self) -> Result<(), Problem> {
        if self.damaged.load(SeqCst) {
            return Err(damaged("something that it stored is lost"));
        }
        Ok(self.store.check_open()?)
    }
}
