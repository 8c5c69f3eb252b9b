//! Reading any kept version of the model, whatever its values, and going back to one.

use std::{fmt, sync::Arc};

use pruw_core::{
    field::{Gf, from_signed, to_signed},
    guarded::sum::rows_of,
    wire::Answer,
};
use serde::Serialize;

use super::Owner;
use crate::{
    Cause, Error, Result, Warning, Weights,
    history::History,
    net::{Link, Request},
    read::{Page, Reader, Reading},
    rounds::{Closed, Closer, Healer, Level, Past},
    usage::Stopwatch,
};

const READ: &str = "read an earlier version";
const ROLL_BACK: &str = "roll the model back";
/// A round that was decided before the pause is finished first, and then the next one is ours.
const TRIES: usize = 3;

/// The result of [`Owner::pull`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pulled {
    /// The version that was read.
    pub version: u64,
    /// The model at that version.
    pub weights: Weights,
    /// What needs attention, such as tensors that are out of range.
    pub warnings: Vec<Warning>,
}

/// The result of [`Owner::rollback`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RolledBack {
    /// The new version, whose values are those of the one that was asked for.
    pub version: u64,
    /// The nodes that took no part. The next commit catches them up.
    pub warnings: Vec<Warning>,
}

/// A tensor with values that its range or its dtype cannot hold, so that trainers cannot read it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct OutOfRange {
    /// Its name.
    pub tensor: String,
    /// The first version since which it has had them.
    pub since: u64,
    /// The version before that, if it is kept. If not, it may have had them too.
    pub last_good: Option<u64>,
}

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tensor, since, last_good } = self;
        write!(f, "tensor {tensor:?} has had values out of range since version {since}")?;
        match last_good {
            Some(good) => write!(f, ": `pruw rollback --to {good}` undoes that"),
            None => write!(f, " or before, and no earlier version is kept"),
        }
    }
}

impl Owner {
    /// Reads the current version, or version `at`.
    ///
    /// Unlike a trainer's read, it does not fail on values that are out of range. Such a tensor
    /// comes with a warning, and as `f64` if its own dtype cannot hold it.
    pub async fn pull(&self, at: Option<u64>) -> Result<Pulled> {
        let Reading { content: mut values, point, holders, mut warnings } = self.read().await?;
        let version = at.unwrap_or(point.version);
        if version != point.version {
            let past = Past::at(&self.nodes, &holders).await?;
            past.expect_reachable(version, point.version)?;
            let rounds = (point.version - version) as usize;
            for (done, round) in (1..).zip((version + 1..=point.version).rev()) {
                self.undo(&past, round, &mut values).await?;
                self.nodes.options.report("undoing rounds", done, rounds);
            }
        }
        let layout = self.key().layout();
        let unfit: Vec<_> = layout.unfit(&values).map(|tensor| &tensor.name).collect();
        for (tensor, peak) in layout.trained.iter().zip(layout.peaks(&values)) {
            let is_unfit = unfit.contains(&&tensor.name);
            let warning = is_unfit.then(|| Warning::OutOfRange { tensor: tensor.name.clone() });
            warnings.extend(warning.or_else(|| tensor.range_warning(peak)));
        }
        let weights = layout.decode_anyway(values)?;
        Ok(Pulled { version, weights, warnings })
    }

    /// Makes the model exactly what it was at version `to`, with one more round. Keys stay valid
    /// and trainers go on. Updates in the open round are dropped, and return to their residuals.
    ///
    /// An interrupted rollback has happened in full or not at all, or the next commit finishes it.
    pub async fn rollback(&self, to: u64) -> Result<RolledBack> {
        let quorum = self.key().rules().closing_quorum(self.key().params()) as usize;
        let up = self.nodes.statuses(quorum).await.require(ROLL_BACK, quorum)?.nodes();
        self.deal_missing_pairs().await?;
        // A conductor would otherwise race for every round.
        self.while_paused(&up, async {
            for _ in 0..TRIES {
                if let Some(done) = self.try_rollback(to, quorum).await? {
                    return Ok(done);
                }
            }
            Err(Error::Conflict("other rounds keep closing: stop the conductor, and retry".into()))
        })
        .await
    }

    /// `None` if the open round had another decision already.
    async fn try_rollback(&self, to: u64, quorum: usize) -> Result<Option<RolledBack>> {
        let mut level = Level::reach(&self.nodes, quorum).await?;
        if !level.behind().is_empty() {
            Healer::new(&self.nodes).heal().await?;
            level = Level::reach(&self.nodes, quorum).await?;
        }
        let version = level.version;
        let current = level.current.require(ROLL_BACK, quorum)?;
        let nodes = current.nodes();
        let is_repeat = version > 0
            && History::new(&self.nodes).record(&nodes, version).await?.decision.rolls_back_to()
                == Some(to);
        // A sealed round may have a decision, which would move the model on at the next commit.
        let is_settled = current.ok.iter().all(|(_, status)| !status.sealed);
        if is_settled && (to == version || is_repeat) {
            return Ok(Some(RolledBack { version, warnings: current.absent().collect() }));
        }
        Past::at(&self.nodes, &nodes).await?.expect_reachable(to, version)?;
        let Closed { record, absent, .. } = Closer::roll_back(&self.nodes, version + 1, to).await?;
        let warnings = absent.into_iter().map(Warning::Absent).collect();
        let is_ours = record.decision.rolls_back_to() == Some(to);
        Ok(is_ours.then_some(RolledBack { version: record.round, warnings }))
    }

    /// The tensors that are out of range now, each with the version since which it has been.
    pub(super) async fn find_out_of_range(&self) -> Result<Vec<OutOfRange>> {
        let Reading { content: mut values, point, holders, .. } = self.read().await?;
        let mut unfit: Vec<_> = self.key().layout().unfit(&values).cloned().collect();
        if unfit.is_empty() {
            return Ok(Vec::new());
        }
        let past = Past::at(&self.nodes, &holders).await?;
        let oldest = past.oldest(point.version);
        let mut found = Vec::new();
        for round in (oldest + 1..=point.version).rev() {
            self.undo(&past, round, &mut values).await?;
            let mended = unfit.extract_if(.., |tensor| tensor.holds(&values[tensor.span.clone()]));
            found.extend(mended.map(|tensor| OutOfRange {
                tensor: tensor.name,
                since: round,
                last_good: Some(round - 1),
            }));
            if unfit.is_empty() {
                break;
            }
        }
        let never_good = |tensor| OutOfRange { tensor, since: oldest, last_good: None };
        found.extend(unfit.into_iter().map(|tensor| never_good(tensor.name)));
        Ok(found)
    }

    async fn read(&self) -> Result<Reading<Vec<i32>>> {
        Reader::full(&self.nodes, &Stopwatch::default()).await
    }

    /// Takes `values` from version `round` to the one before.
    async fn undo(&self, past: &Past, round: u64, values: &mut [i32]) -> Result<()> {
        for page in 0..self.key().params().pages() {
            self.read_sum(past.keepers(round), round, page).await?.scatter(
                self.key(),
                |place, added| {
                    // In the field, as the nodes added it. A value may have wrapped around since.
                    if let Some(value) = values.get_mut(place) {
                        *value = to_signed(Gf::sub(from_signed(*value), from_signed(added)));
                    }
                },
            );
        }
        Ok(())
    }

    async fn read_sum(&self, keepers: &[u32], round: u64, page: u32) -> Result<Page> {
        let range = self.key().params().page(page);
        let code = self.key().params().update_code();
        let request =
            Request::get(format!("/sums/{round}?page={page}")).limit(Answer::max_len(&range));
        let ask = |link: Arc<Link>| {
            let answer = link.bytes(request.clone());
            let range = range.clone();
            async move {
                Answer::decode(&answer.await?, range)
                    .map_err(|error| Cause::BadAnswer(error.to_string()))
            }
        };
        let needed = self.key().agreeing_shares(code);
        let mut answers = self.nodes.gather(keepers, needed, ask).await.require(READ, needed)?.ok;
        let contradiction = || {
            Error::Inconsistent(format!(
                "cannot {READ}: the nodes' sums of round {round} contradict each other"
            ))
        };
        let selection = answers[0].1.selection.take().ok_or_else(contradiction)?;
        if answers.iter().any(|(_, answer)| answer.head != answers[0].1.head) {
            return Err(contradiction());
        }
        let shares: Vec<_> =
            answers.iter().map(|(node, answer)| (*node, &answer.symbols[..])).collect();
        let words = code.reconcile(&shares).map_err(|_| contradiction())?;
        if shares.len() - words.wrong().len() < needed {
            return Err(contradiction());
        }
        if self.key().is_guarded() {
            return Ok(Page::of_rows(rows_of(&selection.indices), &words.data()[0]));
        }
        Ok(Page { indices: selection.indices, rows: words.data() })
    }
}
