//! What a caller should hear of although the call succeeded.

use std::fmt;

use pruw_core::{mix::Skipped, norm::norm_text};

use crate::NodeFailure;

/// The remedy for a count that was given as a weight.
pub(crate) const SHARE: &str =
    "A weight is a share of the round's examples, such as 0.1, not their number";

/// Something that needs attention soon.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Warning {
    /// A tensor has used half its range. A trainer says so once for each tensor and range.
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
    /// A node has room for fewer updates than a round had.
    #[non_exhaustive]
    SmallNode { node: u32, capacity: u32 },
    /// Rows of a mixed round had no valid index, and were left out of the model.
    #[non_exhaustive]
    SkippedRows { count: u64 },
    /// Rows of a mixed round had an index that some update repeated, and were left out.
    #[non_exhaustive]
    RepeatedRows { count: u64 },
    /// An update was longer than the model's bound, and was scaled down to it.
    #[non_exhaustive]
    Clipped { norm: f64, max_norm: f64 },
    /// A tensor's step is `factor` times the one that the norm bound is counted in.
    #[non_exhaustive]
    LooselyBounded { tensor: String, factor: f64 },
    /// A tensor that looks like a running statistic gets the noise of differential privacy.
    #[non_exhaustive]
    NoisyStatistics { tensor: String },
    /// Under differential privacy, the norm bound is less than one step for each value.
    #[non_exhaustive]
    CoarseUpdates { steps: u32 },
    /// A model got a privacy budget after it had been trained for `rounds` rounds.
    #[non_exhaustive]
    UnprotectedRounds { rounds: u64 },
    /// The model could not be rebuilt if one node lost its disk.
    NoRedundancy,
    /// A tensor that has been positive throughout will turn negative when the residual is sent.
    /// `always` tells whether it is marked for every update already.
    #[non_exhaustive]
    TurnsNegative { tensor: String, always: bool },
    /// A delta was trained from version `base`, and `rounds` rounds have closed since.
    #[non_exhaustive]
    StaleBase { base: u64, rounds: u64 },
    /// The residual keeps outgrowing what updates of this `write_rate` send. It is said once.
    #[non_exhaustive]
    Backlog { write_rate: f64 },
    /// A tensor that the owner has read has values that its range or its dtype cannot hold.
    #[non_exhaustive]
    OutOfRange { tensor: String },
}

impl Warning {
    pub(crate) fn of_skipped(skipped: Skipped) -> impl Iterator<Item = Self> {
        let Skipped { invalid, repeated, .. } = skipped;
        let invalid = (invalid > 0).then_some(Self::SkippedRows { count: invalid });
        invalid.into_iter().chain((repeated > 0).then_some(Self::RepeatedRows { count: repeated }))
    }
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
            Self::TurnsNegative { tensor, always } => {
                write!(
                    f,
                    "tensor {tensor:?} has been positive throughout, and changes that waited in the \
                     residual are about to turn it negative. "
                )?;
                if *always {
                    return f.write_str(
                        "It is marked `always`, so either updates are too small for all such \
                         tensors (raise the write rate), or rounds have dropped them",
                    );
                }
                write!(
                    f,
                    "If it is a variance or another running statistic, the owner should put it and \
                     its mean into every update: `pruw rotate --always '{tensor}'`, or the option \
                     `always`"
                )
            }
            Self::StaleBase { base, rounds } => write!(
                f,
                "the delta was trained from a stale base, version {base}, which is {rounds} \
                 round(s) old, so it can overshoot: read the model just before training. To refuse \
                 such deltas, set a limit (--max-staleness, or the option `max_staleness`)"
            ),
            Self::Backlog { write_rate } => write!(
                f,
                "the residual keeps outgrowing what updates send at a write rate of \
                 {write_rate:.3}, so training will fall behind dense training. The owner can raise \
                 the rate: `pruw rotate --write-rate auto`, or a higher number"
            ),
            Self::OutOfRange { tensor } => write!(
                f,
                "tensor {tensor:?} has values out of range, which may have wrapped around. It is \
                 given as f64 if its dtype cannot hold them. `pruw verify` tells since when"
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
            Self::SmallNode { node, capacity } => write!(
                f,
                "node {node} has room for only {capacity} updates in a round: its operator can \
                 raise max_staged_mib. Until then, a mixed round that needs this node drops the rest"
            ),
            Self::SkippedRows { count } => write!(
                f,
                "{count} row(s) had an index that is out of range or malformed, and were skipped. \
                 All other rows count, and the mix hides which trainer sent them"
            ),
            Self::RepeatedRows { count } => write!(
                f,
                "{count} row(s) had an index that occurs more often than the round has updates, \
                 and were skipped. A trainer repeated it, and the mix hides which"
            ),
            Self::Clipped { norm, max_norm } => write!(
                f,
                "the update had a norm of {} and was scaled down to the model's max-norm of {}; \
                 the excess is not kept",
                norm_text(*norm),
                norm_text(*max_norm),
            ),
            Self::LooselyBounded { tensor, factor } => write!(
                f,
                "tensor {tensor:?} needs a wider range than the others, so --max-norm lets an update \
                 change it {factor} times as much: narrow its --range, or mark it as frozen"
            ),
            Self::NoisyStatistics { tensor } => write!(
                f,
                "tensor {tensor:?} gets noise like any other, which can turn a running variance \
                 negative: freeze such statistics, or use a normalisation that has none"
            ),
            Self::CoarseUpdates { steps } => write!(
                f,
                "--max-norm is only {steps} fixed-point steps, so rounding takes a large part of \
                 each update: narrow the ranges, raise --min-updates, or train fewer parameters"
            ),
            Self::UnprotectedRounds { rounds } => write!(
                f,
                "the privacy budget covers later rounds only, not the {rounds} that the model has had"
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
