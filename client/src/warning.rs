//! What a caller should hear of although the call succeeded.

use std::fmt;

use pruw_core::{mix::Skipped, norm::norm_text};

use pruw_core::ids::Name;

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
    /// A tensor is out of range, and is missing from the weights that were read.
    #[non_exhaustive]
    LeftOut { tensor: String },
    /// A counter is past what it can hold, and reads as the nearest number that it can.
    #[non_exhaustive]
    StuckCounter { tensor: String },
    /// The model went back to version `to`, and the trainer has emptied its residual.
    #[non_exhaustive]
    RolledBack { to: u64 },
    /// The trainer's deltas lead to the same target in every round. It is said once.
    #[non_exhaustive]
    Target { write_rate: f64, is_damped: bool },
    /// The trainer's results owe nothing to the model that it was given. It is said once.
    #[non_exhaustive]
    Afresh { write_rate: f64 },
    /// Most of a tensor's changes are below its `step`. A narrower `range` would keep them.
    #[non_exhaustive]
    RoundedAway { tensor: String, step: f64, range: Option<f64> },
    /// The weights that a rotation was given differ from the nodes' in `count` tensors of unchanged
    /// shape, of which this is the first.
    #[non_exhaustive]
    Overwritten { tensor: String, count: usize },
    /// A trainer of this retired cohort has been enrolled in another.
    #[non_exhaustive]
    RetiredCohort { cohort: Name },
    /// Rounds of a guarded model have had many different sets of trainers who are in no cohort. It
    /// is said once.
    ChangingTrainers,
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
                widen([(&tensor[..], WIDER * range)].into_iter())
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
                 {write_rate:.3}, so training lags behind dense training. A long run can make up \
                 for that. For a short one, the owner can raise the rate: `pruw rotate --write-rate \
                 auto`, or a higher number"
            ),
            Self::OutOfRange { tensor } => write!(
                f,
                "tensor {tensor:?} has values out of range, which may have wrapped around. It is \
                 given as f64 if its dtype cannot hold them. `pruw verify` tells since when"
            ),
            Self::LeftOut { tensor } => write!(
                f,
                "tensor {tensor:?} has values out of range, and is left out. With `pruw verify`, \
                 the owner finds the version to roll back to"
            ),
            Self::StuckCounter { tensor } => write!(
                f,
                "the counter {tensor:?} is past what it can hold, and reads as the nearest number \
                 that it can. With `pruw verify`, the owner finds the round that did this"
            ),
            Self::RetiredCohort { cohort } => write!(
                f,
                "the members of the retired cohort {cohort} have been in sums with the revoked one. \
                 The difference between those and their new cohort's sums points to that trainer"
            ),
            Self::ChangingTrainers => f.write_str(
                "different trainers take part in each round, so over many rounds the sums give \
                 single ones away. Enroll them with --cohort: see docs/privacy/linking.md",
            ),
            Self::RolledBack { to } => write!(
                f,
                "the model was rolled back to version {to}, so this trainer has dropped what it \
                 had not sent yet"
            ),
            Self::Target { write_rate, is_damped } => {
                write!(
                    f,
                    "this trainer's results lead to the same target in every round, as a solver's \
                     do. At a write rate of {write_rate:.3} its residual counts that change again \
                     and again, "
                )?;
                f.write_str(if *is_damped {
                    "so its deltas are damped from now on, and training takes more rounds. "
                } else {
                    "and the model will overshoot: damp its deltas (--damp, or the option `damp`). "
                })?;
                f.write_str("A write rate of 1 avoids this: `pruw rotate --write-rate 1`")
            }
            Self::Afresh { write_rate } => write!(
                f,
                "this trainer starts afresh in every round, as new LoRA adapters do. At a write \
                 rate of {write_rate:.3} the model becomes a mix of unrelated results, and learns \
                 nothing. It needs a write rate of 1: `pruw rotate --write-rate 1`"
            ),
            Self::RoundedAway { tensor, step, range } => {
                write!(
                    f,
                    "tensor {tensor:?} is held in steps of {step:.1e}, so rounding loses most of \
                     its changes. "
                )?;
                if let Some(range) = range {
                    let remedy = format!("`pruw rotate --range '{tensor}={range:e}'`");
                    write!(f, "The owner can make its steps finer with {remedy}. ")?;
                }
                f.write_str("An optimiser's state is best kept out of the model")
            }
            Self::Overwritten { tensor, count } => write!(
                f,
                "the given weights have replaced other values in {count} tensor(s) whose shape \
                 stays, such as {tensor:?}. Rounds that closed since they were pulled are undone"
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

/// A range that is too small is widened by at least this factor.
pub(crate) const WIDER: f64 = 16.0;

/// The remedy for ranges that are too small, from each tensor's name and the range that it needs.
pub(crate) fn widen<'a>(ranges: impl Iterator<Item = (&'a str, f64)>) -> String {
    let flags: Vec<_> =
        ranges.map(|(tensor, range)| format!("--range '{tensor}={range}'")).collect();
    format!("the owner can widen it with `pruw rotate {}`", flags.join(" "))
}
