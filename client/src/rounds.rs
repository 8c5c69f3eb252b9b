//! Driving a round to its close over the network. The decisions are `pruw_core::round`'s.

use std::time::{SystemTime, UNIX_EPOCH};

use pruw_core::{
    api::{ErrorCode, ModelStatus, Pause, RoundRecord, Rounds},
    field::fresh_rng,
    round::{Attempt, Ballot, Decision, Goal, Next, Reopening, Sealed, Shortfall},
};
use rand::Rng;

use crate::{
    Cause, Committed, Error, NodesError, Result,
    net::{Answers, Backoff, Nodes, Request, latest},
};

const ACTION: &str = "close the round";
/// How far an owner's ballot leaps, to pass those that only a node with a lost disk had promised.
const SETTLE_LEAP: u32 = 1 << 10;

/// The nodes after those one round behind were given that round.
pub(crate) struct Level {
    pub version: u64,
    /// The sound nodes at that version; all others count as failed.
    pub current: Answers<ModelStatus>,
    /// Whether too few had applied the last round, so that its commit was never finished.
    pub was_unfinished: bool,
}

impl Nodes {
    /// Up to `limit` closed rounds below `before`, newest first, from one of `holders`.
    pub async fn rounds(
        &self,
        holders: &[u32],
        before: u64,
        limit: u32,
    ) -> Result<Vec<RoundRecord>, NodesError> {
        let request = Request::get(format!("/rounds?before={before}&limit={limit}"));
        let ask = |link: std::sync::Arc<crate::net::Link>| {
            let answer = link.json::<Rounds>(request.clone());
            async move {
                let rounds = answer.await?.rounds;
                let in_order = rounds
                    .iter()
                    .zip((1..before).rev())
                    .filter(|(record, round)| record.round == *round)
                    .count();
                let whole = in_order == rounds.len() && (in_order > 0 || before <= 1 || limit == 0);
                if whole {
                    Ok(rounds)
                } else {
                    Err(Cause::BadAnswer("it lists other rounds than were asked for".into()))
                }
            }
        };
        self.any("list the rounds", holders, ask).await
    }

    async fn record(&self, holders: &[u32], round: u64) -> Result<RoundRecord, NodesError> {
        Ok(self.rounds(holders, round + 1, 1).await?.swap_remove(0))
    }

    async fn apply(
        &self,
        nodes: &[u32],
        needed: usize,
        round: u64,
        decision: &Decision,
    ) -> Answers<ModelStatus> {
        let request = Request::post(format!("/rounds/{round}/apply")).json(decision);
        self.gather(nodes, needed, |link| link.status_after(request.clone())).await
    }

    /// Asks for every status, and finishes the last round wherever that is still to do.
    pub async fn level(&self, quorum: usize) -> Result<Level, NodesError> {
        let level = self.level_within(1, quorum).await?;
        let failed_as = |cause: fn(&Cause) -> bool| {
            level.current.failed.iter().any(|failure| cause(&failure.cause))
        };
        // A node that was counted on could not follow, so a slow one is needed after all.
        if level.current.ok.len() < quorum
            && failed_as(|cause| matches!(cause, Cause::Behind(_)))
            && failed_as(|cause| *cause == Cause::TimedOut)
        {
            return self.level_within(0, quorum).await;
        }
        Ok(level)
    }

    async fn level_within(&self, lag: u64, quorum: usize) -> Result<Level, NodesError> {
        let mut current = self
            .statuses_within(lag, quorum)
            .await
            .require(ACTION, 1)
            .map_err(|error| NodesError { needed: quorum, ..error })?;
        let version = latest(&current.ok);
        let at = |wanted: u64| -> Vec<u32> {
            current
                .ok
                .iter()
                .filter(|(_, status)| status.version == wanted)
                .map(|&(node, _)| node)
                .collect()
        };
        let (ahead, lagging) = (at(version), at(version.wrapping_sub(1)));
        if !lagging.is_empty() {
            let record = self.record(&ahead, version).await?;
            let applied = self
                .apply(&lagging, quorum.saturating_sub(ahead.len()), version, &record.decision)
                .await;
            let stuck = |node: &u32| {
                applied.failed.iter().any(|failure| {
                    failure.node == *node && failure.code() == Some(ErrorCode::CannotApply)
                })
            };
            current.ok.retain(|(node, _)| !lagging.contains(node) || stuck(node));
            current
                .failed
                .extend(applied.failed.iter().filter(|failure| !stuck(&failure.node)).cloned());
            current.ok.extend(applied.ok);
            current.ok.sort_by_key(|&(node, _)| node);
        }
        // Another conductor may have closed a further round meanwhile, which the seal will show.
        for (node, status) in
            current.ok.extract_if(.., |(_, status)| status.damaged || status.version < version)
        {
            let damaged = Cause::Refused(
                ErrorCode::Damaged.because("its storage is damaged: run `pruw repair`"),
            );
            current.failed.push(self.link(node).failure(if status.damaged {
                damaged
            } else {
                Cause::Behind(status.version)
            }));
        }
        Ok(Level { version, current, was_unfinished: !lagging.is_empty() && ahead.len() < quorum })
    }

    /// Closes `round`, or the open one. With [`Goal::Settle`], `None` means that it stays open.
    pub async fn close(&self, goal: Goal, mut round: Option<u64>) -> Result<Option<Committed>> {
        let mut backoff = Backoff::new(self.options.patience);
        loop {
            let mut waiting = false;
            let result = self.try_close(goal, &mut round, &mut waiting).await;
            let contended = |error: &Error| {
                error.nodes().is_some_and(|nodes| {
                    waiting || nodes.any(&[ErrorCode::Outbid, ErrorCode::RoundClosed])
                })
            };
            if !result.as_ref().is_err_and(contended) || !backoff.wait().await {
                return result;
            }
        }
    }

    /// Sets `waiting` if a failure is likely to pass by itself.
    async fn try_close(
        &self,
        goal: Goal,
        round: &mut Option<u64>,
        waiting: &mut bool,
    ) -> Result<Option<Committed>> {
        let params = *self.params();
        let mut attempt = Attempt {
            params,
            goal,
            ballot: Ballot { number: 0, proposer: fresh_rng().next_u64() >> 11 },
        };
        let quorum = attempt.quorum();
        let Level { version, current, was_unfinished } = self.level(quorum).await?;
        let statuses = || current.ok.iter().map(|(_, status)| status);
        *waiting = statuses().any(|status| status.paused == Some(Pause::Repair));
        let round = *round.get_or_insert(if was_unfinished { version } else { version + 1 });
        if !(1..=version + 1).contains(&round) {
            return Err(Error::RoundNotOpen { round, open: version + 1 });
        }
        if current.ok.len() < quorum {
            let error = current.error(ACTION, quorum);
            // Statuses taken while another conductor closes rounds can differ by several.
            *waiting |= statuses().any(|status| status.version > version)
                || error.any(&[ErrorCode::RoundNotOpen]);
            return Err(error.into());
        }
        if round <= version {
            return Ok(Some(Committed::new(
                self.record(&current.nodes(), round).await?,
                current.absent(),
            )));
        }
        let (needed, staged) =
            (params.min_updates, statuses().map(|status| status.staged).max().unwrap_or(0));
        let untouched = statuses().all(|status| !status.sealed && status.version == version);
        if goal == Goal::Close && untouched && staged < needed {
            // No vote has been cast, and sealing would only disturb the trainers.
            return Err(Error::TooFewUpdates { round, needed, staged, usable: staged });
        }
        let leap = if goal == Goal::Settle { SETTLE_LEAP } else { 1 };
        let promised = statuses().filter_map(|status| status.promised).max();
        attempt.ballot.number = promised.map_or(0, |ballot| ballot.number).saturating_add(leap);
        self.run(attempt, round, &current).await
    }

    async fn run(
        &self,
        attempt: Attempt,
        round: u64,
        current: &Answers<ModelStatus>,
    ) -> Result<Option<Committed>> {
        let (all, quorum) = (self.all(), attempt.quorum());
        let step = |name: &str| Request::post(format!("/rounds/{round}/{name}"));
        let seal = step("seal").json(&attempt.ballot);
        let mut sealed =
            self.gather(&current.nodes(), quorum, |link| link.json::<Sealed>(seal.clone())).await;
        sealed.failed.extend(current.failed.iter().cloned());
        let now_ms = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |since| since.as_millis() as u64);
        let proposal = match attempt.after_seal(&sealed.ok, now_ms) {
            Next::Accept(proposal) => proposal,
            Next::Reopen(shortfall) => {
                let (unusable, result) = match shortfall {
                    Shortfall::Nodes => (Vec::new(), Err(sealed.error(ACTION, quorum).into())),
                    Shortfall::NothingAccepted => (Vec::new(), Ok(None)),
                    Shortfall::Updates { staged, usable, unusable } => {
                        let (needed, staged, usable) =
                            (attempt.params.min_updates, staged as u32, usable as u32);
                        (unusable, Err(Error::TooFewUpdates { round, needed, staged, usable }))
                    }
                };
                // A node that misses this stays sealed, and the next attempt reopens it.
                let reopen = step("reopen").json(&Reopening { ballot: attempt.ballot, unusable });
                self.gather(&all, sealed.ok.len(), |link| link.bytes(reopen.clone())).await;
                return result;
            }
        };
        // Nodes that missed the seal are asked too: the witnesses tell them whether they can follow.
        let accept = step("accept").json(&proposal);
        let accepted = self.gather(&all, quorum, |link| link.bytes(accept.clone())).await;
        if !attempt.is_chosen(accepted.ok.len()) {
            // A node that lacks one of the updates can get it from its trainer only if it is open.
            if accepted.error(ACTION, quorum).any(&[ErrorCode::CannotApply]) {
                let reopening = Reopening { ballot: attempt.ballot, unusable: Vec::new() };
                let reopen = step("reopen").json(&reopening);
                self.gather(&all, sealed.ok.len(), |link| link.bytes(reopen.clone())).await;
            }
            return Err(accepted.error(ACTION, quorum).into());
        }
        let decision = proposal.decision;
        let applied = self.apply(&all, quorum, round, &decision).await;
        let applied = applied.require("finish the round (it is decided: commit again)", quorum)?;
        let record = match applied.ok.iter().find(|(_, status)| status.version == round) {
            Some((_, status)) => RoundRecord {
                round,
                history: status.history,
                dropped_count: decision.dropped.len() as u32,
                decision,
            },
            None => self.record(&applied.nodes(), round).await?,
        };
        Ok(Some(Committed::new(record, applied.absent())))
    }
}
