//! What the owner notes beside its key file, since a restore makes the nodes forget it.
//!
//! The file has one JSON entry on each line and is only appended to, so that several commands may
//! run at once. It holds names and no secret.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};

use pruw_core::ids::Name;
use serde::{Deserialize, Serialize};

use crate::{Error, Key, Result};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Entry {
    Enrolled(Name),
    Joined {
        cohort: Name,
        size: u32,
        name: Name,
    },
    Revoked(Name),
    /// A restore has closed the rounds up to this one as void.
    VoidUntil(u64),
}

/// `None` for a key that came from no file. A rotation starts a new roster, and so a new file.
fn path(key: &Key) -> Option<PathBuf> {
    Some(key.folder()?.join(format!("{}.{:.8}.roster", key.model(), key.file().instance)))
}

/// Adds entries. A key may lie where nothing can be written, and that must not stop a revocation.
pub(super) fn note(key: &Key, entries: impl IntoIterator<Item = Entry>) {
    let Some(path) = path(key) else { return };
    if let Err(error) = append(&path, entries) {
        let path = path.display();
        tracing::warn!(%path, %error, "cannot note this: repeat it after a restore from backup");
    }
}

fn append(path: &Path, entries: impl IntoIterator<Item = Entry>) -> io::Result<()> {
    let mut lines = Vec::new();
    for entry in entries {
        // The line break comes first, so that an entry which a crash cut short spoils no later one.
        lines.push(b'\n');
        serde_json::to_writer(&mut lines, &entry)?;
    }
    let mut file = OpenOptions::new().create(true).append(true).open(path)?;
    file.write_all(&lines)?;
    file.sync_all()
}

/// The entries that were written whole.
pub(super) fn read(key: &Key) -> Result<Vec<Entry>> {
    let Some(path) = path(key) else { return Ok(Vec::new()) };
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        bytes => bytes.map_err(Error::io(&path))?,
    };
    let lines = bytes.split(|&byte| byte == b'\n');
    Ok(lines.filter_map(|line| serde_json::from_slice(line).ok()).collect())
}
