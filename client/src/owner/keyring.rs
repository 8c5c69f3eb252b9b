//! The folder that a model's three keys are written to. No key in it is ever lost.

use std::{
    fs,
    path::{Path, PathBuf},
};

use pruw_core::api::Role;

use super::Owner;
use crate::{Error, Key, Result, files};

/// The owner's key is written last: where it exists, the others do.
const ROLES: [Role; 3] = [Role::Trainer, Role::Conductor, Role::Owner];

pub(super) fn path(folder: &Path, role: Role) -> PathBuf {
    folder.join(format!("{role}.key"))
}

/// Refuses a folder that cannot be written, or that holds the keys of another model. Keys for the
/// same name on the same nodes are about to be void, whatever instance they are of.
pub(super) fn check(folder: &Path, new: &Key) -> Result<()> {
    let urls = |key: &Key| key.file().nodes.iter().map(|node| node.url.clone()).collect::<Vec<_>>();
    let same_model = |old: Key| {
        let file = new.file();
        let instance = old.file().instance;
        instance == file.instance
            || file.earlier.contains(&instance)
            || old.model() == new.model() && urls(&old) == urls(new)
    };
    for path in ROLES.map(|role| path(folder, role)).into_iter().filter(|path| path.exists()) {
        if !Key::load(&path).is_ok_and(same_model) {
            let text = format!(
                "{} exists and is not a key of this model: choose another folder for the keys",
                path.display()
            );
            return Err(Error::Input(text));
        }
    }
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(existing).map(drop).map_err(Error::io(folder))
}

/// Writes the keys durably. Those that they replace stay as `ROLE.key.INSTANCE.old`.
pub(super) fn write(folder: &Path, owner: &Owner) -> Result<()> {
    files::create_private_folder(folder).map_err(Error::io(folder))?;
    for key in [owner.trainer_key(), owner.conductor_key(), owner.key().clone()] {
        let path = path(folder, key.role());
        if fs::exists(&path).map_err(Error::io(&path))? {
            let old = Key::load(&path)?;
            old.save(path.with_added_extension(format!("{:.8}.old", old.file().instance)))?;
        }
        key.save(path)?;
    }
    owner.key().note_folder(folder);
    Ok(())
}
