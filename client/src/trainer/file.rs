//! The file that holds a trainer's state.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use super::state::State;
use crate::{Error, Result, files};

/// A state file that this process alone uses.
pub(super) struct StateFile {
    path: PathBuf,
    lock: File,
}

impl StateFile {
    /// The lock is on a file beside it, since the state itself is replaced at every save.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = File::create(path.with_added_extension("lock")).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::State(format!(
                "{} is in use: give each trainer a state file of its own",
                path.display()
            )),
            TryLockError::Error(cause) => Error::io(path)(cause),
        })?;
        Ok(Self { path: path.to_owned(), lock })
    }

    /// An empty file, as `mktemp` makes, counts as none.
    pub fn read(&self) -> Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => {
                Ok(Some(read.map_err(Error::io(&self.path))?).filter(|bytes| !bytes.is_empty()))
            }
        }
    }

    pub fn save(&self, state: &State) -> Result<()> {
        files::replace_locked(&self.path, |out| state.write(out)).map_err(Error::io(&self.path))
    }
}

impl Drop for StateFile {
    /// Closing is not enough while a forked child holds a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}
