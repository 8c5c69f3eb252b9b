//! The node's models and uploads by name, and the steps that add, replace and remove them.

mod open;
mod slot;

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};
use pruw_core::{
    api::{ErrorCode, Manifest, Problem, Purpose},
    ids::{InstanceId, Name},
};
use pruw_migrations::NODE_DATA;

use self::open::OpenSet;
pub(crate) use self::slot::Slot;
use crate::{
    audit::{self, Action},
    folders::Folder,
    loadable::Loadable,
    model::Model,
    shared::Shared,
    store::{self, Store, StoreError, io_problem},
    upload::{self, Upload},
};

/// The most models and uploads on one node.
const MAX_MODELS: usize = 10_000;

type Slots<T> = RwLock<BTreeMap<Name, Arc<Slot<T>>>>;

pub(crate) struct Catalog {
    pub root: PathBuf,
    pub shared: Arc<Shared>,
    open: Arc<OpenSet>,
    models: Slots<Model>,
    uploads: Slots<Upload>,
    /// The next generation. Held while the set of folders changes.
    changing: Mutex<u64>,
}

impl Catalog {
    /// Lists the folders, and finishes any removal that a crash interrupted.
    pub fn open(root: PathBuf, shared: Arc<Shared>) -> io::Result<Self> {
        let folders = Folder::list(&root)?;
        let next = folders.last().map_or(1, |folder| folder.generation + 1);
        let open_limit = shared.limits().max_open_models as usize;
        let catalog = Self {
            root,
            shared,
            open: Arc::default(),
            models: Slots::default(),
            uploads: Slots::default(),
            changing: Mutex::new(next),
        };
        for folder in folders {
            if folder.is_live()? {
                catalog.adopt(&catalog.models, folder)?;
            } else if folder.is_upload()? {
                catalog.adopt(&catalog.uploads, folder)?;
            } else {
                folder.remove()?;
            }
        }
        let mut models = catalog.models();
        models.sort_by_cached_key(|slot| store::last_commit(&slot.folder.path));
        models.iter().rev().take(open_limit).for_each(|slot| slot.wake());
        Ok(catalog)
    }

    fn slot<T: Loadable>(&self, folder: Folder) -> Arc<Slot<T>> {
        Slot::new(folder, &self.shared, &self.open)
    }

    /// Lists a folder that was found at start-up, and removes the one that it has replaced.
    fn adopt<T: Loadable>(&self, slots: &Slots<T>, folder: Folder) -> io::Result<()> {
        let replaced = slots.write().insert(folder.name.clone(), self.slot(folder.clone()));
        // A kill may have left the switch in the kernel's cache only.
        replaced.map_or(Ok(()), |old| T::claim(&folder).and_then(|()| old.folder.remove()))
    }

    pub fn models(&self) -> Vec<Arc<Slot<Model>>> {
        self.models.read().values().cloned().collect()
    }

    /// Loads the models that were last written before the start, as many as may be open. A failure
    /// is logged, and reported to whoever asks for that model.
    pub fn load_recent(&self) {
        self.models().iter().for_each(|slot| drop(slot.check()));
    }

    pub fn model(&self, name: &Name) -> Result<Arc<Slot<Model>>, Problem> {
        let found = self.models.read().get(name).cloned();
        found.ok_or_else(|| {
            ErrorCode::ModelNotFound.because(format!("this node holds no model named {name}"))
        })
    }

    /// The upload of `name`, which must be for `instance` if one is given.
    pub fn upload(
        &self,
        name: &Name,
        instance: Option<InstanceId>,
    ) -> Result<Arc<Upload>, Problem> {
        let slot = self.uploads.read().get(name).cloned();
        let upload = slot
            .ok_or_else(|| ErrorCode::NotFound.because(format!("{name} has no upload here")))?
            .get()?;
        if instance.is_some_and(|instance| instance != upload.spec.instance) {
            return Err(ErrorCode::Conflict
                .because(format!("another upload of {name} has replaced this one")));
        }
        Ok(upload)
    }

    /// The model that an upload would replace. A damaged one counts as none for a repair.
    fn replaced_by(&self, name: &Name, manifest: &Manifest) -> Result<Option<Arc<Model>>, Problem> {
        match (manifest.purpose, self.model(name)) {
            (Purpose::Create, Ok(_)) => Err(ErrorCode::NameTaken.because(format!(
                "a model named {name} already exists: choose another name, or delete that model"
            ))),
            (Purpose::Create | Purpose::Repair, Err(_)) => Ok(None),
            (purpose, slot) => match slot?.get() {
                Err(why) if purpose == Purpose::Repair && why.code == ErrorCode::Damaged => {
                    Ok(None)
                }
                model => {
                    model.and_then(|model| model.may_be_replaced_by(manifest).map(|()| Some(model)))
                }
            },
        }
    }

    /// Starts an upload, or resumes the one for the same instance.
    pub fn begin(&self, name: &Name, manifest: Manifest) -> Result<Arc<Upload>, Problem> {
        upload::check(&manifest, &self.shared.limits())?;
        let mut next = self.changing.lock();
        let replaced = self.replaced_by(name, &manifest)?;
        if let Ok(upload) = self.upload(name, Some(manifest.spec.instance))
            && upload.resume(&manifest)?
        {
            return Ok(upload);
        }
        self.remove(&self.uploads, name)?;
        if self.models.read().len() + self.uploads.read().len() >= MAX_MODELS {
            return Err(
                ErrorCode::TooLarge.because(format!("a node holds {MAX_MODELS} models at most"))
            );
        }
        if manifest.purpose == Purpose::Create {
            let free = store::free_bytes(&self.root).map_err(io_problem)?;
            upload::check_disk(&manifest.spec.params, &self.shared.limits(), free)?;
        }
        *next += 1;
        let folder = Folder::create(&self.root, name, *next - 1).map_err(io_problem)?;
        let fill = || {
            let upload = Upload::create(&folder, &self.shared, &manifest)?;
            match (&replaced, self.model(name)) {
                (Some(model), _) => upload.seed(model.store())?,
                // What is still readable of a damaged model need not be sent again.
                (None, Ok(damaged)) => damaged.inspect(|store: &Store| upload.seed(store))?,
                (None, Err(_)) => {}
            }
            folder.mark_upload().map_err(io_problem).map(|()| Arc::new(upload))
        };
        let upload = fill().inspect_err(|_| drop(folder.remove()))?;
        self.uploads.write().insert(name.clone(), self.slot(folder).holding(upload.clone()));
        Ok(upload)
    }

    /// Makes a finished upload the model of its name, and removes the one before. Repeating it
    /// changes nothing.
    pub fn activate(&self, name: &Name, instance: InstanceId) -> Result<Arc<Model>, Problem> {
        let _changing = self.changing.lock();
        let upload = match self.upload(name, Some(instance)) {
            Ok(upload) => upload,
            Err(why) => {
                let active = self.model(name).and_then(|slot| slot.get()).ok();
                return active.filter(|model| model.spec.instance == instance).ok_or(why);
            }
        };
        let manifest = upload.finished()?;
        let replaced = self.replaced_by(name, &manifest)?;
        let switch = |legacy| {
            let model = upload.promote(legacy)?;
            let slot = self.slot(upload.folder.clone()).holding(model.clone());
            // Whether a failed switch took effect is unknown. Then the old model serves no more,
            // and the new one only once a later load has finished the switch.
            let marked = upload.folder.mark_live().map_err(StoreError::from);
            let marked = marked.inspect_err(|why| model.store().close(why.clone()));
            self.uploads.write().remove(name);
            let old = self.models.write().insert(name.clone(), slot);
            // A request that already holds the old slot must not load it again.
            old.iter().for_each(|old| old.retire());
            marked.map(|()| (model, old)).map_err(Problem::from)
        };
        let (model, old) = match &replaced {
            Some(replaced) => replaced.hand_over(&manifest, |legacy| switch(Some(legacy)))?,
            None => switch(None)?,
        };
        let action = match manifest.purpose {
            Purpose::Create => Action::Created,
            Purpose::Repair => Action::Repaired(manifest.version),
            Purpose::Rotate => Action::Rotated(manifest.version),
        };
        audit::record(name, action);
        old.map_or(Ok(()), |old| old.remove())?;
        Ok(model)
    }

    /// Fills the empty folder `out` with every model. Uploads are left out: their owner starts them again.
    pub fn copy_models(&self, out: &Path) -> Result<(), StoreError> {
        let _changing = self.changing.lock();
        NODE_DATA.stamp(out)?;
        self.models().iter().try_for_each(|slot| slot.copy_into(out))
    }

    pub fn abort(&self, name: &Name) -> Result<(), Problem> {
        let _changing = self.changing.lock();
        self.remove(&self.uploads, name)
    }

    /// Removes a model and its upload, unless the model is known to be of another instance.
    pub fn delete(&self, name: &Name, instance: Option<InstanceId>) -> Result<(), Problem> {
        let _changing = self.changing.lock();
        if let Ok(model) = self.model(name).and_then(|slot| slot.get()) {
            model.check_instance(instance)?;
        }
        self.remove(&self.uploads, name)?;
        // A folder whose removal once failed would come back to life at the next start.
        let live = self.model(name).ok().map(|slot| slot.folder.generation);
        let stray = |folder: &Folder| folder.name == *name && Some(folder.generation) != live;
        let folders = Folder::list(&self.root).map_err(io_problem)?;
        folders
            .into_iter()
            .filter(stray)
            .try_for_each(|folder| folder.remove())
            .map_err(io_problem)?;
        self.remove(&self.models, name)?;
        if live.is_some() {
            audit::record(name, Action::Deleted);
        }
        Ok(())
    }

    fn remove<T: Loadable>(&self, slots: &Slots<T>, name: &Name) -> Result<(), Problem> {
        let slot = slots.read().get(name).cloned();
        slot.map_or(Ok(()), |slot| slot.remove())?;
        slots.write().remove(name);
        Ok(())
    }
}
