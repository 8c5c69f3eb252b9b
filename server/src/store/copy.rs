//! Copying a store's folder for a backup. The copy is what a crash at that moment would leave.

use std::{fs, path::Path};

use super::{Store, StoreError, files, room};

impl Store {
    /// Copies the store into the new folder `out`. Other calls wait until sled's log is copied.
    pub fn copy_to(&self, out: &Path) -> Result<(), StoreError> {
        // With no call under way and all flushed, sled writes nothing more. A failure to copy is
        // none of the store's, and leaves it open.
        self.reading(|db| db.flush().map(|()| copy_closed(&self.folder, out)))?
    }
}

/// Copies the store in `folder`, whose records nobody changes meanwhile, into the new folder `out`.
pub(crate) fn copy_closed(folder: &Path, out: &Path) -> Result<(), StoreError> {
    fs::create_dir(out)?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let twin = out.join(entry.file_name());
        if entry.file_name() == files::FOLDER {
            link_files(&entry.path(), &twin)?;
        } else if entry.file_type()?.is_dir() {
            copy_closed(&entry.path(), &twin)?;
        } else {
            copy_file(&entry.path(), &twin)?;
        }
    }
    Ok(())
}

/// A file never changes once a page points to it, so a second name is as good as a copy.
fn link_files(folder: &Path, out: &Path) -> Result<(), StoreError> {
    fs::create_dir(out)?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (file, twin) = (entry.path(), out.join(entry.file_name()));
        let linked = fs::hard_link(&file, &twin).or_else(|_| copy_file(&file, &twin));
        // Only a file to which no page points can go meanwhile.
        if file.exists() {
            linked?;
        }
    }
    Ok(())
}

/// Leaves the room that the running node needs.
fn copy_file(file: &Path, twin: &Path) -> Result<(), StoreError> {
    room::expect_room(file, file.metadata()?.len())?;
    Ok(fs::copy(file, twin).map(drop)?)
}
