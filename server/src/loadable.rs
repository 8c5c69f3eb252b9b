//! What the catalog needs to know of the things in its folders.

use std::{io, sync::Arc};

use pruw_core::api::Problem;

use crate::{folders::Folder, shared::Shared, store::Store};

/// A model or an upload.
pub(crate) trait Loadable: Sized + Send + Sync + 'static {
    fn load(folder: &Folder, store: Arc<Store>, shared: &Arc<Shared>) -> Result<Self, Problem>;
    fn store(&self) -> &Store;

    /// Makes sure, before a load, that the folder will hold this kind of content after a crash.
    fn claim(_: &Folder) -> io::Result<()> {
        Ok(())
    }

    fn condition(&self) -> Condition {
        Condition::default()
    }

    /// Whether it knows something that a load would not bring back, and that must not be lost.
    fn must_stay_open(&self) -> bool {
        false
    }
}

/// What is known of a folder without opening it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Condition {
    /// It is damaged, or its disk has failed.
    pub troubled: bool,
    /// The updates in its open round.
    pub staged: u32,
    /// The disk that it will take, if its rounds are as large as the largest since it was loaded.
    pub planned_bytes: u64,
}
