//! Closing a round: seal it, copy its updates, have an attempt proven, and have that decided.

use std::{cmp::Reverse, collections::BTreeMap};

use pruw_core::{
    api::{Pause, Report},
    guarded::{
        attempt::{Attempt, Change, Participant},
        choose::{self, Selection, Verdicts},
        decision::{Certificate, Proven, Statement},
        keys::Signed,
        messages::{Inventory, Proposal, Reply, RoundStep},
        sharing::choices,
    },
    ids::{Name, UpdateId},
    round::Ballot,
};

use super::{
    ballot, copy,
    decide::{Applied, Decider},
    failures::{Failures, RIVALS},
    heal::heal,
    level::level,
    mix, rival,
    survey::Survey,
    wire::{Ask, bad_answer},
};
use crate::{
    Cause, Error, NodesError, Result,
    capacities::Capacities,
    net::{Answers, Backoff, Nodes},
    usage::now_ms,
};

const ACTION: &str = "close the round";
/// How many tries of rivals a commit waits for. A liar can make each of them fail.
const RIVAL_TRIES: u32 = 8;

/// What to propose, if no earlier conductor's attempt has to be finished.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aim {
    /// The staged updates.
    Commit,
    /// Nothing.
    Settle,
    /// Going back to this version.
    RollBack(u64),
}

/// How a call to [`close`] has ended.
pub(crate) enum Closing {
    /// It has closed the round. With it are the trainers of the updates that it saw.
    Closed(Applied, BTreeMap<UpdateId, Name>),
    /// This round was closed already, and these nodes have it.
    WasClosed(u64, Vec<u32>),
    /// The round has no decision and stays open, as [`Aim::Settle`] wants.
    Open,
}

/// One call's tries at closing a round.
struct Closer<'a> {
    nodes: &'a Nodes,
    aim: Aim,
    /// The round, once it is known. Later tries must not close the one after it.
    round: Option<u64>,
    /// The ballot of the last try.
    ballot: Option<Ballot>,
    is_outbid: bool,
    /// The clock's seconds when the call began.
    started: u32,
    is_paused_for_repair: bool,
    /// Whether slow nodes are waited for, though enough others have answered.
    waits_for_all: bool,
    /// Whether the last seal has gone without some node that was only slow.
    has_missed_nodes: bool,
    failures: Failures,
}

/// Closes `round`, or the open one.
pub(crate) async fn close(nodes: &Nodes, aim: Aim, round: Option<u64>) -> Result<Closing> {
    let mut closer = Closer {
        nodes,
        aim,
        round,
        ballot: None,
        is_outbid: false,
        started: (now_ms() / 1000) as u32,
        is_paused_for_repair: false,
        waits_for_all: false,
        has_missed_nodes: false,
        failures: Failures::default(),
    };
    let mut backoff = Backoff::new(nodes.options.patience);
    let mut times_given_way = 0;
    loop {
        let error = match closer.try_once().await {
            Ok(closing) => return Ok(closing),
            Err(error) => error,
        };
        let has_rival = error.nodes().is_some_and(|nodes| nodes.any(&RIVALS));
        let is_first_rival = has_rival && !closer.is_outbid;
        closer.is_outbid |= has_rival;
        let has_other_choices = std::mem::take(&mut closer.failures.has_other_choices);
        let has_given_way = has_rival && times_given_way < RIVAL_TRIES && closer.give_way().await;
        times_given_way += u32::from(has_given_way);
        // The choices of nodes are few and each is counted, as are the waits for rivals.
        let is_progress = has_other_choices || has_given_way;
        if is_first_rival || is_progress {
            // The patience is for a round that stands still, so a long mix must not use it up.
            backoff = Backoff::new(nodes.options.patience);
        }
        if is_progress {
            continue;
        }
        let may_pass = has_rival || closer.is_paused_for_repair;
        if may_pass && backoff.wait().await {
            continue;
        }
        if closer.waits_for_all || !closer.may_need_slow_nodes(&error) {
            return Err(error);
        }
        closer.waits_for_all = true;
    }
}

impl Closer<'_> {
    /// The nodes that it takes to finish an attempt, and those that it takes to prove a new one.
    fn needed(&self) -> (usize, usize) {
        let dimensions = self.nodes.key.dimensions();
        let to_finish = dimensions.quorum().max(dimensions.checkers());
        match self.aim {
            Aim::Commit => (to_finish, dimensions.closing_quorum()),
            Aim::Settle => (dimensions.quorum(), dimensions.quorum()),
            Aim::RollBack(_) => (to_finish, to_finish),
        }
    }

    /// Waits for a rival that is at work, and returns whether there was one.
    async fn give_way(&self) -> bool {
        match (self.aim, self.round, self.ballot) {
            (Aim::Commit, Some(round), Some(own)) => rival::give_way(self.nodes, round, own).await,
            // The owner waits for no conductor, since a hostile one could seem at work for ever.
            _ => false,
        }
    }

    /// Whether a node that was too slow to be heard could mend `error`.
    fn may_need_slow_nodes(&self, error: &Error) -> bool {
        // A trainer gives its update to one node.
        let may_hold_updates = matches!(error, Error::TooFewUpdates { .. });
        // A liar can be quicker than the spare that would take its place.
        let may_replace_liar = error.nodes().is_some() && self.has_missed_nodes;
        may_hold_updates || may_replace_liar
    }

    async fn try_once(&mut self) -> Result<Closing> {
        let (to_finish, to_prove) = self.needed();
        self.is_paused_for_repair = false;
        let awaited = if self.waits_for_all { self.nodes.all().len() } else { to_prove };
        let (mut survey, finished) = level(self.nodes, awaited).await?;
        if let Some(applied) = finished.filter(|_| self.aim != Aim::Settle)
            && self.round.is_none_or(|round| round == applied.record.round)
        {
            return Ok(Closing::Closed(applied, BTreeMap::new()));
        }
        let open = survey.version + 1;
        let round = *self.round.get_or_insert(open);
        if (1..open).contains(&round) {
            return Ok(Closing::WasClosed(round, survey.reports.nodes()));
        }
        if round != open {
            return Err(Error::RoundNotOpen { round, open });
        }
        // After a failed try a spare is needed, to do without whichever node has lied. A round that
        // is sealed already shows a failed try of an earlier call.
        let ready = survey.current(self.nodes).ok;
        let has_failed = self.failures.last.is_some() || ready.iter().any(|(_, own)| own.sealed);
        let needs_more = ready.len() < to_prove || has_failed;
        if needs_more && !survey.behind().is_empty() {
            heal(self.nodes).await?;
            survey = Survey::of(self.nodes, awaited).await?;
        }
        let current = survey.current(self.nodes);
        let reports = || current.ok.iter().map(|(_, report)| report);
        self.is_paused_for_repair = reports().any(|report| report.paused == Some(Pause::Repair));
        // Nodes let the owner's key through a hold, so that it can close lost rounds as empty.
        let holds = Vec::from_iter(reports().filter_map(Report::hold));
        if let Some(&hold) = holds.get(survey.dimensions().collusion())
            && self.aim == Aim::Commit
        {
            return Err(Error::Conflict(hold.into()));
        }
        // A node that is locked is sealed. If none is, there is nothing to finish.
        let may_be_locked = reports().any(|report| report.sealed);
        if current.ok.len() < if may_be_locked { to_finish } else { to_prove } {
            return Err(current.error(ACTION, to_prove).into());
        }
        let staged = reports().map(|report| report.staged).fold(0, u32::saturating_add);
        let min_updates = self.nodes.params().min_updates;
        let is_paused = reports().any(|report| report.paused.is_some());
        if self.aim == Aim::Commit && staged < min_updates && !may_be_locked && !is_paused {
            let most = reports().map(|report| report.staged).max().unwrap_or(0);
            let staged = most.max(staged.min(min_updates - 1));
            return Err(Error::TooFewUpdates {
                round,
                needed: min_updates,
                staged,
                usable: staged,
            });
        }

        let collusion = survey.dimensions().collusion();
        let ballot = ballot::above(&current.ok, collusion, self.is_outbid, self.started);
        self.ballot = Some(ballot);
        ballot::wait_until_heard(ballot).await;
        let request = Ask::round(round, RoundStep::Seal, &ballot);
        let seal = |link| request.clone().inventory(link);
        let mut sealed = if self.waits_for_all {
            self.nodes.each(&current.nodes(), seal).await
        } else {
            self.nodes.gather(&current.nodes(), to_prove.min(current.ok.len()), seal).await
        };
        sealed.failed.extend(current.failed.iter().cloned());
        self.has_missed_nodes = sealed.failed.iter().any(|own| own.cause == Cause::TimedOut);
        let result = self.close_sealed(&survey, round, ballot, sealed).await;
        // A liar can withhold its vote, and the spare that would make up for it may be behind.
        if let Err(Error::Nodes(error)) = &result
            && self.failures.last.is_none()
            && !survey.behind().is_empty()
        {
            self.failures.last = Some(error.clone());
            self.failures.has_other_choices = true;
        }
        if !matches!(result, Ok(Closing::Closed(..))) && !self.failures.has_other_choices {
            // Nodes that are locked stay sealed, and the others take updates again.
            let request = Ask::round(round, RoundStep::Reopen, &ballot);
            self.nodes.gather(&current.nodes(), 1, |link| request.clone().head::<()>(link)).await;
        }
        result
    }

    async fn close_sealed(
        &mut self,
        survey: &Survey,
        round: u64,
        ballot: Ballot,
        sealed: Answers<Inventory>,
    ) -> Result<Closing> {
        let (to_finish, to_prove) = self.needed();
        let mut sealed = sealed.require(ACTION, to_finish)?;
        let capacities: Capacities =
            sealed.ok.iter().map(|(node, own)| (*node, own.capacity)).collect();
        let decider = Decider::new(self.nodes, survey, round);
        let decided = match (latest_certificate(survey, round, &sealed.ok), self.aim) {
            // It may have been decided, so no other attempt can be.
            (Some(Certificate { proven, ballot: earlier, votes }), _) => {
                let certified = Some((earlier, votes));
                decider.decide(&sealed.nodes(), ballot, proven, Vec::new(), certified).await?
            }
            (None, Aim::Settle) => return Ok(Closing::Open),
            (None, aim) => {
                if aim == Aim::Commit {
                    capacities.expect_room(to_prove, self.nodes.params().min_updates)?;
                    copy::spread(self.nodes, round, &mut sealed).await;
                }
                sealed = sealed.require(ACTION, to_prove)?;
                let (proven, votes) = self.prove(survey, round, ballot, &sealed).await?;
                decider.decide(&sealed.nodes(), ballot, proven, votes, None).await?
            }
        };
        let checkers = survey.dimensions().checkers();
        let mut applied = decider.apply(&decided, &sealed.nodes(), checkers).await?;
        applied.failed.extend(sealed.failed);
        let updates = sealed.ok.iter().flat_map(|(_, inventory)| &inventory.updates);
        let trainers = updates.map(|held| (held.label.id, held.label.trainer.clone()));
        let trainers = BTreeMap::from_iter(trainers);
        applied.warnings.extend(capacities.warnings(trainers.len()));
        Ok(Closing::Closed(applied, trainers))
    }

    /// Makes a new attempt, and has it endorsed. Returns it with the votes that came along.
    async fn prove(
        &mut self,
        survey: &Survey,
        round: u64,
        ballot: Ballot,
        sealed: &Answers<Inventory>,
    ) -> Result<(Proven, Vec<Signed>)> {
        let (provers, change, selection, evidence) = match self.aim {
            Aim::RollBack(to) => {
                (sealed.nodes(), Change::Rollback { to }, Selection::default(), Vec::new())
            }
            Aim::Commit | Aim::Settle => {
                let inventories = Vec::from_iter(sealed.ok.iter().map(|(_, inventory)| inventory));
                let verdicts = survey
                    .dimensions()
                    .norm
                    .map(|_| choose::judge(&survey.committee, &inventories));
                let (chosen, selection) = self.choose(round, &sealed.ok, verdicts.as_ref())?;
                let provers = Vec::from_iter(chosen.iter().map(|participant| participant.node));
                let included = selection.included.clone();
                let evidence = verdicts.map_or(Vec::new(), |mut verdicts| {
                    included.iter().filter_map(|id| verdicts.remove(id).flatten()).collect()
                });
                let change = if survey.dimensions().is_mixed() {
                    Change::Mix { included, participants: chosen }
                } else {
                    Change::Add { included }
                };
                (provers, change, selection, evidence)
            }
        };
        let (before, dropped) = (survey.history, selection.dropped);
        let attempt = Attempt { round, before, change, dropped, decided_at_ms: now_ms() };
        let proposal = Proposal { ballot, attempt, evidence };
        let endorsed = self.endorsements(survey, &proposal, &provers).await;
        if let (Err(error), Aim::Commit) = (&endorsed, self.aim) {
            self.failures.note(provers, error, survey.dimensions().collusion());
        }
        let replies = endorsed?;
        let signed_by = |node: u32, signed: Option<Signed>| Some(Signed { node, ..signed? });
        let endorsements =
            replies.iter().filter_map(|(node, reply)| signed_by(*node, reply.endorsement));
        let votes = replies.iter().filter_map(|(node, reply)| signed_by(*node, reply.vote));
        Ok((
            Proven { attempt: proposal.attempt, endorsements: endorsements.collect() },
            votes.collect(),
        ))
    }

    /// The nodes for the next attempt, and what they can include.
    ///
    /// A failed check does not show who has lied, so every choice of nodes gets its turn.
    fn choose(
        &self,
        round: u64,
        sealed: &[(u32, Inventory)],
        verdicts: Option<&Verdicts>,
    ) -> Result<(Vec<Participant>, Selection)> {
        let needed = self.nodes.params().min_updates;
        let all = Vec::from_iter(sealed.iter().map(|(_, inventory)| inventory));
        let mut candidates = Vec::new();
        for chosen in choices(&Vec::from_iter(sealed), self.nodes.key.dimensions().participants()) {
            let own = Vec::from_iter(chosen.iter().map(|(_, inventory)| inventory));
            let participants =
                chosen.iter().map(|(node, own)| Participant { node: *node, nonce: own.nonce });
            candidates.push((Vec::from_iter(participants), Selection::among(&own, &all, verdicts)));
        }
        let largest =
            candidates.iter().map(|(_, selection)| selection).max_by_key(|own| own.included.len());
        let Selection { included, dropped } = largest.expect("enough nodes are sealed");
        let (usable, staged) = (included.len() as u32, (included.len() + dropped.len()) as u32);
        let too_few = Error::TooFewUpdates { round, needed, staged, usable };

        candidates.retain(|(chosen, selection)| {
            selection.included.len() >= needed as usize && self.failures.allow(chosen)
        });
        let best = candidates.into_iter().min_by_key(|(chosen, selection)| {
            (self.failures.record_of(chosen), Reverse(selection.included.len()))
        });
        best.ok_or_else(|| self.failures.last.clone().map_or(too_few, Error::from))
    }

    /// The answers of enough of `provers` that carry an endorsement of the proposal.
    async fn endorsements(
        &self,
        survey: &Survey,
        proposal: &Proposal,
        provers: &[u32],
    ) -> Result<Vec<(u32, Reply)>, NodesError> {
        let committee = &survey.committee;
        let (mut replies, needed) = if proposal.attempt.mixers().is_some() {
            let ok = mix::run(self.nodes, committee, proposal, provers).await?;
            (Answers { ok, failed: Vec::new() }, provers.len())
        } else {
            let request = Ask::round(proposal.attempt.round, RoundStep::Propose, proposal);
            let replies = self.nodes.each(provers, |link| request.clone().head(link)).await;
            (replies, committee.dimensions.checkers())
        };
        let statement = Statement::Endorse(proposal.attempt.id(&committee.scope));
        let is_forged = |(node, reply): &mut (u32, Reply)| {
            let signed = reply.endorsement.map(|signed| Signed { node: *node, ..signed });
            signed.is_none_or(|signed| statement.verify(committee, &signed).is_err())
        };
        for (node, _) in replies.ok.extract_if(.., is_forged) {
            let cause: Cause = bad_answer("it did not endorse the attempt");
            replies.failed.push(self.nodes.link(node).failure(cause));
        }
        Ok(replies.require(ACTION, needed)?.ok)
    }
}

/// The certificate with the highest ballot that any node can show for `round`.
fn latest_certificate(
    survey: &Survey,
    round: u64,
    sealed: &[(u32, Inventory)],
) -> Option<Certificate> {
    let shown = sealed.iter().filter_map(|(_, inventory)| inventory.certificate.as_ref());
    let of_round = shown.filter(|certificate| certificate.proven.attempt.round == round);
    let valid = of_round.filter(|certificate| certificate.verify(&survey.committee).is_ok());
    valid.max_by_key(|certificate| certificate.ballot).cloned()
}
