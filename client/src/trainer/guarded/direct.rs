//! A trainer that talks to a guarded model's nodes itself, or to `pruw conduct` in their place.
//!
//! It uploads each update to one node, and reads what it would be sent. What a node says in answer
//! to an upload is only advice: on a false "late", an update that was sent anew would count twice.

use std::time::{Duration, Instant};

use pruw_core::{
    api::{ErrorCode, Outcome, Pause},
    guarded::outline::{Extent, Outline},
    ids::Digest,
    standing::Obstacle,
    submit::Ticket,
};

use crate::{
    Cause, Error, NodesError, PutBack, Result, SubmitOptions, Synced, Trainer, Warning,
    Whereabouts,
    guarded::{Publication, Survey, listings, publish, upload, via},
    net::{Answers, Backoff},
    trainer::{
        drive::{CallContext, SUBMIT},
        send::LONGEST_LOOK,
        state::Latest,
    },
};

/// Refusals that a commit or a pause causes, after which the update may still be taken.
const CLOSING: [ErrorCode; 3] = [ErrorCode::RoundSealed, ErrorCode::RoundClosed, ErrorCode::Paused];
/// A node could take an update and hide or spoil it. After this long, a waiting trainer gives it to all.
const SUSPICIOUS_WAIT: Duration = Duration::from_secs(600);

impl Trainer {
    /// [`Trainer::sync`] for a guarded model.
    pub(in crate::trainer) async fn sync_guarded(&mut self) -> Result<Synced> {
        let (outline, publication) = match self.read_published(self.since(), Extent::Changes).await
        {
            // The nodes have been restored, which the trainer has just learned.
            Err(Error::Conflict(_)) if self.state.copy.is_none() => {
                self.read_published(None, Extent::Whole).await?
            }
            read => read?,
        };
        self.settle_old_flights().await?;
        self.open = Some((outline.version + 1, publication.holders));
        let mut synced = self.synced(&outline);
        synced.warnings.splice(..0, publication.absent.into_iter().map(Warning::Absent));
        Ok(synced)
    }

    async fn read_published(
        &mut self,
        since: Option<u64>,
        extent: Extent,
    ) -> Result<(Outline, Publication)> {
        if let Some(service) = &self.nodes.service {
            let publication = via::fetch(&self.nodes, service, since, extent).await?;
            return Ok((self.take_in(&publication.file)?, publication));
        }
        let publication = publish(&self.nodes, since, extent).await?;
        let (epoch, version) = publication.point;
        // A round is half applied, and one of the nodes that have it is down.
        if self.state.latest.is_some_and(|seen| seen.epoch == epoch && seen.version > version) {
            let behind = publication.holders.iter();
            let behind = behind.map(|&node| self.nodes.link(node).failure(Cause::Behind(version)));
            let failed = behind.chain(publication.absent).collect();
            let needed = self.key().dimensions().checkers();
            return Err(Answers::<()> { ok: Vec::new(), failed }
                .error("read the model", needed)
                .into());
        }
        Ok((self.take_in(&publication.file)?, publication))
    }

    /// Learns the outcomes of closed rounds that the last read has not listed.
    async fn settle_old_flights(&mut self) -> Result<()> {
        // Each read lists the round after `since`, so this many are enough.
        for _ in 0..self.state.ledger.flights.len() {
            let version = self.state.latest.map_or(0, |latest| latest.version);
            let Some(since) = self.before_oldest_flight().filter(|&since| since < version) else {
                break;
            };
            self.read_published(Some(since), Extent::Outcomes).await?;
        }
        Ok(())
    }

    /// Surveys the nodes, and has them prove whatever has happened since the trainer last looked.
    /// Through the conductor there is no survey to return.
    async fn catch_up(&mut self, must_read: bool) -> Result<Option<Survey>> {
        let (told, survey) = if let Some(service) = &self.nodes.service {
            let newest = via::newest(service).await?;
            (Latest { epoch: newest.epoch, version: newest.version }, None)
        } else {
            let survey = Survey::of(&self.nodes, self.key().dimensions().checkers()).await?;
            (Latest { epoch: survey.committee.scope.epoch, version: survey.version }, Some(survey))
        };
        let instance = self.key().file().instance;
        let is_rotated = self.state.ledger.flights.iter().any(|flight| flight.instance != instance);
        if must_read || is_rotated || self.state.latest < Some(told) {
            self.read_published(self.before_oldest_flight(), Extent::Outcomes).await?;
        }
        self.settle_old_flights().await.map(|()| survey)
    }

    /// The open round and the nodes that take updates for it. The inner error is likely to pass.
    async fn open_round(&mut self, must_read: bool) -> Result<Result<(u64, Vec<u32>), NodesError>> {
        let survey = self.catch_up(must_read).await?;
        let round = self.state.latest.expect("a read has shown it").version + 1;
        // Whether the round still takes updates shows in the conductor's answer to one.
        let Some(survey) = survey else { return Ok(Ok((round, self.nodes.all()))) };
        let Answers { ok, mut failed } = survey.current(&self.nodes);
        let mut ready = Vec::new();
        let mut is_rotating = false;
        for (node, report) in ok {
            let sealed =
                (report.sealed || report.version + 1 != round).then_some(Obstacle::Closing);
            match report.paused.map(Obstacle::Paused).or(sealed) {
                Some(obstacle) => {
                    is_rotating |= obstacle == Obstacle::Paused(Pause::Rotation);
                    failed.push(self.nodes.link(node).failure(Cause::of_obstacle(obstacle)));
                }
                None => ready.push(node),
            }
        }
        // A spare that has missed the seal would take the update, and too late.
        let needed = survey.dimensions().checkers();
        if ready.len() >= needed {
            return Ok(Ok((round, ready)));
        }
        let error = Answers::<()> { ok: Vec::new(), failed }.error(SUBMIT, needed);
        let may_pass = !is_rotating && error.any(&CLOSING);
        if may_pass { Ok(Err(error)) } else { Err(error.into()) }
    }

    /// The steps of a submit to a guarded model. Returns the ticket of its update.
    pub(in crate::trainer) async fn submit_guarded(
        &mut self,
        fingerprint: Digest,
        options: SubmitOptions,
        context: &mut CallContext<'_>,
    ) -> Result<Ticket> {
        let mut backoff = Backoff::new(self.nodes.options.patience);
        let mut known =
            self.open.take().filter(|(round, _)| !self.must_ask_for_round(options.base, *round));
        // A rollback may have undone an older base, and only a read lists the rollbacks.
        let version = self.state.latest.map(|latest| latest.version);
        let mut must_read = self.version_of(options.base).is_some_and(|base| Some(base) != version);
        let mut has_sent = false;
        for tries in 0.. {
            let open = match known.take().filter(|(_, ready)| !ready.is_empty()) {
                Some(open) => Ok(open),
                None => self.open_round(std::mem::take(&mut must_read)).await?,
            };
            let own = self.state.ledger.unfinished.filter(|own| own.fingerprint == fingerprint);
            let error = match (own.and_then(|own| own.ticket), open) {
                // Only an update that must not be sent again leaves the flights and keeps its ticket.
                (Some(ticket), _) if self.state.ledger.get(ticket).is_none() => {
                    return self.finish(ticket);
                }
                (_, Err(error)) => error,
                (ticket, Ok((round, ready))) => {
                    let ticket = match ticket {
                        Some(ticket) => ticket,
                        None => {
                            let with_delta = own.is_none();
                            self.prepare_launch(round, &ready, with_delta, options, context)
                                .await?;
                            self.launch_sealed(round, fingerprint, with_delta, options, context)?
                        }
                    };
                    // Nothing leaves before the stored state knows of it.
                    self.save()?;
                    let sent = self.send_sealed(ticket, &ready, tries, 1, 1).await;
                    if !sent.ok.is_empty() {
                        context.absent = sent.failed;
                        context
                            .absent
                            .retain(|failure| failure.code() != Some(ErrorCode::RoundNotOpen));
                        return self.finish(ticket);
                    }
                    let error = sent.error(SUBMIT, 1);
                    if !error.any(&CLOSING) {
                        return Err(error.into());
                    }
                    if !std::mem::replace(&mut has_sent, true) {
                        // Sealing and a long upload were no waiting for the round.
                        backoff = Backoff::new(self.nodes.options.patience);
                    }
                    error
                }
            };
            if !backoff.wait().await {
                return Err(error.into());
            }
        }
        unreachable!("the tries end with the patience")
    }

    async fn prepare_launch(
        &mut self,
        round: u64,
        ready: &[u32],
        with_delta: bool,
        options: SubmitOptions,
        context: &mut CallContext<'_>,
    ) -> Result<()> {
        // The trainer is evidently waiting for that update's round, which may lack it.
        if let Some(rival) = self.rival_flight(round, options) {
            self.keep_held(rival, ready, 1).await;
        }
        self.check_launch(round, with_delta, options)?;
        if let Some(privacy) = self.key().rules().privacy {
            self.expect_budget(privacy).await?;
            if context.noise.is_empty() {
                context.noise = self.draw_noise(privacy).await;
            }
        }
        Ok(())
    }

    /// Stores that the submit is over, so that the same delta again is a new one.
    fn finish(&mut self, ticket: Ticket) -> Result<Ticket> {
        let unfinished = self.state.ledger.unfinished.take();
        match self.save() {
            // A save can fail after it has replaced the file, and the submit is then done.
            Err(error) if !self.file.as_ref().is_some_and(|file| file.holds(&self.state)) => {
                self.state.ledger.unfinished = unfinished;
                Err(error)
            }
            _ => Ok(ticket),
        }
    }

    /// Uploads an update to one of `candidates` after the other, until `wanted` have taken it or
    /// `believed` say that it is too late or a second one.
    async fn send_sealed(
        &self,
        ticket: Ticket,
        candidates: &[u32],
        skipped: usize,
        wanted: usize,
        believed: usize,
    ) -> Answers<()> {
        if let Some(service) = &self.nodes.service {
            return self.send_via(service, ticket).await;
        }
        let flight = self.state.ledger.get(ticket).expect("only an update in flight is sent");
        let file = flight.update.messages.sealed().expect("the model is guarded");
        // A trainer always starts with the same node in a round, which can so refuse its second
        // update. Different trainers start with different ones.
        let name = self.key().holder().map_or("", |name| name.as_str());
        let first = Digest::of("pruw/3/first-node", [name.as_bytes(), &ticket.round.to_le_bytes()]);
        let mut in_turn = self.nodes.all();
        let count = in_turn.len();
        in_turn.rotate_left((usize::from(first.0[0]) + skipped) % count);
        in_turn.retain(|node| candidates.contains(node));
        in_turn.sort_by_key(|&node| self.nodes.link(node).is_suspect());

        let mut sent = Answers { ok: Vec::new(), failed: Vec::new() };
        for node in in_turn {
            let link = self.nodes.link(node);
            match upload(link.clone(), ticket.id, file.clone()).await {
                Ok(()) => sent.ok.push((node, ())),
                Err(cause) => sent.failed.push(link.failure(cause)),
            }
            // Any other node would say the same, or take an update that cannot count.
            let is_final = |code| CLOSING.contains(&code) || code == ErrorCode::AlreadySubmitted;
            let refusals = sent.failed.iter().filter(|own| own.code().is_some_and(is_final));
            if sent.ok.len() >= wanted || refusals.count() >= believed {
                break;
            }
        }
        sent
    }

    /// Sees to it that `wanted` of the `current` nodes hold an update in flight.
    async fn keep_held(&self, ticket: Ticket, current: &[u32], wanted: usize) -> Whereabouts {
        if let Some(service) = &self.nodes.service {
            return self.keep_held_via(service, ticket).await;
        }
        let listed = listings(&self.nodes, current, Some(ticket.id)).await.ok;
        let (holding, lacking): (Vec<_>, Vec<_>) =
            listed.iter().partition(|(_, listing)| listing.ids.contains(&ticket.id));
        let mut holders = Vec::from_iter(holding.iter().map(|(node, _)| *node));
        let mut sent_again = Vec::new();
        let is_given_up = self.state.ledger.get(ticket).is_none_or(|flight| flight.given_up);
        if holders.len() < wanted && !is_given_up {
            let lacking = Vec::from_iter(lacking.iter().map(|(node, _)| *node));
            // This is what gets an update past a node that lies about it.
            let believed = self.key().agreeing_nodes();
            let sent = self.send_sealed(ticket, &lacking, 0, wanted - holders.len(), believed);
            sent_again = sent.await.nodes();
        }
        holders.extend(&sent_again);
        holders.sort_unstable();
        sent_again.sort_unstable();
        Whereabouts { receipt: ticket.into(), holders, sent_again }
    }

    async fn keep_all_held(&mut self, wanted: usize) -> Result<Vec<Whereabouts>> {
        let survey = self.catch_up(false).await?;
        let current = survey.map_or(Vec::new(), |survey| survey.current(&self.nodes).nodes());
        let mut pending = Vec::new();
        for ticket in self.tickets() {
            pending.push(self.keep_held(ticket, &current, wanted).await);
        }
        Ok(pending)
    }

    /// [`Trainer::put_back`] for a guarded model. Every node that lacks an update is sent it, since
    /// those that list it may have only a liar's spoiled copy to pass on.
    pub(in crate::trainer) async fn put_back_guarded(&mut self) -> Result<PutBack> {
        let pending = self.keep_all_held(self.nodes.all().len()).await?;
        Ok(PutBack { pending, settled: std::mem::take(&mut self.settled) })
    }

    /// [`Trainer::outcome`] for a guarded model.
    pub(in crate::trainer) async fn outcome_guarded(&mut self, ticket: Ticket) -> Result<Outcome> {
        self.catch_up(false).await?;
        let landed = self.settled.iter().find(|(receipt, _)| receipt.ticket() == ticket);
        if let Some(&(_, outcome)) = landed {
            return Ok(outcome);
        }
        let version = self.state.latest.expect("a read has shown it").version;
        if !(1..=version).contains(&ticket.round) {
            return Ok(Outcome::Pending);
        }
        let (outline, _) = self.read_published(Some(ticket.round - 1), Extent::Outcomes).await?;
        Ok(match outline.round(ticket.round) {
            Some(listed) if listed.includes(&ticket.id) => Outcome::Included,
            Some(listed) => Outcome::Dropped { reason: listed.reason(&ticket.id) },
            None => Outcome::Pending,
        })
    }

    /// [`Trainer::wait`] for a guarded model.
    pub(in crate::trainer) async fn wait_guarded(&mut self, ticket: Ticket) -> Result<Outcome> {
        let start = Instant::now();
        let mut backoff = Backoff::new(Duration::MAX);
        let mut is_held = true;
        loop {
            let outcome = self.outcome_guarded(ticket).await?;
            if outcome != Outcome::Pending {
                return Ok(outcome);
            }
            let interval = (start.elapsed() / 2).min(LONGEST_LOOK).max(self.nodes.options.grace);
            // Through the conductor, a look is a whole upload. It has given the update to T + 1.
            let is_via = self.nodes.service.is_some();
            let interval = if is_via && is_held { SUSPICIOUS_WAIT } else { interval };
            if self.looked.is_none_or(|last| last.elapsed() >= interval) {
                let is_suspicious = start.elapsed() >= SUSPICIOUS_WAIT;
                let wanted = if is_suspicious { self.nodes.all().len() } else { 1 };
                let pending = self.keep_all_held(wanted).await?;
                is_held = pending.iter().all(|update| !update.holders.is_empty());
                self.looked = Some(Instant::now());
            }
            backoff.wait().await;
        }
    }
}
