//! Carrying a guarded model's messages between its nodes. The protocol is in `pruw_core::guarded`.
//!
//! Nothing here is trusted by anybody: nodes and trainers check all that it brings them. It checks
//! the nodes' answers in its turn only so that it can go on without one that lies.

mod ballot;
mod close;
mod copy;
mod decide;
mod failures;
mod heal;
mod level;
mod mix;
mod publish;
mod rival;
mod staged;
mod survey;
mod terms;
pub(crate) mod via;
mod wire;

pub(crate) use self::{
    close::{Aim, Closing, close},
    failures::RIVALS,
    heal::{hand_over, heal},
    level::level,
    publish::{Publication, newest, publish},
    rival::last_step,
    staged::{
        Membership, believed_cohorts, includable, listings, membership, renewed_membership, stage,
        upload,
    },
    survey::{Survey, believed},
};
