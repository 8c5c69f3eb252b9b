//! The folders under `data/store`: one for each model and for each upload, named `NAME.GENERATION`.
//!
//! An empty marker file says what a folder is. Renaming `UPLOAD` to `LIVE` is the one atomic step
//! that makes a model appear or replaces it, and a folder with no marker is on its way in or out.
//! Since every upload gets a folder of its own, removing a model's old shares removes their files.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use pruw_core::ids::Name;

const LIVE: &str = "LIVE";
const UPLOAD: &str = "UPLOAD";
/// The operator leaves this in `data` with a restored backup. It then lies in each model's folder,
/// until that model is loaded.
pub(crate) const RESTORED: &str = "RESTORED";

#[derive(Clone, Debug)]
pub(crate) struct Folder {
    pub path: PathBuf,
    pub name: Name,
    /// Higher than that of every folder made before it.
    pub generation: u64,
}

impl Folder {
    /// The folders under `root`, oldest first.
    pub fn list(root: &Path) -> io::Result<Vec<Self>> {
        let parse = |path: PathBuf| {
            let (name, generation) = path.file_name()?.to_str()?.rsplit_once('.')?;
            let name = name.parse().ok()?;
            let generation = generation.parse().ok()?;
            path.is_dir().then_some(Self { path, name, generation })
        };
        let paths = fs::read_dir(root)?.map(|entry| Ok(entry?.path()));
        let mut folders: Vec<_> =
            paths.collect::<io::Result<Vec<_>>>()?.into_iter().filter_map(parse).collect();
        folders.sort_by_key(|folder| folder.generation);
        Ok(folders)
    }

    pub fn create(root: &Path, name: &Name, generation: u64) -> io::Result<Self> {
        let path = root.join(format!("{name}.{generation}"));
        fs::create_dir(&path)?;
        File::open(root)?.sync_all()?;
        Ok(Self { path, name: name.clone(), generation })
    }

    pub fn is_live(&self) -> io::Result<bool> {
        self.path.join(LIVE).try_exists()
    }

    pub fn is_upload(&self) -> io::Result<bool> {
        self.path.join(UPLOAD).try_exists()
    }

    pub fn mark_upload(&self) -> io::Result<()> {
        File::create(self.path.join(UPLOAD))?;
        self.sync()
    }

    pub fn mark_live(&self) -> io::Result<()> {
        if !self.is_live()? {
            fs::rename(self.path.join(UPLOAD), self.path.join(LIVE))?;
        }
        self.sync()
    }

    pub fn is_restored(&self) -> io::Result<bool> {
        self.path.join(RESTORED).try_exists()
    }

    pub fn unmark_restored(&self) -> io::Result<()> {
        fs::remove_file(self.path.join(RESTORED))?;
        self.sync()
    }

    pub fn remove(&self) -> io::Result<()> {
        if !self.path.try_exists()? {
            return Ok(());
        }
        for marker in [LIVE, UPLOAD].map(|marker| self.path.join(marker)) {
            if marker.try_exists()? {
                fs::remove_file(marker)?;
            }
        }
        self.sync()?;
        fs::remove_dir_all(&self.path)
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

/// Passes the marker of a restore on from `data` to each model under `root`. Their owners act one
/// by one, and a model that is created later must not wait for anybody.
pub(crate) fn spread_restore_marker(data: &Path, root: &Path) -> io::Result<()> {
    let marker = data.join(RESTORED);
    if !marker.try_exists()? {
        return Ok(());
    }
    for folder in Folder::list(root)? {
        if folder.is_live()? {
            File::create(folder.path.join(RESTORED))?;
            folder.sync()?;
            tracing::warn!(model = %folder.name, "restored: its owner must run `pruw restored`");
        }
    }
    fs::remove_file(marker)?;
    File::open(data)?.sync_all()
}

/// The bytes of all the files under `path`.
pub(crate) fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Copies a file, or a folder with all that it holds, to the new name `to`.
pub(crate) fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))?;
    }
    Ok(())
}
