//! The state behind the routes, and what the service does between requests.

use std::time::Duration;

use pruw_client::{Conductor, NodeState, Plan};
use pruw_core::{api::ErrorCode, ids::Digest};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use crate::{
    Schedule,
    closer::Closer,
    publisher::Publisher,
    schedule::Timer,
    survey::{POLL, Survey},
};

/// How often the nodes are asked when only the metrics and the log want to know.
const IDLE_POLL: Duration = Duration::from_secs(5);
/// The pause after a healing that left a node behind, so that a lasting cause costs little.
const HEAL_RETRY: Duration = Duration::from_secs(5);

/// The state behind every route.
pub(crate) struct Service {
    pub conductor: Conductor,
    pub token_hash: Digest,
    /// That of the token of a guarded model's trainers.
    pub via_token_hash: Option<Digest>,
    pub plan: Plan,
    pub schedule: Schedule,
    pub survey: Survey,
    pub closer: Closer,
    pub publisher: Publisher,
    /// Turns true at shutdown, which ends the long polls.
    pub stopping: watch::Sender<bool>,
}

impl Service {
    /// Keeps the metrics fresh, and closes rounds as the schedule says.
    pub async fn tend(&self) {
        let pause = if self.schedule.is_manual() { IDLE_POLL } else { POLL };
        let mut timer = Timer::new(self.schedule, self.plan.params.min_updates);
        loop {
            let status = self.survey.fresh().await;
            if let Some(round) = timer.due(&status, Instant::now())
                && let Err(problem) = self.closer.close(round).await
                // The last steps were then the rival's, and the timer leaves the round to it.
                && problem.code != ErrorCode::Outbid
            {
                timer.failed(&status, Instant::now());
            }
            sleep(pause).await;
        }
    }

    /// Catches up the nodes that are behind, beside the closes, which need not wait for it.
    pub async fn heal(&self) {
        loop {
            let was_missed = timeout(POLL, self.closer.missed()).await.is_ok();
            let status = self.survey.within(IDLE_POLL).await;
            let is_behind = status.nodes.iter().any(|node| node.state == NodeState::Behind);
            if !(is_behind || was_missed) || status.paused.is_some() {
                continue;
            }
            let healed = self.conductor.heal().await.unwrap_or_default();
            healed.caught_up.iter().for_each(|node| tracing::info!(node, "caught a node up"));
            healed.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.survey.fresh().await;
            if is_behind && healed.caught_up.is_empty() {
                sleep(HEAL_RETRY).await;
            }
        }
    }
}
