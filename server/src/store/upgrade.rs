//! Bringing a store from formats 1 and 2, which kept every record in sled, to format 3.
//!
//! This happens when the store is first opened and not when the node starts, since a model that is
//! damaged or does not fit the disk must not keep the others from serving. The old database is
//! removed only once the new one is whole and durable.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use pruw_migrations::folder;

use super::{
    engine::{self, Engine},
    error::StoreError,
    files::{self, Files},
    page::{self, Kind, Page, Place},
    pages::{self, Found},
};

/// Upgrades the store in `folder`, or finishes doing so. One of format 3 is left alone.
pub(super) fn upgrade(folder: &Path) -> Result<(), StoreError> {
    // The old database is the folder itself.
    if !folder.join(engine::LOG).try_exists()? {
        return Ok(());
    }
    let new = folder.join(engine::FOLDER);
    if !new.try_exists()? {
        let files = folder.join(files::FOLDER);
        remove(&files)?;
        fs::create_dir(&files)?;
        folder::replace(&new, |new| copy(folder, new).inspect_err(|_| drop(remove(&files))))?;
    }
    // A kill may have left the new database's name in the kernel's cache only.
    File::open(folder)?.sync_all()?;
    Ok(remove_old(folder)?)
}

fn copy(folder: &Path, new: &Path) -> Result<(), StoreError> {
    let files = Files::of(folder);
    let (old, new) = (Engine::open(folder)?, Engine::open(new)?);
    let copied = copy_records(&old, &new, &files).and_then(|()| new.flush());
    old.settle();
    new.settle();
    copied?;
    files.sync()?;
    Ok(File::open(folder)?.sync_all()?)
}

fn copy_records(old: &Engine, new: &Engine, files: &Files) -> Result<(), StoreError> {
    let mut next = pages::first_from(old, Place { table: 0, item: 0 })?;
    while let Some(place) = next {
        for (key, value) in converted(old, place, files)? {
            new.insert(key, &value)?;
        }
        sled::crossbeam_pin().flush();
        next = place.next().map_or(Ok(None), |above| pages::first_from(old, above))?;
    }
    Ok(())
}

/// A record's pages in format 3. What was damaged or cut short still is, so that it is noticed.
fn converted(old: &Engine, place: Place, files: &Files) -> Result<Vec<Page>, StoreError> {
    match pages::find(old, place) {
        Ok(Found::Whole(record)) if place.takes_file(record.len()) => {
            let (draft, file) = files.create(place)?;
            let pointer = draft.fill(file, &record)?;
            draft.keep();
            Ok(vec![pointer.page()])
        }
        Ok(Found::Whole(record)) => Ok(page::split(place, &record)),
        Ok(_) => Ok(vec![page::seal(place.page(0), &[], Kind::More)]),
        // One byte is no page.
        Err(why) if why.is_damage() => Ok(vec![(place.page(0), vec![0])]),
        Err(why) => Err(why),
    }
}

fn remove_old(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        if name == "conf" || name == "blobs" || name.to_string_lossy().starts_with("snap.") {
            remove(&folder.join(name))?;
        }
    }
    // The log goes last, since it is the sign that something is left to do.
    File::open(folder)?.sync_all()?;
    fs::remove_file(folder.join(engine::LOG))
}

fn remove(path: &Path) -> io::Result<()> {
    match path.try_exists()? {
        true if path.is_dir() => fs::remove_dir_all(path),
        true => fs::remove_file(path),
        false => Ok(()),
    }
}
