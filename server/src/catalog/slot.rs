//! Loading a folder's content when it is needed, and again after its store failed or was closed.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pruw_core::api::Problem;

use super::open::{Closable, OpenSet};
use crate::{
    folders::Folder,
    loadable::{Condition, Loadable},
    shared::Shared,
    store::{self, Store, StoreError, io_problem},
};

/// How long a failure to load is repeated to callers before the next try.
const RETRY: Duration = Duration::from_millis(250);

enum State<T> {
    /// Closed until it is asked for.
    Resting,
    /// To be loaded without being asked for.
    Unloaded,
    Loaded(Arc<T>),
    Failed(Problem, Instant),
    Removed,
}

impl<T: Loadable> State<T> {
    fn serving(&self) -> Option<&Arc<T>> {
        match self {
            Self::Loaded(content) if !content.store().is_closed() => Some(content),
            _ => None,
        }
    }
}

pub(crate) struct Slot<T> {
    pub folder: Folder,
    shared: Arc<Shared>,
    open: Arc<OpenSet>,
    state: Mutex<State<T>>,
    last_used: AtomicU64,
    /// As last seen, for while it rests or is being loaded.
    condition: Mutex<Condition>,
}

impl<T: Loadable> Slot<T> {
    pub(super) fn new(folder: Folder, shared: &Arc<Shared>, open: &Arc<OpenSet>) -> Arc<Self> {
        Arc::new(Self {
            folder,
            shared: shared.clone(),
            open: open.clone(),
            state: Mutex::new(State::Resting),
            last_used: AtomicU64::new(open.now()),
            condition: Mutex::default(),
        })
    }

    /// Gives a new slot content that is loaded already.
    pub(super) fn holding(self: Arc<Self>, content: Arc<T>) -> Arc<Self> {
        *self.state.lock() = State::Loaded(content);
        self.open.admit(Arc::<Self>::downgrade(&self), self.shared.limits().max_open_models);
        self
    }

    /// Has the next [`Slot::check`] of a new slot load it.
    pub(super) fn wake(&self) {
        *self.state.lock() = State::Unloaded;
    }

    /// The content, if it can be had without waiting.
    pub fn peek(&self) -> Option<Arc<T>> {
        self.last_used.store(self.open.now(), Relaxed);
        self.state.try_lock()?.serving().cloned()
    }

    pub fn is_open(&self) -> bool {
        self.state.try_lock().is_some_and(|state| state.serving().is_some())
    }

    /// Fails if its store is open and lacks room. This does not count as a use.
    pub fn check_room(&self) -> Result<(), StoreError> {
        let content = self.state.lock().serving().cloned();
        content.map_or(Ok(()), |content| content.store().check_room())
    }

    /// This neither waits nor counts as a use.
    pub fn condition(&self) -> Condition {
        let state = self.state.try_lock();
        state.map_or_else(|| *self.condition.lock(), |state| self.note_condition(&state))
    }

    fn note_condition(&self, state: &State<T>) -> Condition {
        let mut condition = self.condition.lock();
        match (state.serving(), state) {
            (Some(content), _) => *condition = content.condition(),
            (None, State::Loaded(_) | State::Failed(..)) => condition.troubled = true,
            (None, State::Resting | State::Unloaded | State::Removed) => {}
        }
        *condition
    }

    /// The condition after loading it, unless it rests. This does not count as a use.
    pub fn check(self: &Arc<Self>) -> Result<Condition, Problem> {
        let mut state = self.state.lock();
        if !matches!(*state, State::Resting | State::Removed) {
            self.load(&mut state)?;
        }
        Ok(self.note_condition(&state))
    }

    /// The content, from disk if need be.
    pub fn get(self: &Arc<Self>) -> Result<Arc<T>, Problem> {
        self.last_used.store(self.open.now(), Relaxed);
        self.load(&mut self.state.lock())
    }

    fn load(self: &Arc<Self>, state: &mut State<T>) -> Result<Arc<T>, Problem> {
        if let Some(content) = state.serving() {
            return Ok(content.clone());
        }
        match state {
            State::Failed(why, when) if when.elapsed() < RETRY => return Err(why.clone()),
            State::Removed => return Err(StoreError::Closed.into()),
            _ => *state = State::Unloaded,
        }
        let loaded = T::claim(&self.folder)
            .map_err(StoreError::from)
            .and_then(|()| Store::open(&self.folder.path, &self.shared.metrics.syncs))
            .map_err(Problem::from)
            .and_then(|store| T::load(&self.folder, Arc::new(store), &self.shared))
            .map(Arc::new);
        *state = match &loaded {
            Ok(content) => State::Loaded(content.clone()),
            Err(why) => {
                tracing::error!(model = %self.folder.name, error = %why, "cannot load");
                State::Failed(why.clone(), Instant::now())
            }
        };
        self.note_condition(state);
        let limit = self.shared.limits().max_open_models;
        loaded.inspect(|_| self.open.admit(Arc::<Self>::downgrade(self), limit))
    }

    /// Calls `read` with the store of content that cannot be loaded, if that much opens.
    pub fn inspect(&self, read: impl FnOnce(&Store) -> Result<(), Problem>) -> Result<(), Problem> {
        let state = self.state.lock();
        match &*state {
            State::Failed(..) => Store::open(&self.folder.path, &self.shared.metrics.syncs)
                .map_or(Ok(()), |store| read(&store)),
            _ => Ok(()),
        }
    }

    /// Copies the folder into `root`, as it is at one moment. This does not count as a use.
    pub fn copy_into(&self, root: &Path) -> Result<(), StoreError> {
        let out = root.join(self.folder.path.file_name().expect("a folder has a name"));
        let state = self.state.lock();
        match state.serving().cloned() {
            Some(content) => {
                // Requests need the slot, and only those that write need wait for the store.
                drop(state);
                content.store().copy_to(&out)
            }
            // The lock keeps it closed.
            None => store::copy_closed(&self.folder.path, &out),
        }
    }

    /// Closes the content for good.
    pub fn retire(&self) {
        if let State::Loaded(content) = std::mem::replace(&mut *self.state.lock(), State::Removed) {
            content.store().close(StoreError::Closed);
        }
        self.shared.matrices.forget(self.folder.generation);
    }

    /// Closes the content and removes its files.
    pub fn remove(&self) -> Result<(), Problem> {
        self.retire();
        self.folder.remove().map_err(io_problem)
    }
}

impl<T: Loadable> Closable for Slot<T> {
    fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    fn try_close(&self) -> bool {
        let Some(mut state) = self.state.try_lock() else { return false };
        let Some(content) = state.serving() else { return true };
        // Only this slot hands the content out, so under its lock nobody can get a new hold on it.
        if Arc::strong_count(content) > 1 || content.must_stay_open() {
            return false;
        }
        self.note_condition(&state);
        *state = State::Resting;
        true
    }
}
