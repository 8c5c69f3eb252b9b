//! Why there is no plan, and what would give one.

use bytesize::ByteSize;

use super::bits_text;
use crate::params::{ParamsError, Scheme};

/// Why there is no plan. Each of the `remedies` names flags that give one.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum PlanError {
    #[error(transparent)]
    Params(#[from] ParamsError),
    #[error("give --segments or --leakage-bits, not both: a budget chooses the segments")]
    SegmentsAndBudget,
    #[error("--leakage-bits must be 0 or more, and is {0}")]
    BadBudget(f64),
    #[error("{cause}{}", advice(remedies))]
    TooFewNodes { cause: ParamsError, remedies: Vec<String> },
    #[error(
        "{scheme} would store {} on each node, and the limit is {}{}",
        ByteSize(*needed), ByteSize(*limit), advice(remedies)
    )]
    TooLarge { scheme: Scheme, needed: u64, limit: u64, remedies: Vec<String> },
    #[error("the segments of {scheme} would be too long for this model{}", advice(remedies))]
    SegmentsTooLong { scheme: Scheme, remedies: Vec<String> },
    #[error(
        "{scheme} cannot keep the leakage within {} bits with at most {} on each node{}",
        bits_text(*budget), ByteSize(*limit), advice(remedies)
    )]
    OverBudget { scheme: Scheme, budget: f64, limit: u64, remedies: Vec<String> },
    #[error(
        "--planned-rounds chooses the write rate of a guarded model: give it with --guarded, and \
         with no number for --write-rate"
    )]
    UnusedRounds,
}

fn advice(remedies: &[String]) -> String {
    if remedies.is_empty() {
        return "; use more nodes or a smaller model".to_owned();
    }
    format!("; what would fit: {}", remedies.join(", or "))
}

/// The flag that allows `bytes` on a node, rounded up to a size that is short to type.
pub(super) fn node_bytes_flag(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let (shift, unit) =
        units.into_iter().find(|(shift, _)| bytes >> shift >= 10).unwrap_or((0, ""));
    format!("--node-bytes {}{unit}", bytes.div_ceil(1 << shift))
}
