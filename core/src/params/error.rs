//! Why dimensions are refused.

use super::{MAX_GUARDED_NODES, Scheme};
use crate::budget::PrivacyError;

/// Why a set of dimensions describes no usable model.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ParamsError {
    #[error("unknown scheme {0:?}: choose case1, case2 or direct")]
    UnknownScheme(String),
    #[error(
        "too few nodes: {scheme} with collusion {collusion} and {spare} spare needs at least \
         {needed} nodes, and there are {nodes}"
    )]
    TooFewNodes { scheme: Scheme, nodes: u32, needed: u64, collusion: u32, spare: u32 },
    #[error(
        "{spare} spare of {nodes} nodes is too many: a round is decided by a majority, so at \
         most {most} may be down"
    )]
    TooManySpares { nodes: u32, spare: u32, most: u32 },
    #[error("{what} must be between {least} and {most}, and is {value}")]
    OutOfBounds { what: &'static str, value: u64, least: u64, most: u64 },
    #[error("the {what} must be above 0 and at most 1, and is {value}")]
    BadRate { what: &'static str, value: f64 },
    #[error("the direct scheme has no segments: one permutation covers the whole model")]
    DirectHasNoSegments,
    #[error("balanced selection must write the same number of subpackets in every segment")]
    Unbalanced,
    #[error(
        "too few nodes to mix: {scheme} with collusion {collusion} and {spare} spare needs at \
         least {needed} nodes, and there are {nodes}"
    )]
    TooFewToMix { scheme: Scheme, nodes: u32, needed: u64, collusion: u32, spare: u32 },
    #[error("--max-norm must be a finite number above 0, and is {0}")]
    BadNorm(f64),
    #[error(
        "--max-norm {max_norm} is too few of the model's fixed-point steps: it must be at least \
         {least:.1e}, or the tensors need a narrower --range"
    )]
    NormTooSmall { max_norm: f64, least: f64 },
    #[error("--max-norm {0} is too large: at no scale can a proof cover so long an update")]
    NormTooLarge(f64),
    #[error("the norm bound's steps or scale are out of range")]
    BadNormBound,
    #[error(transparent)]
    Privacy(#[from] PrivacyError),
    #[error("a guarded model has the direct scheme, in whole rows: leave --scheme out")]
    GuardedIsDirect,
    #[error(
        "too few nodes: a guarded model with collusion {collusion} and {spare} spare needs at least \
         {needed} nodes, and there are {nodes}"
    )]
    TooFewToGuard { nodes: u32, needed: u64, collusion: u32, spare: u32 },
    #[error(
        "a guarded model has at most {MAX_GUARDED_NODES} nodes, and this one would have {0}: use \
         fewer nodes, less --collusion or fewer spares"
    )]
    TooManyToGuard(u64),
}

pub(super) fn within(
    what: &'static str,
    value: u64,
    least: u64,
    most: u64,
) -> Result<(), ParamsError> {
    if (least..=most).contains(&value) {
        Ok(())
    } else {
        Err(ParamsError::OutOfBounds { what, value, least, most })
    }
}
