//! The flags that `create`, `rotate`, `plan` and `bench` share.

use pruw_client::{PlanFlags, PlanOptions};
use serde::Deserialize;

/// What an owner chooses about a model. Every flag is optional.
#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[serde(transparent)]
pub struct ModelFlags {
    #[command(flatten)]
    flags: PlanFlags,
}

impl ModelFlags {
    /// `base`, with what these flags change.
    pub fn apply(&self, base: PlanOptions) -> PlanOptions {
        self.flags.apply(base)
    }
}
