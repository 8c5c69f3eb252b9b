//! Closing a round: level the nodes, seal, prepare a decision, have it accepted, and apply it.

use std::collections::BTreeMap;

use pruw_core::{
    api::{ErrorCode, ModelStatus, Pause, RoundRecord},
    field::fresh_rng,
    ids::{Name, UpdateId},
    mix::{Mix, Skipped},
    round::{Ballot, Decision, Goal, Inventory, Kind, Next, Proposal, Proposer, Shortfall},
};
use rand::Rng;

use super::{
    apply::kind_of,
    decide::Decider,
    heal::Healer,
    level::{ACTION, Level},
    past::Past,
    prepare::Preparer,
    seal::Sealer,
};
use crate::{
    Cause, Error, NodeFailure, Result, Warning,
    guarded::{self, Aim, Closing},
    history::History,
    net::{Answers, Backoff, Nodes},
    usage::now_ms,
};

/// How far an owner's ballot leaps, to pass those that only a node with a lost disk had promised.
const SETTLE_LEAP: u32 = 1 << 10;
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
    /// What else needs attention, such as nodes that had no room for all the updates.
    pub warnings: Vec<Warning>,
}

/// One call's tries at closing a round.
pub(crate) struct Closer<'a> {
    nodes: &'a Nodes,
    aim: Aim,
    /// The round, once it is known. Later tries must not close the one after it.
    round: Option<u64>,
    /// Whether the last try's failure is likely to pass by itself.
    is_passing: bool,
    /// The mix that an earlier try has finished.
    mixed: Option<Mix>,
    /// The nodes that answer, but whose disks have failed an earlier try.
    failing: Vec<NodeFailure>,
    senders: BTreeMap<UpdateId, Name>,
    warnings: Vec<Warning>,
}

impl<'a> Closer<'a> {
    /// Closes `round`, or the open one.
    pub async fn commit(nodes: &'a Nodes, round: Option<u64>) -> Result<Closed> {
        Self::new(nodes, Aim::Commit, round).close().await
    }

    /// Finishes the open round if it may have a decision. `None` means that it stays open.
    pub async fn settle(nodes: &'a Nodes) -> Result<Option<Closed>> {
        Self::new(nodes, Aim::Settle, None).keep_trying().await
    }

    /// Closes `round` by going back to version `to`, unless it has another decision already.
    pub async fn roll_back(nodes: &'a Nodes, round: u64, to: u64) -> Result<Closed> {
        Self::new(nodes, Aim::RollBack(to), Some(round)).close().await
    }

    fn new(nodes: &'a Nodes, aim: Aim, round: Option<u64>) -> Self {
        Self {
            nodes,
            aim,
            round,
            is_passing: false,
            mixed: None,
            failing: Vec::new(),
            senders: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }

    async fn close(self) -> Result<Closed> {
        Ok(self.keep_trying().await?.expect("only settling leaves a round open"))
    }

    /// The same three aims, by the protocol of a guarded model.
    async fn close_guarded(mut self) -> Result<Option<Closed>> {
        let Self { nodes, aim, round, .. } = self;
        if let (Aim::RollBack(to), Some(round)) = (aim, round) {
            // 2T + 1 nodes must be able to undo each round, and all had better be.
            let holders = Level::reach(nodes, self.quorum()).await?.current.nodes();
            Past::at(nodes, &holders).await?.spread(nodes, to + 1..=round - 1).await;
        }
        Ok(match guarded::close(nodes, aim, round).await? {
            Closing::Open => None,
            Closing::Closed(applied, senders) => Some(Closed {
                record: applied.record,
                absent: applied.failed,
                skipped_rows: applied.skipped_rows,
                senders,
                warnings: applied.warnings,
            }),
            Closing::WasClosed(round, holders) => {
                let record = History::new(nodes).record(&holders, round).await?;
                Some(self.closed(record, Vec::new(), Skipped::default()))
            }
        })
    }

    async fn keep_trying(mut self) -> Result<Option<Closed>> {
        if self.nodes.key.is_guarded() {
            return self.close_guarded().await;
        }
        let mut backoff = Backoff::new(self.nodes.options.patience);
        // Each node that hangs uses up all the patience, and is not waited for again. So there is
        // one more try for each spare, however long they take.
        let mut owed_tries = self.nodes.params().spare().max(1);
        loop {
            let result = self.try_once().await;
            let is_worth_it = result.as_ref().is_err_and(|error| self.may_pass(error));
            if !is_worth_it {
                return result;
            }
            let has_time_left = backoff.wait().await;
            if !has_time_left && owed_tries == 0 {
                return result;
            }
            owed_tries = owed_tries.saturating_sub(1);
        }
    }

    fn may_pass(&self, error: &Error) -> bool {
        error.nodes().is_some_and(|nodes| self.is_passing || nodes.any(&guarded::RIVALS))
    }

    /// The nodes that must be current. A mix may take more than a decision does.
    fn quorum(&self) -> usize {
        let params = self.nodes.params();
        let quorum = match self.aim {
            Aim::Commit | Aim::RollBack(_) => self.nodes.key.rules().closing_quorum(params),
            Aim::Settle => params.repair_quorum(),
        };
        quorum as usize
    }

    async fn try_once(&mut self) -> Result<Option<Closed>> {
        self.is_passing = false;
        let mut level = self.level().await?;
        let round = self.find_round(&level)?;
        if round <= level.version {
            return self.already_closed(round, level).await.map(Some);
        }
        // Nodes let the owner's key through a hold, so that it can close lost rounds as empty.
        if let Some(hold) = level.hold.filter(|_| self.aim == Aim::Commit) {
            return Err(Error::Conflict(hold.into()));
        }
        self.expect_updates(round, &level)?;
        let proposer = self.proposer(&level);
        let sealer = Sealer::new(self.nodes, round);
        let mut sealed = sealer.seal(|_| proposer.ballot, &level.current.ok, self.quorum()).await;
        sealed.failed.append(&mut level.current.failed);
        sealed.ok.iter_mut().for_each(|(_, held)| self.senders.append(&mut held.senders));

        let preparer = Preparer {
            nodes: self.nodes,
            round,
            sealed: &sealed,
            capacities: level.capacities.among(&sealed.nodes()),
            quorum: self.quorum(),
        };
        let (unusable, result) = match self.next_step(&proposer, &level, &sealed.ok) {
            // An earlier conductor's decision may have been chosen, so no other can be proposed.
            Next::Accept(Proposal { decision, .. }) if has_vote(&sealed.ok) => {
                preparer.prepare_inherited(&decision).await?;
                return self.decide(proposer, round, decision, REVIVE).await.map(Some);
            }
            Next::Accept(Proposal { decision, .. }) => {
                match self.prepare(&preparer, decision).await {
                    Ok(decision) => {
                        return self.decide(proposer, round, decision, ACTION).await.map(Some);
                    }
                    Err(error) => (Vec::new(), Err(error)),
                }
            }
            Next::Reopen(shortfall) => self.fall_short(round, shortfall, &sealed),
        };
        // Nothing was proposed, so trainers need not wait for the next try.
        sealer.reopen(proposer.ballot, unusable, &sealed.nodes()).await;
        result
    }

    /// Finds the nodes that can take part, and heals others if the round cannot close without them.
    async fn level(&self) -> Result<Level> {
        let quorum = self.quorum();
        let mut level = Level::reach(self.nodes, quorum).await?;
        if level.current.ok.len() < quorum
            && !level.behind().is_empty()
            && !Healer::new(self.nodes).heal().await?.caught_up.is_empty()
        {
            // Whether the last commit was unfinished shows only before anything is healed.
            let Level { was_unfinished, skipped_rows, .. } = level;
            level =
                Level { was_unfinished, skipped_rows, ..Level::reach(self.nodes, quorum).await? };
        }
        self.leave_out_used_up(&mut level.current);
        self.leave_out_failing(&mut level.current);
        Ok(level)
    }

    /// No ballot is above such a node's promise, and trying one would use up the others' too.
    fn leave_out_used_up(&self, current: &mut Answers<ModelStatus>) {
        for (node, _) in current.ok.extract_if(.., |(_, status)| has_used_up_ballots(status)) {
            let problem =
                ErrorCode::Conflict.because("the round's ballots are used up: run `pruw repair`");
            current.failed.push(self.nodes.link(node).failure(Cause::Refused(problem)));
        }
    }

    /// A full disk can still take a seal, and would then fail the same mix in every try.
    fn leave_out_failing(&self, current: &mut Answers<ModelStatus>) {
        for failure in &self.failing {
            let has_spare = current.ok.len() > self.quorum();
            let at = current.ok.iter().position(|(node, _)| *node == failure.node);
            if let Some(at) = at.filter(|_| has_spare) {
                current.ok.remove(at);
                current.failed.push(failure.clone());
            }
        }
    }

    /// The round that this call is about, if enough nodes are there to close it.
    fn find_round(&mut self, level: &Level) -> Result<u64> {
        let open = level.version + 1;
        self.is_passing = level.statuses().any(|status| status.paused == Some(Pause::Repair));
        // Finishing an earlier commit is this call's work, or a repeat would close two rounds.
        let round =
            *self.round.get_or_insert(if level.was_unfinished { level.version } else { open });
        if !(1..=open).contains(&round) {
            return Err(Error::RoundNotOpen { round, open });
        }
        if level.current.ok.len() < self.quorum() {
            let error = level.current.error(ACTION, self.quorum());
            // Statuses taken while another conductor closes rounds can differ by several.
            self.is_passing |= level.statuses().any(|status| status.version > level.version)
                || error.any(&[ErrorCode::RoundNotOpen]);
            return Err(error.into());
        }
        Ok(round)
    }

    async fn already_closed(&mut self, round: u64, level: Level) -> Result<Closed> {
        let record = History::new(self.nodes).record(&level.current.nodes(), round).await?;
        let is_last = round == level.version;
        let skipped_rows = if is_last { level.skipped_rows } else { Skipped::default() };
        Ok(self.closed(record, level.current.failed, skipped_rows))
    }

    /// Refuses a round that plainly has too few updates, since sealing would disturb its trainers.
    fn expect_updates(&self, round: u64, level: &Level) -> Result<()> {
        let params = self.nodes.params();
        let needed = params.min_updates;
        let staged = level.statuses().map(|status| status.staged).max().unwrap_or(0);
        // Handovers can fill a round although no node has enough, but only from several nodes.
        let anywhere: u32 = level.statuses().map(|status| status.staged).sum();
        let is_hopeless = staged < needed && anywhere < needed * params.majority();
        // A sealed round may have a vote, which must be finished whatever is staged.
        let is_untouched =
            level.statuses().all(|status| !status.sealed && status.version == level.version);
        if self.aim == Aim::Commit && is_untouched && is_hopeless {
            return Err(Error::TooFewUpdates { round, needed, staged, usable: staged });
        }
        Ok(())
    }

    /// A proposer whose ballot is above all that the nodes have promised.
    fn proposer(&self, level: &Level) -> Proposer {
        let (goal, leap) = match self.aim {
            Aim::Commit | Aim::RollBack(_) => (Goal::Close, 1),
            Aim::Settle => (Goal::Settle, SETTLE_LEAP),
        };
        let promised = level.statuses().filter_map(|status| status.promised).max();
        let number = promised.map_or(0, |ballot| ballot.number) + leap;
        // Every language holds 53 bits exactly.
        let ballot = Ballot { number, proposer: fresh_rng().next_u64() >> 11 };
        Proposer { params: *self.nodes.params(), goal, ballot }
    }

    fn next_step(&self, proposer: &Proposer, level: &Level, sealed: &[(u32, Inventory)]) -> Next {
        if sealed.len() < self.quorum() {
            return Next::Reopen(Shortfall::Nodes);
        }
        // Only with no earlier vote is a proposer free to choose.
        let (Aim::RollBack(to), false) = (self.aim, has_vote(sealed)) else {
            return proposer.after_inventories(sealed, now_ms());
        };
        // A node that is further has closed the round, and its history is not the one to go back from.
        let Some(status) = level.statuses().find(|status| status.version == level.version) else {
            return Next::Reopen(Shortfall::Nodes);
        };
        let pairs = self.nodes.key.all_pairs();
        let decision = Decision::rollback(to, &status.history, &pairs, now_ms());
        Next::Accept(Proposal { ballot: proposer.ballot, decision })
    }

    async fn prepare(&mut self, preparer: &Preparer<'_>, decision: Decision) -> Result<Decision> {
        self.warnings = preparer.capacities.warnings(decision.updates().len());
        let prepared = preparer.prepare(decision, &mut self.mixed).await;
        if let Err(error) = &prepared {
            // A node died, restarted or ran out of room. The next try does without it, or fails.
            self.is_passing = true;
            let failures = error.nodes().into_iter().flat_map(|nodes| &nodes.failures);
            self.failing.extend(failures.filter(|failure| cannot_store(failure)).cloned());
        }
        prepared
    }

    /// The updates that nodes may discard, and the result, of a try that proposes nothing.
    fn fall_short(
        &self,
        round: u64,
        shortfall: Shortfall,
        sealed: &Answers<Inventory>,
    ) -> (Vec<UpdateId>, Result<Option<Closed>>) {
        match shortfall {
            Shortfall::Nodes => (Vec::new(), Err(sealed.error(ACTION, self.quorum()).into())),
            Shortfall::NothingAccepted => (Vec::new(), Ok(None)),
            Shortfall::Updates { staged, usable, unusable } => {
                let needed = self.nodes.params().min_updates;
                let (staged, usable) = (staged as u32, usable as u32);
                (unusable, Err(Error::TooFewUpdates { round, needed, staged, usable }))
            }
        }
    }

    /// Has a decision accepted and then applied. `action` names this in an error.
    async fn decide(
        &mut self,
        proposer: Proposer,
        round: u64,
        decision: Decision,
        action: &'static str,
    ) -> Result<Closed> {
        let decider = Decider { nodes: self.nodes, round, proposer, quorum: self.quorum() };
        let accepted = decider.have_accepted(&decision, action).await?;
        // A node that restarts now forgets a mix's opened indices, and the next try sends them.
        self.is_passing |= matches!(kind_of(self.nodes, &decision)?, Kind::Mixed { .. });
        let (applied, skipped_rows) = decider.apply(&decision, accepted).await?;
        let record = decider.record(decision, &applied).await?;
        Ok(self.closed(record, applied.failed, skipped_rows))
    }

    fn closed(
        &mut self,
        record: RoundRecord,
        absent: Vec<NodeFailure>,
        skipped_rows: Skipped,
    ) -> Closed {
        let senders = std::mem::take(&mut self.senders);
        let warnings = std::mem::take(&mut self.warnings);
        Closed { record, absent, skipped_rows, senders, warnings }
    }
}

fn has_vote(sealed: &[(u32, Inventory)]) -> bool {
    sealed.iter().any(|(_, held)| held.sealed.accepted.is_some())
}

fn has_used_up_ballots(status: &ModelStatus) -> bool {
    status.promised.is_some_and(|ballot| ballot.number > Ballot::USED_UP)
}

/// Whether a node would refuse the same work again. One of release 2 does not tell its capacity,
/// and so shows only here that it is too small.
fn cannot_store(failure: &NodeFailure) -> bool {
    use ErrorCode::{DiskFull, StorageFailed, TooLarge};
    matches!(failure.code(), Some(DiskFull | StorageFailed | TooLarge))
}
