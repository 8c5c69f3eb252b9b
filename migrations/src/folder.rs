//! Replacing a whole folder, so that a crash leaves the old one or the new one.
//!
//! The new content is written and synced as `NAME.new`. Then `NAME` becomes `NAME.old`, which is
//! the moment of commitment; `NAME.new` becomes `NAME`; and `NAME.old` is removed.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

/// Makes or replaces the folder at `path` with what `fill` writes into an empty one.
pub fn replace<E: From<io::Error>>(
    path: &Path,
    fill: impl FnOnce(&Path) -> Result<(), E>,
) -> Result<(), E> {
    recover(path)?;
    let new = path.with_extension("new");
    fs::create_dir(&new)?;
    if let Err(error) = fill(&new).and_then(|()| Ok(sync_tree(&new)?)) {
        // The cause may be a full disk, which the half-written copy would keep full.
        let _ = fs::remove_dir_all(&new);
        return Err(error);
    }
    if path.exists() {
        rename(path, &path.with_extension("old"))?;
    }
    rename(&new, path)?;
    Ok(recover(path)?)
}

/// Where the content that counts is, also after an interrupted [`replace`].
pub(crate) fn whole(path: &Path) -> Option<PathBuf> {
    let new = path.with_extension("new");
    let old = path.with_extension("old");
    let committed = old.exists().then(|| if new.exists() { new } else { old });
    path.exists().then(|| path.to_owned()).or(committed)
}

/// Finishes or undoes an interrupted [`replace`].
pub fn recover(path: &Path) -> io::Result<()> {
    let new = path.with_extension("new");
    let old = path.with_extension("old");
    if let Some(whole) = whole(path).filter(|whole| whole != path) {
        rename(&whole, path)?;
    }
    [new, old].iter().filter(|left| left.exists()).try_for_each(fs::remove_dir_all)
}

/// Gives the empty folder `to` the files under `from`, as hard links where the file system has them.
/// This is the whole step for a format that leaves old files as they are, and it takes no space.
pub(crate) fn link_all(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let twin = to.join(entry.file_name());
        if entry.path().is_dir() {
            fs::create_dir(&twin)?;
            link_all(&entry.path(), &twin)?;
        } else if fs::hard_link(entry.path(), &twin).is_err() {
            fs::copy(entry.path(), &twin)?;
        }
    }
    Ok(())
}

/// Syncs every file and folder under `path`, and `path` itself.
pub fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file?.sync_all(),
    }
}

fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    let parent = to.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
