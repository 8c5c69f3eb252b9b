//! Keeping a folder's content loaded, and loading it again after its store failed.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pruw_core::api::Problem;

use crate::{
    folders::Folder,
    node::Shared,
    store::{Store, StoreError, io_problem},
};

/// How long a failure to load is repeated to callers before the next try.
const RETRY: Duration = Duration::from_millis(250);

/// A model or an upload.
pub(crate) trait Content: Sized {
    fn load(folder: &Folder, store: Arc<Store>, shared: &Arc<Shared>) -> Result<Self, Problem>;
    fn store(&self) -> &Store;

    /// Makes sure, before a load, that the folder will hold this kind of content after a crash.
    fn claim(_: &Folder) -> io::Result<()> {
        Ok(())
    }
}

enum State<T> {
    Unloaded,
    Loaded(Arc<T>),
    Failed(Problem, Instant),
    Removed,
}

pub(crate) struct Slot<T> {
    pub folder: Folder,
    shared: Arc<Shared>,
    state: Mutex<State<T>>,
}

impl<T: Content> Slot<T> {
    pub fn new(folder: Folder, shared: &Arc<Shared>) -> Arc<Self> {
        Arc::new(Self { folder, shared: shared.clone(), state: Mutex::new(State::Unloaded) })
    }

    pub fn holding(folder: Folder, shared: &Arc<Shared>, content: Arc<T>) -> Arc<Self> {
        let slot = Self::new(folder, shared);
        *slot.state.lock() = State::Loaded(content);
        slot
    }

    /// The content, if it can be had without waiting.
    pub fn peek(&self) -> Option<Arc<T>> {
        match &*self.state.try_lock()? {
            State::Loaded(content) if !content.store().is_closed() => Some(content.clone()),
            _ => None,
        }
    }

    /// The content, from disk if need be.
    pub fn get(&self) -> Result<Arc<T>, Problem> {
        let mut state = self.state.lock();
        match &*state {
            State::Loaded(content) if !content.store().is_closed() => return Ok(content.clone()),
            State::Failed(why, when) if when.elapsed() < RETRY => return Err(why.clone()),
            State::Removed => return Err(StoreError::Closed.into()),
            _ => *state = State::Unloaded,
        }
        let loaded = T::claim(&self.folder)
            .map_err(StoreError::from)
            .and_then(|()| Store::open(&self.folder.path, &self.shared))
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
        loaded
    }

    /// Calls `read` with the store of content that cannot be loaded, if that much opens.
    pub fn inspect(&self, read: impl FnOnce(&Store) -> Result<(), Problem>) -> Result<(), Problem> {
        let state = self.state.lock();
        match &*state {
            State::Failed(..) => {
                Store::open(&self.folder.path, &self.shared).map_or(Ok(()), |store| read(&store))
            }
            _ => Ok(()),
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
