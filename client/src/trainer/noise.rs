//! A trainer's part in differential privacy: who may submit, until when, and with what noise.

use std::{collections::BTreeSet, num::NonZero, thread::available_parallelism};

use futures_util::{StreamExt, stream};
use pruw_core::{
    api::ErrorCode,
    field::fresh_rng,
    privacy::{ENROLLED_ONLY, Privacy},
};

use super::{Trainer, spent::Spent};
use crate::{Cause, Error, NodesError, Result};

/// The values that one thread draws at a time. It takes about 10 ms, and cannot be cancelled.
const BATCH: usize = 1 << 16;

impl Trainer {
    /// Refuses the shared key of a model that is guarded or has differential privacy, as its nodes would.
    pub(super) fn expect_enrolled(&self) -> Result<()> {
        if self.key().is_guarded() && self.key().holder().is_none() {
            return Err(Error::Key(
                "the shared key of a guarded model only reads: to submit, use the key that its \
                 owner's `pruw enroll NAME` writes"
                    .into(),
            ));
        }
        let is_barred = self.key().rules().privacy.is_some() && self.key().holder().is_none();
        if is_barred { Err(Error::Key(ENROLLED_ONLY.into())) } else { Ok(()) }
    }

    /// Refuses as the nodes would, but before an update is made that would stay in flight for good.
    pub(super) async fn expect_budget(&self, privacy: Privacy) -> Result<()> {
        let reports = self.nodes.reports_within(1, 1).await.ok;
        let refusals = reports.iter().filter_map(|(node, report)| {
            let exhausted = privacy.admit(report.spent_rounds?).err()?;
            let problem = ErrorCode::BudgetSpent.because(exhausted);
            Some(self.nodes.link(*node).failure(Cause::Refused(problem)))
        });
        let failures: Vec<_> = refusals.collect();
        if failures.len() < self.key().agreeing_nodes() {
            return Ok(());
        }
        let needed = self.nodes.params().write_quorum() as usize;
        Err(NodesError { action: super::drive::SUBMIT, needed, failures }.into())
    }

    /// Refuses an update for `round` if this trainer has used up the budget, whatever nodes count.
    pub(super) fn expect_own_budget(&self, privacy: Privacy, round: u64) -> Result<()> {
        // An update whose outcome is unknown may have been included. A round takes one at most.
        let unsettled = self.state.ledger.flights.iter().map(|flight| flight.ticket.round);
        let unsettled: BTreeSet<u64> = unsettled.filter(|&other| other != round).collect();
        let spent = Spent::rounds(self.state.watch.spent, privacy);
        let spent = spent.saturating_add(unsettled.len() as u32);
        privacy.admit(spent).map_err(|exhausted| {
            Error::Conflict(format!(
                "this trainer has sent updates to {spent} rounds, though the nodes count fewer, as \
                 they can after a restore from backup: {exhausted}"
            ))
        })
    }

    /// [`Trainer::draw_noise`] on this thread, or none without differential privacy.
    pub(super) fn noise_now(&self) -> Vec<i32> {
        let _working = self.work.start();
        let total = self.key().layout().parameters();
        let draw =
            |privacy: Privacy| pruw_noise::draw(total, privacy.noise_steps, &mut fresh_rng());
        self.key().rules().privacy.map(draw).unwrap_or_default()
    }

    /// Noise for every trained value, in steps. It is drawn on all cores.
    pub(super) async fn draw_noise(&self, privacy: Privacy) -> Vec<i32> {
        let total = self.key().layout().parameters();
        let work = self.work.clone();
        let draw = move |start: usize| {
            let count = BATCH.min(total - start);
            let work = work.clone();
            tokio::task::spawn_blocking(move || {
                work.time(|| pruw_noise::draw(count, privacy.noise_steps, &mut fresh_rng()))
            })
        };
        let threads = available_parallelism().map_or(1, NonZero::get);
        let mut batches = stream::iter((0..total).step_by(BATCH)).map(draw).buffered(threads);
        let mut noise = Vec::with_capacity(total);
        while let Some(batch) = batches.next().await {
            noise.extend(batch.expect("drawing noise cannot fail"));
            let done = noise.len().div_ceil(BATCH);
            self.nodes.options.report("drawing noise", done, total.div_ceil(BATCH));
        }
        noise
    }
}
