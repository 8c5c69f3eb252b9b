//! What a decision means.
//!
//! Every [`Decision`] is stored, sent and hashed in one shape: a list of ids, and one digest for
//! each node. This module reads that shape, so that the rest of the code can match on a [`Kind`].

use super::{Decision, Refusal};
use crate::{
    ids::{Digest, UpdateId},
    wire::Form,
};

/// What a round does to the model, and so what a node must hold to apply it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// It adds these updates as they were staged. A node's digest is that of its check values.
    Staged(&'a [UpdateId]),
    /// It adds the rows that a mix made of the updates. Every node's digest names the attempt.
    Mixed {
        /// The run of the mix whose rows are added.
        attempt: Digest,
    },
    /// It undoes the rounds after a version. A node's digest is the owner's warrant.
    Rollback {
        /// That version.
        to: u64,
    },
}

impl Decision {
    /// What this means in a model whose updates have this form.
    #[doc(hidden)]
    pub fn kind(&self, form: Form) -> Result<Kind<'_>, Refusal> {
        // A rollback has nobody's rows to hide, so it is the same in every form.
        if let Some(to) = self.rolls_back_to() {
            return Ok(Kind::Rollback { to });
        }
        match form {
            Form::Listed | Form::Whole => Ok(Kind::Staged(&self.included)),
            Form::Hidden => Ok(Kind::Mixed { attempt: self.attempt()? }),
        }
    }
}
