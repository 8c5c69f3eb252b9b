//! The state behind every route.

use std::fs::File;

use parking_lot::RwLock;
use pruw_core::ids::{Digest, NodeId};

use crate::catalog::Catalog;

pub(crate) struct Node {
    pub id: NodeId,
    pub admin_token_sha256: RwLock<Digest>,
    pub catalog: Catalog,
    /// Keeps a second process out of the folder.
    pub _lock: File,
}

impl Node {
    pub fn is_admin(&self, token_hash: &Digest) -> bool {
        token_hash.matches(&self.admin_token_sha256.read())
    }
}
