//! What a caller should hear of although the call succeeded.

use std::fmt;

use crate::NodeFailure;

/// The remedy for a count that was given as a weight.
pub(crate) const SHARE: &str =
    "A weight is a share of the round's examples, such as 0.1, not their number";

/// Something that needs attention soon.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Warning {
    /// A tensor has used half its range.
    #[non_exhaustive]
    HalfRange { tensor: String, range: f64 },
    /// A tensor's fixed-point step is large beside its values.
    #[non_exhaustive]
    Coarse { tensor: String, step: f64 },
    /// Two tensors of a new model are equal, and may be meant to be tied.
    #[non_exhaustive]
    Twin { tensor: String, other: String },
    /// An update is too small for the tensors that should be in every one.
    #[non_exhaustive]
    NoRoom { tensor: String },
    /// An update's weight is above 1, and may be a count of examples.
    LargeWeight,
    /// A node's answer was wrong, and the others corrected it.
    #[non_exhaustive]
    WrongAnswer { node: u32 },
    /// A spare node took no part.
    Absent(NodeFailure),
    /// A commit could not bring a node up to date.
    #[non_exhaustive]
    StillBehind { node: u32, why: String },
    /// Rows of a mixed round had no valid index, and were left out of the model.
    #[non_exhaustive]
    SkippedRows { count: u64 },
    /// The model could not be rebuilt if one node lost its disk.
    NoRedundancy,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HalfRange { tensor, range } => write!(
                f,
                "tensor {tensor:?} has used over half of its range of ±{range}: {}",
                widen(tensor, *range)
            ),
            Self::Coarse { tensor, step } => write!(
                f,
                "tensor {tensor:?} is held in steps of {step:.1e}, which is coarse for its values: \
                 set its range (--range), or mark it as not trained (--frozen)"
            ),
            Self::Twin { tensor, other } => write!(
                f,
                "tensor {tensor:?} equals {other:?} and is trained apart from it: if they are one \
                 parameter, create the model with --tie '{tensor}={other}', or the option `tied`"
            ),
            Self::NoRoom { tensor } => write!(
                f,
                "tensor {tensor:?} should be in every update, but such tensors would fill over half \
                 of one, or of its part in a balanced segment; they wait like the others, so running \
                 statistics can overshoot: raise the write rate, or mark them as frozen"
            ),
            Self::LargeWeight => write!(f, "the delta was multiplied by more than 1. {SHARE}"),
            Self::WrongAnswer { node } => {
                write!(
                    f,
                    "node {node} gave a wrong answer, which the others corrected: run `pruw repair`"
                )
            }
            Self::Absent(failure) => write!(f, "going on without {failure}"),
            Self::StillBehind { node, why } => write!(f, "node {node} is still behind: {why}"),
            Self::SkippedRows { count } => write!(
                f,
                "{count} row(s) had an index that is out of range or malformed, and were skipped. \
                 All other rows count, and the mix hides which trainer sent them"
            ),
            Self::NoRedundancy => f.write_str(
                "if one node loses its disk, this model cannot be rebuilt: use --spare 1, or keep \
                 a copy with `pruw pull`",
            ),
        }
    }
}

/// The remedy for a range that is too small.
pub(crate) fn widen(tensor: &str, range: f64) -> String {
    format!("the owner can widen it with `pruw rotate --range '{tensor}={}'`", 16.0 * range)
}
