//! Bringing a trainer's copy of the model up to date.

use pruw_core::api::{ErrorCode, Outcome, Read};

use super::{Receipt, Trainer, copy::LocalCopy, delta::Delta, drive::Early};
use crate::{
    Error, Result, Warning, Weights,
    layout::RANGE_STEPS,
    read::{Page, Reader, Reading},
};

/// Up to this many parameters, a copy is cheap enough to keep for its warnings alone.
const SMALL_COPY: usize = 1 << 23;

/// What a sync found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Synced {
    /// The model's version.
    pub version: u64,
    /// Whether the copy now equals that version. After a `top` read it only follows it.
    pub exact: bool,
    /// Earlier updates whose rounds have closed. A dropped one is back in the residual.
    pub settled: Vec<(Receipt, Outcome)>,
    /// What needs attention.
    pub warnings: Vec<Warning>,
}

impl Trainer {
    /// Brings the copy of the model up to date, exactly: with the changes since it last was, or
    /// with a full read.
    pub async fn sync(&mut self) -> Result<Synced> {
        if self.key().is_guarded() {
            return self.sync_guarded().await;
        }
        let early = self.ask_early();
        self.sync_exactly(early).await
    }

    async fn sync_exactly(&mut self, early: Early) -> Result<Synced> {
        if let Some(since) = self.state.copy.as_ref().map(|copy| copy.exact.version)
            && let Some(reading) = self.read(Read::Changes(since)).await?
        {
            return self.finish_sync(reading, true, early).await;
        }
        let Reading { content, point, holders, warnings } =
            Reader::full(&self.nodes, &self.work).await?;
        self.state.copy = Some(LocalCopy::new(self.nodes.key.layout(), content, point));
        self.finish_sync(Reading { content: Vec::new(), point, holders, warnings }, true, early)
            .await
    }

    /// Updates the copy with the subpackets that were written most often, which costs a fixed
    /// part of the model. A trainer with no copy, one that missed a round, and one whose copy is
    /// of a history that a restore from backup has undone, syncs exactly. So does that of a guarded
    /// model, which has no such read.
    pub async fn sync_top(&mut self) -> Result<Synced> {
        if self.key().is_guarded() {
            return self.sync().await;
        }
        let early = self.ask_early();
        if let Some(held) = self.version()
            && let Some(reading) = self.read(Read::Top).await?
            && reading.point.version <= held + 1
        {
            return self.finish_sync(reading, false, early).await;
        }
        self.sync_exactly(early).await
    }

    /// Reads as little as it takes for a submit of `weight * delta` to check it against the ranges.
    ///
    /// This is for a process that trains from a file, and needs no copy. If a sketch of 1/128 of a
    /// full read shows the model and the delta to be within half of every range, that is all, and
    /// the trainer still has no copy. Otherwise it is [`Trainer::sync`].
    pub async fn sync_for(&mut self, delta: &Weights, weight: f64) -> Result<Synced> {
        let layout = self.key().layout();
        // A residual can turn a tensor negative, which only a copy shows.
        let wants_copy = self.file.is_some() && layout.parameters() <= SMALL_COPY;
        // What a guarded trainer asks for must not depend on its values.
        if self.state.copy.is_some() || wants_copy || self.key().is_guarded() {
            return self.sync().await;
        }
        if !self.work.time(|| Delta::new(layout, delta, weight))?.is_within_half(layout) {
            return self.sync().await;
        }
        let early = self.ask_early();
        match Reader::ceiling(&self.nodes, &self.work).await {
            Ok(reading) if reading.content < RANGE_STEPS as u32 / 2 => {
                self.state.ceiling = reading.content;
                self.conclude(reading, false, early).await
            }
            Err(error) if !error.nodes().is_some_and(|nodes| nodes.has_bad_answer()) => Err(error),
            // The values are large, or nodes of release 1 have answered with all of them.
            _ => self.sync_exactly(early).await,
        }
    }

    /// Reads what brings the copy forward. `None` if the nodes cannot vouch that their model goes
    /// on from the copy's, which it does not after a restore from backup.
    async fn read(&self, read: Read) -> Result<Option<Reading<Vec<Page>>>> {
        let copy = self.copy()?;
        let Some(seen) = copy.seen else { return Ok(None) };
        let since_history = (read != Read::Top).then_some(copy.exact.history);
        // The copy has values of a later version than it last equalled, if it has read `top` since.
        let seen_history = Some(seen).filter(|_| since_history != Some(seen));
        let reader =
            Reader { since_history, seen_history, ..Reader::new(&self.nodes, read, &self.work) };
        match reader.run(Vec::new, Vec::push).await {
            // Nodes of release 1 ignore `seen_history`, and this much can be checked without them.
            Ok(reading) if reading.point.version <= copy.version => {
                Ok(Some(reading).filter(|reading| reading.point.history == seen))
            }
            Ok(reading) => Ok(Some(reading)),
            Err(Error::Nodes(error))
                if error.any(&[ErrorCode::HistoryPruned, ErrorCode::VersionUnavailable]) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn finish_sync(
        &mut self,
        mut reading: Reading<Vec<Page>>,
        exact: bool,
        early: Early,
    ) -> Result<Synced> {
        let pages = std::mem::take(&mut reading.content);
        let key = &self.nodes.key;
        let has_file = self.file.is_some();
        let copy = self.state.copy.as_mut().expect("a read that is not full starts from a copy");
        self.work.time(|| copy.update(key, &pages, reading.point, exact, has_file));
        let exact = copy.exact == reading.point;
        drop(pages);
        self.conclude(reading, exact, early).await
    }

    /// Settles the updates in the rounds that a read has shown to be closed, and saves.
    async fn conclude<T>(
        &mut self,
        reading: Reading<T>,
        exact: bool,
        early: Early,
    ) -> Result<Synced> {
        let Reading { point, holders, mut warnings, .. } = reading;
        self.settle(point.version, &holders, early).await?;
        self.heed_rollbacks(point.version, &holders).await?;
        self.open = Some((point.version + 1, holders));
        warnings.extend(self.state.review_copy());
        self.save()?;
        Ok(Synced {
            version: point.version,
            exact,
            settled: std::mem::take(&mut self.settled),
            warnings,
        })
    }
}
