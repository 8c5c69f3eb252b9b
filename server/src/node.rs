//! The state behind every route.

use std::fs::File;

use crate::{Config, catalog::Catalog};

pub(crate) struct Node {
    pub config: Config,
    pub catalog: Catalog,
    /// Keeps a second process out of the folder.
    pub _lock: File,
}
