//! What all of a node's models share.

use crate::{Limits, matrices::MatrixCache, metrics::Metrics};

pub(crate) struct Shared {
    pub limits: Limits,
    pub matrices: MatrixCache,
    pub metrics: Metrics,
}
