//! The pruw SDK: private reads and sparse writes of a federated model.
//!
//! An [`Owner`] creates a model on a [`Cluster`] of nodes and hands out [`Key`]s. A [`Trainer`]
//! reads the model and submits updates, and a [`Conductor`] closes rounds. All three are async on
//! Tokio, and do their arithmetic on the calling task; [`blocking`] has the same without `async`.
//!
//! A training loop:
//!
//! ```no_run
//! use pruw_client::{Key, Weights, blocking::Trainer};
//! # fn train(weights: &Weights) -> Weights { weights.clone() }
//!
//! let mut trainer = Trainer::new(&Key::load("keys/trainer.key")?)?;
//! trainer.keep_state("trainer.state")?;
//! for _ in 0..60 {
//!     trainer.sync()?;
//!     let before = trainer.weights()?;
//!     let after = train(&before);
//!     let submitted = trainer.submit(&after.minus(&before)?, 0.1)?;
//!     trainer.wait(&submitted.receipt)?;
//! }
//! # Ok::<(), pruw_client::Error>(())
//! ```
#![warn(missing_docs)]

pub mod blocking;
mod capacities;
pub mod checkpoint;
mod cluster;
mod conductor;
mod difference;
mod error;
mod files;
mod flags;
mod guarded;
mod history;
mod key;
mod layout;
mod names;
mod net;
mod options;
mod owner;
mod read;
mod rounds;
mod status;
mod summaries;
pub mod tensor;
mod trainer;
mod usage;
mod warning;

pub use cluster::Cluster;
pub use conductor::{Committed, Conductor, Healed};
pub use error::{Cause, Error, ErrorKind, NodeFailure, NodesError, Result};
pub use flags::PlanFlags;
pub use key::Key;
pub use layout::{TensorInfo, TensorOptions};
pub use options::{Options, Progress};
pub use owner::{
    CreateOptions, Created, EnrolledKeys, Finding, Lost, OutOfRange, Owner, Pulled, Repaired,
    Restored, RolledBack, RotateOptions, Verified,
};
pub use pruw_core::{
    Params, Rules, Scheme, Settings,
    api::{
        Caught, ErrorCode, Grant, Outcome, Pause, Phase, Role, RoundRecord, RoundSummary,
        Submission,
    },
    ids::{Digest, Name, UpdateId},
    plan::{self, Plan, PlanOptions, WriteRate},
    privacy::{self, Spending},
    round::{DropReason, Dropped},
};
pub use status::{CohortStatus, NodeState, NodeStatus, OpenRound, Status, Wait, WaitReason};
pub use summaries::list_rounds;
pub use tensor::{DType, Tensor, Weights};
pub use trainer::{
    Base, PutBack, Receipt, Sealed, SubmitOptions, Submitted, Synced, Trainer, Whereabouts,
};
pub use usage::Usage;
pub use warning::Warning;
