//! The end of a round: having its decision accepted by a quorum, and then applied.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, ModelStatus, RoundRecord},
    mix::{Skipped, Vote},
    round::{Decision, Kind, Proposal, Proposer},
};

use super::{
    apply::{Applier, Decided, kind_of, paced, step},
    seal::Sealer,
};
use crate::{
    Cause, Result,
    history::History,
    net::{Answers, Link, Nodes, Request},
};

const FINISH: &str = "finish the round (it is decided: commit again)";

/// The nodes that have accepted a decision, each with its vote if the round is mixed.
pub(super) type Accepted = Answers<Option<Vote>>;

/// The last steps of one try at a round.
pub(super) struct Decider<'a> {
    pub nodes: &'a Nodes,
    pub round: u64,
    pub proposer: Proposer,
    /// The nodes to wait for. A mix may take more than the proposer does.
    pub quorum: usize,
}

impl Decider<'_> {
    /// Proposes `decision`, and fails as `action` unless that makes it the round's for good.
    pub async fn have_accepted(
        &self,
        decision: &Decision,
        action: &'static str,
    ) -> Result<Accepted> {
        let proposal = Proposal { ballot: self.proposer.ballot, decision: decision.clone() };
        let request = paced(step(self.round, "accept").json(&proposal), decision);
        let is_mixed = matches!(kind_of(self.nodes, decision)?, Kind::Mixed { .. });
        let ask = |link| accept_at(link, request.clone(), is_mixed);
        // Nodes that missed the seal are asked too: the decision tells them whether they can follow.
        let accepted = self.nodes.gather(&self.nodes.all(), self.quorum, ask).await;
        if self.proposer.is_chosen(accepted.ok.len()) {
            return Ok(accepted);
        }
        let error = accepted.error(action, self.proposer.quorum());
        if error.any(&[ErrorCode::CannotApply]) {
            self.reopen(&accepted).await;
        }
        Err(error.into())
    }

    /// A node that lacks one of the updates can get it from its trainer only if it is open.
    async fn reopen(&self, accepted: &Accepted) {
        let refusing = accepted.failed.iter().filter(|failure| failure.code().is_some());
        let heard = Vec::from_iter(refusing.map(|failure| failure.node).chain(accepted.nodes()));
        Sealer::new(self.nodes, self.round).reopen(self.proposer.ballot, Vec::new(), &heard).await;
    }

    /// Has a quorum apply the decision. Also returns the rows that a mix has skipped.
    pub async fn apply(
        &self,
        decision: &Decision,
        accepted: Accepted,
    ) -> Result<(Answers<ModelStatus>, Skipped)> {
        let Self { nodes, round, quorum, .. } = *self;
        let applier = Applier::new(nodes);
        let (applied, skipped_rows) = match kind_of(nodes, decision)? {
            Kind::Staged(_) | Kind::Rollback { .. } => {
                (applier.apply(&nodes.all(), quorum, round, decision).await, Skipped::default())
            }
            Kind::Mixed { attempt } => {
                let keepers = accepted.nodes();
                let votes = accepted.ok.into_iter().filter_map(|(node, vote)| Some((node, vote?)));
                let decided = Decided { round, attempt, decision, votes: votes.collect() };
                applier.apply_mixed(&decided, &keepers, &nodes.all(), quorum).await?
            }
        };
        Ok((applied.require(FINISH, self.proposer.quorum())?, skipped_rows))
    }

    /// The record of the round, which these nodes have just `applied`.
    pub async fn record(
        &self,
        decision: Decision,
        applied: &Answers<ModelStatus>,
    ) -> Result<RoundRecord> {
        let round = self.round;
        match applied.ok.iter().find(|(_, status)| status.version == round) {
            Some((_, status)) => {
                let dropped_count = decision.dropped.len() as u32;
                Ok(RoundRecord { round, history: status.history, dropped_count, decision })
            }
            // Another conductor has moved them all on, so no status has this round's digest.
            None => Ok(History::new(self.nodes).record(&applied.nodes(), round).await?),
        }
    }
}

/// Only in a mixed round does a node answer with a vote, which is needed to open the indices.
async fn accept_at(
    link: Arc<Link>,
    request: Request,
    is_mixed: bool,
) -> Result<Option<Vote>, Cause> {
    if is_mixed {
        link.json(request).await.map(Some)
    } else {
        link.bytes(request).await.map(|_| None)
    }
}
