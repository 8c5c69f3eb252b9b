//! Closing a round: seal, make sure that enough nodes hold its updates, accept, apply.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use pruw_core::{
    api::{ErrorCode, MAX_JSON_BYTES, ModelStatus, Pause, RoundRecord},
    field::fresh_rng,
    ids::{Name, UpdateId},
    mix::{Mix, Skipped, Vote},
    params::MAX_UPDATES,
    round::{Attempt, Ballot, Decision, Goal, Inventory, Next, Proposal, Reopening, Shortfall},
};
use rand::Rng;

use super::{
    level::{ACTION, Level, paced},
    mix::{Decided, attempt_of},
};
use crate::{
    Cause, Error, NodeFailure, Result,
    net::{Answers, Backoff, Link, Nodes, Request},
};

/// How far an owner's ballot leaps, to pass those that only a node with a lost disk had promised.
const SETTLE_LEAP: u32 = 1 << 10;
const FINISH: &str = "finish the round (it is decided: commit again)";
const REVIVE: &str = "finish the round that an earlier commit began (if its updates were lost with \
    a disk, have its trainers run `pruw resume`, or its owner `pruw repair --accept-loss`)";

/// A round that is closed.
pub(crate) struct Closed {
    pub record: RoundRecord,
    /// The nodes that took no part.
    pub absent: Vec<NodeFailure>,
    /// The rows of a mixed round that are skipped, if this call opened them.
    pub skipped_rows: Skipped,
    /// The names behind the updates, as far as this call has seen them.
    pub senders: BTreeMap<UpdateId, Name>,
}

/// One call's tries at closing a round.
struct Closing<'a> {
    nodes: &'a Nodes,
    goal: Goal,
    /// The round, once it is known. Later tries must not close the one after it.
    round: Option<u64>,
    /// Whether the last try's failure is likely to pass by itself.
    passing: bool,
    /// A finished mix. Conductors that each mixed again after being outbid might never finish.
    mixed: Option<Mix>,
    /// The version to go back to, in place of adding the round's updates.
    rollback: Option<u64>,
    senders: BTreeMap<UpdateId, Name>,
}

fn step(round: u64, name: &str) -> Request {
    Request::post(format!("/rounds/{round}/{name}"))
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl Nodes {
    /// Closes `round`, or the open one. With [`Goal::Settle`], `None` means that it stays open.
    pub async fn close(&self, goal: Goal, round: Option<u64>) -> Result<Option<Closed>> {
        self.close_as(goal, round, None).await
    }

    /// Closes `round` by going back to version `to`, unless it has another decision already.
    pub async fn close_with_rollback(&self, round: u64, to: u64) -> Result<Closed> {
        let closed = self.close_as(Goal::Close, Some(round), Some(to)).await?;
        Ok(closed.expect("closing ends in a decision or an error"))
    }

    async fn close_as(
        &self,
        goal: Goal,
        round: Option<u64>,
        rollback: Option<u64>,
    ) -> Result<Option<Closed>> {
        let mut closing = Closing {
            nodes: self,
            goal,
            round,
            passing: false,
            mixed: None,
            rollback,
            senders: BTreeMap::new(),
        };
        let mut backoff = Backoff::new(self.options.patience);
        let mut is_first = true;
        loop {
            let result = closing.try_once().await;
            let contended = |error: &Error| {
                error.nodes().is_some_and(|nodes| {
                    closing.passing || nodes.any(&[ErrorCode::Outbid, ErrorCode::RoundClosed])
                })
            };
            // One node that hangs in a mix can use up all the patience, and is not waited for again.
            if !result.as_ref().is_err_and(contended) || !(backoff.wait().await || is_first) {
                return result;
            }
            is_first = false;
        }
    }

    /// Seals `round` at the nodes of `statuses`, which climb to a ballot that is too far to leap.
    pub async fn seal(
        &self,
        round: u64,
        ballot: impl Fn(&ModelStatus) -> Ballot,
        statuses: &[(u32, ModelStatus)],
        needed: usize,
    ) -> Answers<Inventory> {
        // As JSON, an id with its key's name takes up to 140 bytes, and a symbol of evidence 11.
        let each = 140 + 11 * self.key.rules().evidence_len();
        let limit = MAX_JSON_BYTES + MAX_UPDATES as usize * each;
        let seal = |link: Arc<Link>| {
            let (_, status) =
                statuses.iter().find(|(node, _)| *node == link.node()).expect("it was listed");
            let ballot = ballot(status);
            let mut promised = status.promised;
            async move {
                while Ballot::ceiling(promised) < ballot.number {
                    let rung = Ballot { number: Ballot::ceiling(promised), ..ballot };
                    link.clone().bytes(step(round, "seal").json(&rung)).await?;
                    promised = Some(rung);
                }
                link.json(step(round, "seal").json(&ballot).limit(limit)).await
            }
        };
        let nodes: Vec<u32> = statuses.iter().map(|&(node, _)| node).collect();
        self.gather(&nodes, needed, seal).await
    }
}

impl Closing<'_> {
    /// The nodes that must be current. A mix may take more than a decision does.
    fn quorum(&self, attempt: &Attempt) -> usize {
        match self.goal {
            Goal::Close => self.nodes.key.rules().closing_quorum(&attempt.params) as usize,
            Goal::Settle => attempt.quorum(),
        }
    }

    /// Levels the nodes, and heals those that are behind if the round cannot close without them.
    async fn level(&self, quorum: usize) -> Result<Level> {
        let nodes = self.nodes;
        let mut level = nodes.level(quorum).await?;
        if level.current.ok.len() < quorum
            && !level.behind().is_empty()
            && !nodes.heal().await?.caught_up.is_empty()
        {
            let healed = nodes.level(quorum).await?;
            level = Level { version: healed.version, current: healed.current, ..level };
        }
        let used_up = |(_, status): &mut (u32, ModelStatus)| {
            status.promised.is_some_and(|ballot| ballot.number > Ballot::USED_UP)
        };
        for (node, _) in level.current.ok.extract_if(.., used_up) {
            let problem =
                ErrorCode::Conflict.because("the round's ballots are used up: run `pruw repair`");
            level.current.failed.push(nodes.link(node).failure(Cause::Refused(problem)));
        }
        Ok(level)
    }

    async fn try_once(&mut self) -> Result<Option<Closed>> {
        let params = *self.nodes.params();
        // Every language holds 53 bits exactly.
        let ballot = Ballot { number: 0, proposer: fresh_rng().next_u64() >> 11 };
        let mut attempt = Attempt { params, goal: self.goal, ballot };
        let quorum = self.quorum(&attempt);
        self.passing = false;
        let Level { version, current, was_unfinished, skipped_rows } = self.level(quorum).await?;
        let statuses = || current.ok.iter().map(|(_, status)| status);
        self.passing = statuses().any(|status| status.paused == Some(Pause::Repair));
        let round = *self.round.get_or_insert(if was_unfinished { version } else { version + 1 });
        if !(1..=version + 1).contains(&round) {
            return Err(Error::RoundNotOpen { round, open: version + 1 });
        }
        if current.ok.len() < quorum {
            let error = current.error(ACTION, quorum);
            // Statuses taken while another conductor closes rounds can differ by several.
            self.passing |= statuses().any(|status| status.version > version)
                || error.any(&[ErrorCode::RoundNotOpen]);
            return Err(error.into());
        }
        if round <= version {
            let record = self.nodes.record(&current.nodes(), round).await?;
            let skipped_rows = if round == version { skipped_rows } else { Skipped::default() };
            return Ok(Some(Closed {
                record,
                absent: current.failed,
                skipped_rows,
                senders: std::mem::take(&mut self.senders),
            }));
        }
        let needed = params.min_updates;
        let staged = statuses().map(|status| status.staged).max().unwrap_or(0);
        // Handovers can fill a round although no node has enough, but only from several nodes.
        let anywhere: u32 = statuses().map(|status| status.staged).sum();
        let hopeless = anywhere < needed * params.majority() && staged < needed;
        let untouched = statuses().all(|status| !status.sealed && status.version == version);
        if self.goal == Goal::Close && self.rollback.is_none() && untouched && hopeless {
            // No vote has been cast, and sealing would only disturb the trainers.
            return Err(Error::TooFewUpdates { round, needed, staged, usable: staged });
        }
        let leap = if self.goal == Goal::Settle { SETTLE_LEAP } else { 1 };
        let promised = statuses().filter_map(|status| status.promised).max();
        attempt.ballot.number = promised.map_or(0, |ballot| ballot.number) + leap;
        let mut sealed = self.nodes.seal(round, |_| attempt.ballot, &current.ok, quorum).await;
        // A node that is further has closed the round, and so is not among those that were sealed.
        let at_version = statuses().find(|status| status.version == version);
        let ordered = self.rollback.zip(at_version).map(|(to, status)| {
            Decision::rollback(to, &status.history, &self.nodes.key.all_pairs(), now_ms())
        });
        sealed.failed.extend(current.failed);
        sealed.ok.iter_mut().for_each(|(_, held)| self.senders.append(&mut held.senders));
        self.decide(attempt, round, sealed, ordered).await
    }

    async fn decide(
        &mut self,
        attempt: Attempt,
        round: u64,
        sealed: Answers<Inventory>,
        rollback: Option<Decision>,
    ) -> Result<Option<Closed>> {
        let quorum = self.quorum(&attempt);
        let is_inherited = sealed.ok.iter().any(|(_, held)| held.sealed.accepted.is_some());
        let mut unusable = Vec::new();
        let next = match rollback {
            _ if sealed.ok.len() < quorum => Next::Reopen(Shortfall::Nodes),
            // With no earlier vote, a proposer is free to choose.
            Some(decision) if !is_inherited => {
                Next::Accept(Proposal { ballot: attempt.ballot, decision })
            }
            None if self.rollback.is_some() => Next::Reopen(Shortfall::Nodes),
            _ => attempt.after_inventories(&sealed.ok, now_ms()),
        };
        let result = match next {
            Next::Accept(proposal) if is_inherited => {
                self.restock(round, &proposal.decision, &sealed).await?;
                return self.choose(attempt, round, proposal, REVIVE).await.map(Some);
            }
            Next::Accept(Proposal { ballot, decision }) => {
                match self.stock(round, decision, &sealed, quorum).await {
                    Ok(decision) => {
                        return self
                            .choose(attempt, round, Proposal { ballot, decision }, ACTION)
                            .await
                            .map(Some);
                    }
                    Err(error) => {
                        // A node died or restarted on the way. The next try does without it, or fails.
                        self.passing = true;
                        Err(error)
                    }
                }
            }
            Next::Reopen(Shortfall::Nodes) => Err(sealed.error(ACTION, quorum).into()),
            Next::Reopen(Shortfall::NothingAccepted) => Ok(None),
            Next::Reopen(Shortfall::Updates { staged, usable, unusable: hopeless }) => {
                unusable = hopeless;
                let needed = attempt.params.min_updates;
                Err(Error::TooFewUpdates {
                    round,
                    needed,
                    staged: staged as u32,
                    usable: usable as u32,
                })
            }
        };
        self.reopen(round, attempt.ballot, unusable, sealed.ok.len()).await;
        result
    }

    /// A node that misses this stays sealed, and the next attempt reopens it.
    async fn reopen(&self, round: u64, ballot: Ballot, unusable: Vec<UpdateId>, needed: usize) {
        let reopen = step(round, "reopen").json(&Reopening { ballot, unusable });
        self.nodes.gather(&self.nodes.all(), needed, |link| link.bytes(reopen.clone())).await;
    }

    fn mixes(&self, decision: &Decision) -> bool {
        self.nodes.key.rules().mixes_for(self.nodes.params(), decision)
    }

    /// Gets a quorum of nodes all that a new decision needs, before any is asked to accept it. A
    /// single vote binds later conductors, who must then be able to finish it without the spares.
    async fn stock(
        &mut self,
        round: u64,
        decision: Decision,
        sealed: &Answers<Inventory>,
        quorum: usize,
    ) -> Result<Decision> {
        if let Some(to) = decision.rolls_back_to() {
            let past = self.nodes.past(&sealed.nodes()).await?;
            past.expect_reachable(to, round - 1)?;
            let mut failed = self.nodes.spread_sums(&past, to + 1..=round - 1).await;
            if past.nodes.len() - failed.len() < quorum {
                let silent = || Error::Conflict("a node stopped answering: try again".into());
                return Err(failed.pop().unwrap_or_else(silent));
            }
            return Ok(decision);
        }
        if self.mixes(&decision) {
            let is_usable = |mix: &Mix| {
                let keepers =
                    sealed.nodes().into_iter().filter(|node| mix.plan.nodes.contains(node));
                mix.plan.included == decision.included && keepers.count() >= quorum
            };
            let mix = match self.mixed.take().filter(is_usable) {
                Some(mix) => mix,
                None => self.nodes.mix(round, &decision.included, &sealed.ok).await?,
            };
            return Ok(decision.mixed(self.mixed.insert(mix).attempt));
        }
        // Without pair secrets, the decision is one that a quorum holds already.
        if sealed.ok.iter().all(|(_, held)| held.paired) {
            let mut failed =
                self.nodes.fill(round, &decision.included, &sealed.ok, &sealed.nodes()).await;
            if sealed.ok.len() - failed.len() < quorum {
                return Err(failed.swap_remove(0));
            }
        }
        Ok(decision)
    }

    /// The same for an earlier conductor's decision, which is proposed however far this gets.
    async fn restock(
        &self,
        round: u64,
        decision: &Decision,
        sealed: &Answers<Inventory>,
    ) -> Result<()> {
        if let Some(to) = decision.rolls_back_to() {
            let past = self.nodes.past(&sealed.nodes()).await?;
            self.nodes.spread_sums(&past, to + 1..=round - 1).await;
            return Ok(());
        }
        if self.mixes(decision) {
            return self.nodes.spread_rows(round, &attempt_of(decision)?, &sealed.nodes()).await;
        }
        self.nodes.fill(round, &decision.included, &sealed.ok, &sealed.nodes()).await;
        Ok(())
    }

    /// Has a proposal accepted and then applied.
    async fn choose(
        &mut self,
        attempt: Attempt,
        round: u64,
        proposal: Proposal,
        action: &'static str,
    ) -> Result<Closed> {
        let nodes = self.nodes;
        let all = nodes.all();
        let quorum = self.quorum(&attempt);
        // Nodes that missed the seal are asked too: the witnesses tell them whether they can follow.
        let accept = paced(step(round, "accept").json(&proposal), &proposal.decision);
        let mixes = self.mixes(&proposal.decision);
        let ask = |link: Arc<Link>| {
            let accept = accept.clone();
            async move {
                if mixes {
                    link.json::<Vote>(accept).await.map(Some)
                } else {
                    link.bytes(accept).await.map(|_| None)
                }
            }
        };
        let accepted = nodes.gather(&all, quorum, ask).await;
        if !attempt.is_chosen(accepted.ok.len()) {
            let error = accepted.error(action, attempt.quorum());
            // A node that lacks one of the updates can get it from its trainer only if it is open.
            if error.any(&[ErrorCode::CannotApply]) {
                self.reopen(round, attempt.ballot, Vec::new(), quorum).await;
            }
            return Err(error.into());
        }
        let decision = proposal.decision;
        let (applied, skipped_rows) = if mixes {
            // A node that restarts now forgets the opened indices, and the next try sends them again.
            self.passing = true;
            let keepers = accepted.nodes();
            let votes =
                accepted.ok.into_iter().filter_map(|(node, vote)| Some((node, vote?))).collect();
            let decided =
                Decided { round, attempt: attempt_of(&decision)?, decision: &decision, votes };
            nodes.apply_mixed(&decided, &keepers, &all, quorum).await?
        } else {
            (nodes.apply(&all, quorum, round, &decision).await, Skipped::default())
        };
        let applied = applied.require(FINISH, attempt.quorum())?;
        let record = match applied.ok.iter().find(|(_, status)| status.version == round) {
            Some((_, status)) => {
                let dropped_count = decision.dropped.len() as u32;
                RoundRecord { round, history: status.history, dropped_count, decision }
            }
            None => nodes.record(&applied.nodes(), round).await?,
        };
        Ok(Closed {
            record,
            absent: applied.failed,
            skipped_rows,
            senders: std::mem::take(&mut self.senders),
        })
    }
}
