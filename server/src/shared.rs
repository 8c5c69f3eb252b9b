//! What all of a node's models share.

use std::time::Duration;

use parking_lot::RwLock;
use pruw_core::api::Problem;

use crate::{Limits, config::mib, matrices::MatrixCache, metrics::Metrics, store};

pub(crate) struct Shared {
    limits: RwLock<Limits>,
    pub matrices: MatrixCache,
    pub metrics: Metrics,
}

impl Shared {
    pub fn new(limits: Limits) -> Self {
        let matrices = MatrixCache::new(mib(limits.matrix_cache_mib));
        Self { limits: RwLock::new(limits), matrices, metrics: Metrics::default() }
    }

    /// The limits of this moment. A reload may change them.
    pub fn limits(&self) -> Limits {
        *self.limits.read()
    }

    /// Fails while any store is stuck. This never blocks.
    pub fn expect_progress(&self) -> Result<(), Problem> {
        store::expect_progress(Duration::from_secs(self.limits().max_stall_seconds.into()))
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.write() = limits;
        self.matrices.resize(mib(limits.matrix_cache_mib));
    }
}
