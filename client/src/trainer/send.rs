//! Submitting an update, and following it until it is included or back in the residual.

use std::time::{Duration, Instant};

use pruw_core::{
    api::{ErrorCode, Outcome, Pause, Role, Staged},
    field::fresh_rng,
    round::DropReason,
    wire::Destination,
};

use super::{
    Receipt, Submitted, Trainer,
    delta::Delta,
    sparsify::sparsify,
    state::{Flight, Unfinished},
};
use crate::{
    Cause, Error, NodeState, NodesError, Result, Warning, Weights,
    net::{Backoff, Request, latest},
};

const ACTION: &str = "submit the update";
/// The longest that a waiting trainer goes without looking whether the nodes hold its update.
const LONGEST_LOOK: Duration = Duration::from_secs(300);

impl Trainer {
    /// Adds `weight * delta` to the residual, and sends its largest subpackets to the open round.
    ///
    /// `weight` is this trainer's share of the round's examples; the nodes only add. The delta is
    /// matched by name, and tensors that it leaves out do not change. If the round closes first,
    /// the update goes to the next one.
    ///
    /// After [`Error::Unsent`], a crash or a cancellation, the state holds the delta: the same call
    /// again finishes that submit, and does not count it twice. Any other error changes nothing.
    pub async fn submit(&mut self, delta: &Weights, weight: f64) -> Result<Submitted> {
        let key = self.key().clone();
        key.expect(Role::Trainer, &[])?;
        let delta = self.work.time(|| Delta::new(key.layout(), delta, weight))?;
        let fingerprint = self.work.time(|| delta.fingerprint());
        let mut backoff = Backoff::new(self.nodes.options.patience);
        if self.state.unfinished.is_none_or(|unfinished| unfinished.fingerprint != fingerprint) {
            if self.state.unfinished.is_some() {
                self.resend().await?;
            }
            let round = self.open_round(&mut backoff).await?;
            let receipt = Some(self.launch(&delta, round)?);
            self.state.unfinished = Some(Unfinished { fingerprint, receipt });
        }
        let finished = self.finish(weight, &mut backoff).await;
        let mut submitted = finished.map_err(|error| Error::Unsent(error.into()))?;
        submitted.warnings.extend(delta.warning());
        Ok(submitted)
    }

    /// Sends the updates in flight again, for nodes that missed them, and learns the outcomes of
    /// those whose rounds have closed.
    pub async fn resume(&mut self) -> Result<Vec<(Receipt, Outcome)>> {
        self.resend().await?;
        Ok(std::mem::take(&mut self.settled))
    }

    /// Waits until the round of an update is closed, for however long that takes. If a node seems
    /// to lack the update, as it does after a repair, it is sent again.
    pub async fn wait(&mut self, receipt: &Receipt) -> Result<Outcome> {
        let (mut backoff, start) = (Backoff::new(Duration::MAX), Instant::now());
        let mut next_look = self.nodes.options.grace;
        loop {
            match self.outcome(receipt).await? {
                Outcome::Pending => drop(backoff.wait().await),
                outcome => return Ok(outcome),
            }
            if start.elapsed() >= next_look {
                next_look = start.elapsed() + start.elapsed().min(LONGEST_LOOK);
                if self.is_uneven(receipt.round).await {
                    let _ = self.stage(receipt).await;
                }
            }
        }
    }

    /// Whether the nodes at which `round` is open hold different numbers of updates.
    async fn is_uneven(&self, round: u64) -> bool {
        let statuses = self.nodes.statuses(1).await.ok;
        let open = statuses.iter().filter(|(_, status)| status.version + 1 == round);
        let staged = open.map(|(_, status)| status.staged);
        staged.clone().min() != staged.max()
    }

    async fn resend(&mut self) -> Result<()> {
        for receipt in self.in_flight() {
            if self.outcome(&receipt).await? == Outcome::Pending {
                // If this fails too, the round drops the update and the residual gets it back.
                let _ = self.stage(&receipt).await;
            }
        }
        Ok(())
    }

    async fn finish(&mut self, weight: f64, backoff: &mut Backoff) -> Result<Submitted> {
        let (receipt, warnings) = loop {
            let receipt = match self.state.unfinished.and_then(|unfinished| unfinished.receipt) {
                Some(receipt) => receipt,
                None => {
                    let round = self.open_round(backoff).await?;
                    self.launch(&Delta::none(self.nodes.key.layout(), weight), round)?
                }
            };
            self.state
                .unfinished
                .iter_mut()
                .for_each(|unfinished| unfinished.receipt = Some(receipt));
            // Nothing leaves before the state knows of it.
            self.save()?;
            let Some(staged) = self.stage(&receipt).await else {
                match self.outcome(&receipt).await? {
                    Outcome::Dropped { .. } => self
                        .state
                        .unfinished
                        .iter_mut()
                        .for_each(|unfinished| unfinished.receipt = None),
                    _ => break (receipt, Vec::new()),
                }
                continue;
            };
            let error = match staged {
                Ok(warnings) => break (receipt, warnings),
                Err(error) => error,
            };
            let closing = [
                ErrorCode::RoundSealed,
                ErrorCode::RoundClosed,
                ErrorCode::RoundNotOpen,
                ErrorCode::Paused,
            ];
            if !error.any(&closing) {
                return Err(error.into());
            }
            match self.outcome(&receipt).await? {
                Outcome::Included => break (receipt, Vec::new()),
                Outcome::Dropped { .. } if backoff.wait().await => {}
                Outcome::Pending if self.is_closing().await && backoff.wait().await => {}
                _ => return Err(error.into()),
            }
        };
        let unfinished = self.state.unfinished.take();
        // A save can fail after it has replaced the file. The submit is then done, and an error
        // would invite a repeat that counts as a new one.
        if let Err(error) = self.save()
            && !self.is_saved()
        {
            self.state.unfinished = unfinished;
            return Err(error);
        }
        Ok(Submitted { receipt, settled: std::mem::take(&mut self.settled), warnings })
    }

    fn is_saved(&self) -> bool {
        let stored = self.file.as_ref().and_then(|file| file.read().ok()?);
        stored.is_some_and(|bytes| bytes == self.export_state())
    }

    /// Whether waiting can help: enough nodes are up, and no rotation has stopped the model.
    async fn is_closing(&self) -> bool {
        let status = self.nodes.survey().await;
        let near = |version: u64| version + 1 >= status.version;
        let usable = status
            .nodes
            .iter()
            .filter(|node| node.state != NodeState::Damaged && node.version.is_some_and(near));
        status.paused != Some(Pause::Rotation)
            && usable.count() >= self.nodes.params().write_quorum() as usize
    }

    /// The round to send to, after settling the updates in earlier ones.
    async fn open_round(&mut self, backoff: &mut Backoff) -> Result<u64> {
        let quorum = self.nodes.params().write_quorum() as usize;
        let round = loop {
            if let Some((round, _)) =
                self.open.take().filter(|(_, holders)| holders.len() >= quorum)
            {
                break round;
            }
            let mut statuses = self.nodes.statuses(quorum).await.require(ACTION, quorum)?;
            let version = latest(&statuses.ok);
            let mut hopeful = statuses.ok.len();
            for (node, status) in statuses.ok.extract_if(.., |(_, status)| {
                status.damaged
                    || status.version < version
                    || status.sealed
                    || status.paused.is_some()
            }) {
                let refused = |code: ErrorCode, detail| Cause::Refused(code.because(detail));
                let (cause, lasting) = match status.paused {
                    _ if status.damaged => (
                        refused(ErrorCode::Damaged, "its storage is damaged: run `pruw repair`"),
                        true,
                    ),
                    Some(Pause::Rotation) => (
                        refused(
                            ErrorCode::Paused,
                            "the model is paused until its owner finishes or aborts `pruw rotate`",
                        ),
                        true,
                    ),
                    Some(Pause::Repair) => {
                        (refused(ErrorCode::Paused, "the model is paused for a repair"), false)
                    }
                    None if status.version + 1 < version => (Cause::Behind(status.version), true),
                    None => (
                        refused(
                            ErrorCode::RoundSealed,
                            "a round is half closed: `pruw commit` finishes it",
                        ),
                        false,
                    ),
                };
                hopeful -= usize::from(lasting);
                statuses.failed.push(self.nodes.link(node).failure(cause));
            }
            if statuses.ok.len() >= quorum {
                self.settle(version, &statuses.nodes()).await?;
                break version + 1;
            }
            if hopeful < quorum || !backoff.wait().await {
                return Err(statuses.error(ACTION, quorum).into());
            }
        };
        if self.key().file().holder.is_some()
            && self.state.flights.iter().any(|flight| flight.receipt.round == round)
        {
            return Err(Error::Conflict(format!(
                "this key is good for one update a round, and has one in round {round}"
            )));
        }
        Ok(round)
    }

    /// Moves the largest subpackets from `delta` and the residual into a new update in flight.
    fn launch(&mut self, delta: &Delta<'_>, round: u64) -> Result<Receipt> {
        let (_working, mut rng) = (self.work.start(), fresh_rng());
        let (key, state) = (&self.nodes.key, &mut self.state);
        if state.residual.is_empty() {
            state.residual = vec![0.0; key.layout().parameters()];
        }
        let sparse = sparsify(key, delta, &mut state.residual, state.copy.as_ref(), &mut rng)?;
        let instance = key.file().instance;
        let (id, messages) = Destination { params: key.params(), instance, round }.share(
            &sparse.indices,
            &sparse.rows,
            &mut rng,
        );
        let (receipt, messages) =
            (Receipt { round, id }, messages.into_iter().map(Into::into).collect());
        state.flights.push(Flight { receipt, instance, values: sparse.values, messages });
        Ok(receipt)
    }

    /// Sends an update to every node, unless it is settled or from before a rotation.
    async fn stage(&self, receipt: &Receipt) -> Option<Result<Vec<Warning>, NodesError>> {
        let instance = self.key().file().instance;
        let flight = self
            .state
            .flights
            .iter()
            .find(|flight| flight.receipt == *receipt && flight.instance == instance)?;
        let (Receipt { round, id }, quorum) =
            (*receipt, self.nodes.params().write_quorum() as usize);
        let send = |link: std::sync::Arc<crate::net::Link>| {
            let message = flight.messages[link.node() as usize - 1].clone();
            let staged = link
                .json::<Staged>(Request::post(format!("/rounds/{round}/updates")).binary(message));
            async move {
                if staged.await?.id == id {
                    Ok(())
                } else {
                    Err(Cause::BadAnswer("it gave the update another id".into()))
                }
            }
        };
        let answers = self.nodes.gather(&self.nodes.all(), quorum, send).await;
        Some(answers.require(ACTION, quorum).map(|answers| answers.absent().collect()))
    }

    /// What became of an update. A dropped one goes back into the residual.
    pub async fn outcome(&mut self, receipt: &Receipt) -> Result<Outcome> {
        // Any closed round is known to one of this many nodes.
        let needed = self.nodes.params().spare() as usize + 1;
        let answers = self
            .nodes
            .gather(&self.nodes.all(), needed, |link| link.json::<Outcome>(ask(receipt)))
            .await;
        let known = answers
            .ok
            .iter()
            .map(|&(_, outcome)| outcome)
            .find(|&outcome| outcome != Outcome::Pending);
        let outcome = match known {
            Some(outcome) => outcome,
            None => {
                answers.require("learn the update's outcome", needed).map(|_| Outcome::Pending)?
            }
        };
        let before = self.state.flights.len();
        let outcome = self.conclude(receipt, outcome);
        if self.state.flights.len() < before {
            self.save()?;
        }
        Ok(outcome)
    }

    /// Concludes the updates in rounds up to `version`, which `holders` have, and those from
    /// before a rotation.
    pub(super) async fn settle(&mut self, version: u64, holders: &[u32]) -> Result<()> {
        for receipt in self.in_flight() {
            let mut outcome = Outcome::Pending;
            if receipt.round <= version {
                outcome = self
                    .nodes
                    .any("learn an update's outcome", holders, |link| link.json(ask(&receipt)))
                    .await?;
            }
            self.conclude(&receipt, outcome);
        }
        Ok(())
    }

    fn conclude(&mut self, receipt: &Receipt, mut outcome: Outcome) -> Outcome {
        let state = &mut self.state;
        let Some(at) = state.flights.iter().position(|flight| flight.receipt == *receipt) else {
            return outcome;
        };
        // A node of the new instance has every round of the old one, so this round is not one of those.
        if outcome == Outcome::Pending
            && state.flights[at].instance != self.nodes.key.file().instance
        {
            outcome = Outcome::Dropped { reason: Some(DropReason::Rotated) };
        }
        if outcome == Outcome::Pending {
            return outcome;
        }
        let flight = state.flights.remove(at);
        if outcome != Outcome::Included {
            for (place, value) in flight.values {
                state.residual[place as usize] =
                    (f64::from(state.residual[place as usize]) + value) as f32;
            }
            if let Some(unfinished) = &mut state.unfinished {
                unfinished.receipt.take_if(|own| own == receipt);
            }
        }
        self.settled.push((*receipt, outcome));
        outcome
    }
}

fn ask(Receipt { round, id }: &Receipt) -> Request {
    Request::get(format!("/rounds/{round}/updates/{id}"))
}
