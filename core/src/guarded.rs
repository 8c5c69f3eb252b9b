//! Guarded models, in which neither the conductor nor T nodes have to be trusted.
//!
//! The conductor only carries bytes. Each node checks what it is handed and signs what it has
//! checked, and nothing is opened or applied on anybody's word. `docs/protocol.md` has the argument.
//!
//! | step | module |
//! | --- | --- |
//! | A trainer seals an update, and each node opens its share. | [`update`] |
//! | The conductor chooses a set, and each node checks it. | [`choose`], [`attempt`] |
//! | The nodes reorder the rows, and hand them on with checks. | [`mix`], [`handover`] |
//! | A quorum decides on one attempt. | [`lock`], [`decision`] |
//! | The indices are opened, and the rows added up. | [`opening`], [`sum`] |
//! | The nodes sign a read, and a trainer checks it. | [`read`] |
//!
//! All of it is pure. `server/src/model/guarded` and `client/src/guarded` do the I/O, and
//! provide the place for what is too long for memory, as [`paged`] describes.

pub mod attempt;
pub mod check;
pub mod choose;
pub mod cohort;
pub mod decision;
mod dimensions;
mod error;
pub mod handover;
pub mod keys;
pub mod lock;
pub mod messages;
pub mod mix;
pub mod opening;
pub mod outline;
pub mod paged;
pub mod read;
mod reader;
mod scope;
pub mod sharing;
mod stream;
pub mod sum;
pub mod update;

pub use self::{
    dimensions::{Dimensions, ROW},
    error::Lie,
    scope::{Epoch, Scope},
};
