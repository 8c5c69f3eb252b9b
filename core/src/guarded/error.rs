//! What a party can be caught at.

use crate::wire::WireError;

/// A message that nobody who follows the protocol would send. No variant carries a value, a
/// position or a secret, so each may be logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Lie {
    #[error("a message is malformed: {0}")]
    Malformed(&'static str),
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("it is for another model, or from before a rotation")]
    OtherInstance,
    #[error("it is from another epoch: the nodes have been restored from a backup")]
    OtherEpoch,
    #[error("the update's body is not the one that its header names")]
    ChangedBody,
    #[error("this node's envelope was not sealed with the named trainer's key, or has other seeds")]
    BadEnvelope,
    #[error("the signature that is given as node {0}'s is not")]
    BadSignature(u32),
    #[error("{what} takes the signatures of {needed} different nodes")]
    TooFewSigners { what: &'static str, needed: usize },
    #[error(
        "the shares that were handed over fail their check: the conductor or a node changed them"
    )]
    ChangedShares,
    #[error("the nodes' signed shares of {0} contradict each other")]
    Contradiction(&'static str),
    #[error("the values are not the ones that the nodes signed")]
    ChangedValues,
    #[error("a round of this model must include at least {0} updates")]
    TooFewUpdates(u32),
    #[error("the set has two updates of one trainer")]
    RepeatedTrainer,
    #[error("the set has updates under different terms")]
    DifferentTerms,
    #[error("the set has part of a cohort, or one that is not full or is retired")]
    SplitCohort,
    #[error("the set has an update that is not proven to be within the norm bound")]
    Unproven,
}
