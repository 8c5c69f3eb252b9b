//! The file that holds a trainer's state.

use std::{
    fs::{File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use super::{format::Unreadable, parts::Index, state::State};
use crate::{Error, Key, Result, files};

/// A state file that this process alone uses.
pub(super) struct StateFile {
    path: PathBuf,
    lock: File,
    /// What the file holds, if that is known and in the current format.
    index: Option<Index>,
}

impl StateFile {
    /// The lock is on a file beside it, since a save may replace the state itself.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = File::create(path.with_added_extension("lock")).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::State(format!(
                "{} is in use: give each trainer a state file of its own",
                path.display()
            )),
            TryLockError::Error(cause) => Error::io(path)(cause),
        })?;
        Ok(Self { path: path.to_owned(), lock, index: None })
    }

    /// An empty file, as `mktemp` makes, counts as none.
    pub fn load(&mut self, key: &Key) -> Result<Option<State>> {
        let (state, index) = self.read(key)?.unzip();
        self.index = index.flatten();
        Ok(state)
    }

    fn read(&self, key: &Key) -> Result<Option<(State, Option<Index>)>> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(Error::io(&self.path))?,
        };
        if file.metadata().is_ok_and(|found| found.is_file() && found.len() == 0) {
            return Ok(None);
        }
        match State::read(file, key) {
            Ok(read) => Ok(Some(read)),
            Err(Unreadable::Io(cause)) => Err(Error::io(&self.path)(cause)),
            Err(why) => Err(Error::State(format!("{}: {why}", self.path.display()))),
        }
    }

    /// Whether the file holds this very state.
    pub fn holds(&self, state: &State) -> bool {
        matches!(self.read(&state.key), Ok(Some((stored, _))) if stored.export() == state.export())
    }

    pub fn save(&mut self, state: &State) -> Result<()> {
        // After a failure nobody knows what is on disk, so the next save starts a new file.
        let index = self.index.take();
        let opened = File::options().read(true).write(true).open(&self.path).ok();
        let known = index.zip(opened).filter(|(index, file)| index.describes(file));
        let saved = state.with_parts(|parts| match known {
            Some((index, file)) => index.update(&file, parts),
            None => files::replace_locked(&self.path, |out| Index::create(out, parts)),
        });
        self.index = Some(saved.map_err(Error::io(&self.path))?);
        Ok(())
    }
}

impl Drop for StateFile {
    /// Closing is not enough while a forked child holds a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}
