//! When a trainer looks for [rollbacks](super::rollback), and what it does about one.

use super::{
    Base, Trainer,
    rollback::{Exposure, Rollback, find_rollbacks},
    state::State,
};
use crate::{Result, Warning};

impl State {
    /// Forgets what is unsent if one of `rollbacks`, which are all up to `version`, has undone a
    /// round that it depends on. The updates of those rounds must have landed.
    pub fn heed(&mut self, rollbacks: &[Rollback], version: u64) {
        let exposure = self.watch.exposure.as_mut();
        let Some(rollback) = exposure.and_then(|own| own.check(rollbacks, version)) else { return };
        if self.holds_more_than_rounding() {
            self.watch.pending.push(Warning::RolledBack { to: rollback.to });
        }
        self.residual.fill(0.0);
        self.left_over = None;
        // The delta of a submit whose update was dropped has just gone with the residual.
        self.ledger.unfinished.take_if(|unfinished| unfinished.ticket.is_none());
        self.watch.start_over();
    }

    fn holds_more_than_rounding(&self) -> bool {
        self.key.layout().trained.iter().any(|tensor| {
            let step = tensor.step() as f32;
            let waiting = self.residual.get(tensor.span.clone()).unwrap_or_default();
            waiting.iter().any(|value| value.abs() > step)
        })
    }
}

impl Trainer {
    /// Looks at the rounds up to `version`, which `holders` have, after a read.
    pub(super) async fn heed_rollbacks(&mut self, version: u64, holders: &[u32]) -> Result<()> {
        let Some(exposure) = self.state.watch.exposure else { return Ok(()) };
        let rounds = exposure.first_unchecked()..=version;
        let rollbacks = find_rollbacks(&self.nodes, holders, rounds).await?;
        self.state.heed(&rollbacks, version);
        Ok(())
    }

    /// The same before an update is made for `round`. Refuses a delta whose `base` is undone.
    pub(super) async fn heed_rollbacks_before(&mut self, round: u64, base: Base) -> Result<()> {
        let base = self.version_of(base);
        let after_base = base.map(|base| base.saturating_add(1));
        let unchecked = self.state.watch.exposure.map(Exposure::first_unchecked);
        let first = after_base.into_iter().chain(unchecked).min().unwrap_or(round);
        // Any node may be asked, since one that lacks these rounds is passed over.
        let rollbacks = find_rollbacks(&self.nodes, &self.nodes.all(), first..=round - 1).await?;
        self.state.heed(&rollbacks, round - 1);
        let Some(base) = base else { return Ok(()) };
        rollbacks.iter().try_for_each(|rollback| rollback.check_base(base))
    }
}
