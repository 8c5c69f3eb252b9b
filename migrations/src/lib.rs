//! The versions of pruw's stored formats, and the runner that upgrades them.
//!
//! A format's version is one more than the number of its steps, so adding a step is the only way
//! to change a version. A step never alters its input: it writes a new copy, which then replaces
//! the old one atomically.
#![warn(missing_docs)]

pub mod folder;
mod trainer_state;

use std::{borrow::Cow, fs, io, path::Path};

/// A step that turns a file's bytes into those of the next version.
pub type FileStep = fn(&[u8]) -> io::Result<Vec<u8>>;
/// A step that reads the first folder and writes the next version into the second, empty one.
pub type FolderStep = fn(&Path, &Path) -> io::Result<()>;

/// A node's store. Format 2 only adds kinds of record, which release 1 would overlook. Format 3
/// keeps a round's bulk in files, and the node moves it there when it first opens each model.
pub const NODE_DATA: Format<FolderStep> =
    Format { name: "node data", steps: &[folder::link_all, folder::link_all] };
/// An owner's, trainer's or conductor's key file. Formats 2 and 3 only add optional fields and values.
pub const KEY: Format<FileStep> = Format { name: "key", steps: &[unchanged, unchanged] };
/// A trainer's state file.
pub const TRAINER_STATE: Format<FileStep> = Format {
    name: "trainer state",
    steps: &[trainer_state::split_into_parts, trainer_state::allow_more_fields],
};

fn unchanged(file: &[u8]) -> io::Result<Vec<u8>> {
    Ok(file.to_vec())
}

/// The file in a folder that holds the folder's version, as a decimal number.
const VERSION_FILE: &str = "FORMAT";

/// Why stored data could not be brought to the current format.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error(
        "this {name} has format {found}, and this release of pruw reads formats up to {current}: \
         upgrade pruw (nothing was changed)"
    )]
    Newer { name: &'static str, found: u64, current: u64 },
    #[error("this {name} has no valid format version")]
    Unversioned { name: &'static str },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A stored format and the steps from its first version to the current one.
#[derive(Debug)]
pub struct Format<Step: 'static> {
    /// What it is called in messages.
    pub name: &'static str,
    /// Step `i` upgrades version `i + 1`.
    pub steps: &'static [Step],
}

impl<Step> Format<Step> {
    /// The version that this release writes.
    pub const fn current(&self) -> u64 {
        self.steps.len() as u64 + 1
    }

    fn steps_from(&self, found: u64) -> Result<&[Step], Error> {
        let name = self.name;
        let current = self.current();
        match found {
            0 => Err(Error::Unversioned { name }),
            _ if found > current => Err(Error::Newer { name, found, current }),
            _ => Ok(&self.steps[found as usize - 1..]),
        }
    }
}

impl Format<FileStep> {
    /// The bytes of a file of version `found`, in the current format. The file is left alone.
    pub fn upgrade<'a>(&self, found: u64, bytes: &'a [u8]) -> Result<Cow<'a, [u8]>, Error> {
        let mut steps = self.steps_from(found)?.iter();
        steps.try_fold(Cow::Borrowed(bytes), |bytes, step| Ok(Cow::Owned(step(&bytes)?)))
    }
}

impl Format<FolderStep> {
    /// Marks a folder that is being written as having the current version.
    pub fn stamp(&self, folder: &Path) -> io::Result<()> {
        stamp(folder, self.current())
    }

    /// Brings a folder, if there is one, to the current format. The caller holds its lock.
    /// After an interruption the folder has one whole version, and the next call goes on.
    pub fn upgrade(&self, path: &Path) -> Result<(), Error> {
        if let Some(whole) = folder::whole(path) {
            self.steps_from(self.version_of(&whole)?)?;
        }
        folder::recover(path)?;
        if !path.exists() {
            return Ok(());
        }
        let found = self.version_of(path)?;
        for (version, step) in (found + 1..).zip(self.steps_from(found)?) {
            folder::replace(path, |new| step(path, new).and_then(|()| stamp(new, version)))?;
        }
        Ok(())
    }

    fn version_of(&self, folder: &Path) -> Result<u64, Error> {
        let text = match fs::read(folder.join(VERSION_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other?,
        };
        let version = String::from_utf8_lossy(&text).trim().parse();
        version.or(Err(Error::Unversioned { name: self.name }))
    }
}

fn stamp(folder: &Path, version: u64) -> io::Result<()> {
    // A step may have linked the old folder's file here, which must not change.
    if folder.join(VERSION_FILE).exists() {
        fs::remove_file(folder.join(VERSION_FILE))?;
    }
    fs::write(folder.join(VERSION_FILE), format!("{version}\n"))
}
