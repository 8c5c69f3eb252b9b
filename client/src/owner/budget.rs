//! Carrying what a model has spent of its privacy budget through repairs and rotations.

use pruw_core::{
    Settings,
    privacy::{Budget, Charge},
};

use super::Owner;
use crate::{Error, Result, status::spent_rounds};

impl Owner {
    /// The most rounds that any node knows to be spent. Under a pause, no more can follow.
    pub(super) async fn spent_rounds(&self) -> Result<u32> {
        if self.key().rules().privacy.is_none() {
            return Ok(0);
        }
        let reports = self.nodes.each(&self.nodes.all(), |link| link.report()).await;
        // Among 2T + 1 nodes of a guarded model, T liars can neither raise nor lower the count.
        let needed = 2 * self.key().agreeing_nodes() - 1;
        let reports = reports.require("learn what is spent of the privacy budget", needed)?;
        Ok(spent_rounds(self.key(), &reports.ok).unwrap_or(0))
    }

    /// Enters into `settings` what a rotation must count as spent already. If they change the
    /// budget, it returns the spent rounds that the new noise relies on.
    pub(super) async fn carry_budget(&self, settings: &mut Settings) -> Result<Option<u32>> {
        let Some(privacy) = self.key().rules().privacy else {
            settings.dp_earlier = Charge::default();
            return Ok(None);
        };
        match Budget::of(settings) {
            Ok(None) => Err(Error::Input(
                "a rotation cannot end differential privacy, since trainers rely on the budget: \
                 create a new model from `pruw pull`"
                    .into(),
            )),
            Ok(Some(budget)) if budget == privacy.budget => {
                settings.dp_earlier = privacy.earlier;
                Ok(None)
            }
            _ => {
                let spent = self.spent_rounds().await?;
                settings.dp_earlier = privacy.charge(spent);
                Ok(Some(spent))
            }
        }
    }
}
